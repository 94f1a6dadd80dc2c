"""Other modes A_k = Σ_j U_kj a_j. A *basis* is their K ≤ N orthonormal rows U (K, N).

The setting z measures Σ z_j a_j. If it lies in the span of the rows, that is Σ w_k A_k with w = z U†.
"""

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.sphere import coordinates
from mmtomo_cli.sphere.rows import Settings

ROUNDING = 5e-3
"""A unit vector this close to a span lies in it. Rounding 64 coefficients to three decimals moves one by 0.003."""
_ZERO = 1e-10


def orthonormal(rows: Array) -> Array:
    """Gram and Schmidt's basis of the unit rows (S, N), in order. Rows that add nothing are passed over."""
    basis = rows[:0]
    while (new := np.linalg.norm(rows, axis=1) > ROUNDING).any():
        rows = rows[new]
        basis = np.vstack([basis, rows[0] / np.linalg.norm(rows[0])])
        rows = rows - rows @ basis.conj().T @ basis
    return basis


def completed(basis: Array) -> Array:
    """The basis followed by the modes that it leaves out, (N, N)."""
    return orthonormal(np.vstack([basis, np.eye(basis.shape[1])]))


def in_span(z: Array, basis: Array) -> Array:
    """Which of the unit rows z (S, N) lie in the basis's span."""
    return np.asarray((np.abs(z @ basis.conj().T) ** 2).sum(axis=1) > 1 - ROUNDING**2)


def on_quadratures(basis: Array) -> Array:
    """T (2K, 2N), which takes a mean μ to Tμ and a covariance V to T V Tᵀ."""
    return np.block([[basis.real, -basis.imag], [basis.imag, basis.real]])


def turned(settings: Settings, basis: Array) -> Settings:
    """The settings w = z U†, without weights."""
    w = settings.z @ basis.conj().T
    # The phase of a rounding error would make one setting look like many.
    return Settings(*coordinates.angles(np.where(np.abs(w) > _ZERO, w, 0)), settings.count)

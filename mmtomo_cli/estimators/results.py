"""The results that the analysis commands return, print and save."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import UsageError
from mmtomo_cli.version import VERSION


@dataclass(frozen=True)
class Provenance:
    """How a result was made. `options` holds JSON values only."""

    efficiency: float = 1.0
    records: int = 0
    inputs: tuple[str, ...] = ()
    design: str = ""
    phase_averaged: bool = False
    options: dict[str, Any] = field(default_factory=dict)
    compared_with: str = ""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    version: str = VERSION


@dataclass(frozen=True)
class Quantity:
    """A real number or array derived from a result. NaN marks what is not defined, and `note` says why.

    `dims` names the axes of `value`: mode, other_mode, photons, total_photons, quadrature,
    other_quadrature, supermode or symplectic. `stderr` and `exact` have the shape of `value`.
    """

    value: Array
    stderr: Array | None = None
    exact: Array | None = None
    dims: tuple[str, ...] = ()
    note: str = ""


@dataclass(frozen=True)
class QuasiResult:
    """An s-ordered quasidistribution, normalised over Π d²α_j.

    On a plane, `value`, `stderr` and `exact` have shape (im, re), `alpha` (im, re, mode), and `labels`
    names the two axes. At listed points they have shape (point,) and (point, mode), and `re` and `im`
    are None. `stderr` is NaN where no error is known.
    """

    value: Array
    stderr: Array
    alpha: Array
    ordering: float
    re: Array | None = None
    im: Array | None = None
    labels: tuple[str, str] = ("Re α", "Im α")
    exact: Array | None = None
    derived: dict[str, Quantity] = field(default_factory=dict)
    provenance: Provenance = field(default_factory=Provenance)

    @property
    def modes(self) -> int:
        return int(self.alpha.shape[-1])


@dataclass(frozen=True)
class DensityResult:
    """ρ[m, n] = ⟨m|ρ|n⟩ in the basis `fock` (D^N, N), first mode slowest.

    `value` is complex (D^N, D^N), or real (D^N,) for the diagonal alone; errors and `exact` match it.
    Maximum likelihood has errors only with a bootstrap, whose estimates are `replicas` (B, …).
    """

    value: Array
    stderr_real: Array | None
    stderr_imag: Array | None
    fock: Array
    method: str = "pattern"
    exact: Array | None = None
    replicas: Array | None = None
    derived: dict[str, Quantity] = field(default_factory=dict)
    provenance: Provenance = field(default_factory=Provenance)

    @property
    def modes(self) -> int:
        return int(self.fock.shape[1])

    @property
    def cutoff(self) -> int:
        return int(self.fock.max()) + 1

    @property
    def diagonal(self) -> bool:
        return self.value.ndim == 1

    @property
    def noise(self) -> Array | None:
        """True for elements within two standard errors of zero: the data cannot tell them from noise."""
        if self.stderr_real is None or self.stderr_imag is None:
            return None
        return np.asarray(np.abs(self.value) <= 2 * np.hypot(self.stderr_real, self.stderr_imag))

    def to_qobj(self) -> Any:
        """The matrix as a `qutip.Qobj`, with one factor for each mode."""
        try:
            import qutip
        except ImportError:
            raise UsageError("to_qobj needs QuTiP; install it with: pip install qutip") from None
        matrix = np.diag(self.value) if self.diagonal else self.value
        return qutip.Qobj(matrix, dims=[[self.cutoff] * self.modes] * 2)


@dataclass(frozen=True)
class MomentsResult:
    """s-ordered moments ⟨a†^m a^n⟩, complex (moment,), with exponents `m` and `n` (moment, mode).

    `undetermined` names, as `M:N`, the moments left out because the settings cannot give them.
    """

    value: Array
    stderr_real: Array
    stderr_imag: Array
    m: Array
    n: Array
    ordering: float = 1.0
    method: str = "fit"
    exact: Array | None = None
    undetermined: tuple[str, ...] = ()
    derived: dict[str, Quantity] = field(default_factory=dict)
    provenance: Provenance = field(default_factory=Provenance)

    @property
    def modes(self) -> int:
        return int(self.m.shape[1])

    def index(self, m: Any, n: Any) -> int:
        """Where ⟨a†^m a^n⟩ stands in `value` and its errors."""
        found = np.flatnonzero((self.m == m).all(axis=1) & (self.n == n).all(axis=1))
        if not len(found):
            raise KeyError(f"the result holds no moment with m={m}, n={n}")
        return int(found[0])


Result = QuasiResult | DensityResult | MomentsResult

"""Quasidistributions of a state given in the Fock basis: W_s(α) = tr ρ ⊗_j T(α_j).

T(α) = (κ/π) D(α) q^(a†a) D(α)†, with κ = 2/(1−s) and q = 1 − κ. Being Hermitian, T is held as the
real matrix R = Re T + Im T, from which T = ((1+i) R + (1−i) Rᵀ)/2.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import UsageError
from mmtomo_cli.limits import MAX_CUTOFF, check_range

_BLOCK_NUMBERS = 1 << 21


def quasi_of_density(rho: Array, dims: Sequence[int], alpha: Array, ordering: float) -> Array:
    """W_s (P,) at α (P, N) for s ≤ 0, of a Hermitian ρ (Π dims, Π dims) or a diagonal one (Π dims,)."""
    alpha = _checked_points(alpha, dims, ordering)
    diagonal = rho.ndim == 1
    kernel = _diagonal_kernel if diagonal else _real_kernel
    sizes = [d if diagonal else d * d for d in dims]
    table = (rho.real if diagonal else _real_coefficients(rho, dims)).reshape(-1, sizes[-1])
    values = np.empty(len(alpha))
    for block in _blocks(len(alpha), max(*sizes, len(table))):
        points = alpha[block]
        partial = table @ kernel(points[:, -1], dims[-1], ordering)
        for j in reversed(range(len(dims) - 1)):
            partial = partial.reshape(-1, sizes[j], len(points))
            partial = np.einsum("rkp,kp->rp", partial, kernel(points[:, j], dims[j], ordering))
        values[block] = partial[0]
    return values


def quasi_operators(fock: Array, alpha: Array, ordering: float, diagonal: bool) -> Array:
    """⊗T (P, d, d), or its diagonal (P, d), in any occupations `fock` (d, N), whose product basis may be too large."""
    levels = int(fock.max()) + 1
    alpha, factors = _checked_points(alpha, [levels] * fock.shape[1], ordering), []
    for photons, amplitudes in zip(fock.T, alpha.T, strict=True):
        if diagonal:
            factors.append(_diagonal_kernel(amplitudes, levels, ordering).T[:, photons])
        else:
            factors.append(_transposed_kernel(amplitudes, levels, ordering)[:, photons, photons[:, None]])
    return reduce(np.multiply, factors)


def quasi_of_ket(ket: Array, dims: Sequence[int], alpha: Array, ordering: float) -> Array:
    """W_s (P,) at α (P, N) for s ≤ 0, of a ket (Π dims,) whose density matrix may be too large to build."""
    alpha = _checked_points(alpha, dims, ordering)
    values = np.empty(len(alpha))
    for block in _blocks(len(alpha), 2 * max(ket.size, max(dims) ** 2)):
        points = alpha[block]
        kernels = (_transposed_kernel(points[:, j], levels, ordering) for j, levels in enumerate(dims))
        values[block] = (on_each_mode(ket[None], map(np.ascontiguousarray, kernels)) @ ket.conj()).real
    return values


def on_each_mode(table: Array, operators: Iterable[Array]) -> Array:
    """Apply each mode's matrix (P, from, to) to its own axis of the table (P, Π from), giving (P, Π to)."""
    for operator in operators:
        # Each product moves the slowest mode to the end, so N of them restore the order.
        table = table.reshape(len(table), operator.shape[1], -1).swapaxes(1, 2) @ operator
    return table.reshape(len(table), -1)


def _checked_points(alpha: Array, dims: Sequence[int], ordering: float) -> Array:
    if not -math.inf < ordering <= 0:
        raise UsageError(f"a state in the Fock basis needs a finite s ≤ 0, got {ordering:g}")
    # With many more levels, exp(−κ|α|²) would underflow at points where the state still has weight.
    check_range("the cutoff", max(dims), 1, MAX_CUTOFF)
    alpha = np.asarray(alpha, dtype=complex)
    if alpha.ndim != 2 or alpha.shape[1] != len(dims):
        raise UsageError(f"alpha must have shape (points, {len(dims)}), got {alpha.shape}")
    return alpha


def _blocks(points: int, numbers_per_point: int) -> Iterator[slice]:
    step = max(1, min(_BLOCK_NUMBERS // numbers_per_point, 4096))
    return (slice(start, start + step) for start in range(0, points, step))


def _real_coefficients(rho: Array, dims: Sequence[int]) -> Array:
    """c with tr ρ ⊗T_j = Σ c[m_1, n_1, m_2, n_2, …] Π R_j[m_j, n_j]."""
    table = rho
    before, after = 1, math.prod(dims)
    for levels in dims:
        after //= levels
        table = table.reshape(before, levels, after, levels, after).swapaxes(2, 3)
        table = (0.5 - 0.5j) * table + (0.5 + 0.5j) * table.swapaxes(1, 2)
        before *= levels * levels
    return table.real


def _real_kernel(alpha: Array, levels: int, ordering: float) -> Array:
    """R, flattened to (levels², P)."""
    angle = np.arange(levels)[:, None] * np.angle(alpha)
    cos, sin = np.cos(angle), np.sin(angle)
    lower, upper = cos + sin, cos - sin
    kernel = np.empty((levels, levels, len(alpha)))
    for n, radial in enumerate(_radial(np.abs(alpha), levels, levels, ordering)):
        np.multiply(radial, lower[: levels - n], out=kernel[n:, n])
        np.multiply(radial, upper[: levels - n], out=kernel[n, n:])
    return kernel.reshape(levels * levels, -1)


def _transposed_kernel(alpha: Array, levels: int, ordering: float) -> Array:
    """Tᵀ, (P, levels, levels)."""
    real = _real_kernel(alpha, levels, ordering).reshape(levels, levels, -1)
    return (0.5 + 0.5j) * real.transpose(2, 1, 0) + (0.5 - 0.5j) * real.transpose(2, 0, 1)


def _diagonal_kernel(alpha: Array, levels: int, ordering: float) -> Array:
    """⟨n|T|n⟩, (levels, P)."""
    return np.concatenate(list(_radial(np.abs(alpha), levels, 1, ordering)))


def _radial(radius: Array, levels: int, bands: int, ordering: float) -> Iterator[Array]:
    """For each n, ⟨n+k|T(r)|n⟩ = (κ/π) √(n!/(n+k)!) (κr)^k exp(−κr²) q^n L_n^k(−κ²r²/q), shape (k, P).

    k < min(bands, levels − n). Laguerre's recurrence in n is stable upwards, and with the prefactor
    folded in it neither overflows nor divides by q, which is 0 for the Q function.
    """
    kappa = 2 / (1 - ordering)
    q = 1 - kappa
    radius = np.minimum(radius, 1e100)
    y = (kappa * radius) ** 2
    current = np.empty((bands, len(radius)))
    current[0] = kappa / math.pi * np.exp(-kappa * radius**2)
    for band in range(1, bands):
        current[band] = current[band - 1] * radius * (kappa / math.sqrt(band))
    previous = np.zeros_like(current)
    for n in range(levels):
        yield current
        count = min(bands, levels - n - 1)
        k = np.arange(count)[:, None]
        following = y + q * (2 * n + 1 + k)
        following *= current[:count]
        following -= q * q * np.sqrt(n * (n + k)) * previous[:count]
        following *= 1 / np.sqrt((n + 1) * (n + 1 + k))
        previous, current = current, following

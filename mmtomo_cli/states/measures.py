"""Numbers derived from a Hermitian matrix ρ in the Fock basis, first mode slowest.

An estimate of ρ need not be positive, and a truncation has a trace below 1. Only `log_negativity`
divides by the trace. All but the fidelity and its helpers also take a stack (…, d, d).
"""

import math
from collections.abc import Sequence

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import UsageError

# Departures this small, relative to the largest eigenvalue or element, are put down to rounding.
_NEGATIVE_ROUNDING = 1e-10
_MIXED_ROUNDING = 1e-11


def purity(rho: Array) -> Array:
    """tr ρ². It can exceed 1 if ρ is not positive."""
    return np.asarray((rho.real**2 + rho.imag**2).sum(axis=(-2, -1)))


def reduced_state(rho: Array, dims: Sequence[int], keep: Sequence[int]) -> Array:
    """The trace of ρ over every mode not in `keep`. Modes count from 0 and come in the order of `keep`."""
    order = _leading(keep, dims)
    kept = math.prod(dims[j] for j in keep)
    traced = math.prod(dims) // kept
    tensor = rho.reshape(-1, *dims, *dims).transpose(0, *(1 + j for j in order), *(1 + len(dims) + j for j in order))
    return np.trace(tensor.reshape(*rho.shape[:-2], kept, traced, kept, traced), axis1=-3, axis2=-1)


def partial_transpose(rho: Array, dims: Sequence[int], part: Sequence[int]) -> Array:
    """ρ^Γ, where Γ transposes the modes in `part`, counted from 0."""
    _leading(part, dims)
    tensor = rho.reshape(-1, *dims, *dims)
    for j in part:
        tensor = tensor.swapaxes(1 + j, 1 + len(dims) + j)
    return tensor.reshape(rho.shape)


def log_negativity(rho: Array, dims: Sequence[int], part: Sequence[int]) -> Array:
    """log₂(‖ρ^Γ‖₁ / tr ρ), for the `partial_transpose`.

    NaN if tr ρ ≤ 0. It measures entanglement only if ρ is positive, since ρ's own negative eigenvalues
    raise it too.
    """
    values = np.linalg.eigvalsh(partial_transpose(rho, dims, part))
    trace = values.sum(axis=-1)
    return np.asarray(np.log2(np.abs(values).sum(axis=-1) / np.where(trace > 0, trace, np.nan)))


def fidelity(rho: Array, target: Array) -> float:
    """(tr √(√σ ρ √σ))² for the target σ, which is ⟨ψ|ρ|ψ⟩ for σ = |ψ⟩⟨ψ|.

    The second form holds for any Hermitian ρ. Otherwise both must be positive, or the result is NaN.
    """
    if rho.shape != target.shape:
        raise UsageError(f"fidelity needs matrices of one shape, got {rho.shape} and {target.shape}")
    if is_pure(target) or not target.any():
        return float(np.vdot(target, rho).real)
    if not (is_positive(rho) and is_positive(target)):
        return math.nan
    # Singular values, because the square root of an eigenvalue of √σ ρ √σ would turn 1e-16 into 1e-8.
    overlap = square_root(target).conj().T @ square_root(rho)
    return float(np.linalg.svd(overlap, compute_uv=False).sum() ** 2) if overlap.size else 0.0


def is_positive(rho: Array) -> bool:
    """Whether no eigenvalue is negative beyond rounding."""
    values = np.linalg.eigvalsh(rho)
    return bool(values[0] >= -_NEGATIVE_ROUNDING * values[-1])


def is_pure(target: Array) -> bool:
    """Whether it is |ψ⟩⟨ψ| for a nonzero ψ of any length."""
    pivot = int(np.argmax(target.diagonal().real))
    peak = target[pivot, pivot].real
    if not peak > 0:
        return False
    ket = target[:, pivot] / math.sqrt(peak)
    return bool(np.abs(target - np.outer(ket, ket.conj())).max() <= _MIXED_ROUNDING * peak)


def square_root(rho: Array) -> Array:
    """B (size, rank) with orthogonal columns and BB† = ρ, less the eigenvalues at or below rounding."""
    values, vectors = np.linalg.eigh(rho)
    keep = values > 4 * math.sqrt(len(values)) * np.finfo(float).eps * max(values[-1], 0)
    return vectors[:, keep] * np.sqrt(values[keep])


def _leading(chosen: Sequence[int], dims: Sequence[int]) -> list[int]:
    """Every mode, with the chosen ones first."""
    modes = range(len(dims))
    if len(set(chosen)) != len(chosen) or not set(chosen) <= set(modes):
        raise UsageError(f"expected different modes from 0 to {len(dims) - 1}, got {list(chosen)}")
    return [*chosen, *(j for j in modes if j not in chosen)]

"""Which numbers of a result are independent, and which of them matter most."""

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.results import DensityResult, MomentsResult, QuasiResult, Result

# Loss amplifies noise, and among hundreds of elements some huge ones pass two standard errors by chance.
CLEAR_SIGMAS = 4


def or_nan(values: Array | None, like: Array) -> Array:
    """The values, or NaN in the shape of `like` when there are none."""
    return np.full(np.shape(like), np.nan) if values is None else np.asarray(values)


def errors(result: Result) -> tuple[Array, Array]:
    """Standard errors of the real and imaginary parts of `value`, NaN where unknown."""
    if isinstance(result, QuasiResult):
        return result.stderr, or_nan(None, result.value)
    return or_nan(result.stderr_real, result.value), or_nan(result.stderr_imag, result.value)


def independent(result: Result) -> tuple[Array, Array]:
    """Masks of the real and the imaginary parts of `value` that no complex conjugation repeats or fixes."""
    shape = result.value.shape
    if isinstance(result, DensityResult) and not result.diagonal:
        return np.triu(np.ones(shape, dtype=bool)), np.triu(np.ones(shape, dtype=bool), 1)
    if isinstance(result, MomentsResult):
        pairs = [(tuple(m), tuple(n)) for m, n in zip(result.m.tolist(), result.n.tolist(), strict=True)]
        held = set(pairs)
        # Of a conjugate pair, keep the one with fewer daggers: ⟨a²⟩ and not ⟨a†²⟩; then ⟨a₁† a₂⟩.
        kept = np.array([(n, m) not in held or (sum(m), n) <= (sum(n), m) for m, n in pairs], dtype=bool)
        return kept, kept & (result.m != result.n).any(axis=1)
    return np.ones(shape, dtype=bool), np.zeros(shape, dtype=bool)


def moments_by_order(result: MomentsResult) -> Array:
    """Indices of the moments without the conjugates of others: by order, then photon numbers first."""

    def rank(at: int) -> tuple[int | bool, ...]:
        m, n = result.m[at], result.n[at]
        return (m.sum() + n.sum(), (m != n).any(), -m.sum(), *-m, *-n)

    return np.array(sorted(np.flatnonzero(independent(result)[0]).tolist(), key=rank), dtype=int)


def clear_sizes(result: DensityResult) -> Array:
    """The magnitude of each element, or 0 where it does not stand well clear of its error."""
    sizes = np.abs(result.value)
    return np.where(sizes > CLEAR_SIGMAS * np.hypot(*np.nan_to_num(errors(result))), sizes, 0.0)


def largest_elements(result: DensityResult, count: int) -> list[tuple[int, ...]]:
    """Indices of the largest elements on or above the diagonal that stand clear of their errors."""
    sizes = (clear_sizes(result) * independent(result)[0]).ravel()
    found = np.flatnonzero(sizes)
    found = found[np.argsort(-sizes[found], kind="stable")[:count]]
    return list(zip(*(axis.tolist() for axis in np.unravel_index(found, result.value.shape)), strict=True))

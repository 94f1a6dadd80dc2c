"""Which numbers of a result are independent, and which of them matter most."""

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.results import DensityResult, MomentsResult, QuasiResult, Result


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
    """Indices of the moments, lowest order first, without the conjugates of others."""
    kept = np.flatnonzero(independent(result)[0])
    return kept[np.argsort((result.m + result.n).sum(axis=1)[kept], kind="stable")]


def largest_elements(result: DensityResult, count: int) -> list[tuple[int, ...]]:
    """Indices of the largest elements on or above the diagonal that are neither zero nor noise."""
    wanted = independent(result)[0] & (np.abs(result.value) > 0)
    noise = result.noise
    found = np.flatnonzero(wanted if noise is None else wanted & ~noise)
    found = found[np.argsort(-np.abs(result.value.ravel()[found]), kind="stable")[:count]]
    return list(zip(*(axis.tolist() for axis in np.unravel_index(found, result.value.shape)), strict=True))

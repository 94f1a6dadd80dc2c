"""Eigenvalues of a noisy Hermitian matrix. Noise pushes them apart, so the lowest comes out too low.

For levels far apart, the push is Σ_k |noise_jk|² / (λ_j − λ_k). For equal ones it is of the size of the noise itself.
Both are undone by one rule: find the levels that, with such noise added, would on average give those observed.
"""

import math

import numpy as np

from mmtomo_cli.arrays import Array

# Equal levels split in proportion to the noise, so adding as much again widens the split by √2 − 1 of itself.
_SPLIT_PER_WIDENING = 1 / (math.sqrt(2) - 1)
_ROUNDS = 3
# Matrix entries that one average over the noise may take, which bounds the time at tens of modes.
_BUDGET = 12_000


def affordable(noise: Array) -> Array:
    """As many of the draws as eigenproblems of their size can be solved for in a moment, with both signs."""
    some = noise[: max(_BUDGET // noise[0].size, 12)]
    return np.concatenate([some, -some])


def in_basis(noise: Array, rows: Array, columns: Array) -> Array:
    """rows† · noise · columns, (B, K, L), for vectors (2N, K) and (2N, L)."""
    return np.asarray(rows.conj().T @ (noise @ columns.real + 1j * (noise @ columns.imag)))


def push(levels: Array, noise: Array) -> Array:
    """How far, on average, the noise (B, K, K) moves each of the rising levels (K,) of a diagonal matrix."""
    return np.asarray(np.linalg.eigvalsh(np.diag(levels) + affordable(noise)).mean(axis=0) - levels)


def undo_push(observed: Array, noise: Array) -> tuple[Array, Array, Array]:
    """What the noise has added to each level, in two parts (K,), and the uncertainty (K,) of that.

    The first is the push between levels as far apart as those observed. The second comes from levels that are
    closer than they look, and vanishes for well-separated ones. It is as uncertain as it is large. But one of many
    equal levels may stand apart by chance, so if all may be equal, none is put more than two errors from their mean.
    """
    plain = push(observed, noise)
    levels = _rising(observed - _SPLIT_PER_WIDENING * plain)
    for _ in range(_ROUNDS):
        levels = _rising(observed - push(levels, noise))
    unresolved = observed - levels - plain
    from_equal = np.abs(levels - observed.mean()) * _may_all_be_equal(observed, noise)
    return plain, unresolved, np.maximum(np.abs(unresolved), from_equal / 2)


def _may_all_be_equal(observed: Array, noise: Array) -> bool:
    """Whether noise alone could have split k equal levels this far, as it does the vacuum's.

    Σ (λ − mean)² is then the squared norm of the noise, less (its trace)²/k. Over its expectation, that is a χ²/f with
    f = k(k + 1)/2 − 1. It hardly notices one level far out, so each must also be within the edge of Wigner's
    semicircle, 2 √(Σ_l |noise_jl|²), which scatters by about k^(−2/3) of that root.
    """
    size, away = len(observed), observed - observed.mean()
    rows, freedom = np.mean(np.abs(noise) ** 2, axis=0).sum(axis=1), max(size * (size + 1) / 2 - 1, 1)
    expected = rows.sum() - np.mean(np.einsum("bkk->b", noise).real ** 2) / size
    narrow = away @ away < expected * (1 + 3 * math.sqrt(2 / freedom))
    return bool(narrow and (np.abs(away) < np.sqrt(rows) * (2 + 2 * size ** (-2 / 3))).all())


def _rising(levels: Array) -> Array:
    """The levels, with those that have crossed made equal."""
    return np.asarray(np.maximum.accumulate(levels) + np.minimum.accumulate(levels[::-1])[::-1]) / 2

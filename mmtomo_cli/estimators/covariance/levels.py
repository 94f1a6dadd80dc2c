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


def undo_push(observed: Array, noise: Array) -> tuple[Array, Array]:
    """What the noise has added to each level, in two parts (K,).

    The first is the push between levels as far apart as those observed. The second comes from levels that are
    closer than they look, and vanishes for well-separated ones. It is as uncertain as it is large.
    """
    plain = push(observed, noise)
    levels = _rising(observed - _SPLIT_PER_WIDENING * plain)
    for _ in range(_ROUNDS):
        levels = _rising(observed - push(levels, noise))
    return plain, observed - levels - plain


def _rising(levels: Array) -> Array:
    """The levels, with those that have crossed made equal."""
    return np.asarray(np.maximum.accumulate(levels) + np.minimum.accumulate(levels[::-1])[::-1]) / 2

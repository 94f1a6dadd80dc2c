"""Eigenvalues of a noisy Hermitian matrix. Noise pushes them apart, so the lowest comes out too low.

For levels far apart, the push is Σ_k |noise_jk|² / (λ_j − λ_k). For equal ones it is of the size of the noise itself.
Both are undone by one rule: find the levels that, with such noise added, would on average give those observed.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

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
    equal levels may stand apart by chance, so no level is put more than two errors from a group that it may belong to.
    """
    plain = push(observed, noise)
    levels = _rising(observed - _SPLIT_PER_WIDENING * plain)
    for _ in range(_ROUNDS):
        levels = _rising(observed - push(levels, noise))
    unresolved = observed - levels - plain
    return plain, unresolved, np.maximum(np.abs(unresolved), np.abs(levels - _group_means(observed, noise)) / 2)


def _group_means(observed: Array, noise: Array) -> Array:
    """For each level, the mean of the widest run of neighbours that noise alone could have split so far.

    For k equal levels, Σ (λ − mean)² is the squared norm of their block of the noise, less (its trace)²/k. Over its
    expectation, that is a χ²/f with f = k(k + 1)/2 − 1, or narrower for complex noise.
    """
    coupling, diagonal = np.mean(np.abs(noise) ** 2, axis=0), np.einsum("bkk->bk", noise).real
    means = observed.copy()
    for size in range(2, len(observed) + 1):
        runs, traces = sliding_window_view(observed, size), sliding_window_view(diagonal, size, axis=1).sum(axis=2)
        blocks = np.einsum("jjab->j", sliding_window_view(coupling, (size, size)))
        expected, freedom = blocks - np.mean(traces**2, axis=0) / size, size * (size + 1) / 2 - 1
        for first in np.flatnonzero(size * runs.var(axis=1) < expected * (1 + 3 * math.sqrt(2 / freedom))):
            means[first : first + size] = runs[first].mean()
    return means


def _rising(levels: Array) -> Array:
    """The levels, with those that have crossed made equal."""
    return np.asarray(np.maximum.accumulate(levels) + np.minimum.accumulate(levels[::-1])[::-1]) / 2

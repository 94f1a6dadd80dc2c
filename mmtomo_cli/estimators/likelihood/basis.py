"""The Fock states that a fit may use: occupations (d, N), by rising total."""

import numpy as np

from mmtomo_cli.arrays import Array


def truncated_basis(modes: int, cutoff: int, photons: int) -> Array:
    """Occupations (d, N) below the cutoff with at most `photons` in all, by rising total."""
    basis = np.zeros((1, 0), int)
    for _ in range(modes):
        basis = np.column_stack([np.repeat(basis, cutoff, axis=0), np.tile(np.arange(cutoff), len(basis))])
        basis = basis[basis.sum(axis=1) <= photons]
    return basis[np.argsort(basis.sum(axis=1), kind="stable")]


def basis_size(modes: int, cutoff: int, photons: int) -> int:
    """len(truncated_basis(…)), without building it."""
    counts = np.ones(1)
    for _ in range(modes):
        counts = np.convolve(counts, np.ones(cutoff))[: photons + 1]
    return int(counts.sum())


def joined(basis: Array, other: Array) -> Array:
    """The states of either basis."""
    both = np.array(sorted({*map(tuple, basis.tolist()), *map(tuple, other.tolist())}))
    return both[np.argsort(both.sum(axis=1), kind="stable")]

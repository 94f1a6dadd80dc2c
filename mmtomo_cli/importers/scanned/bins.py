"""Records in time order, reduced to sums over bins of equal length."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array

# Record i belongs to fold i mod FOLDS, and gets its phase from a fit to the other folds.
FOLDS = 8
MOST_BINS = 1 << 18


@dataclass(frozen=True)
class Bins:
    """Means of x and of x² over bins of `size` records, shape (B,), or (B, FOLDS) for each fold apart.

    x is standardised: over all records it has median 0 and variance 1.
    """

    size: int
    mean: Array
    square: Array

    @staticmethod
    def size_for(records: int) -> int:
        """The shortest bin that holds every fold equally and keeps the number of bins bounded."""
        return FOLDS * -(-records // (FOLDS * MOST_BINS))

    @classmethod
    def by_fold(cls, blocks: Iterable[Array], size: int) -> Bins:
        """Every block but the last holds whole bins. Records beyond the last whole bin are passed over."""
        means, squares = [], []
        for block in blocks:
            x = block[: len(block) // size * size].reshape(-1, size // FOLDS, FOLDS)
            means.append(x.mean(axis=1))
            squares.append((x * x).mean(axis=1))
        return cls(size // FOLDS, np.concatenate(means), np.concatenate(squares))

    def __len__(self) -> int:
        return len(self.mean)

    def __getitem__(self, index: Array | slice) -> Bins:
        return Bins(self.size, self.mean[index], self.square[index])

    @property
    def variance(self) -> Array:
        """The unbiased variance within each bin."""
        return (self.square - self.mean**2) * self.size / (self.size - 1)

    def pooled(self) -> Bins:
        """The folds together."""
        return Bins(self.size * FOLDS, self.mean.mean(axis=1), self.square.mean(axis=1))

    def merged(self, factor: int) -> Bins:
        """Bins `factor` times as long."""
        count = len(self) // factor
        shape = (count, factor, *self.mean.shape[1:])
        mean, square = (values[: count * factor].reshape(shape).mean(axis=1) for values in (self.mean, self.square))
        return Bins(self.size * factor, mean, square)

    def less(self, zero: Array) -> Bins:
        """What these bins would hold if `zero` (B,) were taken off x."""
        zero = zero.reshape(-1, *[1] * (self.mean.ndim - 1))
        return Bins(self.size, self.mean - zero, self.square - 2 * zero * self.mean + zero**2)

    def blurred(self, variance: float) -> Bins:
        """What these bins would hold if noise of this variance were added to x."""
        return Bins(self.size, self.mean, self.square + variance)

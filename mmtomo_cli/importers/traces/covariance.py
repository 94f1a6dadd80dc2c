"""The covariance between the samples of a segment, kept apart for each fold of the segments."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.segments import Segments

# Segment i, counted through all files, belongs to fold i mod FOLDS.
FOLDS = 8
# Time, memory and the noise of a mode grow with the number of points, so beyond it neighbours are summed.
_MOST_POINTS = 512


@dataclass(frozen=True)
class Grid:
    """`points` sums of `width` neighbouring samples from `first` on, over √width: an orthonormal projection."""

    first: int
    points: int
    width: int

    @classmethod
    def over(cls, first: int, stop: int) -> Grid:
        width = math.ceil((stop - first) / _MOST_POINTS)
        return cls(first, (stop - first) // width, width)

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.points * self.width)

    @property
    def times(self) -> Array:
        """The points' middles, in samples."""
        return self.first + self.width * np.arange(self.points) + (self.width - 1) / 2

    def reduce(self, values: Array) -> Array:
        """(rows, points) from (rows, samples of the span)."""
        return values if self.width == 1 else values.reshape(len(values), -1, self.width).sum(2) / self.width**0.5

    def expand(self, modes: Array, samples: int) -> Array:
        """(rows, samples) from (rows, points)."""
        whole = np.zeros((len(modes), samples))
        whole[:, self.span] = np.repeat(modes, self.width, axis=1) / self.width**0.5
        return whole


@dataclass(frozen=True)
class Covariance:
    """Sums for each fold over y = value − `origin`: count (FOLDS,), total (FOLDS, P) and products (FOLDS, P, P)."""

    origin: Array
    count: Array
    total: Array
    products: Array

    @classmethod
    def measure(cls, files: Sequence[Segments], grid: Grid) -> Covariance:
        """One pass over the files."""
        count, total = np.zeros(FOLDS), np.zeros((FOLDS, grid.points))
        products, origin, seen = np.zeros((FOLDS, grid.points, grid.points)), None, 0
        for file in files:
            # Single precision is twice as fast, and ample for a digitiser's codes about their mean.
            precision = np.dtype("f4" if file.codes.dtype.itemsize <= 2 else "f8")
            for first, codes in file.blocks():
                usable = _usable(codes)
                for fold in range(FOLDS):
                    own = slice((fold - seen - first) % FOLDS, None, FOLDS)
                    part = codes[own, grid.span].astype(precision)
                    part = part if usable[own].all() else part[usable[own]]
                    if not len(part):
                        continue
                    if origin is None:
                        origin = file.gain * part.mean(axis=0, dtype=float) + file.offset
                    part -= ((origin - file.offset) / file.gain).astype(precision)
                    part = grid.reduce(part)
                    count[fold] += len(part)
                    with np.errstate(over="ignore", invalid="ignore"):
                        total[fold] += file.gain * (np.ones(len(part), precision) @ part).astype(float)
                        products[fold] += file.gain**2 * (part.T @ part).astype(float)
            seen += len(file)
        if origin is None or not np.isfinite(products).all():
            raise DataError(
                f"{files[0].name}: its segments are all zero, or hold NaN, infinite or huge values; check them"
            )
        return cls(grid.reduce(origin[None])[0], count, total, products)

    @property
    def segments(self) -> int:
        return int(self.count.sum())

    @property
    def mean(self) -> Array:
        return self.origin + self.total.sum(axis=0) / self.segments

    def matrix(self, folds: Sequence[int] = range(FOLDS)) -> Array:
        """The covariance (P, P) over some folds."""
        count, total, products = (sum(sums[k] for k in folds) for sums in (self.count, self.total, self.products))
        return (products - np.outer(total, total) / count) / max(count - 1, 1)


def _usable(codes: Array) -> Array:
    """Whether each segment is finite and was written. The importer refuses or drops the others."""
    usable = np.ones(len(codes), bool)
    if codes.dtype.kind == "f":
        usable &= np.isfinite(codes).all(axis=1)
    suspects = np.flatnonzero(codes[:, 0] == 0)
    usable[suspects] &= codes[suspects].any(axis=1)
    return usable

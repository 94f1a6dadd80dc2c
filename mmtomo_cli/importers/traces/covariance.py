"""The covariance between the samples of a segment, kept apart for each fold of the segments and sector of the phase."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import compress, cycle

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.segments import Segments

# Segment i, counted through all files, belongs to fold i mod FOLDS.
FOLDS = 8
# Squeezing and antisqueezing cancel in one covariance, so phases nearest to 0°, 45°, 90° and 135° (mod π) stay apart.
_SECTORS = 4
# Time, memory and the noise of a mode grow with the number of points, so beyond it neighbours are summed.
_MOST_POINTS = 512

# The phases in radians, given a file's number and its first and last-plus-one segment.
PhasesOf = Callable[[int, int, int], Array]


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
    """Sums over y = value − `origin`, for S sectors: count (FOLDS, S), total (FOLDS, S, P), products (…, P, P)."""

    origin: Array
    count: Array
    total: Array
    products: Array

    @classmethod
    def measure(
        cls, files: Sequence[Segments], grid: Grid, phases: PhasesOf | None = None, every: int = 1
    ) -> Covariance:
        """One pass over the files, which takes one block in `every`. Without phases there is one sector."""
        count = np.zeros((FOLDS, _SECTORS if phases else 1))
        total, products = np.zeros((*count.shape, grid.points)), np.zeros((*count.shape, grid.points, grid.points))
        origin, seen, taken = None, 0, cycle([True] + [False] * (every - 1))
        for number, file in enumerate(files):
            # Single precision is twice as fast, and ample for a digitiser's codes about their mean.
            precision = np.dtype("f4" if file.codes.dtype.itemsize <= 2 else "f8")
            for first, codes in compress(file.blocks(), taken):
                psi = phases(number, first, first + len(codes)) if phases else np.zeros(len(codes))
                rows = np.flatnonzero(usable(codes) & np.isfinite(psi))
                sector = np.rint(psi[rows] % np.pi * _SECTORS / np.pi).astype(int) % _SECTORS
                cell = (seen + first + rows) % FOLDS * _SECTORS + sector
                for occupied in np.flatnonzero(np.bincount(cell)).tolist():
                    part, at = codes[rows[cell == occupied], grid.span].astype(precision), divmod(occupied, _SECTORS)
                    if origin is None:
                        origin = file.gain * part.mean(axis=0, dtype=float) + file.offset
                    part -= ((origin - file.offset) / file.gain).astype(precision)
                    part = grid.reduce(part)
                    count[at] += len(part)
                    with np.errstate(over="ignore", invalid="ignore"):
                        total[at] += file.gain * (np.ones(len(part), precision) @ part).astype(float)
                        products[at] += np.multiply(part.T @ part, file.gain**2, dtype=float)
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
        return self.origin + self.total.sum(axis=(0, 1)) / self.segments

    def scatter(self, folds: Sequence[int] = range(FOLDS)) -> tuple[Array, Array]:
        """For each sector, over some folds: the segments (S,), and Σ y yᵀ (S, P, P) about the mean of all segments."""
        count, total, products = (
            reduce(np.add, (it[k] for k in folds)) for it in (self.count, self.total, self.products)
        )
        mean = self.mean - self.origin
        cross = (total - np.outer(count, mean) / 2)[:, :, None] * mean
        return count, products - cross - cross.swapaxes(1, 2)

    def matrix(self, folds: Sequence[int] = range(FOLDS)) -> Array:
        """The covariance (P, P) over some folds, with the phases pooled."""
        count, scatter = self.scatter(folds)
        return scatter.sum(axis=0) / max(count.sum() - 1, 1)


def usable(codes: Array) -> Array:
    """Whether each segment is finite and was written. The importer refuses or drops the others."""
    usable = np.ones(len(codes), bool)
    if codes.dtype.kind == "f":
        usable &= np.isfinite(codes).all(axis=1)
    suspects = np.flatnonzero(codes[:, 0] == 0)
    usable[suspects] &= codes[suspects].any(axis=1)
    return usable

"""Telling a stepped angle from a continuous one, and finding its steps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array

_BINS = 1 << 14
_WIDEST_LEVEL = 0.08
_LARGEST_JOIN = 0.03


def circle_bins(angle: Array, bins: int, period: float = 2 * np.pi) -> tuple[Array, Array]:
    """The nearest of `bins` (a power of two) points on the circle, and the distance to it in bins."""
    position = angle * (1 / period)
    position -= np.floor(position)
    position *= bins
    nearest = np.rint(position)
    position -= nearest
    return nearest.astype(np.intp) & (bins - 1), position


class AngleHistogram:
    """A fine histogram of one angle, which keeps the mean of each bin."""

    def __init__(self, bins: int = _BINS, period: float = 2 * np.pi) -> None:
        self._step = period / bins
        self._period = period
        self.counts, self._offsets = np.zeros(bins), np.zeros(bins)

    def add(self, angle: Array, weight: Array | None = None) -> None:
        index, offset = circle_bins(angle, len(self.counts), self._period)
        self.counts += np.bincount(index, weight, len(self.counts))
        self._offsets += np.bincount(index, offset if weight is None else offset * weight, len(self.counts))

    def occupied(self) -> tuple[Array, Array]:
        """The bins that hold something, and the mean angle in each."""
        index = np.flatnonzero(self.counts)
        return index, (index + self._offsets[index] / self.counts[index]) * self._step

    def levels(self) -> Levels | None:
        """The narrow clusters that the angle keeps to, or None if it is continuous.

        Clusters rather than exact values, so that rounded or read-back angles still make a grid.
        """
        index, angle = self.occupied()
        gaps = np.diff(angle, prepend=angle[-1] - self._period)
        # The largest gap may be the part of the circle that the range leaves out.
        typical = np.sort(gaps)[-2:][0]
        starts = gaps > max(min(_LARGEST_JOIN, typical / 10), 2.5 * self._step)
        if not starts.any():
            return None
        level = (np.cumsum(starts) - 1) % starts.sum()
        offset = (angle - angle[starts][level]) % self._period
        # The median by hand: NumPy's imports numpy.ma, a tenth of a short run.
        between = np.sort(gaps[starts])
        if offset.max() > min(_WIDEST_LEVEL, (between + between[::-1])[len(between) // 2] / 4):
            return None
        counts = self.counts[index]
        lookup = np.zeros(len(self.counts), np.int16)
        lookup[index] = level
        return Levels(angle[starts] + np.bincount(level, offset * counts) / np.bincount(level, counts), lookup)


@dataclass(frozen=True)
class Levels:
    """The values that one angle steps through."""

    nodes: Array
    lookup: Array

    def __len__(self) -> int:
        return len(self.nodes)

    def index(self, angle: Array) -> Array:
        """Which level each angle belongs to."""
        return self.lookup[circle_bins(angle, len(self.lookup))[0]]


def cell_index(settings_axes: list[Array], levels: dict[int, Levels], rows: int) -> Array:
    """Each row's cell in the product of the stepped axes, the first axis slowest."""
    cell = np.zeros(rows, np.intp)
    for axis, steps in levels.items():
        cell *= len(steps)
        cell += steps.index(settings_axes[axis])
    return cell

"""What weights are found from, and the rule that they come as.

Both rest on telling a stepped angle from a continuous one, and finding its steps.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.sphere.coordinates import cos_sin
from mmtomo_cli.sphere.rows import Settings

SWEEP_BINS = 1 << 12
MOST_STEPS = 512
_BINS = 1 << 14
_WIDEST_LEVEL = 0.08
_LARGEST_JOIN = 0.03


def sphere_area(modes: int) -> float:
    """2π^N / (N−1)!"""
    return 2 * math.pi**modes / math.factorial(modes - 1)


@dataclass(frozen=True)
class SettingsView:
    """The settings of a data set: all of them by `chunks()`, and a `sample` that may be all of them.

    `count` is the number of distinct settings, or of rows if there are too many to tell.
    """

    sample: Settings
    complete: bool
    count: int
    records: int
    chunks: Callable[[], Iterable[Settings]]


@dataclass(frozen=True)
class Weighting:
    """A recognised design, and the rule that weights its records.

    kind: `grid` (fixed settings), `sweep` (one mode, continuous phase) or `scattered`.
        `cells` is a grid whose cells are only averaged, for an estimator with weights of its own.
    randomness: 1 if the settings are a random draw, whose scatter belongs in the error; 0 if fixed.
    harmonics: for each phase of a grid, the lowest harmonic that it cannot tell from a constant.
    """

    kind: str
    description: str
    randomness: float = 0.0
    harmonics: tuple[int, ...] = ()
    levels: dict[int, Levels] = field(default_factory=dict)
    table: Array = field(default_factory=lambda: np.ones(1))
    flat_axes: tuple[int, ...] = ()
    unit: float = 1.0

    def per_record(self, settings: Settings, total: Array) -> Array:
        """The weight of one record of each row, to any scale. `total` counts the records at its setting."""
        if self.kind == "cells":
            return self.table[cell_index(settings.axes, self.levels, len(settings))]
        if settings.weight is not None:
            return settings.weight / self.unit / settings.count
        if settings.modes == 1 and settings.psi is not None:
            return self.table[circle_bins(settings.psi[:, 0], SWEEP_BINS, np.pi)[0]]
        weight = self.table[cell_index(settings.axes, self.levels, len(settings))]
        for axis in self.flat_axes:
            weight *= theta_density(settings, axis)
        return weight if self.kind == "grid" else weight / total


def weight_unit(sample: Settings) -> float:
    """A scale for the file's weights, whose squares might otherwise leave the range of a float."""
    return 1.0 if sample.weight is None else float(sample.weight.max())


def theta_density(settings: Settings, axis: int) -> Array:
    """The sphere's density along one θ, relative to a flat one."""
    power = settings.modes - 1 - axis
    cos, sin = cos_sin(settings.theta[:, axis])
    density = np.pi * power * np.abs(cos * sin)
    for _ in range(power - 1):
        density *= sin * sin
    return density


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

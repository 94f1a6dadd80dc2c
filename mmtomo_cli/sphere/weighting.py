"""What weights are found from, and the rule that they come as."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.sphere.axis_rules import Levels, cell_index, circle_bins
from mmtomo_cli.sphere.coordinates import cos_sin
from mmtomo_cli.sphere.rows import Settings

SWEEP_BINS = 1 << 12
MOST_STEPS = 512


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

"""Telling labels from shots: an index, an axis, or the phases themselves.

Shots are noise, so their order is random. Values that lie in order beyond chance are something else.
"""

import math

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.importers.common.reading import Phases
from mmtomo_cli.inference.thresholds import FAULT_IN_A_ROW_BELOW

# Twelve distinct values fall in order with a chance of 4e-9.
_FEWEST = 12
# So many values are looked at first, which settles nearly every case.
_GLANCE = 64


def is_in_order(values: Array) -> bool:
    """Whether the values only rise or only fall, although a shuffle of them hardly ever would."""
    for part in (values[:_GLANCE], values):
        if len(values) < _FEWEST or not ((part[:-1] <= part[1:]).all() or (part[:-1] >= part[1:]).all()):
            return False
    ties = np.unique(values, return_counts=True)[1]
    orders = math.lgamma(len(values) + 1) - sum(math.lgamma(size + 1) for size in ties[ties > 1].tolist())
    return bool(np.isfinite(values).all()) and orders > math.log(2 / FAULT_IN_A_ROW_BELOW)


def is_axis(values: Array) -> bool:
    """Whether the values climb a straight ramp or a staircase. Sorted shots bend far from one, in their tails."""
    if not is_in_order(values):
        return False
    levels = np.count_nonzero(values[1:] != values[:-1]) + 1
    return bool(off_line(values) <= 0.03 + 1 / levels)


def is_count(values: Array) -> bool:
    """Whether the values count up from 0 or 1."""
    return bool(values[0] in (0, 1) and (values == values[0] + np.arange(len(values))).all())


def are_the_phases(values: Array, phases: Phases | None) -> bool:
    """Whether the values repeat the phases that were given, in degrees or radians."""
    if not phases or len(phases) != len(values) or not any(phases.values):
        return False
    given = np.array(phases.values)
    return any(np.allclose(values, unit * given, rtol=1e-3, atol=0) for unit in (1, np.pi / 180, 180 / np.pi))


def off_line(values: Array) -> float:
    """The largest distance from the line through the ends, as a share of their difference."""
    with np.errstate(all="ignore"):
        return float(np.abs((values - values[0]) / (values[-1] - values[0]) - np.linspace(0, 1, len(values))).max())

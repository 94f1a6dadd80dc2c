"""Angles that are not what they seem: the fill values that instruments and scripts write, which are not measurements,
and degrees, which must be told from radians when a file does not say.
"""

import math
from collections import Counter

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.inference.thresholds import DECISIVE_SIGMAS
from mmtomo_cli.kernels.noise import chi_square_tail

_SMALLEST = 999.0
_NO_RAMP_REACHES = 1e9
_NEAR_POWERS_OF_TEN = [10.0**power - less for power in range(3, 10) for less in (0, 0.01, 0.1, 1) if power + less > 3]
_FILL_VALUES = np.array([*_NEAR_POWERS_OF_TEN, 1000, 999.25, 32767, 32768, 65535])
_TWO_TURNS = 4 * np.pi + 0.1
FEW_TURNS_IN_DEGREES = 750


def looks_like_fill(values: Array) -> Array:
    """True where an angle, in its file's own unit, is a usual fill value such as −999 or 1e8."""
    size = np.abs(values)
    found = size >= _SMALLEST
    if found.any():
        large = size[found]
        exact = np.concatenate([_FILL_VALUES, _FILL_VALUES.astype(np.float32)])
        found[found] = np.isin(large, exact) | (large >= _NO_RAMP_REACHES)
    return found


class PlaceholderCount:
    """Counts fill values in a stream of angles, sparing those that a long ramp passes through."""

    def __init__(self) -> None:
        self._seen: Counter[float] = Counter()
        self._lowest, self._highest = 0.0, 0.0

    def add(self, values: Array, shots: Array | None = None) -> None:
        """Take in one column of angles, with the number of records behind each."""
        if not len(values):
            return
        lowest, highest = values.min(), values.max()
        if max(-lowest, highest) >= _SMALLEST:
            fill = looks_like_fill(values)
            kinds, kind = np.unique(values[fill].clip(-_NO_RAMP_REACHES, _NO_RAMP_REACHES), return_inverse=True)
            counts = np.bincount(kind, None if shots is None else shots[fill])
            self._seen.update(dict(zip(kinds.tolist(), counts.astype(int).tolist(), strict=True)))
            lowest, highest = values[~fill].min(initial=0.0), values[~fill].max(initial=0.0)
        self._lowest, self._highest = min(self._lowest, lowest), max(self._highest, highest)

    def found(self) -> dict[float, int]:
        """Records for each fill value well outside the range of the other angles. ±1e9 stands for all beyond."""
        margin = 0.1 * (self._highest - self._lowest)
        return {v: n for v, n in self._seen.items() if not self._lowest - margin <= v <= self._highest + margin}


def looks_like_degrees(angle: Array, *, phase: bool, x: Array | None = None) -> bool:
    """Whether a sample of angles seems to be in degrees. A phase may run on for turns; each one's X helps."""
    real = ~looks_like_fill(angle)
    angle = angle[real]
    largest = np.abs(angle).max(initial=0)
    if largest >= 5 and (angle % 0.5 == 0).all():
        return True
    if largest <= _TWO_TURNS or not phase:
        return bool(largest > _TWO_TURNS)
    if x is not None:
        # A ramp may be in either unit, but X follows the phase in only one of them.
        radians, degrees = _dependence(angle, x[real]), _dependence(np.radians(angle), x[real])
        # By chance alone, twice a dependence is χ² with four degrees of freedom.
        decisive = chi_square_tail(2 * max(radians, degrees), 4) < math.erfc(DECISIVE_SIGMAS / math.sqrt(2))
        if decisive and max(radians, degrees) > 2 * min(radians, degrees):
            return degrees > radians
    span = np.ptp(angle) * (1 + 1 / len(np.unique(angle)))
    return bool(largest < FEW_TURNS_IN_DEGREES and np.abs(span / np.array([90, 180, 360, 720]) - 1.05).min() < 0.15)


def _dependence(psi: Array, x: Array) -> float:
    """How strongly X varies as e^(iψ) and X² as e^(2iψ), in units of what chance gives each."""
    total = 0.0
    with np.errstate(all="ignore"):
        for order in (1, 2):
            y = (x - x.mean()) ** order
            y -= y.mean()
            total += abs(np.sum(y * np.exp(1j * order * psi))) ** 2 / np.sum(y * y)
    return float(total)

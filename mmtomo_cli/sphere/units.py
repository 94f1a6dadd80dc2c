"""Telling degrees from radians when a file does not say."""

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.sphere.placeholders import looks_like_fill

_TWO_TURNS = 4 * np.pi + 0.1
FEW_TURNS_IN_DEGREES = 750
# Chance alone gives a dependence of about 2, and 20 once in 1e7 data sets.
_SIGNIFICANT = 20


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
        if max(radians, degrees) > max(_SIGNIFICANT, 2 * min(radians, degrees)):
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

"""Telling degrees from radians when a file does not say."""

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.sphere.placeholders import looks_like_fill

_TWO_TURNS = 4 * np.pi + 0.1
_FEW_TURNS_IN_DEGREES = 740.0
_SIGNIFICANT = 25.0


def looks_like_degrees(angle: Array, x: Array | None = None) -> bool:
    """Whether the angles seem to be in degrees. For a phase, which may run on for turns, give each record's X."""
    real = ~looks_like_fill(angle)
    angle = angle[real]
    largest = np.abs(angle).max(initial=0)
    if largest >= 5 and (angle == np.rint(angle)).all():
        return True
    if largest <= _TWO_TURNS or x is None:
        return bool(largest > _TWO_TURNS)
    # A ramp may be in either unit, but X follows the phase in only one of them.
    radians, degrees = _dependence(angle, x[real]), _dependence(np.radians(angle), x[real])
    if max(radians, degrees) > max(_SIGNIFICANT, 2 * min(radians, degrees)):
        return degrees > radians
    return bool(
        largest < _FEW_TURNS_IN_DEGREES and np.abs(np.ptp(angle) / [90, 180, 360, 720] - 0.95).min() < 0.07
    )


def _dependence(psi: Array, x: Array) -> float:
    """How strongly X varies as e^(iψ) and X² as e^(2iψ), in units of what chance gives each."""
    total = 0.0
    with np.errstate(all="ignore"):
        for order in (1, 2):
            y = (x - x.mean()) ** order
            y -= y.mean()
            total += abs(np.sum(y * np.exp(1j * order * psi))) ** 2 / np.sum(y * y)
    return float(total)

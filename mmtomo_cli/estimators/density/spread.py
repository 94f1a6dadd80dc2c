"""Errors and intervals of anything computed from a maximum-likelihood state, from its values in the other fits.

Positivity lets noise push an estimate one way only. That bias falls as 1/√records, so the fits to half of the records
have √2 times as much of it, and their mean tells its size:

    bias = (mean over the halves − value) / (√2 − 1)

The interval is centred on value − bias. That scatters more than the value, the more so the less the quantity is linear
in the noise. A pair's mean cancels the linear part, so its scatter measures the rest, and is added to the error.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Variation
from mmtomo_cli.inference.result import Quantity

Values = Mapping[str, Array]
"""A quantity in each fit, by the names of a `DensityResult`'s arrays: `value` (…), and the others (fits, …)."""

UNDETERMINED = "not determined: the settings allow clearly different values"
NEAR_BOUND = "where it is near a bound of the physical states, its interval may not cover 68%"

# Within this many errors of a bound, the bias falls faster than 1/√records. Intervals then covered 55% to 100%.
_NEAR = 4


def least_play(records: float) -> float:
    """How far apart two states that fit equally well must put a probability before it counts as undetermined."""
    return max(0.02, 5 / math.sqrt(max(records, 1)))


def stderr(values: Values) -> Array | None:
    """The scatter of the replicas."""
    return np.asarray(values["replicas"].std(axis=0, ddof=1)) if "replicas" in values else None


def systematic(values: Values) -> Array | None:
    """The changes under each shifted calibration, scaled to its uncertainty and added in quadrature."""
    if "varied" not in values:
        return None
    return np.asarray(Variation.to_error * np.linalg.norm(values["varied"] - values["value"], axis=0))


def bias(values: Values) -> Array:
    """How far positivity pushes the value, from the mean of the halves."""
    halves = (values["replicas"].mean(axis=0) + values["complements"].mean(axis=0)) / 2
    return np.asarray((halves - values["value"]) / (math.sqrt(2) - 1))


def total_error(values: Values) -> Array | None:
    """The scatter and the bias in quadrature: the error of whatever has no interval to show its bias."""
    scatter = stderr(values)
    return np.hypot(scatter, bias(values)) if scatter is not None and "complements" in values else scatter


def measured(values: Values, like: Quantity, limits: tuple[float, float] | None) -> Quantity:
    """The quantity with its errors, and with an interval if it has `limits`, the least and most it can be."""
    value, error = values["value"], total_error(values) if limits is None else stderr(values)
    quantity = replace(like, value=value, stderr=error, systematic=systematic(values))
    if limits is None or error is None or "complements" not in values:
        return quantity
    pairs = (values["replicas"] + values["complements"]) / 2
    centre = value - bias(values)
    width = error + pairs.std(axis=0, ddof=1)
    low, high = (np.asarray(np.clip(centre + side * width, *limits)) for side in (-1, 1))
    quantity = replace(quantity, low=low, high=high)
    room = np.minimum(centre - limits[0], limits[1] - centre)
    return with_note(quantity, NEAR_BOUND) if (room < _NEAR * width).any() else quantity


def with_note(quantity: Quantity, note: str) -> Quantity:
    """The quantity with one more remark."""
    return replace(quantity, note="; ".join(filter(None, (quantity.note, note))))


def where_determined(quantity: Quantity, values: Values, records: float) -> Quantity:
    """The quantity, with NaN wherever the states that fit equally well disagree on it."""
    if "alternatives" not in values:
        return quantity
    loose = np.abs(values["alternatives"] - values["value"]).max(axis=0) > least_play(records)
    if not loose.any():
        return quantity
    arrays = {key: vars(quantity)[key] for key in ("value", "stderr", "systematic", "low", "high")}
    blanked = {key: np.where(loose, np.nan, array) for key, array in arrays.items() if array is not None}
    return replace(quantity, note=UNDETERMINED, **blanked)  # type: ignore[arg-type]

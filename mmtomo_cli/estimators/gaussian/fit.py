"""The most likely physical mean and covariance.

    −2 log L = Σ_settings [n log v + Σ (y − m)² / v],     m = r · (seen mean),     v = rᵀ (seen covariance) r

Fisher scoring maximises it. Each round is a regression weighted by the last round's variances, followed by the nearest
physical state in that regression's metric. Where the weights stop changing, the constrained likelihood is stationary.
With jitter y is not normal; the weights then come from its true fourth moments, so the fit stays consistent.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance import packing
from mmtomo_cli.covariance.measurement import Measurement
from mmtomo_cli.covariance.physical import FINE, ROUGH, Projection
from mmtomo_cli.covariance.regression import Regression
from mmtomo_cli.estimators.gaussian.sums import Table
from mmtomo_cli.summaries.contract import Summary

# Weights that are off by this share move the result by about this share of its error.
_SETTLED = 0.01
_MOST_ROUNDS = 30
# The first weights come from each setting's own variance, with this many shots of the overall one mixed in.
_PRIOR_SHOTS = 10


@dataclass(frozen=True)
class Fit:
    """mean_spread: the covariance of the mean's errors. unassumed: the regression with no entry assumed to be zero.

    settled: whether the weights stopped changing.
    """

    mean: Array
    mean_spread: Array
    covariance: Array
    projection: Projection
    unassumed: Regression
    settled: bool = True

    @property
    def regression(self) -> Regression:
        return self.projection.regression


def fit_table(table: Table, measurement: Measurement, free: Array) -> Fit:
    """The fit to listed settings. `free` are the packed entries of V that may differ from zero."""
    r, count, (first, second) = table.r, table.count, table.sums[1:3]
    variance = (second + _PRIOR_SHOTS * second.sum() / count.sum()) / (count + _PRIOR_SHOTS)
    precision = np.array([1 / variance, 0.5 / variance**2]) * table.trust

    for rounds in range(_MOST_ROUNDS):
        spread = np.linalg.inv((r.T * (count * precision[0])) @ r)
        seen = table.centre + spread @ ((first * precision[0]) @ r)
        mean = seen / measurement.mean_gain
        vacuum = packing.along(r, measurement.seen_covariance(mean, np.eye(len(mean)) / 2))
        excess = table.about(r @ seen)[2] / count - vacuum
        unassumed = Regression.of_settings(measurement, r, count * precision[1], excess)
        projection = Projection(unassumed.restricted(free))
        (covariance,) = projection.nearest(projection.regression.linear[None], ROUGH if rounds == 0 else FINE)
        change = np.array(measurement.precision(r, mean, covariance)) * table.trust / precision
        if settled := bool(rounds and np.abs(change - 1).max() < _SETTLED):
            break
        # With few records the rounds can overshoot one another, and half steps end that.
        precision = precision * (change if rounds < 4 else np.sqrt(change))
    gain = np.outer(measurement.mean_gain, measurement.mean_gain)
    return Fit(mean, spread / gain, covariance, projection, unassumed, settled)


def fit_normal_equations(summary: Summary, centre: Array, measurement: Measurement, free: Array) -> Fit:
    """One round, for settings too many to list. Its weights are the survey's, so errors come from the scatter."""
    inverse = np.linalg.inv(summary["normal/mean/information"])
    shift = inverse @ summary["normal/mean/response"]
    mean = (centre + shift) / measurement.mean_gain
    # The squares were taken about the centre, which adds (r · shift)² to each variance.
    vacuum = packing.pack(measurement.seen_covariance(mean, np.eye(len(mean)) / 2) + np.outer(shift, shift))

    # Summary version 2 has the equations of two halves of the records.
    parts = ("variance",) if "normal/variance/response" in summary else ("0", "1")
    information, response, scatter = (
        np.add.reduce([summary[f"normal/{part}/{name}"] for part in parts])
        for name in ("information", "response", "scatter")
    )
    unassumed = Regression.of(measurement, information, response - information @ vacuum, scatter=scatter)
    projection = Projection(unassumed.restricted(free))
    (covariance,) = projection.nearest(projection.regression.linear[None], FINE)
    inverse = inverse / measurement.mean_gain[:, None]
    spread = inverse @ summary["normal/mean/scatter"] @ inverse.T
    return Fit(mean, spread, covariance, projection, unassumed)

"""The most likely physical mean and covariance.

    −2 log L = Σ_settings [n log v + Σ (y − m)² / v],     m = r · (seen mean),     v = rᵀ (seen covariance) r

Fisher scoring maximises it. Each round is a regression weighted by the last round's variances, followed by the nearest
physical state in that regression's metric. Where the weights stop changing, the constrained likelihood is stationary.
With jitter y is not normal; the weights then come from its true fourth moments, so the fit stays consistent.

A pass over the records keeps the sums Σ e^k for k = 0 … 4 at each setting, with e = y − r · centre.
The first three are all that a Gaussian likelihood needs, and the others test that it is one.

At most `MOST_SETTINGS` settings are listed. With more, the table holds a sample of them for the tests, and the fit
uses normal equations summed over all records, weighted by the survey's model. Either way the memory is fixed.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance import packing
from mmtomo_cli.covariance.measurement import Measurement
from mmtomo_cli.covariance.physical import FINE, ROUGH, Projection
from mmtomo_cli.covariance.regression import Regression
from mmtomo_cli.resources import check_memory
from mmtomo_cli.sphere.rows import angle_keys
from mmtomo_cli.sphere.weights import SettingsView
from mmtomo_cli.summaries.contract import Block, Facts, Summary
from mmtomo_cli.summaries.power_sums import power_sums

MOST_SETTINGS = 1 << 16
_POWERS = 5
# Weights that are off by this share move the result by about this share of its error.
_SETTLED = 0.01
_MOST_ROUNDS = 30
# The first weights come from each setting's own variance, with this many shots of the overall one mixed in.
_PRIOR_SHOTS = 10


@dataclass(frozen=True)
class Table:
    """r: (S, 2N) directions. sums: (k, S) of (y − r · centre)^k.

    trust: (2, S) the share of the precision of each mean and variance that the noise of its own vacuum leaves.
    """

    r: Array
    centre: Array
    sums: Array
    trust: Array = field(default_factory=lambda: np.ones((2, 1)))

    @staticmethod
    def of(summary: Summary, facts: Facts) -> Table:
        """The settings that kept any record. Summary version 2 has the sums of two halves of the records."""
        sums = summary["sums"].reshape(-1, _POWERS, len(summary["directions"])).sum(axis=0)
        r, sums = summary["directions"][sums[0] > 0], sums[:, sums[0] > 0]
        return Table(r, facts.model.mean, sums, 1 / (1 + facts.vacuum_excess(r, sums[0])))

    @property
    def count(self) -> Array:
        return np.asarray(self.sums[0])

    def about(self, mean: Array) -> Array:
        """The sums (k, S) of (y − mean)^k, for each setting's mean (S,)."""
        shift = self.r @ self.centre - mean
        terms = ([math.comb(k, j) * self.sums[j] * shift ** (k - j) for j in range(k + 1)] for k in range(_POWERS))
        return np.array([sum(each) for each in terms])


class Tally:
    """Turns blocks into `sums`, `directions`, and for unlisted settings the `normal/` equations."""

    def __init__(self, facts: Facts, view: SettingsView) -> None:
        keys, first = np.unique(angle_keys(view.sample.axes, len(view.sample)), return_index=True)
        self._facts, self._keys = facts, keys[:MOST_SETTINGS]
        self._directions = view.sample.take(first[:MOST_SETTINGS]).directions
        self._listed = view.complete and len(keys) <= MOST_SETTINGS
        if not self._listed:
            what = f"more than {MOST_SETTINGS:,} distinct settings of {facts.modes} modes"
            check_memory(160.0 * (facts.modes * (2 * facts.modes + 1)) ** 2, what, "round the phases to fewer steps")

    def __call__(self, block: Block) -> Summary:
        rows = block.rows
        keys, r = angle_keys(rows.settings.axes, len(rows)), rows.settings.directions
        sums = power_sums(rows, self._facts.detector, r @ self._facts.model.mean, np.ones(len(r)), 2)
        place = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        known = np.flatnonzero(self._keys[place] == keys)
        summary = {"sums": np.array([np.bincount(place[known], row[known], len(self._keys)) for row in sums], float)}
        if block.start == 0:
            summary["directions"] = self._directions.copy()
        return summary if self._listed else summary | self._normal_equations(r, sums)

    def _normal_equations(self, r: Array, sums: Array) -> Summary:
        """For the mean and for the variances: the information, the response, and the response's scatter."""
        (count, first, second, _, fourth), v = sums, packing.along(r, self._facts.model.covariance)
        weight = 0.5 / v**2
        scatter = weight**2 * np.maximum(fourth - 2 * v * second + count * v**2, 0)
        return {
            "normal/mean/information": (r.T * (count / v)) @ r,
            "normal/mean/response": (first / v) @ r,
            "normal/mean/scatter": (r.T * (second / v**2)) @ r,
            "normal/variance/information": packing.dense(packing.gram(r, count * weight)),
            "normal/variance/response": packing.weighted_squares(r, weight * second),
            "normal/variance/scatter": packing.dense(packing.gram(r, scatter)),
        }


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

"""What a pass over the records keeps: the sums Σ e^k for k = 0 … 4 at each setting, with e = y − r · centre.

The first three are all that a Gaussian likelihood needs, and the others test that it is one.

At most `MOST_SETTINGS` settings are listed. With more, the table holds a sample of them for the tests, and the fit
uses normal equations summed over all records, weighted by the survey's model. Either way the memory is fixed.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance import packing
from mmtomo_cli.resources import check_memory
from mmtomo_cli.sphere.distinct import angle_keys
from mmtomo_cli.sphere.weighting import SettingsView
from mmtomo_cli.summaries.contract import Block, Facts, Summary
from mmtomo_cli.summaries.power_sums import power_sums

MOST_SETTINGS = 1 << 16
_POWERS = 5


@dataclass(frozen=True)
class Table:
    """r: (S, 2N) directions. sums: (k, S) of (y − r · centre)^k.

    trust: (2, S) the share of the precision of each mean and variance that the noise of its own vacuum leaves.
    """

    r: Array
    centre: Array
    sums: Array
    trust: Array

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

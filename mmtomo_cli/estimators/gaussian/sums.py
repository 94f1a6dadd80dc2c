"""What a pass over the records keeps: the sums Σ e^k for k = 0 … 4 at each setting, with e = y − r · centre.

The first three are all that a Gaussian likelihood needs, and the others test that it is one. Each is kept for two
halves of the records, so that one half can choose a witness of entanglement and the other measure it.

At most `MOST_SETTINGS` settings are listed. With more, the table holds a sample of them for the tests, and the fit
uses normal equations summed over all records, weighted by the survey's model. Either way the memory is fixed.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.gaussian import packing
from mmtomo_cli.resources import check_memory
from mmtomo_cli.sphere.distinct import angle_keys
from mmtomo_cli.sphere.rows import Rows
from mmtomo_cli.sphere.weighting import SettingsView
from mmtomo_cli.summaries.contract import Block, Facts, Summary, batches

MOST_SETTINGS = 1 << 16
_POWERS = 5
_RECORDS_AT_ONCE = 1 << 16


@dataclass(frozen=True)
class Table:
    """r: (S, 2N) directions. sums: (half, k, S) of (y − r · centre)^k."""

    r: Array
    centre: Array
    sums: Array

    @staticmethod
    def of(summary: Summary, facts: Facts) -> Table:
        """The settings that kept any record."""
        used = summary["sums"][:, 0].sum(axis=0) > 0
        return Table(summary["directions"][used], facts.model.mean, summary["sums"][:, :, used])

    @property
    def count(self) -> Array:
        return self.sums[:, 0].sum(axis=0)

    def about(self, mean: Array) -> Array:
        """The sums (half, k, S) of (y − mean)^k, for each setting's mean (S,)."""
        shift = self.r @ self.centre - mean
        shifted = [
            sum(math.comb(k, j) * self.sums[:, j] * shift ** (k - j) for j in range(k + 1)) for k in range(_POWERS)
        ]
        return np.stack(shifted, axis=1)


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
        centre, sums = r @ self._facts.model.mean, np.empty((2, _POWERS, len(rows)))
        # A row's odd shot goes to either half, by a bit of the setting's key.
        first_half = (rows.settings.count + (keys >> np.uint64(20) & np.uint64(1)).astype(np.int64)) // 2
        for part in batches(rows.offsets, _RECORDS_AT_ONCE, _RECORDS_AT_ONCE):
            sums[:, :, part] = self._power_sums(rows.take(part), centre[part], first_half[part])
        place = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        known = np.flatnonzero(self._keys[place] == keys)
        table = [np.bincount(place[known], row[known], len(self._keys)) for row in sums.reshape(-1, len(rows))]
        summary = {"sums": np.array(table, float).reshape(2, _POWERS, -1)}
        if block.start == 0:
            summary["directions"] = self._directions.copy()
        return summary if self._listed else summary | self._normal_equations(r, sums)

    def _power_sums(self, rows: Rows, centre: Array, first_half: Array) -> Array:
        sizes = np.column_stack([first_half, rows.settings.count - first_half]).ravel()
        filled, sums = sizes > 0, np.zeros((_POWERS, len(sizes)))
        starts = (np.cumsum(sizes) - sizes)[filled]
        e = self._facts.detector.rescaled(rows.x)
        e -= rows.each_shot(centre)
        sums[0], power = sizes, np.ones_like(e)
        for k in range(1, _POWERS):
            power *= e
            sums[k, filled] = np.add.reduceat(power, starts)
        return sums.reshape(_POWERS, -1, 2).transpose(2, 0, 1)

    def _normal_equations(self, r: Array, sums: Array) -> Summary:
        """For the mean, and for each half's variances: the information, the response, and the response's scatter."""
        variance = packing.along(r, self._facts.model.covariance)
        count, first, second = sums.sum(axis=0)[:3] / variance
        summary = {
            "normal/mean/information": (r.T * count) @ r,
            "normal/mean/response": first @ r,
            "normal/mean/scatter": (r.T * (second / variance)) @ r,
        }
        for half, own in enumerate(sums):
            used = own[0] > 0
            (count, _, second, _, fourth), v, directions = own[:, used], variance[used], r[used]
            weight = 0.5 / v**2
            scatter = weight**2 * np.maximum(fourth - 2 * v * second + count * v**2, 0)
            summary[f"normal/{half}/response"] = packing.weighted_squares(directions, weight * second)
            for name, factor in (("information", count * weight), ("scatter", scatter)):
                summary[f"normal/{half}/{name}"] = packing.dense(packing.gram(directions, factor))
        return summary

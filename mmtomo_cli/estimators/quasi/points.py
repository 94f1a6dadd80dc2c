"""The quasidistribution's sampling function, summed for each point on its own."""

import math

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.averaging.terms import Terms
from mmtomo_cli.estimators.quasi.integrand import QuasiIntegrand
from mmtomo_cli.kernels import splines
from mmtomo_cli.sphere.distinct import stand_in_phases
from mmtomo_cli.sphere.rows import Rows, Settings
from mmtomo_cli.summaries.contract import Summary, add_into, batches

# Profiles in X̃ are tabulated this many times more finely than y, so that a cubic interpolates them.
_FINE = 8
_LARGEST_MATRIX = 1 << 23
# Rough nanoseconds, which choose between two routes to the same sum: for one setting, an entry of the
# histogram-to-profile matrix and a point read off the profile; and for one record, a value of S.
_ENTRY_COST, _INTERPOLATION_COST, _KERNEL_COST = 0.15, 25.0, 10.0


class QuasiAtPoints(QuasiIntegrand):
    """Any points. The cost is records × points, or settings × points where histograms pay."""

    def of_records(self, rows: Rows, terms: Terms) -> Summary:
        if rows.settings.psi is None:
            rows = Rows(stand_in_phases(rows.settings), rows.x)
        rows, terms = self.stretched(rows, terms)
        summary: Summary = {}
        for part in batches(rows.offsets, 1 << 12, 4 * splines.BATCH):
            batch = rows.take(part)
            position = self.facts.detector.rescaled(batch.x, self.spacing)
            first, nodes = splines.node_range(position)
            entries = nodes * 2 * _FINE * self.farthest / self.spacing
            by_histogram = _ENTRY_COST * entries + _INTERPOLATION_COST * len(self.points)
            if entries > _LARGEST_MATRIX or by_histogram > _KERNEL_COST * self.facts.shots * len(self.points):
                add_into(summary, self._direct(batch, terms.take(part)))
            else:
                histograms = splines.histograms(position, batch.settings.count, first, nodes)
                add_into(summary, self.of_histograms(batch.settings, histograms, first, terms.take(part)))
        return summary

    def of_histograms(self, settings: Settings, histograms: Array, first: int, terms: Terms) -> Summary:
        """Each setting's Σ S and Σ S² as profiles in X̃ (S, fine nodes), read off at each point's X̃ (Eq. 13)."""
        step = self.spacing / _FINE
        start = -math.ceil(self.farthest / step) - 2
        matrices = self.kernel_matrices(first, histograms.shape[1], start, 3 - 2 * start, _FINE)
        summary: Summary = {}
        directions = self.directions(settings)
        rows = max(splines.BATCH // max(len(self.points), 3 - 2 * start), 1)
        for at in range(0, len(settings), rows):
            part = slice(at, at + rows)
            position = directions[part] @ self.points.T / step - start
            sums = project(histograms[part] @ matrices[0].T, position).T
            squares = None if terms.square is None else project(histograms[part] @ matrices[1].T, position).T
            add_into(summary, terms.take(part).totals(sums, squares))
        return summary

    def _direct(self, rows: Rows, terms: Terms) -> Summary:
        """S(y − X̃) for every record and point, summed as `terms` says."""
        y, parts, step = self.facts.detector.rescaled(rows.x), [], max(splines.BATCH // len(rows.x), 1)
        directions = self.directions(rows.settings)
        for start in range(0, len(self.points), step):
            expected = self.points[start : start + step] @ directions.T
            values = self.kernel(np.repeat(expected, rows.settings.count, axis=1) - y)
            parts.append(terms.totals(rows.row_sums(values), rows.row_sums(values * values)))
        return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def project(profiles: Array, position: Array) -> Array:
    """Each row of `profiles` (S, nodes) interpolated at its own row of `position` (S, points)."""
    return splines.Cubic(profiles.ravel())(position + profiles.shape[1] * np.arange(len(profiles))[:, None])

"""The quasidistribution's sampling function, summed for each point on its own.

The phase-averaged quasidistribution, for data with few distinct θ, has a sum of its own.
Averaging over every ψ_j turns the sampling function into Σ_r weight · cos(√2 r y) Π_j J₀(2 r u_j |α_j|).
"""

import math

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.averaging.sphere_average import by_histograms
from mmtomo_cli.estimators.averaging.terms import Terms
from mmtomo_cli.estimators.quasi.integrand import QuasiIntegrand
from mmtomo_cli.kernels import quasi, splines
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


class AveragedQuasi(QuasiIntegrand):
    """The points `alpha` are the real, non-negative |α_j|."""

    def of_records(self, rows: Rows, terms: Terms) -> Summary:
        return by_histograms(self, *self.stretched(rows, terms), 64)

    def of_histograms(self, settings: Settings, histograms: Array, first: int, terms: Terms) -> Summary:
        y = self.spacing * np.arange(first - 8, first + histograms.shape[1] + 8)
        r, weight = self._rule(float(np.abs(y).max()))
        waves = weight[:, None] * np.cos(math.sqrt(2) * np.outer(r, y))
        sharp = histograms @ splines.sharpening_matrix(histograms.shape[1], 8).T
        sums, squares = np.empty((2, len(self.alpha), len(settings)))
        step = max(8 * splines.BATCH // len(r), 1)
        for row, direction in enumerate(self.directions(settings)):
            for start in range(0, len(self.alpha), step):
                part = slice(start, start + step)
                table = _bessel_products(self.points[part], direction, r) @ waves
                sums[part, row], squares[part, row] = table @ sharp[row], table**2 @ sharp[row]
        return terms.totals(sums, squares)

    def model_sum(self, settings: Settings, weight: Array) -> Array:
        """Under the model, cos(√2 r y) averages to exp(−v r²)."""
        r, radial = self._rule(10.0)
        total, points = np.zeros(len(self.checked)), self.points[self.checked]
        _, variances, weight = self.predict(settings, weight)
        for direction, variance, share in zip(self.directions(settings), variances, weight, strict=True):
            total += share * _bessel_products(points, direction, r) @ (radial * np.exp(-variance * r * r))
        return total

    def _rule(self, reach: float) -> tuple[Array, Array]:
        widest = math.sqrt(np.linalg.eigvalsh(self.facts.model.covariance)[-1])
        reach = max(reach, 8 * widest) + self.farthest
        return quasi.radial_rule(self.kernel_ordering, self.facts.modes, reach)


def _bessel_products(points: Array, direction: Array, r: Array) -> Array:
    """Π_j J₀(2 r u_j |α_j|) (points, radii). The first halves of a point and a direction are √2 |α| and u."""
    from scipy.special import j0

    sizes = (points * direction)[:, : len(direction) // 2]
    return np.prod(j0(math.sqrt(2) * sizes.T[:, :, None] * r), axis=0)

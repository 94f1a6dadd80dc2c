"""The phase-averaged quasidistribution, for data with few distinct θ.

Averaging over every ψ_j turns the sampling function into Σ_r weight · cos(√2 r y) Π_j J₀(2 r u_j |α_j|).
"""

import math

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.averaging.sphere_average import by_histograms
from mmtomo_cli.estimators.averaging.terms import Terms
from mmtomo_cli.estimators.quasi.integrand import QuasiIntegrand
from mmtomo_cli.kernels import quasi, splines
from mmtomo_cli.sphere.rows import Rows, Settings
from mmtomo_cli.summaries.contract import Summary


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

"""The covariance as a weighted regression: each setting's variance is linear in V.

    χ²(x) = (x − x̂)ᵀ F (x − x̂) + const,     F = Σ_records w φ φᵀ,     x̂ = F⁻¹ b,     b = Σ_records w φ t

x is pack(V − ½), less the entries assumed to be zero. t is a record's squared distance from its mean, less what the
vacuum would give, and w is one over the variance of t. x̂ is the *linear* estimate: unbiased, but often unphysical.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance import packing
from mmtomo_cli.covariance.estimate import CovarianceEstimate
from mmtomo_cli.covariance.measurement import Measurement
from mmtomo_cli.covariance.packing import Map, Solver
from mmtomo_cli.kernels.noise import draws, mixing, square_root

# Added to F's diagonal, in proportion to each entry and to the largest, so that F can always be factorised.
_RIDGE, _FLOOR = 1e-12, 1e-20
# Up to so many entries (32 modes) the error covariance is written out. Beyond, so many draws stand for it.
_WRITTEN_OUT, _DRAWS = 2080, 128


@dataclass(frozen=True)
class Regression:
    """information: F. response: b. free: which packed entries x holds.

    scatter: the covariance of b, where the weights are only approximate; otherwise None, since it is F.
    """

    information: Map
    response: Array
    free: Array
    modes: int
    scatter: Map | None = None

    @staticmethod
    def of(measurement: Measurement, information: Map, response: Array, scatter: Map | None = None) -> Regression:
        """The regression for V, from that for the seen covariance."""
        if (seen := measurement.response) is not None:
            information, scatter = (None if m is None else packing.changed(m, seen) for m in (information, scatter))
        return Regression(
            information, measurement.transposed(response), np.arange(len(response)), measurement.modes, scatter
        )

    @staticmethod
    def of_settings(measurement: Measurement, r: Array, weight: Array, excess: Array) -> Regression:
        """For settings r (S, 2N) with the mean t `excess` (S,) and its precision `weight` (S,)."""
        return Regression.of(measurement, packing.gram(r, weight), packing.weighted_squares(r, weight * excess))

    def restricted(self, free: Array) -> Regression:
        """The regression for these packed entries alone, with zero for the rest."""
        if len(free) == len(self.free):
            return self
        information, scatter = (None if m is None else packing.part(m, free) for m in (self.information, self.scatter))
        return Regression(information, self.response[free], free, self.modes, scatter)

    def errors(self, count: int, rng: np.random.Generator) -> Array:
        """Draws (count, free) of the error of x̂."""
        scatter = self.information if self.scatter is None else self.scatter
        return self.solve(packing.normal_draws(packing.plus(scatter, _ridge(scatter)), count, rng))

    def noise(self) -> Array:
        """Fixed draws (B, 2N, 2N) of the error of V. Two methods with like errors get like draws, and so agree."""
        if len(self.free) > _WRITTEN_OUT:
            return self.matrix(self.errors(_DRAWS, np.random.default_rng(0)))
        if self.scatter is None and len(self.free) > packing.DENSE_UP_TO:
            from scipy.linalg import cholesky, solve_triangular

            # The same draws as below in less memory: Cholesky's factor of F⁻¹ is the inverse of F's, taken backwards.
            backwards = packing.dense(packing.plus(self.information, _ridge(self.information)))[::-1, ::-1]
            factor = cholesky(backwards.T, overwrite_a=True, check_finite=False)
            return self.matrix(solve_triangular(factor, mixing(len(factor)).T[::-1], check_finite=False)[::-1].T)
        spread = self.solve(np.eye(len(self.free)) if self.scatter is None else self.solve(self.scatter).T)
        return self.matrix(draws(square_root(spread)))

    def estimate(self, mean: Array, mean_spread: Array) -> CovarianceEstimate:
        """The linear estimate with its errors, beside a mean (2N,) whose error has this covariance (2N, 2N)."""
        return CovarianceEstimate(mean, self.covariance(self.linear), mean_spread, self.noise())

    @cached_property
    def solve(self) -> Solver:
        return normal_solver(self.information)

    @cached_property
    def linear(self) -> Array:
        """x̂, with one step of refinement that takes the ridge out again."""
        rough = self.solve(self.response)
        return rough + self.solve(self.response - self.information @ rough)

    @property
    def dispersion(self) -> float:
        """How much larger χ² is than it would be with exact weights."""
        return 1.0 if self.scatter is None else float(self.scatter.trace() / self.information.trace())

    def matrix(self, x: Array) -> Array:
        """x (…, free) as a symmetric matrix."""
        packed = np.zeros((*x.shape[:-1], self.modes * (2 * self.modes + 1)))
        packed[..., self.free] = x
        return packing.unpack(packed)

    def entries(self, matrix: Array) -> Array:
        """The inverse of `matrix`."""
        return packing.pack(matrix)[..., self.free]

    def covariance(self, x: Array) -> Array:
        """V (…, 2N, 2N)."""
        return self.matrix(x) + np.eye(2 * self.modes) / 2

    def unknowns(self, covariance: Array) -> Array:
        """The inverse of `covariance`."""
        return self.entries(covariance - np.eye(2 * self.modes) / 2)


def normal_solver(information: Map, added: Map | None = None) -> Solver:
    """A solver of the normal equations F x = b, plus another map, in any basis of terms. F may be singular."""
    ridge = _ridge(information)
    return packing.solver(packing.plus(information, ridge if added is None else packing.plus(ridge, added)))


def _ridge(matrix: Map) -> Map:
    own = matrix.diagonal()
    return packing.diagonal(_RIDGE * own + _FLOOR * own.max(initial=0) + 1e-100)

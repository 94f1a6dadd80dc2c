"""The covariance as a weighted regression: each setting's variance is linear in V.

    χ²(x) = (x − x̂)ᵀ F (x − x̂) + const,     F = Σ_records w φ φᵀ,     x̂ = F⁻¹ b,     b = Σ_records w φ t

x is pack(V − ½), less the entries assumed to be zero. t is a record's squared distance from its mean, less what the
vacuum would give, and w is one over the variance of t. x̂ is the *linear* estimate: unbiased, but often unphysical.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.gaussian import packing
from mmtomo_cli.estimators.gaussian.measurement import Measurement
from mmtomo_cli.estimators.gaussian.packing import Map, Solver

Noise = Callable[[np.random.Generator], Array]
"""One draw of the noise in b, for all P entries."""

# Added to F's diagonal, in proportion to each entry and to the largest, so that F can always be factorised.
_RIDGE, _FLOOR = 1e-12, 1e-20


@dataclass(frozen=True)
class Regression:
    """information: F. response: b. free: which packed entries x holds.

    scatter: the covariance of b, where the weights are only approximate; otherwise None, since it is F.
    noise: where F is sparse, and so has no root at hand.
    """

    information: Map
    response: Array
    free: Array
    modes: int
    scatter: Map | None = None
    noise: Noise | None = None

    @staticmethod
    def of(measurement: Measurement, information: Map, response: Array, scatter: Map | None = None) -> Regression:
        """The regression for V, from that for the seen covariance."""
        if (seen := measurement.response) is not None:
            information, scatter = (None if m is None else seen.T @ (seen.T @ m).T for m in (information, scatter))
        return Regression(
            information, measurement.transposed(response), np.arange(len(response)), measurement.modes, scatter
        )

    @staticmethod
    def of_settings(measurement: Measurement, r: Array, weight: Array, excess: Array) -> Regression:
        """For settings r (S, 2N) with the mean t `excess` (S,) and its precision `weight` (S,)."""

        def noise(rng: np.random.Generator) -> Array:
            return measurement.transposed(packing.weighted_squares(r, np.sqrt(weight) * rng.standard_normal(len(r))))

        found = Regression.of(measurement, packing.gram(r, weight), packing.weighted_squares(r, weight * excess))
        return found if isinstance(found.information, np.ndarray) else replace(found, noise=noise)

    def restricted(self, free: Array) -> Regression:
        """The regression for these packed entries alone, with zero for the rest."""
        if len(free) == len(self.free):
            return self
        information, scatter = (None if m is None else m[free][:, free] for m in (self.information, self.scatter))
        return Regression(information, self.response[free], free, self.modes, scatter, self.noise)

    def solver(self, added: Map | None = None) -> Solver:
        """A solver for F plus another map."""
        ridge = _ridge(self.information)
        return packing.solver(packing.plus(self.information, ridge if added is None else packing.plus(ridge, added)))

    def errors(self, count: int, rng: np.random.Generator) -> Array:
        """Draws (count, free) of the error of x̂."""
        if self.noise is not None:
            return self.solve(np.array([self.noise(rng)[self.free] for _ in range(count)]))
        scatter = self.information if self.scatter is None else self.scatter
        root = np.linalg.cholesky(packing.plus(scatter, _ridge(scatter)))
        return self.solve(rng.standard_normal((count, len(root))) @ root.T)

    @cached_property
    def solve(self) -> Solver:
        return self.solver()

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

    def distance(self, step: Array) -> float:
        """The χ² of a change in x."""
        return float(step @ (self.information @ step)) / self.dispersion

    def stderr(self, functionals: Array) -> Array:
        """The standard errors (K,) of tr(C V̂), for the linear estimate and symmetric matrices C (K, 2N, 2N)."""
        slope = self.entries(functionals)
        influence = self.solve(slope)
        return np.sqrt(np.einsum("kp,kp->k", influence, slope if self.scatter is None else influence @ self.scatter))


def _ridge(matrix: Map) -> Map:
    own = matrix.diagonal()
    return packing.diagonal(_RIDGE * own + _FLOOR * own.max() + 1e-100)

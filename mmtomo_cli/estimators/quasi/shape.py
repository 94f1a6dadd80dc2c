"""The bias of a grid on the quasidistribution of a non-Gaussian state, from its measured shape."""

import math

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.averaging.shape_model import RADII
from mmtomo_cli.estimators.quasi.integrand import QuasiIntegrand
from mmtomo_cli.kernels.quadrature import gauss_legendre
from mmtomo_cli.kernels.splines import BATCH, Cubic
from mmtomo_cli.sphere.coordinates import cos_sin
from mmtomo_cli.sphere.rows import Settings
from mmtomo_cli.sphere.weighting import sphere_area

_STEP = 0.02
# Half the period that the spacing of the radii gives the profiles.
_REACH = 40.0
# Averaging over settings hides structure: on Fock and N00N states the true bias was 0.7 to 5 times this one.
_MARGIN = 3.0


class ShapeCheck:
    """Under the shape, a setting's mean of S_N is Σ_d wave_d(ψ) · profile_d(X̃ − μ).

    The shape of several modes is an average over the settings, so unlike modes get their average ordering too.
    """

    def __init__(self, integrand: QuasiIntegrand) -> None:
        facts, checked = integrand.facts, integrand.checked
        self._modes, self.checked = facts.modes, checked
        self._points = integrand.points[checked] - facts.model.mean
        self._farthest = float(np.linalg.norm(self._points, axis=1).max())
        self._centre = math.ceil(min(self._farthest, _REACH) / _STEP) + 3
        damping = np.exp(integrand.orderings.mean() * RADII**2 / 2)
        radial = RADII[0] * RADII ** (2 * facts.modes - 1) * damping / np.pi ** (2 * facts.modes)
        self._sine, self._harmonic = np.nonzero(facts.shape.any(axis=2))
        cos, sin = cos_sin(np.outer(math.sqrt(2) * RADII, _STEP * np.arange(-self._centre, self._centre + 1)))
        weighted = facts.shape[self._sine, self._harmonic] * radial * (1 if facts.modes == 1 else _MARGIN)
        self._profiles = Cubic(np.where(self._harmonic[:, None] % 2, weighted @ sin, weighted @ cos))
        self.model_cost = 15.0 * len(checked) * len(weighted) + 100

    def model_sum(self, settings: Settings, weight: Array) -> Array:
        total, step = np.zeros(len(self.checked)), max(BATCH // len(self.checked), 1)
        waves = weight * np.cos(np.outer(self._harmonic, settings.axes[-1]) - self._sine[:, None] * np.pi / 2)
        for start in range(0, len(settings), step):
            part = slice(start, start + step)
            total += np.einsum("dps,ds->p", self._at(self._points @ settings.directions[part].T), waves[:, part])
        return total

    def model_exact(self) -> Array:
        frequency = math.sqrt(2) * RADII[-1] * min(self._farthest, _REACH) + 30
        if self._modes == 1:
            count = int(frequency)
            dense = Settings(np.empty((count, 0)), np.pi / count * np.arange(count)[:, None], np.ones(count, int))
            return self.model_sum(dense, np.full(count, 2 * np.pi / count))
        # The shape is the same in all directions, so only the angle to the point matters.
        angle, weight = gauss_legendre(np.pi, frequency)
        weight = weight * np.sin(angle) ** (2 * self._modes - 2)
        values = self._at(np.outer(np.linalg.norm(self._points, axis=1), np.cos(angle)))[0]
        return sphere_area(self._modes) * values @ weight / weight.sum()

    def _at(self, xi: Array) -> Array:
        return self._profiles(xi.clip(-_REACH, _REACH) / _STEP + self._centre)

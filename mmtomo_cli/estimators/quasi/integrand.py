"""What the routes to a quasidistribution share: the kernel, its lattice, and its average over the Gaussian model.

With y = X/√η for the highest efficiency η, and t_j = η_j/η,

    W_s(α) = Π t_j ∫ dΩ E[S_N(y − X̃(√t α); s'(u))],     s'(u) = Σ u_j² s'_j,     s'_j = t_j (s + (1 − η_j)/η_j)

which is Eq. (20) when the modes are alike. When they are not, each setting has its own ordering. One kernel still
serves all, because S_N(ξ; s'(u)) = k^2N S_N(k ξ; s') with the *stretch* k = √(s'/s'(u)). Its ordering s' is the
highest s'_j, so k ≤ 1.

`ShapeCheck` is a second model. It gives the bias of a grid on the quasidistribution of a non-Gaussian state, from
its measured shape.
"""

import math

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.averaging.aliasing import RADII, true_state
from mmtomo_cli.estimators.averaging.terms import Terms
from mmtomo_cli.kernels import quasi, splines
from mmtomo_cli.kernels.quadrature import gauss_legendre
from mmtomo_cli.sphere.coordinates import amplitudes, cos_sin, phase_space
from mmtomo_cli.sphere.rows import Rows, Settings
from mmtomo_cli.sphere.weights import sphere_area
from mmtomo_cli.summaries.contract import Facts

# The nodes on each side that the filter against the splines' blur reaches.
_REACH = 8
# Rough nanoseconds of the aliasing check: for a checked point, and for a setting's mean and variance.
_CHECK_COST, _PREDICTION_COST = 15.0, 100.0
_STEP = 0.02
# Half the period that the spacing of the radii gives the profiles.
_FARTHEST = 40.0
# Averaging over settings hides structure: on Fock and N00N states the true bias was 0.7 to 5 times this one.
_MARGIN = 3.0


def kernel_orderings(facts: Facts, ordering: float) -> Array:
    """s'_j (N,), or (1,) for all modes."""
    kept = facts.detector.relative
    return np.asarray(kept * ordering + facts.detector.loss_ordering + (1 - kept))


class QuasiIntegrand:
    """The sampling function at the amplitudes `alpha` (P, N). `points` (P, 2N) are those after the loss t."""

    def __init__(self, facts: Facts, ordering: float, alpha: Array, checked: Array) -> None:
        self.facts, self.ordering, self.alpha, self.checked = facts, ordering, alpha, checked
        self.orderings = kernel_orderings(facts, ordering)
        self.kernel_ordering = float(self.orderings.max())
        self.factor = float(facts.detector.relative.prod())
        self.points = self.attenuated(alpha)
        self.bandwidth = quasi.bandwidth(self.kernel_ordering, facts.modes)
        # The cap keeps the lattice finer than the records' own distribution, however smooth the kernel.
        self.spacing = min(0.9 / self.bandwidth, 0.25)
        self.farthest = float(np.linalg.norm(self.points, axis=1).max())
        self.phase_frequency = self.bandwidth * self.farthest
        self.model_cost = _CHECK_COST * len(checked) + _PREDICTION_COST

    def attenuated(self, alpha: Array) -> Array:
        """√t α, as vectors (…, 2N) in phase space."""
        return phase_space(alpha * np.sqrt(self.facts.detector.relative))

    def stretched(self, rows: Rows, terms: Terms) -> tuple[Rows, Terms]:
        """The records with k X, and their terms with k^2N."""
        if self.facts.detector.is_uniform:
            return rows, terms
        stretch = self._stretch(rows.settings)
        return Rows(rows.settings, rows.x * rows.each_shot(stretch)), terms.times(stretch ** (2 * self.facts.modes))

    def directions(self, settings: Settings) -> Array:
        """The settings' directions (S, 2N) times k, so that their product with `points` is k X̃."""
        if self.facts.detector.is_uniform:
            return settings.directions
        return settings.directions * self._stretch(settings)[:, None]

    def predict(self, settings: Settings, weight: Array) -> tuple[Array, Array, Array]:
        """The model's mean and variance of k y at each setting, and the weights times k^2N."""
        mean, variance = self.facts.model.predict(settings)
        if self.facts.detector.is_uniform:
            return mean, variance, weight
        stretch = self._stretch(settings)
        return stretch * mean, stretch**2 * variance, stretch ** (2 * self.facts.modes) * weight

    def _stretch(self, settings: Settings) -> Array:
        return np.sqrt(self.kernel_ordering / (amplitudes(settings.theta) ** 2 @ self.orderings))

    def kernel(self, xi: Array) -> Array:
        return quasi.fast_sampling_function(xi, self.kernel_ordering, self.facts.modes)

    def kernel_matrices(self, first: int, nodes: int, start: int, count: int, fine: int) -> Array:
        """S and S² (2, count, nodes) from the nodes first … of y to the `fine` times closer nodes start … of X̃."""
        margin = _REACH * fine
        offsets = np.arange(fine * first - start - count + 1 - margin, fine * (first + nodes - 1) - start + 1 + margin)
        values = self.kernel(offsets * (self.spacing / fine))
        taps = np.zeros(2 * margin + 1)
        taps[::fine] = splines.sharpening_filter(_REACH)
        table = np.array([np.convolve(power, taps, "valid") for power in (values, values * values)])
        windows = np.lib.stride_tricks.sliding_window_view(table, fine * (nodes - 1) + 1, axis=1)
        return np.ascontiguousarray(windows[:, ::-1, ::fine])

    def outputs(self, sums: Array) -> Array:
        return sums

    def model_sum(self, settings: Settings, weight: Array) -> Array:
        """S(y − X̃; s') averages to S(μ − X̃; s' − 2v) over a Gaussian of mean μ and variance v."""
        total, step = np.zeros(len(self.checked)), splines.BATCH // len(self.checked)
        (mean, variance, weight), directions = self.predict(settings, weight), self.directions(settings)
        for start in range(0, len(settings), step):
            part = slice(start, start + step)
            xi = self.points[self.checked] @ directions[part].T - mean[part]
            widened = self.kernel_ordering - 2 * variance[part]
            total += quasi.fast_sampling_function(xi, widened, self.facts.modes) @ weight[part]
        return total

    def model_exact(self) -> Array:
        return true_state(self.facts).quasi(self.alpha[self.checked], self.ordering) / self.factor


class ShapeCheck:
    """Under the shape, a setting's mean of S_N is Σ_d wave_d(ψ) · profile_d(X̃ − μ).

    The shape of several modes is an average over the settings, so unlike modes get their average ordering too.
    """

    def __init__(self, integrand: QuasiIntegrand) -> None:
        facts, checked = integrand.facts, integrand.checked
        self._modes, self.checked = facts.modes, checked
        self._points = integrand.points[checked] - facts.model.mean
        self._farthest = float(np.linalg.norm(self._points, axis=1).max())
        self._centre = math.ceil(min(self._farthest, _FARTHEST) / _STEP) + 3
        damping = np.exp(integrand.orderings.mean() * RADII**2 / 2)
        radial = RADII[0] * RADII ** (2 * facts.modes - 1) * damping / np.pi ** (2 * facts.modes)
        self._sine, self._harmonic = np.nonzero(facts.shape.any(axis=2))
        cos, sin = cos_sin(np.outer(math.sqrt(2) * RADII, _STEP * np.arange(-self._centre, self._centre + 1)))
        weighted = facts.shape[self._sine, self._harmonic] * radial * (1 if facts.modes == 1 else _MARGIN)
        self._profiles = splines.Cubic(np.where(self._harmonic[:, None] % 2, weighted @ sin, weighted @ cos))
        self.model_cost = 15.0 * len(checked) * len(weighted) + 100

    def model_sum(self, settings: Settings, weight: Array) -> Array:
        total, step = np.zeros(len(self.checked)), max(splines.BATCH // len(self.checked), 1)
        waves = weight * np.cos(np.outer(self._harmonic, settings.axes[-1]) - self._sine[:, None] * np.pi / 2)
        for start in range(0, len(settings), step):
            part = slice(start, start + step)
            total += np.einsum("dps,ds->p", self._at(self._points @ settings.directions[part].T), waves[:, part])
        return total

    def model_exact(self) -> Array:
        frequency = math.sqrt(2) * RADII[-1] * min(self._farthest, _FARTHEST) + 30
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
        return self._profiles(xi.clip(-_FARTHEST, _FARTHEST) / _STEP + self._centre)

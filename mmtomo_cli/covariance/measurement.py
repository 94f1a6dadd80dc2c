"""What the detector makes of a Gaussian state (μ, V): the distribution of y = X/√η along each direction r.

With D = diag √(η_j/η) and λ = (1 − η)/η, and for a phase error δ that turns r into r cos δ + Ωr sin δ,

    y is normal, with mean r · Dμ and variance rᵀ [D (V − ½) D + (1 + λ)/2] r.

Averaging over δ damps the mean by e^(−σ²/2), and turns a matrix M into J(M) = (1 + d)/2 · M + (1 − d)/2 · ΩMΩᵀ with
d = e^(−2σ²). So the *seen* covariance of y is still linear in V, though y is no longer normal.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance.packing import Map, along, congruence
from mmtomo_cli.detector import Detector
from mmtomo_cli.states.gaussian import symplectic_form

HIGHEST_MOMENT = 12
_JITTER_NODES = 24


@dataclass(frozen=True)
class Measurement:
    """A detector in front of N modes."""

    detector: Detector
    modes: int

    @property
    def transmission(self) -> Array:
        """The diagonal of D, (2N,)."""
        return np.resize(np.sqrt(self.detector.relative), 2 * self.modes)

    @property
    def mean_gain(self) -> Array:
        """The seen mean over μ, (2N,)."""
        return self.transmission * self.detector.dephasing(np.array(1))

    @property
    def _turned_share(self) -> float:
        """(1 − d)/2."""
        return float(1 - self.detector.dephasing(np.array(2))) / 2

    @cached_property
    def response(self) -> Map | None:
        """The map pack(V − ½) ↦ pack(J(D (V − ½) D)), or None if it is the identity."""
        if self.detector.is_uniform and not self.detector.phase_jitter:
            return None
        loss, share = np.diag(self.transmission), self._turned_share
        return (1 - share) * congruence(loss) + share * congruence(symplectic_form(self.modes) @ loss)

    def transposed(self, packed: Array) -> Array:
        """A vector (P,) times `response`: a linear function of the seen covariance, as one of V."""
        return packed if self.response is None else packed @ self.response

    def seen_covariance(self, mean: Array, covariance: Array) -> Array:
        """The covariance of y. Jitter swings the mean about, which adds to it."""
        unit, form, share = np.eye(2 * self.modes), symplectic_form(self.modes), self._turned_share
        excess = (covariance - unit / 2) * np.outer(self.transmission, self.transmission)
        bright = np.outer(self.transmission * mean, self.transmission * mean)
        swing = (1 - share - self.detector.dephasing(np.array(1)) ** 2) * bright
        turned = share * form @ (excess + bright) @ form.T
        return (1 - share) * excess + swing + turned + (1 + self.detector.loss_ordering) / 2 * unit

    def shape(self, r: Array, mean: Array, covariance: Array, highest: int = HIGHEST_MOMENT) -> Array:
        """E[u^k] for k = 0 … highest, (k, S), of u = y standardised. Without jitter they are the normal ones."""
        if not self.detector.phase_jitter:
            normal = [math.prod(range(1, k, 2)) * (1 - k % 2) for k in range(highest + 1)]
            return np.broadcast_to(np.array(normal, float)[:, None], (highest + 1, len(r)))
        steady = Measurement(replace(self.detector, phase_jitter=0.0), self.modes)
        matrix, across = steady.seen_covariance(mean, covariance), r @ symplectic_form(self.modes)
        nodes, weight = np.polynomial.hermite_e.hermegauss(_JITTER_NODES)
        weight, delta = weight / weight.sum(), self.detector.phase_jitter * nodes[:, None]
        cos, sin, bright = np.cos(delta), np.sin(delta), self.transmission * mean
        mixed = np.einsum("si,si->s", r @ matrix, across)
        variance = cos**2 * along(r, matrix) + sin**2 * along(across, matrix) + 2 * cos * sin * mixed
        centre = cos * (r @ bright) + sin * (across @ bright)
        centre -= weight @ centre
        total = weight @ (variance + centre**2)
        centre, variance = centre / np.sqrt(total), variance / total
        moments, before, current = [np.ones(len(r))], np.zeros_like(centre), np.ones_like(centre)
        for k in range(highest):
            before, current = current, centre * current + k * variance * before
            moments.append(weight @ current)
        return np.array(moments)

    def precision(self, r: Array, mean: Array, covariance: Array) -> tuple[Array, Array]:
        """One over the variance of y, and one over that of (y − its mean)², each (S,)."""
        variance = along(r, self.seen_covariance(mean, covariance))
        return 1 / variance, 1 / (variance**2 * (self.shape(r, mean, covariance, 4)[4] - 1))

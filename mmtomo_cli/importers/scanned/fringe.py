"""How the mean and the variance of X depend on the phase. For every state of one mode,

    m(ψ) = m₀ + m₁ cos ψ + m₂ sin ψ,    v(ψ) = v₀ + v₁ cos 2ψ + v₂ sin 2ψ,

where m₀ is the detector's offset. Fits minimise Σ [ln v + (x − m)²/v]/2. That is the likelihood of a Gaussian
state. For any other it is still least, on average, at the true phase, since it uses two moments only.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.importers.scanned.bins import Bins

_REWEIGHTINGS = 6


def _harmonics(angle: Array) -> Array:
    return np.stack([np.ones_like(angle), np.cos(angle), np.sin(angle)], axis=-1)


def _least_squares(design: Array, values: Array, weight: Array) -> Array:
    weighted = design.T * weight
    return np.linalg.lstsq(weighted @ design, weighted @ values, rcond=1e-12)[0]


@dataclass(frozen=True)
class Fringe:
    """The coefficients (m₀, m₁, m₂) and (v₀, v₁, v₂). Phases passed to a method broadcast against the bins."""

    mean: Array
    variance: Array

    @classmethod
    def fit(cls, bins: Bins, psi: Array) -> Fringe:
        """The best fringe for known phases, by reweighted least squares."""
        first, second = _harmonics(psi), _harmonics(2 * psi)
        variance = np.array([1.0, 0.0, 0.0])
        for _ in range(_REWEIGHTINGS):
            weight = 1 / (second @ variance)
            mean = _least_squares(first, bins.mean, weight)
            # One step may lower the least variance tenfold at most, which keeps it positive.
            least = (variance[0] - math.hypot(*variance[1:])) / 10
            variance = _least_squares(second, _scatter(bins, first @ mean), weight**2)
            variance[0] = max(variance[0], math.hypot(*variance[1:]) + least)
        return cls(mean, variance)

    def at(self, psi: Array) -> tuple[Array, Array]:
        """m(ψ) and v(ψ)."""
        return _harmonics(psi) @ self.mean, _harmonics(2 * psi) @ self.variance

    def cost(self, bins: Bins, psi: Array) -> Array:
        """What is minimised, for each bin, in nats."""
        mean, variance = self.at(psi)
        return bins.size * (np.log(variance) + _scatter(bins, mean) / variance) / 2

    def residuals(self, bins: Bins, psi: Array) -> tuple[Array, Array]:
        """The misfit of each bin's mean and of its variance, in standard deviations of one Gaussian record."""
        mean, variance = self.at(psi)
        return (bins.mean - mean) / np.sqrt(variance), (_scatter(bins, mean) / variance - 1) / math.sqrt(2)

    def score(self, bins: Bins, psi: Array) -> Array:
        """−∂cost/∂ψ for each bin."""
        (of_mean, of_variance), (mean_slope, variance_slope) = self.residuals(bins, psi), self._slopes(psi)
        return bins.size * (of_mean * mean_slope + of_variance * variance_slope)

    def information(self, psi: Array) -> Array:
        """Fisher's information on ψ in one record, m′²/v + v′²/2v²."""
        mean_slope, variance_slope = self._slopes(psi)
        return mean_slope**2 + variance_slope**2

    @property
    def mean_information(self) -> float:
        """That information, averaged over the phase."""
        return float(self.information(np.linspace(0, np.pi, 512, endpoint=False)).mean())

    @property
    def least_variance(self) -> float:
        return float(self.variance[0] - math.hypot(*self.variance[1:]))

    def zero(self, harmonic: int) -> float:
        """The phase of the largest mean (harmonic 1), or of the least variance (harmonic 2)."""
        cosine, sine = self.mean[1:] if harmonic == 1 else -self.variance[1:]
        return math.atan2(sine, cosine) / harmonic

    def _slopes(self, psi: Array) -> tuple[Array, Array]:
        variance = _harmonics(2 * psi) @ self.variance
        mean_slope = self.mean[2] * np.cos(psi) - self.mean[1] * np.sin(psi)
        variance_slope = 2 * (self.variance[2] * np.cos(2 * psi) - self.variance[1] * np.sin(2 * psi))
        return mean_slope / np.sqrt(variance), variance_slope / (math.sqrt(2) * variance)


def _scatter(bins: Bins, mean: Array) -> Array:
    """The mean of (x − m)² over each bin."""
    return bins.square - 2 * mean * bins.mean + mean**2

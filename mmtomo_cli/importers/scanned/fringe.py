"""How the mean and the variance of X depend on the phase. For every state of one mode,

    m(ψ) = m₀ + m₁ cos ψ + m₂ sin ψ,    v(ψ) = v₀ + v₁ cos 2ψ + v₂ sin 2ψ,

where m₀ is the detector's offset. Fits minimise Σ [ln v + (x − m)²/v]/2. That is the likelihood of a Gaussian
state. For any other it is still least, on average, at the true phase, since it uses two moments only.

The records, in time order, are reduced to sums over `Bins` of equal length. Their `Rhythm` is a first look, with no
model of the sweep: does the running mean or variance oscillate, and how fast?
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.inference.thresholds import FAULT_AMONG_MANY_BELOW

# Record i belongs to fold i mod FOLDS, and gets its phase from a fit to the other folds.
FOLDS = 8
_REWEIGHTINGS = 6
# Noise alone puts a line this far above ln(bins) with the chance e^−margin, in each of the two spectra.
LINE_MARGIN = math.log(2 / FAULT_AMONG_MANY_BELOW)
# A bent sweep of many cycles spreads its line over a band. One counts if it is this much above the noise, which a
# detector's own spectrum is not.
_BANDS, _RAISED = (1, 16, 256), 2.0


@dataclass(frozen=True)
class Bins:
    """Means of x and of x² over bins of `size` records, shape (B,), or (B, FOLDS) for each fold apart.

    x is standardised: over all records it has median 0 and variance 1.
    """

    size: int
    mean: Array
    square: Array

    @classmethod
    def by_fold(cls, blocks: Iterable[Array], size: int) -> Bins:
        """Every block but the last holds whole bins. Records beyond the last whole bin are passed over."""
        means, squares = [], []
        for block in blocks:
            x = block[: len(block) // size * size].reshape(-1, size // FOLDS, FOLDS)
            means.append(x.mean(axis=1))
            squares.append((x * x).mean(axis=1))
        return cls(size // FOLDS, np.concatenate(means), np.concatenate(squares))

    def __len__(self) -> int:
        return len(self.mean)

    def __getitem__(self, index: Array | slice) -> Bins:
        return Bins(self.size, self.mean[index], self.square[index])

    @property
    def variance(self) -> Array:
        """The unbiased variance within each bin."""
        return (self.square - self.mean**2) * self.size / (self.size - 1)

    def scatter(self, mean: Array) -> Array:
        """The mean of (x − m)² over each bin."""
        return self.square - 2 * mean * self.mean + mean**2

    def pooled(self) -> Bins:
        """The folds together."""
        return Bins(self.size * FOLDS, self.mean.mean(axis=1), self.square.mean(axis=1))

    def merged(self, factor: int) -> Bins:
        """Bins `factor` times as long."""
        count = len(self) // factor
        shape = (count, factor, *self.mean.shape[1:])
        mean, square = (values[: count * factor].reshape(shape).mean(axis=1) for values in (self.mean, self.square))
        return Bins(self.size * factor, mean, square)

    def less(self, zero: Array) -> Bins:
        """What these bins would hold if `zero` (B,) were taken off x."""
        zero = zero.reshape(-1, *[1] * (self.mean.ndim - 1))
        return Bins(self.size, self.mean - zero, self.scatter(zero))

    def blurred(self, variance: float) -> Bins:
        """What these bins would hold if noise of this variance were added to x."""
        return Bins(self.size, self.mean, self.square + variance)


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
            variance = _least_squares(second, bins.scatter(first @ mean), weight**2)
            variance[0] = max(variance[0], math.hypot(*variance[1:]) + least)
        return cls(mean, variance)

    def cost(self, bins: Bins, psi: Array) -> Array:
        """What is minimised, for each bin, in nats."""
        mean, variance = _harmonics(psi) @ self.mean, _harmonics(2 * psi) @ self.variance
        return bins.size * (np.log(variance) + bins.scatter(mean) / variance) / 2

    def residuals(self, bins: Bins, psi: Array) -> tuple[Array, Array]:
        """The misfit of each bin's mean and of its variance, in standard deviations of one Gaussian record."""
        mean, variance = _harmonics(psi) @ self.mean, _harmonics(2 * psi) @ self.variance
        return (bins.mean - mean) / np.sqrt(variance), (bins.scatter(mean) / variance - 1) / math.sqrt(2)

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
        return max(float(self.information(np.linspace(0, np.pi, 512, endpoint=False)).mean()), 1e-12)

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


@dataclass(frozen=True)
class Rhythm:
    """The moment that tells most about the phase: the mean (`harmonic` 1) or the variance (`harmonic` 2).

    A cycle is one period of that moment, 2π/harmonic of phase. `cycle` is its median length in records.
    power: the variance of that moment over time. strength: what it tells in one cycle, in nats.
    """

    harmonic: int
    cycle: float
    power: float
    strength: float

    @classmethod
    def of(cls, series: Array, harmonic: int, size: int) -> Rhythm | None:
        """From what stands out of the spectrum of one moment, in bins of `size` records. None if nothing does."""
        power = np.abs(np.fft.rfft(series - series.mean())[1:]) ** 2
        noise = float(np.median(power)) / math.log(2)
        if not noise > 0:
            return None
        raised = np.zeros(len(power), bool)
        for width in _BANDS:
            mean = np.maximum(power[: len(power) // width * width].reshape(-1, width).mean(axis=1) / noise, 1)
            # Chernoff's bound on the chance that noise gives so high a mean is e^−surprise.
            surprise = width * (mean - 1 - np.log(mean))
            seen = (mean > _RAISED) & (surprise > math.log(len(series)) + LINE_MARGIN)
            raised[: len(mean) * width] |= seen.repeat(width)
        if not raised.any():
            return None
        running = np.cumsum(raised * (power - noise))
        cycles, total = int(np.argmax(running >= running[-1] / 2)) + 1, float(running[-1])
        return cls(harmonic, len(series) * size / cycles, 2 * total / len(series) ** 2, total / noise / cycles)

    @classmethod
    def of_moments(cls, bins: Bins) -> tuple[Rhythm | None, Rhythm | None]:
        """That of the mean and that of the variance. Bins of one record have only its square."""
        variance = bins.variance if bins.size > 1 else bins.square
        return cls.of(bins.mean, 1, bins.size), cls.of(variance, 2, bins.size)

    @property
    def period(self) -> float:
        """The phase that one cycle spans."""
        return 2 * math.pi / self.harmonic

    def alone(self, bins: Bins) -> Bins:
        """The bins with the other moment made constant."""
        if self.harmonic == 1:
            return Bins(bins.size, bins.mean, bins.mean**2 + bins.variance.mean())
        return Bins(bins.size, np.zeros(len(bins)), bins.variance)

    def first_fringe(self, alone: Bins) -> Fringe:
        """A fringe in that one moment, whose crests lie one standard error within the outermost bins."""
        inwards = np.array([1, -1]) / math.sqrt(alone.size)
        if self.harmonic == 1:
            variance = alone.variance.mean()
            low, high = np.quantile(alone.mean, [0.02, 0.98]) + inwards * math.sqrt(variance)
            return Fringe(np.array([high + low, low - high, 0]) / 2, np.array([variance, 0, 0]))
        low, high = np.quantile(alone.square, [0.02, 0.98]) * np.exp(inwards * math.sqrt(2))
        return Fringe(np.zeros(3), np.array([high + low, low - high, 0]) / 2)

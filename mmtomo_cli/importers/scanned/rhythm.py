"""A first look, with no model of the sweep: does the running mean or variance oscillate, and how fast?"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.importers.scanned.bins import Bins
from mmtomo_cli.importers.scanned.fringe import Fringe
from mmtomo_cli.inference.thresholds import FAULT_AMONG_MANY_BELOW

# Noise alone puts a line this far above ln(bins) with the chance e^−margin, in each of the two spectra.
LINE_MARGIN = math.log(2 / FAULT_AMONG_MANY_BELOW)
# A bent sweep of many cycles spreads its line over a band. One counts if it is this much above the noise, which a
# detector's own spectrum is not.
_BANDS, _RAISED = (1, 16, 256), 2.0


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

    @classmethod
    def find(cls, bins: Bins) -> Rhythm | None:
        """That of the moment which tells more. None if neither changes."""
        found = [it for it in cls.of_moments(bins) if it]
        return max(found, key=lambda it: it.harmonic**2 * it.strength / it.cycle, default=None)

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

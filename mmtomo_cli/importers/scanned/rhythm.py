"""A first look, with no model of the sweep: does the running mean or variance oscillate, and how fast?"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mmtomo_cli.importers.scanned.bins import Bins
from mmtomo_cli.importers.scanned.fringe import Fringe
from mmtomo_cli.inference.thresholds import FAULT_AMONG_MANY_BELOW

# Noise alone puts a line this far above ln(bins) with the chance e^−margin, in each of the two spectra.
_LINE_MARGIN = math.log(2 / FAULT_AMONG_MANY_BELOW)


@dataclass(frozen=True)
class Rhythm:
    """The moment that tells most about the phase: the mean (`harmonic` 1) or the variance (`harmonic` 2).

    A cycle is one period of that moment, 2π/harmonic of phase. `cycle` is its median length in records.
    """

    harmonic: int
    cycle: float

    @classmethod
    def find(cls, bins: Bins) -> Rhythm | None:
        """From the lines that stand out of the two moments' spectra. None if there are none."""
        best, most = None, 0.0
        for harmonic, series in ((1, bins.mean), (2, bins.variance)):
            # Second differences leave out the slow signal, and hold six times the noise.
            noise = float(np.mean(np.diff(series, 2) ** 2)) / 6
            if not noise > 0:
                continue
            # White noise gives this spectrum a mean of 1.
            power = np.abs(np.fft.rfft(series - series.mean())) ** 2 / (len(series) * noise)
            running = np.cumsum(np.where(power > math.log(len(series)) + _LINE_MARGIN, power, 0))
            if (information := harmonic**2 * running[-1]) > most:
                cycles = int(np.searchsorted(running, running[-1] / 2))
                best, most = cls(harmonic, len(series) * bins.size / cycles), information
        return best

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

"""What an oscilloscope saves behind a slow, noisy detector, simulated without the package."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

SETTLING = 16


def photon(count, rng, share=0.7):
    """Quadratures of one photon, whose x² has the distribution Γ(3/2), mixed with vacuum."""
    one = rng.choice([-1, 1], count) * np.sqrt(rng.gamma(1.5, size=count))
    return np.where(rng.random(count) < share, one, rng.normal(0, np.sqrt(0.5), count))


def unit(vector):
    return vector / np.linalg.norm(vector)


def two_sided(samples, centre, tau):
    return unit(np.exp(-np.abs(np.arange(samples) - centre) / tau))


@dataclass
class Scope:
    """A one-pole filter with a time constant of `lag` samples. Gain, noise and baseline are in codes."""

    rng: np.random.Generator
    samples: int = 200
    lag: float = 2.0
    gain: float = 50.0
    noise: float = 5.0
    baseline: float = 6.0

    def filtered(self, values):
        memory = np.exp(-1 / self.lag)
        return lfilter([1 - memory], [1, -memory], values)

    def capture(self, segments, *occupied):
        """Vacuum, but for each (mode, quadratures) in `occupied`. The modes must be orthogonal."""
        field = np.sqrt(0.5) * self.rng.standard_normal((segments, SETTLING + self.samples), np.float32)
        for mode, x in occupied:
            field[:, SETTLING:] += np.outer(x - field[:, SETTLING:] @ mode, mode)
        return self.digitised(self.filtered(field)[:, SETTLING:])

    def dark(self, segments):
        return self.digitised(np.zeros((segments, self.samples)))

    def digitised(self, values):
        noise = self.noise * self.rng.standard_normal(values.shape, np.float32)
        return np.rint(self.gain * values + noise + self.baseline).clip(-128, 127).astype(np.int8)

    def train(self, x, period, first, width, imbalance=0.0):
        """A continuous trace with a Gaussian pulse of height x + imbalance at first, first + period, …"""
        time = np.arange(int(first + (len(x) - 0.5) * period))
        nearest = np.rint((time - first) / period).astype(int).clip(0, len(x) - 1)
        return self.digitised(
            (x[nearest] + imbalance) * np.exp(-(((time - first - nearest * period) / width) ** 2) / 2)
        )


def steady_train(x, rng, period, width, mean=None):
    """Vacuum noise, but for a Gaussian mode in each period that holds x. `mean` gives a pulse from time/width."""
    first = rng.uniform(0, period)
    time = np.arange(int(first + (len(x) - 0.5) * period))
    nearest = np.rint((time - first) / period).astype(int).clip(0, len(x) - 1)
    delay, field = (time - first - nearest * period) / width, rng.normal(0, np.sqrt(0.5), len(time))
    mode = np.exp(-(delay**2) / 2) / np.sqrt(width * np.sqrt(np.pi))
    field += (x - np.bincount(nearest, field * mode))[nearest] * mode
    return field + (mean(delay) if mean else 0)

"""Noise powers, sweeps and a shaper's shots, drawn at random without the package."""

import numpy as np
from scipy.signal import lfilter

from tests.combs import comb, product
from tests.optics import directions, pixels_and_pairs, random_settings

BALANCED = (1, 1j, -1, -1j)
FILTERS = ("none", "noise alone", "dB", "power", "running mean")


def random_comb(modes, rng, separable=False):
    """Supermodes with equal or falling squeezing, pure or lossy; or else a product of squeezed modes."""
    if separable:
        return product(modes, rng)
    decibels = -rng.uniform(3, 8) * rng.choice([1, rng.uniform(0.4, 0.9)]) ** np.arange(modes)
    return comb(modes, decibels, rng.choice([0, 0.05]), rng, rng.choice([0, rng.uniform(0.1, 0.5)]))


def random_design(modes, rng):
    kind = rng.integers(3)
    if kind == 2:
        return random_settings(modes, 4 * modes * (2 * modes + 1), rng)
    return pixels_and_pairs(modes, factors=BALANCED[: 2 + 2 * kind])


def detected(z, covariance, eta):
    """The variance of X at each setting, over the vacuum's."""
    r = directions(z)
    return 2 * eta * ((r @ covariance) * r).sum(axis=1) + 1 - eta


def save_table(path, z, **columns):
    names = [f"z{j + 1}_{part}" for j in range(z.shape[1]) for part in ("re", "im")]
    table = np.column_stack([np.stack([z.real, z.imag], axis=-1).reshape(len(z), -1), *columns.values()])
    np.savetxt(path, table, "%.10g", ",", header=",".join([*names, *columns]), comments="")
    return path


def sweep(squeezing, acts_on, rng):
    """Times and dB over the shot noise, over one to four turns of a bent ramp, with 0.05 to 0.3 dB of trace noise."""
    time = np.linspace(0, 1, rng.choice([601, 1001, 2001]))
    bent = time + rng.uniform(-0.25, 0.25) * time**2 + rng.uniform(-0.08, 0.08) * time**3
    psi, anti = rng.uniform(0, 7) + rng.uniform(2, 8) * np.pi * bent, rng.uniform(1, 7) - squeezing
    power = 10 ** (squeezing / 10) * np.cos(psi) ** 2 + 10 ** (anti / 10) * np.sin(psi) ** 2
    fringe, noise = 10 * np.log10(power), rng.normal(0, rng.uniform(0.05, 0.3), len(time))
    if acts_on == "none":
        return time, fringe + noise
    if acts_on == "running mean":
        width = rng.choice([3, 5, 9])
        return time[width - 1 :], np.convolve(fringe + noise * width**0.5, np.ones(width) / width, "valid")
    memory = rng.uniform(0.3, 0.85)
    noise[1:] *= np.sqrt((1 + memory) / (1 - memory))

    def filtered(x):
        return lfilter([1 - memory], [1, -memory], x, zi=[memory * x[0]])[0]

    if acts_on == "power":
        noise = 10 ** (noise / 10)
        return time, 10 * np.log10(filtered(power * noise / noise.mean()))
    return time, filtered(fringe + noise) if acts_on == "dB" else fringe + filtered(noise)

"""What the records show beyond a Gaussian: the fine structure that makes a coarse grid alias."""

import math

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.averaging.sweep import fold_phases
from mmtomo_cli.inference.thresholds import FAULT_SIGMAS
from mmtomo_cli.sphere.coordinates import cos_sin
from mmtomo_cli.sphere.rows import Rows
from mmtomo_cli.summaries.contract import Facts

RADII = 0.05 * np.arange(1, 281)
_HIGHEST_HARMONIC = 24
_MOST_PHASES = 128
_BIN = 0.02
# How far the records of a level reach beyond its turning point.
_TAIL = 0.8


def is_gaussian(sample: Rows, facts: Facts) -> bool:
    """Whether the standardised records have the characteristic function of a normal distribution."""
    counts, edges = np.histogram(facts.model.residuals(sample, facts.detector), 800, (-8, 8))
    t = np.linspace(1, 8, 15)
    measured = np.cos(np.outer(t, (edges[1:] + edges[:-1]) / 2)) @ counts / len(sample.x)
    return bool(np.abs(measured - np.exp(-t * t / 2)).max() < FAULT_SIGMAS / math.sqrt(2 * len(sample.x)) + 0.003)


def highest_photons(sample: Rows, facts: Facts) -> float:
    """Roughly the most photons that the state holds: level n turns back at √(2n + 1), and its tail is short."""
    size = np.abs(facts.detector.rescaled(sample.x))
    edge = np.partition(size, int(0.999 * len(size)))[int(0.999 * len(size))]
    return max(float(edge) - _TAIL, 1.0) ** 2 / 2 - 0.5


def edge_of(photons: float) -> float:
    """The |y| that one record in a thousand exceeds. The inverse of `highest_photons`."""
    return math.sqrt(2 * photons + 1) + _TAIL


def fit_shape(sample: Rows, facts: Facts) -> Array:
    """c (cos and sin, harmonic d, RADII) with E[exp(i√2 r (y − μ))] = Σ_d i^(d mod 2) (c cos dψ + c' sin dψ).

    One mode gets the harmonics that its phases resolve; several modes get only the average over settings.
    Each harmonic is cut off where it sinks into the noise.
    """
    x = sample.x - sample.each_shot(facts.detector.gain * facts.model.predict(sample.settings)[0])
    group, phases = np.zeros(len(x), np.intp), np.zeros(1)
    if sample.settings.modes == 1:
        node, distance, x = fold_phases(Rows(sample.settings, x), _MOST_PHASES)
        group = np.searchsorted(np.flatnonzero(np.bincount(node)), node)
        phases = np.bincount(group, node + distance) / np.bincount(group) * (np.pi / _MOST_PHASES)
    y = facts.detector.rescaled(x)
    half = min(math.ceil(np.abs(y).max() / _BIN), 2000)
    cell = np.rint(y / _BIN).clip(-half, half).astype(np.intp) + half
    counts = np.bincount(group * (2 * half + 1) + cell, minlength=len(phases) * (2 * half + 1)).reshape(len(phases), -1)
    sums = [counts @ wave for wave in cos_sin(math.sqrt(2) * _BIN * np.outer(np.arange(-half, half + 1), RADII))]
    harmonics = np.arange(min(len(phases) - 1, _HIGHEST_HARMONIC) + 1)
    shape = np.zeros((2, len(harmonics), len(RADII)))
    for parity, part in enumerate(sums):
        angles = np.outer(harmonics[parity::2], phases)
        waves = np.concatenate([np.cos(angles), np.sin(angles)])
        inverse = np.linalg.inv((waves * counts.sum(axis=1)) @ waves.T + 1e-3 * len(y) * np.eye(len(waves)))
        fitted = inverse @ waves @ part
        clear = np.abs(fitted) > FAULT_SIGMAS * np.sqrt(np.diag(inverse) / 2)[:, None]
        last = (clear * RADII).max(axis=1, initial=0, keepdims=True)
        taper = np.exp(-2 * (RADII - last).clip(0) ** 2) * (last > 0)
        shape[:, parity::2] = (fitted * taper).reshape(2, -1, len(RADII))
    return shape

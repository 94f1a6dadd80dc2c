"""Quantiles of one mode's quadrature, from the closed form of its distribution function.

With D levels the density of y = √2 x is exp(−y²/2) times a polynomial of degree 2D − 2. So it is a sum
Σ_k g_k φ_k(y) of K = 2D − 1 oscillator eigenfunctions, fixed by its values at K Gauss-Hermite nodes, and
its integral is Φ(y) + Σ_k h_k φ_k(y), with Φ the normal distribution function. All these maps are well
conditioned, so nothing cancels at high photon numbers.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.kernels.oscillator import wavefunctions

_TOLERANCE = 1e-12
_NEWTON_STEPS = 20
_BISECTIONS = 50


class _Tables(NamedTuple):
    at_nodes: Array  # (K, D): φ_n(x) at the nodes
    mass: Array  # (K,): densities at the nodes → their integral
    series: Array  # (2K, K): densities at the nodes → g, then h
    grid: Array  # (G,): values of y that bracket every quantile
    at_grid: Array  # (G, K): densities at the nodes → the distribution function on the grid


def quadrature_quantiles(amplitudes: Array, probability: Array) -> Array:
    """The x (B,) at which the distribution function reaches `probability` (B,), to 1e-12 in probability.

    The density of record b is proportional to Σ_r |Σ_n c[n, r, b] φ_n(x)|², for amplitudes c (D, R, B).
    """
    levels, rank, records = amplitudes.shape
    tables = _tables(levels)
    parts = np.concatenate([amplitudes.real, amplitudes.imag], axis=1).reshape(levels, -1)
    waves = (tables.at_nodes @ parts).reshape(-1, 2 * rank, records)
    density = np.einsum("krb,krb->kb", waves, waves)
    density /= tables.mass @ density

    cumulative = tables.at_grid @ density
    cell = _cells(cumulative, probability)
    columns = np.arange(records)
    left, right = cumulative[cell, columns], cumulative[cell + 1, columns]
    low, high = tables.grid[cell], tables.grid[cell + 1]
    start = low + (high - low) * np.clip((probability - left) / np.maximum(right - left, 1e-300), 0, 1)
    series = (tables.series @ density).reshape(2, -1, records)
    return _solve(series, probability, start, low, high) / math.sqrt(2)


def _cells(cumulative: Array, probability: Array) -> Array:
    """The grid interval (B,) in which each column of `cumulative` (G, B) passes `probability`."""
    return (cumulative[1:-1] <= probability).sum(axis=0, dtype=np.int16).astype(np.intp)


def _solve(series: Array, probability: Array, y: Array, low: Array, high: Array) -> Array:
    """The root of Φ(y) + h·φ(y) = probability in [low, high], for (g, h) = `series` (2, K, B).

    Newton's method, with bisection wherever a step leaves the bracket, as it can near a zero of the density.
    """
    from scipy.special import ndtr

    roots = np.empty(len(y))
    active = np.arange(len(y))
    for step in range(_NEWTON_STEPS + _BISECTIONS):
        slope, excess = np.einsum("skb,kb->sb", series, wavefunctions(y, series.shape[1]))
        excess += ndtr(y) - probability
        roots[active] = y
        unsolved = np.abs(excess) > _TOLERANCE
        remaining = np.count_nonzero(unsolved)
        if remaining == 0:
            break
        above = excess > 0
        low, high = np.where(above, low, y), np.where(above, y, high)
        newton = y - excess / np.maximum(slope, 1e-300)
        trusted = (low < newton) & (newton < high) & (step < _NEWTON_STEPS)
        y = np.where(unsolved, np.where(trusted, newton, 0.5 * (low + high)), y)
        # Copying the series costs as much as a step, so solved records stay until they are the majority.
        if 2 * remaining < len(y):
            keep = np.flatnonzero(unsolved)
            active, probability, y, low, high = (a[keep] for a in (active, probability, y, low, high))
            series = series.take(keep, axis=2)
    return roots


@lru_cache(maxsize=32)
def _tables(levels: int) -> _Tables:
    from scipy.special import ndtr

    count = 2 * levels - 1
    nodes = np.linalg.eigvalsh(np.diag(np.sqrt(np.arange(1, count) / 2), -1))
    phi = wavefunctions(nodes, count + 1)
    nodes -= phi[-1] / (math.sqrt(2 * count) * phi[-2])
    phi = wavefunctions(nodes, count)
    g = phi / (phi * phi).sum(axis=0)

    # ∫φ_k = √((k−1)/k) ∫φ_{k−2} − √(2/k) φ_{k−1}, applied from the top down until only ∫φ_0 ∝ Φ is left.
    pending, h = g.copy(), np.zeros_like(g)
    for k in range(count - 1, 0, -1):
        h[k - 1] = -math.sqrt(2 / k) * pending[k]
        if k > 1:
            pending[k - 2] += math.sqrt((k - 1) / k) * pending[k]
    mass = math.sqrt(2) * math.pi**0.25 * pending[0]

    turning = math.sqrt(2 * count)
    inner = np.linspace(-turning - 2, turning + 2, count + 32)
    grid = np.concatenate([[-turning - 9], inner, [turning + 9]])
    at_grid = np.outer(ndtr(grid), mass) + wavefunctions(grid, count).T @ h
    at_nodes = np.ascontiguousarray(wavefunctions(nodes / math.sqrt(2), levels).T)
    return _Tables(at_nodes, mass, np.concatenate([g, h]), grid, at_grid)

"""Exact draws of X = Σ_j u_j x_j(ψ_j) from a state in the Fock basis.

The x_j commute, so a record picks an eigenvector of ρ and then measures them one after another. The
eigenvectors are held as a matrix product, which keeps a record's conditional state as small as the
entanglement allows: two numbers for a W or N00N state, whatever N and n are.

Each measurement takes a quantile of one mode's quadrature, from the closed form of its distribution function.
With D levels the density of y = √2 x is exp(−y²/2) times a polynomial of degree 2D − 2. So it is a sum
Σ_k g_k φ_k(y) of K = 2D − 1 oscillator eigenfunctions, fixed by its values at K Gauss-Hermite nodes, and
its integral is Φ(y) + Σ_k h_k φ_k(y), with Φ the normal distribution function. All these maps are well
conditioned, so nothing cancels at high photon numbers.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Detector
from mmtomo_cli.kernels.oscillator import wavefunctions
from mmtomo_cli.sphere.coordinates import amplitudes, cos_sin

_BLOCK_NUMBERS = 1 << 19
_BLOCK_RECORDS = 8192
_SCHMIDT_ROUNDING = 1e-14
_TOLERANCE = 1e-12
_NEWTON_STEPS = 20
_BISECTIONS = 50


class QuadratureSampler:
    """Draws from ρ = BB†, for B (Π dims, rank). Threads may share one."""

    def __init__(self, root: Array, dims: Sequence[int]) -> None:
        weights = np.cumsum((np.abs(root) ** 2).sum(axis=0))
        self._thresholds = weights[:-1] / weights[-1]
        self._tensors = _matrix_product(root, dims)
        widest = max(tensor.shape[0] * tensor.shape[1] for tensor in self._tensors)
        self._block = max(1, min(_BLOCK_NUMBERS // (4 * widest), _BLOCK_RECORDS))

    def draw(self, theta: Array, psi: Array, shots: int, detector: Detector, rng: np.random.Generator) -> Array:
        """√η X + √(1−η) X_vacuum, (S, shots), at settings θ (S, N−1) and ψ (S, N)."""
        u = amplitudes(theta).T
        cos, sin = cos_sin(np.ascontiguousarray(psi.T, dtype=float))
        turn = cos - 1j * sin
        x = rng.standard_normal(len(psi) * shots)
        x *= math.sqrt(detector.detected_variance(0.0))
        for start in range(0, len(x), self._block):
            stop = min(start + self._block, len(x))
            setting = np.arange(start, stop) // shots
            each = self._measure(turn.take(setting, axis=1), rng)
            x[start:stop] += detector.gain * np.einsum("jb,jb->b", u.take(setting, axis=1), each)
        return x.reshape(len(psi), shots)

    def _measure(self, turn: Array, rng: np.random.Generator) -> Array:
        """Joint outcomes x_j(ψ_j), (N, B), for `turn` = exp(−iψ) (N, B)."""
        modes, records = turn.shape
        x = np.empty((modes, records))
        uniform = rng.random((modes + 1, records))
        state = self._tensors[0].take(np.searchsorted(self._thresholds, uniform[-1], "right"), axis=2)
        for j in range(modes):
            phase = turn[j].copy()
            for level in state[1:]:
                level *= phase
                phase *= turn[j]
            x[j] = quadrature_quantiles(state, uniform[j])
            if j + 1 < modes:
                rest = (state * wavefunctions(x[j], len(state))[:, None]).sum(axis=0)
                tensor = self._tensors[j + 1]
                state = (tensor.reshape(-1, len(rest)) @ rest).reshape(len(tensor), -1, records)
        return x


def _matrix_product(root: Array, dims: Sequence[int]) -> list[Array]:
    """Tensors A_j (levels, right, left) with B[n, e] = A_N[n_N] … A_1[n_1] at column e.

    All but the first are isometries, so a plain sum over `right` traces out the modes not yet measured.
    """
    tensors = []
    rest, right = root.T.astype(complex), 1
    for levels in reversed(dims[1:]):
        u, schmidt, v = np.linalg.svd(rest.reshape(-1, levels * right), full_matrices=False)
        keep = schmidt > _SCHMIDT_ROUNDING * schmidt[0]
        tensors.append(v[keep].T.reshape(levels, right, -1))
        rest, right = u[:, keep] * schmidt[keep], int(keep.sum())
    tensors.append(rest.reshape(-1, dims[0] * right).T.reshape(dims[0], right, -1))
    return [np.ascontiguousarray(tensor) for tensor in reversed(tensors)]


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

"""Gaussian quadrature rules. SciPy has them, but importing it doubles a command's start-up time."""

from functools import lru_cache

import numpy as np

from mmtomo_cli.arrays import Array


@lru_cache(maxsize=64)
def _legendre(count: int) -> tuple[Array, Array]:
    x = -np.cos(np.pi * (np.arange(count) + 0.75) / (count + 0.5)) * (1 - (count - 1) / (8 * count**3))
    for _ in range(4):
        before, value = np.ones(count), x
        for k in range(2, count + 1):
            before, value = value, (2 - 1 / k) * x * value - (1 - 1 / k) * before
        slope = count * (before - x * value) / (1 - x * x)
        x = x - value / slope
    return (x + 1) / 2, 1 / ((1 - x * x) * slope**2)


def gauss_legendre(length: float, frequency: float) -> tuple[Array, Array]:
    """Nodes and weights on [0, length] that integrate oscillations up to `frequency` to rounding."""
    phase = length * frequency
    panels = int(phase // 800) + 1
    count = phase / panels / 4
    nodes, weights = _legendre(8 * int((count + 5 * count ** (1 / 3)) / 8 + 1))
    width = length / panels
    return (width * (np.arange(panels)[:, None] + nodes)).ravel(), np.tile(width * weights, panels)


def gauss_jacobi_nodes(count: int, power: int) -> Array:
    """Nodes of the Gauss rule for the measure t^power dt on [0, 1] (Golub and Welsch)."""
    k = np.arange(count)
    s = 2.0 * k + power
    diagonal = power**2 / np.maximum(s * (s + 2), 1)
    beside = 2 * k[1:] * (k[1:] + power) / (s[1:] * np.sqrt(s[1:] ** 2 - 1))
    return (1 + np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside, -1))) / 2

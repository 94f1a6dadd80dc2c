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


def laguerre_nodes(count: int) -> Array:
    """Nodes of the Gauss rule for the measure exp(−t) dt/√t. They are the squares of the Gauss–Hermite nodes."""
    k = np.arange(count)
    return np.linalg.eigvalsh(np.diag(2 * k + 0.5) + np.diag(np.sqrt(k[1:] * (k[1:] - 0.5)), -1))


def laguerre_cardinals(nodes: Array, t: Array) -> Array:
    """(t, nodes): the functions exp(−t/2) · polynomial that are 1 at one of the nodes and 0 at the others.

    On `laguerre_nodes` none grows much beyond 1. Their factors leave the range of a float, so logarithms are added.
    """

    def logs_and_signs(gaps: Array) -> tuple[Array, Array]:
        return np.log(np.maximum(np.abs(gaps), 1e-30)), np.where(gaps < 0, -1.0, 1.0)

    logs, signs = logs_and_signs(t[:, None] - nodes)
    own_logs, own_signs = logs_and_signs(nodes[:, None] - nodes + np.eye(len(nodes)))
    size = (logs.sum(axis=1) - t / 2)[:, None] - logs - (own_logs.sum(axis=1) - nodes / 2)
    return np.asarray(signs.prod(axis=1)[:, None] * signs * own_signs.prod(axis=1) * np.exp(size))

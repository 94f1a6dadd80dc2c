"""Moving between scattered values and a lattice.

Values are spread over four lattice nodes with the cubic B-spline. That blurs them by a known filter,
which sharpening undoes, so a sum of any smooth function over the values becomes a sum over the nodes.
Positions are in units of the lattice spacing.
"""

import math
from functools import lru_cache

import numpy as np

from mmtomo_cli.arrays import Array

BATCH = 1 << 17


def spline_weights(position: Array) -> tuple[Array, Array]:
    """The cell of each position, and the weights (4, …) of the nodes cell − 1 … cell + 2."""
    cell = np.floor(position)
    rise = position - cell
    weights = np.empty((4, *position.shape))
    square = rise * rise
    np.multiply(square, rise, out=weights[3])
    weights[3] *= 1 / 6
    np.multiply(weights[3], 3, out=weights[1])
    weights[1] -= square
    weights[1] += 2 / 3
    square -= rise
    np.multiply(square, 0.5, out=weights[0])
    weights[0] -= weights[3]
    weights[0] += 1 / 6
    np.add(weights[0], weights[3], out=weights[2])
    weights[2] += weights[1]
    np.subtract(1, weights[2], out=weights[2])
    return cell.astype(np.intp), weights


def node_range(position: Array) -> tuple[int, int]:
    """The first node that the positions touch, and how many nodes they span."""
    first = math.floor(position.min()) - 1
    return first, math.floor(position.max()) + 3 - first


def histograms(position: Array, count: Array, first: int, nodes: int) -> Array:
    """Each row's positions spread over the nodes first … first + nodes − 1. Returns (rows, nodes)."""
    size = len(count) * nodes
    cell, weights = spline_weights(position)
    starts = np.arange(-first - 1, size - first - 1, nodes)
    flat = np.zeros(size)
    if len(position) == len(count):
        cell += starts
        for shift in range(4):
            flat[shift:][cell] = weights[shift]
    else:
        cell += np.repeat(starts, count)
        flat = np.bincount((cell + np.arange(4)[:, None]).ravel(), weights.ravel(), size)
    return flat.reshape(len(count), nodes)


@lru_cache
def sharpening_filter(reach: int) -> Array:
    """2·reach + 1 taps that undo the blur, from the series of (arcsin u / u)^4 in u = sin(frequency/2)."""
    arcsine = [math.comb(2 * k, k) / (4**k * (2 * k + 1)) for k in range(reach + 1)]
    square = np.convolve(arcsine, arcsine)
    series = np.convolve(square, square)[: reach + 1]
    taps: Array = series[reach:]
    for term in series[-2::-1]:
        taps = np.convolve(taps, [-0.25, 0.5, -0.25])
        taps[len(taps) // 2] += term
    return taps


def sharpening_matrix(nodes: int, reach: int) -> Array:
    """(nodes + 2·reach, nodes): undoes the blur of spread values, which grow by `reach` nodes a side."""
    matrix = np.zeros((nodes + 2 * reach, nodes))
    for shift, tap in enumerate(sharpening_filter(reach)):
        matrix[np.arange(nodes) + shift, np.arange(nodes)] = tap
    return matrix


def refining_matrix(nodes: int, factor: int, reach: int) -> Array:
    """Lagrange interpolation through 2·reach nodes onto a lattice `factor` times finer.

    Shape (nodes, fine). The fine lattice starts at node reach − 1.
    """
    offsets = np.arange(1 - reach, reach + 1)
    rise = np.arange(factor) / factor
    stencil = np.array([np.prod([(rise - k) / (j - k) for k in offsets if k != j], axis=0) for j in offsets])
    cells = nodes - 2 * reach + 1
    matrix = np.zeros((nodes, cells, factor))
    for cell in range(cells):
        matrix[cell : cell + 2 * reach, cell] = stencil
    return matrix.reshape(nodes, -1)


class Cubic:
    """Cubic interpolation in a table, along its last axis. Positions must lie in [1, length − 2)."""

    def __init__(self, table: Array) -> None:
        # Padded so that the coefficients of a cell stand at the cell's own index.
        a, b, c, d = (np.roll(table, shift, axis=-1) for shift in (1, 0, -1, -2))
        self._terms = ((d - a) / 6 + (b - c) / 2, (a + c) / 2 - b, c - a / 3 - b / 2 - d / 6, b)

    def __call__(self, position: Array) -> Array:
        """Every row of the table at every position."""
        cell = position.astype(np.intp)
        rise = position - cell
        value = self._terms[0].take(cell, axis=-1, mode="clip")
        for term in self._terms[1:]:
            value *= rise
            value += term.take(cell, axis=-1, mode="clip")
        return value

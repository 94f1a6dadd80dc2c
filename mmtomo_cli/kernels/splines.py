"""Moving between scattered values and a lattice.

Values are spread over four lattice nodes with the cubic B-spline. That blurs them by a known filter,
which sharpening undoes, so a sum of any smooth function over the values becomes a sum over the nodes.
Positions are in units of the lattice spacing.
"""

import math
from functools import lru_cache

import numpy as np

from mmtomo_cli.arrays import Array

# Elements in a temporary array: few enough for the second-level cache, enough to keep threads off the GIL.
BATCH = 1 << 15
# The spline's weight at each of its four nodes (rows), as a cubic in the position within the cell.
_CUBICS = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
# The nodes that join the ends of a function, and the order of the difference that they keep small.
_BRIDGE = 12


def spline_weights(position: Array) -> tuple[Array, Array]:
    """The cell of each position, and the weights (4, …) of the nodes cell − 1 … cell + 2."""
    cell = np.floor(position)
    powers = np.empty((4, *position.shape))
    powers[0] = 1
    np.subtract(position, cell, out=powers[1])
    np.multiply(powers[1], powers[1], out=powers[2])
    np.multiply(powers[2], powers[1], out=powers[3])
    return cell.astype(np.intp), (_CUBICS @ powers.reshape(4, -1)).reshape(powers.shape)


def node_range(position: Array) -> tuple[int, int]:
    """The first node that the positions touch, and how many nodes they span."""
    first = math.floor(position.min()) - 1
    return first, math.floor(position.max() + 1e-6) + 3 - first


def histograms(position: Array, count: Array, first: int, nodes: int) -> Array:
    """Each row's positions spread over the nodes first … first + nodes − 1. Returns (rows, nodes)."""
    size = len(count) * nodes
    starts = np.arange(-first - 1, size - first - 1, nodes)
    if count.min() == count.max() > 4 * nodes:
        return _long_histograms(position.reshape(len(count), -1), starts, size).reshape(len(count), nodes)
    starts = starts if len(position) == len(count) else np.repeat(starts, count)
    flat = np.zeros(size)
    for at in range(0, len(position), 2 * BATCH):
        cell, weights = spline_weights(position[at : at + 2 * BATCH])
        cell += starts[at : at + 2 * BATCH]
        for shift in range(4):
            if len(position) == len(count):
                flat[shift:][cell] = weights[shift]
            else:
                np.add.at(flat[shift:], cell, weights[shift])
    return flat.reshape(len(count), nodes)


def _long_histograms(position: Array, starts: Array, size: int) -> Array:
    """Long rows are sorted, and powers of the position summed cell by cell.

    That is no more work than scattered adds and, unlike them, leaves the GIL to other threads.
    """
    sums, step = np.zeros((4, size)), max(4 * BATCH // position.shape[1], 1)
    for at in range(0, len(position), step):
        rise = position[at : at + step] + starts[at : at + step, None]
        rise.sort()
        rise = rise.ravel()
        cell = np.floor(rise)
        rise -= cell
        bounds = np.concatenate([[0], (cell[1:] != cell[:-1]).nonzero()[0] + 1, [len(cell)]])
        heads, lengths = bounds[:-1], bounds[1:] - bounds[:-1]
        index = cell[heads].astype(np.intp)
        found = [lengths, np.add.reduceat(rise, heads)]
        found.append(np.add.reduceat(np.multiply(rise, rise, out=cell), heads))
        found.append(np.add.reduceat(np.multiply(cell, rise, out=cell), heads))
        sums[:, index] = found
    spread = _CUBICS @ sums
    for shift in range(1, 4):
        spread[0, shift:] += spread[shift, :-shift]
    return spread[0]


@lru_cache
def sharpening_filter(reach: int) -> Array:
    """2·reach + 1 taps that undo the blur, from the series of (arcsin u / u)^4 in u = sin(frequency/2)."""
    arcsine = np.array([math.comb(2 * k, k) / (4**k * (2 * k + 1)) for k in range(reach + 1)])
    square = np.convolve(arcsine, arcsine)
    series: Array = np.convolve(square, square)[: reach + 1]
    taps = series[reach:]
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


@lru_cache(maxsize=4)
def wave_matrix(nodes: int) -> tuple[Array, Array]:
    """Frequencies ω (K,) and a matrix E (K, nodes), with which Re Σ_k (E f)_k exp(iω_k t) interpolates values f.

    That is the Fourier series of f, after a few more nodes have joined its two ends as smoothly as possible: with the
    least sum of squares of a high difference.
    """
    period = (nodes + _BRIDGE) | 1
    frequencies = 2 * np.pi * np.fft.rfftfreq(period)
    transform = np.fft.rfft(np.eye(period), axis=0)
    differences = np.fft.irfft(np.sin(frequencies / 2)[:, None] ** _BRIDGE * transform, period, axis=0)
    bridge = -np.linalg.pinv(differences[:, nodes:]) @ differences[:, :nodes]
    shares = np.where(frequencies > 0, 2, 1) / period
    return frequencies, shares[:, None] * (transform[:, :nodes] + transform[:, nodes:] @ bridge)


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

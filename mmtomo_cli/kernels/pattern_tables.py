"""Pattern functions for many records, from tables in y. Both agree with `pattern` to 1e-5 of a function's peak."""

import math
from collections.abc import Iterator
from functools import reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mmtomo_cli.arrays import Array
from mmtomo_cli.kernels.pattern import PatternFunctions, row_products
from mmtomo_cli.kernels.splines import Cubic

_STEPS_PER_RADIAN = 16
# A table's memory grows with the radians that the fastest function turns through, and the series' cancellation with
# the photons.
_MOST_RADIANS = 1000
_SERIES_PHOTONS = 14
_SERIES_FUNCTIONS = 50_000


def has_tables(functions: PatternFunctions, reach: float) -> bool:
    """Whether tables for |y| ≤ reach are small enough."""
    return reach * functions.bandwidth < _MOST_RADIANS


def has_series(functions: PatternFunctions, reach: float) -> bool:
    """Whether the cutoff is low enough for `PatternSeries`."""
    few = functions.modes * (functions.cutoff - 1) <= _SERIES_PHOTONS and len(functions) <= _SERIES_FUNCTIONS
    return few and has_tables(functions, reach)


class _Table:
    """Functions of y that are even or odd, each given at `nodes` ≥ 0."""

    def __init__(self, functions: PatternFunctions, reach: float) -> None:
        self._step = 1 / (_STEPS_PER_RADIAN * functions.bandwidth)
        self._centre = math.ceil(reach / self._step) + 3
        self._nodes = self._step * np.arange(self._centre + 1)

    def _fill(self, half: Array, parity: Array) -> None:
        self._cubic = Cubic(np.concatenate([half[..., :0:-1] * (-1.0) ** parity, half], axis=-1))

    def _read(self, y: Array) -> Array:
        return self._cubic(y / self._step + self._centre)


class BasisTable(_Table):
    """`PatternFunctions.basis` for |k y| ≤ reach."""

    def __init__(self, functions: PatternFunctions, reach: float) -> None:
        super().__init__(functions, reach)
        half = functions.basis(self._nodes).transpose(0, 2, 1)
        self._fill(half, np.arange(len(half))[:, None, None])

    def __call__(self, stretched: Array) -> Array:
        return self._read(stretched).transpose(0, 2, 1)


class PatternSeries(_Table):
    """The paper's finite series, F = Σ_k c_k u^p Ξ_|p|(y) with p = δ + 2k: the quick way for few photons.

    Its last sum starts at k_N = 0; the paper prints 1. Unlike modes put k √t u for u and k y for y, and add k^2N.
    """

    def __init__(self, functions: PatternFunctions, reach: float) -> None:
        super().__init__(functions, reach)
        self._functions, cutoff = functions, functions.cutoff
        # The diagonal has only even powers.
        self._stride = stride = 3 - len(functions.parities)
        r, weight = functions.rule(reach)
        p = np.arange(0, 2 * functions.modes * (cutoff - 1) + 1, stride)[:, None]
        radial = (-1j) ** p * weight * r**p * np.exp(-functions.decay * r * r)
        self._fill((radial @ np.exp(1j * math.sqrt(2) * np.outer(r, self._nodes))).real, p)
        one_mode = [_laguerre_coefficients(step, cutoff - step) for step in range(cutoff)]
        powers = [slice(step, (2 * cutoff - 2 - step) // stride + 1, 2 // stride) for step in range(cutoff)]
        self._classes = [
            (reduce(np.kron, [one_mode[step] for step in delta]), tuple(powers[step] for step in delta))
            for delta in functions.classes
        ]

    def classes(self, u: Array, y: Array) -> Iterator[Array]:
        """F (rows, S) of each class in turn, which keeps the work in the cache, at u (S, N) and y (S,)."""
        functions, stretch = self._functions, self._functions.stretch(u)
        modes, count = functions.modes, 2 * (functions.cutoff - 1) // self._stride + 1
        powers = np.ones((count, modes, len(y)))
        base = (u.T * np.sqrt(functions.relative)[:, None] * stretch) ** self._stride
        for p in range(1, count):
            np.multiply(powers[p - 1], base, out=powers[p])
        # The last mode's powers meet Ξ once, for each total power q of the others: (q, p_N, S).
        last = sliding_window_view(self._read(stretch * y), count, axis=0).transpose(0, 2, 1) * powers[:, -1]
        others = row_products([stretch[None] ** (2 * modes), *powers.transpose(1, 0, 2)[:-1]])
        others = others.reshape(*[count] * (modes - 1), 1, len(y))
        # A view (p_1 … p_N, S) of `last` with q = p_1 + … + p_(N−1).
        strides = (last.strides[0],) * (modes - 1) + last.strides[1:]
        last = np.lib.stride_tricks.as_strided(last, (*[count] * modes, len(y)), strides, writeable=False)
        for coefficients, chosen in self._classes:
            terms = np.multiply(others[chosen[:-1]], last[chosen], order="C")
            yield coefficients @ terms.reshape(-1, len(y))


def _laguerre_coefficients(delta: int, count: int) -> Array:
    matrix = np.zeros((count, count))
    for nu in range(count):
        for k in range(nu + 1):
            matrix[nu, k] = math.comb(nu + delta, nu - k) / math.factorial(k) / math.sqrt(math.perm(nu + delta, delta))
    return matrix

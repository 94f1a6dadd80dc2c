"""Pattern functions for many records, from tables in y. Both agree with `pattern` to 1e-5 of a function's peak."""

import math
from collections.abc import Iterator
from functools import reduce

import numpy as np
from numpy.lib.stride_tricks import as_strided, sliding_window_view

from mmtomo_cli.arrays import Array
from mmtomo_cli.kernels.pattern import PatternFunctions, row_products
from mmtomo_cli.kernels.splines import Cubic

_STEPS_PER_RADIAN = 16
# A table's memory grows with the radians that the fastest function turns through, and the series' cancellation with
# the photons.
_MOST_RADIANS = 1000
_SERIES_PHOTONS = 14
_SERIES_FUNCTIONS = 50_000


def has_basis_table(functions: PatternFunctions, reach: float, records: int) -> bool:
    """Whether a `BasisTable` for |y| ≤ reach is small enough, and has fewer entries than there are records."""
    return reach * functions.bandwidth < min(_MOST_RADIANS, records / _STEPS_PER_RADIAN)


def has_series(functions: PatternFunctions, reach: float) -> bool:
    """Whether the cutoff is low enough for `PatternSeries`."""
    few = functions.modes * (functions.cutoff - 1) <= _SERIES_PHOTONS and len(functions) <= _SERIES_FUNCTIONS
    return few and reach * functions.bandwidth < _MOST_RADIANS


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
        self._coefficients = [_laguerre_coefficients(step, cutoff - step) for step in range(cutoff)]
        self._powers = [slice(step, (2 * cutoff - 2 - step) // stride + 1, 2 // stride) for step in range(cutoff)]
        # For each class: the first mode's δ, and the other modes' powers and joint coefficients.
        self._classes = [
            (
                first,
                (slice(None), *(self._powers[step] for step in others)),
                reduce(np.kron, [np.ones((1, 1)), *(self._coefficients[step] for step in others)]),
            )
            for first, *others in functions.classes
        ]

    def classes(self, u: Array, y: Array) -> Iterator[Array]:
        """F (rows, S) of each class in turn, which keeps the arrays small, at u (S, N) and y (S,)."""
        functions, stretch = self._functions, self._functions.stretch(u)
        modes, count = functions.modes, 2 * (functions.cutoff - 1) // self._stride + 1
        base = (u.T * np.sqrt(functions.relative)[:, None] * stretch) ** self._stride
        powers = np.empty((count, modes, len(y)))
        powers[0] = 1
        powers[0, 0] = (stretch * stretch) ** modes
        for p in range(1, count):
            np.multiply(powers[p - 1], base, out=powers[p])
        first, *rest = powers.transpose(1, 0, 2)
        others = row_products(rest or [np.ones((1, len(y)))]).reshape(*[count] * (modes - 1), len(y))
        # The first mode's sum comes first, for each total power q of the others: (p_1, q, S), then (ν_1, q, S).
        xi = self._read(stretch * y)
        terms = sliding_window_view(xi, len(xi) - count + 1, axis=0).transpose(0, 2, 1) * first[:, None]
        summed = [self._summed(terms, step) for step in range(1 if self._stride == 2 else functions.cutoff)]
        for step, chosen, coefficients in self._classes:
            terms = np.multiply(summed[step][chosen], others[chosen[1:]], order="C")
            yield (coefficients @ terms.reshape(len(terms), -1, len(y))).reshape(-1, len(y))

    def _summed(self, terms: Array, step: int) -> Array:
        """The first mode's sum for δ_1 = step, as a view (ν_1, p_2 … p_N, S) in which q = p_2 + … + p_N."""
        (count, totals, records), others = terms.shape, self._functions.modes - 1
        summed = (self._coefficients[step] @ terms.reshape(count, -1)[self._powers[step]]).reshape(-1, totals, records)
        strides = (summed.strides[0], *[summed.strides[1]] * others, summed.strides[2])
        return as_strided(summed, (len(summed), *[count] * others, records), strides, writeable=False)


def _laguerre_coefficients(delta: int, count: int) -> Array:
    matrix = np.zeros((count, count))
    for nu in range(count):
        for k in range(nu + 1):
            matrix[nu, k] = math.comb(nu + delta, nu - k) / math.factorial(k) / math.sqrt(math.perm(nu + delta, delta))
    return matrix

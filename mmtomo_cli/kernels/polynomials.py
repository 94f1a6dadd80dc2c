"""Homogeneous polynomials in several variables, and fast sums of their monomials."""

import math
from functools import lru_cache

import numpy as np

from mmtomo_cli.arrays import Array


def term_count(variables: int, degree: int) -> int:
    """How many monomials have this degree."""
    return math.comb(degree + variables - 1, degree) if variables else int(degree == 0)


@lru_cache(maxsize=512)
def exponents(variables: int, degree: int) -> Array:
    """(terms, variables): the monomials of a degree, the first variable's power falling from the top."""
    if variables <= 1:
        return np.full((term_count(variables, degree), variables), degree, np.int16)
    parts = []
    for power in range(degree, -1, -1):
        rest = exponents(variables - 1, degree - power)
        parts.append(np.column_stack([np.full(len(rest), power, np.int16), rest]))
    return np.concatenate(parts)


def position(powers: Array, times: Array | None = None) -> Array:
    """Where each monomial (K, V) stands in `exponents`; with `times` (L, V), each product, as (K, L)."""
    tails = np.cumsum(powers[:, :0:-1], axis=1)
    extra = np.zeros((1, tails.shape[1]), int) if times is None else np.cumsum(times[:, :0:-1], axis=1)
    index = np.zeros((len(tails), len(extra)), np.intp)
    for k in range(tails.shape[1]):
        highest = int(tails[:, k].max(initial=0) + extra[:, k].max(initial=0))
        before = np.array([math.comb(total + k, k + 1) for total in range(highest + 1)])
        index += before[np.arange(highest + 1 - extra[:, k].max())[:, None] + extra[:, k]][tails[:, k]]
    return index[:, 0] if times is None else index


def multinomials(powers: Array) -> Array:
    """(Σ p)! / Π p! for each row of exponents, as floats."""
    total = powers.sum(axis=-1)
    factorial = np.array([float(math.factorial(k)) for k in range(int(total.max(initial=0)) + 1)])
    return factorial[total] / factorial[powers].prod(axis=-1)


def monomials(values: Array, degree: int) -> list[Array]:
    """For each degree up to `degree`, the monomials (terms, S) of the variables `values` (V, S)."""
    variables, size = values.shape
    levels = [np.ones((1, size), values.dtype)]
    for lower in range(degree):
        level = np.empty((term_count(variables, lower + 1), size), values.dtype)
        start = 0
        for j in range(variables):
            # The monomials free of the variables before j close the lower level.
            length = term_count(variables - j, lower)
            np.multiply(levels[-1][-length:], values[j], out=level[start : start + length])
            start += length
        levels.append(level)
    return levels


class MonomialSums:
    """Σ_s weight_s · (every monomial of a degree) without forming those monomials.

    Each is a monomial in the first half of the variables times one in the second half, so the sums
    are a few matrix products between two short lists.
    """

    def __init__(self, values: Array, degree: int) -> None:
        self._variables, half = len(values), len(values) // 2
        self._left, self._right = monomials(values[:half], degree), monomials(values[half:], degree)

    def __call__(self, weights: Array, degree: int) -> Array:
        """Sums (W, terms) for the weights (W, S), in the order of `exponents`."""
        parts = []
        for power in range(degree + 1):
            left, right = self._left[power], self._right[degree - power]
            few, many = (left, right) if len(left) <= len(right) else (right, left)
            scaled = (weights[:, None] * few).reshape(-1, weights.shape[1])
            part = (scaled @ many.T).reshape(len(weights), len(few), len(many))
            parts.append((part if few is left else part.transpose(0, 2, 1)).reshape(len(weights), -1))
        return np.concatenate(parts, axis=1)[:, _split_order(self._variables, degree)]


@lru_cache(maxsize=128)
def _split_order(variables: int, degree: int) -> Array:
    half, found = variables // 2, []
    for power in range(degree + 1):
        left, right = exponents(half, power), exponents(variables - half, degree - power)
        if len(left):
            found.append(position(np.pad(left, ((0, 0), (0, variables - half))), np.pad(right, ((0, 0), (half, 0)))))
    return np.argsort(np.concatenate([index.ravel() for index in found]))


def substitution(matrix: Array, degree: int) -> list[Array]:
    """For each degree, the matrix T with monomials(matrix @ x) = T @ monomials(x)."""
    variables = len(matrix)
    levels = [np.ones((1, 1), matrix.dtype)]
    for lower in range(degree):
        lengths = [term_count(variables - j, lower) for j in range(variables)]
        parents = np.concatenate([levels[-1][-length:] for length in lengths]).T.copy()
        factors = np.repeat(matrix, lengths, axis=0).T
        raised = position(exponents(variables, lower), exponents(variables, 1))
        level = np.zeros((sum(lengths), sum(lengths)), matrix.dtype)
        for j in range(variables):
            level[raised[:, j]] += parents * factors[j]
        levels.append(level.T)
    return levels


def multiplication(coefficients: Array, variables: int, degree: int, other: int) -> Array:
    """The matrix that multiplies polynomials of degree `other` by the given one of degree `degree`."""
    index = position(exponents(variables, degree), exponents(variables, other))
    matrix = np.zeros((term_count(variables, degree + other), index.shape[1]))
    matrix[index, np.arange(index.shape[1])] = coefficients[:, None]
    return matrix

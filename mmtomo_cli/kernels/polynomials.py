"""Homogeneous polynomials in several variables, and fast sums of their monomials."""

import math
from bisect import bisect_left, bisect_right
from functools import lru_cache
from itertools import accumulate, pairwise

import numpy as np

from mmtomo_cli.arrays import Array

_CACHED = 1 << 19
# A list of monomials longer than this leaves the cache, and forming it costs more than summing it.
_LONG_LIST = 1 << 13


@lru_cache(maxsize=1024)
def term_count(variables: int, degree: int) -> int:
    """How many monomials have this degree."""
    return math.comb(degree + variables - 1, degree) if variables else int(degree == 0)


@lru_cache(maxsize=512)
def exponents(variables: int, degree: int) -> Array:
    """(terms, variables): the monomials of a degree, the first variable's power falling from the top."""
    if degree == 0:
        return np.zeros((1, variables), np.int16)
    # Each variable in turn multiplies the lower monomials that are free of the variables before it.
    lower, unit = exponents(variables, degree - 1), np.eye(variables, dtype=np.int16)
    return np.concatenate([lower[-term_count(variables - j, degree - 1) :] + unit[j] for j in range(variables)])


def position(powers: Array, times: Array | None = None) -> Array:
    """Where each monomial (K, V) stands in `exponents`; with `times` (L, V), each product, as (K, L)."""
    tails = np.cumsum(powers[:, :0:-1], axis=1)
    extra = np.zeros((1, tails.shape[1]), int) if times is None else np.cumsum(times[:, :0:-1], axis=1)
    if len(extra) > len(tails):
        return position(np.asarray(times), powers).T
    # The place is Σ_k C(t_k + k, k + 1) for the product's tail sums t_k. One matrix product adds that up for all pairs.
    most, own = int(extra.max(initial=0)), int(tails.max(initial=0))
    before = np.array([[math.comb(t + k, k + 1) for t in range(own + most + 1)] for k in range(tails.shape[1])], float)
    index: Array
    index, variables = np.zeros((len(tails), len(extra))), np.arange(tails.shape[1])
    for total in range(most + 1 if len(variables) else 0):
        index += before[variables, tails + total] @ (extra == total).T
    index = index.astype(np.intp)
    return index[:, 0] if times is None else index


@lru_cache(maxsize=64)
def product_positions(variables: int, degree: int, other: int) -> Array:
    """`position` of the product of each monomial of one degree with each of another. Do not change the array."""
    return position(exponents(variables, degree), exponents(variables, other)).astype(np.int32)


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


def monomial_sums(values: Array, weights: Array, degrees: list[int]) -> list[Array]:
    """Σ_s weights[k, s] · (every monomial of degree degrees[k]) in `values` (V, S). The degrees must not fall.

    A monomial of degree d is a · b, where a has some degree p in the first half of the variables, and b has the degree
    d − p in the second half. So its sum is an element of

        block[d, p][k, a, b] = Σ_s weights[k, s] a(s) b(s),

    a matrix product between two short lists, and the monomials themselves are never formed. The weights go on the
    shorter list, and the blocks that share the longer one are a single product. Where one half's list of the top degree
    is still long, its sums are found in the same way.
    """
    variables, half, top = len(values), len(values) // 2, degrees[-1]
    weights_of = {d: weights[bisect_left(degrees, d) : bisect_right(degrees, d)] for d in degrees}
    blocks: dict[tuple[int, int], Array] = {}
    listed_degree = top
    if top > 1 and term_count(half, top) > _LONG_LIST:
        listed_degree = top - 1
        for power, own in ((top, values[:half]), (0, values[half:])):
            blocks[top, power] = np.array(monomial_sums(own, weights_of[top], [top] * len(weights_of[top])))
    # By the longer list, which is a (side 0) or b (side 1) of some degree: the degrees d that need it.
    sharing: dict[tuple[int, int], list[int]] = {}
    wanted = [(d, p) for d in weights_of for p in range(d + 1) if (d, p) not in blocks]
    for d, p in wanted:
        sharing.setdefault((0, p) if 2 * p > d else (1, d - p), []).append(d)

    step = max(_CACHED // term_count(variables - half + 1, listed_degree), 256)
    for start in range(0, values.shape[1], step):
        part = slice(start, start + step)
        lists = monomials(values[:half, part], listed_degree), monomials(values[half:, part], listed_degree)
        for (side, degree), users in sharing.items():
            shorter = [(weights_of[d][:, part], lists[1 - side][d - degree]) for d in users]
            for d, block in zip(users, _weighted_products(shorter, lists[side][degree]), strict=True):
                key, block = ((d, d - degree), block) if side else ((d, degree), block.swapaxes(1, 2))
                blocks[key] = blocks[key] + block if start else block

    sums: list[Array] = []
    for d, rows in weights_of.items():
        side_by_side = np.concatenate([blocks[d, p].reshape(len(rows), -1) for p in range(d + 1)], axis=1)
        sums.extend(side_by_side.take(_split_order(variables, d), axis=1))
    return sums


def _weighted_products(shorter: list[tuple[Array, Array]], b: Array) -> list[Array]:
    """Σ_s weights[k, s] a[i, s] b[j, s], as (K, I, J), for each pair (weights, a)."""
    shapes = [(len(weights), len(a)) for weights, a in shorter]
    bounds = [0, *accumulate(map(math.prod, shapes))]
    places = [slice(*ends) for ends in pairwise(bounds)]
    weighted = np.empty((bounds[-1], b.shape[1]))
    for (weights, a), place, shape in zip(shorter, places, shapes, strict=True):
        np.multiply(weights[:, None], a, out=weighted[place].reshape(*shape, b.shape[1]))
    # Unlike matmul, dot releases the GIL even when its output is small.
    products = np.dot(weighted, b.T)
    return [products[place].reshape(*shape, len(b)) for place, shape in zip(places, shapes, strict=True)]


@lru_cache(maxsize=128)
def _split_order(variables: int, degree: int) -> Array:
    """Where each monomial of `exponents` stands among the blocks p = 0 … degree, laid side by side."""
    # `exponents` takes each a in turn, with all the b that complete it, just as the block of a's degree does.
    half = variables // 2
    of_b = exponents(half + 1, degree)[:, -1]
    completions = np.array([term_count(variables - half, d) for d in range(degree + 1)])
    block = np.repeat(degree - of_b, completions[of_b])
    return np.argsort(np.argsort(block, kind="stable"), kind="stable")


def evaluated(coefficients: list[Array], values: Array) -> Array:
    """Homogeneous polynomials of the degrees 1, 2, … at `values` (V, S), as (degrees, S).

    Each is written as aᵀ C b, where a and b list the monomials of half its degree, which are far fewer.
    """
    levels, found = monomials(values, (len(coefficients) + 1) // 2), []
    for degree, own in enumerate(coefficients, 1):
        low, high = degree // 2, (degree + 1) // 2
        place = product_positions(len(values), low, high)
        matrix = (own / np.bincount(place.ravel()))[place]
        found.append(np.einsum("is,is->s", levels[low], matrix @ levels[high]))
    return np.array(found)


def substitution(matrix: Array, degree: int) -> list[Array]:
    """For each degree, the matrix T with monomials(matrix @ x) = T @ monomials(x)."""
    variables = len(matrix)
    levels = [np.ones((1, 1), matrix.dtype)]
    for lower in range(degree):
        lengths = [term_count(variables - j, lower) for j in range(variables)]
        parents = np.concatenate([levels[-1][-length:] for length in lengths]).T.copy()
        factors = np.repeat(matrix, lengths, axis=0).T
        raised = product_positions(variables, lower, 1)
        level = np.zeros((sum(lengths), sum(lengths)), matrix.dtype)
        for j in range(variables):
            level[raised[:, j]] += parents * factors[j]
        levels.append(level.T)
    return levels


def multiplication(coefficients: Array, variables: int, degree: int, other: int) -> Array:
    """The matrix that multiplies polynomials of degree `other` by the given one of degree `degree`."""
    index = product_positions(variables, degree, other)
    matrix = np.zeros((term_count(variables, degree + other), index.shape[1]))
    matrix[index, np.arange(index.shape[1])] = coefficients[:, None]
    return matrix

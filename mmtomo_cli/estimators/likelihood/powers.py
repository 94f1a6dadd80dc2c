"""Σ log p over a rectangle of records, with p written in powers of X.

    p(X) = exp(−X²) Σ_j a_j X^j,      X^j = X^(6 i) · X^l

Only the six low powers are formed, and small matrix products do the rest. That is several times quicker than forming
every φ_k, but the powers cancel more and more with the degree, so it serves up to `MOST_TERMS`.
"""

import math
from functools import cache

import numpy as np

from mmtomo_cli.arrays import Array

MOST_TERMS = 33
TINY = 1e-280
"""The least that a density may be, where rounding could make it negative."""

_LOW = 6


@cache
def _coefficients(terms: int) -> Array:
    """C (k, j) with φ_k(X) = exp(−X²) Σ_j C[k, j] X^j, padded to whole groups of powers."""
    table = np.zeros((terms, -(-terms // _LOW) * _LOW))
    table[0, 0] = (2 / math.pi) ** 0.25
    for k in range(1, terms):
        table[k, 1:] = 2 / math.sqrt(k) * table[k - 1, :-1]
        table[k] -= math.sqrt((k - 1) / k) * table[k - 2]
    return table


def log_density_sum(c: Array, x: Array) -> tuple[float, Array]:
    """Σ log p for c (k, S) and X (S, shots), and its gradient (k, S) in c."""
    table = _coefficients(len(c))
    groups = (c.T @ table).reshape(len(x), -1, _LOW)
    low = np.empty((_LOW, *x.shape))
    low[0] = 1
    for power in range(1, _LOW):
        np.multiply(low[power - 1], x, out=low[power])
    stride, parts = low[-1] * x, np.empty((groups.shape[1], *x.shape))
    np.matmul(groups, low.transpose(1, 0, 2), out=parts.transpose(1, 0, 2))
    polynomial = parts[-1].copy()
    for part in parts[-2::-1]:
        polynomial *= stride
        polynomial += part
    np.maximum(polynomial, math.sqrt(TINY), out=polynomial)
    np.divide(1.0, polynomial, out=parts[0])
    for group in range(1, len(parts)):
        np.multiply(parts[group - 1], stride, out=parts[group])
    sums = parts.transpose(1, 0, 2) @ low.transpose(1, 2, 0)
    logarithm = np.log(polynomial, out=polynomial)
    logarithm -= low[2]
    return float(logarithm.sum()), table @ sums.reshape(len(x), -1).T

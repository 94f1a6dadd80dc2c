"""Neyman's smooth test that each setting's records have the shape that a Gaussian state gives them.

P₃ and P₄ are the polynomials orthonormal under that shape; without jitter they are Hermite's. For standardised records
u, each z = Σ P_k(u)/√n is a standard normal number. Two statistics are tried: P₄ summed over all records, which needs
no repeated setting, and Σ z² over the settings, which sees a shape that changes with the phase.
"""

import math

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.gaussian.sums import Table
from mmtomo_cli.kernels.noise import chi_square_tail

# From this many shots on, a setting is standardised by its own mean and variance, and has a z of its own.
_MANY_SHOTS = 200
# No real detector is exactly linear. A mean P_k below this, an excess kurtosis of 0.01, changes no error bar.
_TOLERATED = 0.002
# Each fitted variance lowers Σ P₄ by 6/√24.
_FITTING_BIAS = 6 / math.sqrt(24)


def unskewed(z: Array, skewness: Array) -> Array:
    """Wilson and Hilferty's normal score of a standardised sum z that has this skewness."""
    skewness = np.where(np.abs(skewness) < 1e-6, 1e-6, skewness)
    return np.asarray(6 / skewness * (np.cbrt(np.maximum(1 + skewness * z / 2, 0)) - 1) + skewness / 6)


def normality(table: Table, mean: Array, variance: Array, shape: Array, parameters: int) -> tuple[float, float]:
    """The p-value, and the mean excess kurtosis beyond the model's.

    mean, variance: (S,) of y, from a fit with so many `parameters`. shape: the model's E[u^k], (13, S).
    """
    count, many = table.count, table.count >= _MANY_SHOTS
    own_mean = table.r @ table.centre + table.sums[1] / count
    sums = table.about(np.where(many, own_mean, mean))
    # A setting whose records are all equal still needs a scale.
    variance = np.where(many, np.maximum(sums[2] / count, 1e-6 * variance), variance)
    sums /= np.sqrt(variance) ** np.arange(5)[:, None]

    polynomials, skewness = _orthonormal(shape[:, :1] if shape.strides[1] == 0 else shape)
    totals = (polynomials * sums).sum(axis=1)
    totals[1] += _FITTING_BIAS * many
    # Without a variance of its own, a setting's scale is as uncertain as its vacuum left it.
    totals[1] -= _FITTING_BIAS * ~many * (1 / table.trust[1] - 1)
    unsure = _FITTING_BIAS * min(parameters, int((~many).sum()))

    def score(total: Array, n: Array, skew: Array) -> Array:
        z = np.sign(total) * np.maximum(np.abs(total) - _TOLERATED * n, 0) / np.sqrt(n)
        return np.minimum(np.abs(z), np.where(z * skew > 0, np.abs(unskewed(z, skew / np.sqrt(n))), np.inf))

    pooled, records = totals[1].sum(), np.asarray(count.sum())
    pooled = np.maximum(pooled, np.minimum(pooled + unsure, 0))
    p = math.erfc(score(pooled, records, (skewness[1] * count).sum() / records) / math.sqrt(2))
    each = score(totals, count, skewness)[:, many]
    if many.any():
        p = 2 * min(p, chi_square_tail((each**2).sum(), each.size))
    return min(float(p), 1.0), float(math.sqrt(24) * pooled / records)


def _orthonormal(shape: Array) -> tuple[Array, Array]:
    """The coefficients (2, 5, S) of P₃ and P₄, and the skewness (2, S) of each, from the moments (13, S)."""
    power = np.arange(5)
    hankel = shape[power[:, None] + power].transpose(2, 0, 1)
    polynomials = np.linalg.inv(np.linalg.cholesky(hankel))[:, 3:].transpose(1, 2, 0)
    skewness = sum(
        polynomials[:, i] * polynomials[:, j] * (polynomials * shape[i + j + power]).sum(axis=1)
        for i in power
        for j in power
    )
    return polynomials, np.asarray(skewness)

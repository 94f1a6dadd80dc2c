"""The sampling functions of the ordered moments."""

import math

import numpy as np

from mmtomo_cli.arrays import Array


def hermite_coefficients(mean: Array, scale: Array, variance: float | Array, order: int) -> Array:
    """c[M, k] with h_M(mean + scale·u) = Σ_k c[M, k] u^k, for M up to `order`. Shape (M, k, …).

    h_M(y) = variance^(M/2) He_M(y/√variance), by its recurrence, which needs no root and so holds for
    any real variance. The paper's (s/2)^(M/2) H_M(y/√s) is 2^(M/2) h_M(y) at variance s/2.
    """
    c = np.zeros((order + 1, order + 1, *np.shape(mean)))
    c[0, 0] = 1
    for k in range(order):
        c[k + 1] = mean * c[k] - k * variance * c[k - 1]
        c[k + 1, 1:] += scale * c[k, :-1]
    return c


def angle_terms(theta: Array, order: int) -> Array:
    """G_k^l(θ) = C(l, k) cos^k θ sin^(l−k) θ for l = order. Shape (k, θ)."""
    return np.array([math.comb(order, k) * np.cos(theta) ** k * np.sin(theta) ** (order - k) for k in range(order + 1)])


def biorthogonal_functions(theta: Array, order: int) -> Array:
    """The functions F_m^l(θ) that separate the moments of order l = `order`, at the angles `theta`. Shape (m, θ).

    They obey ∫_0^π F_m^l G_k^l dθ = δ_mk, where G_k^l(θ) = C(l, k) cos^k θ sin^(l−k) θ and C is the binomial.

    This is the paper's Fourier series, Eqs. (48) and (49), with (−i)^(l−m) where it prints i^(l−m).
    """
    waves = np.exp(1j * np.outer(order - 2 * np.arange(order + 1), theta))
    series = np.empty((order + 1, order + 1), complex)
    for m in range(order + 1):
        for k in range(order + 1):
            terms = (math.comb(m, j) * math.comb(order - m, k - j) * (-1) ** (k - j) for j in range(min(m, k) + 1))
            series[m, k] = (-1j) ** (order - m) * sum(terms) / (np.pi * math.comb(order, k))
    return (series @ waves).real

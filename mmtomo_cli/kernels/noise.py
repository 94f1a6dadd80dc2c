"""Fixed stand-ins for random noise of a given covariance, so that errors can be carried through any function."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np

from mmtomo_cli.arrays import Array

_DRAWS = 256
# Up to this size the symmetric root is taken, which needs no positive matrix. Beyond, Cholesky's is much quicker.
_SMALL = 400
PER_DECIBEL = math.log(10) / 10
"""The relative change of a power that one decibel is, for small changes."""


def square_root(covariance: Array, *, overwrite: bool = False) -> Array:
    """Rows (R, K) whose outer products add up to the covariance (K, K). Entries without variance get no row."""
    size = np.sqrt(np.diag(covariance).clip(0))
    scale = np.divide(1, size, out=np.zeros_like(size), where=size > 0)
    correlation = np.multiply(covariance, scale, out=covariance if overwrite else None)
    correlation *= scale[:, None]
    root = _root(correlation)
    root *= size
    return root if size.all() else root[size > 0]


def _root(correlation: Array) -> Array:
    if len(correlation) > _SMALL:
        correlation[np.diag_indices_from(correlation)] += 1e-9
        with suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(correlation).T
    values, vectors = np.linalg.eigh(correlation)
    return np.asarray((vectors * np.sqrt(values * (values > 1e-10) + 0.0)) @ vectors.T)


def draws(root: Array) -> Array:
    """Normal draws (B, K) of that covariance. Their mean outer product is exact for up to 256 rows of the root."""
    return np.asarray(mixing(len(root)) @ root)


@lru_cache(maxsize=8)
def mixing(rows: int) -> Array:
    """The standard normal numbers (B, rows) behind `draws`."""
    normal = np.random.default_rng(0).standard_normal((_DRAWS, rows))
    return np.linalg.qr(normal)[0] * math.sqrt(_DRAWS) if 0 < rows <= _DRAWS else normal


def correlation_length(residuals: Sequence[Array], fitted: int = 1) -> float:
    """τ = 1 + 2 Σ_k ρ_k ≥ 1, so that the mean of n points has the variance σ² τ/n. The series share their ρ_k.

    The sum stops where ρ_2m + ρ_(2m+1) first fails to be positive (Geyer, Statistical Science 7, 473). Fitting
    `fitted` smooth terms to each series has lowered every ρ_k by about fitted · τ/n, which is put back.
    """
    points = min(map(len, residuals))
    spectra = [np.abs(np.fft.rfft(r, 2 * len(r))) ** 2 for r in residuals if r.any()]
    if not spectra or points < 4:
        return 1.0
    lagged = np.array([np.fft.irfft(spectrum)[: points // 2 * 2] for spectrum in spectra])
    pairs = (lagged / lagged[:, :1]).mean(axis=0).reshape(-1, 2).sum(axis=1)
    used = int(np.argmin(np.append(pairs, 0) > 0))
    return max(float(2 * pairs[:used].sum() - 1) / max(1 - fitted * (4 * used - 1) / points, 0.5), 1.0)


def chi_square_tail(chi_square: float, freedom: float) -> float:
    """P(χ² > chi_square), by the sum that the incomplete gamma function is for whole degrees of freedom."""
    if chi_square <= 0:
        return 1.0
    half, odd = chi_square / 2, round(freedom) % 2
    powers = np.arange(odd / 2, freedom / 2 - 0.25)
    log_factorials = np.cumsum(np.log(np.where(powers > 0, powers, 1))) + odd * math.lgamma(0.5)
    terms = float(np.exp(powers * math.log(half) - half - log_factorials).sum())
    return min(terms + odd * math.erfc(math.sqrt(half)), 1.0)

"""Fixed stand-ins for random noise of a given covariance, so that errors can be carried through any function."""

import math
from contextlib import suppress
from functools import lru_cache

import numpy as np

from mmtomo_cli.arrays import Array

_DRAWS = 256
# Up to this size the symmetric root is taken, which needs no positive matrix. Beyond, Cholesky's is much quicker.
_SMALL = 400


def square_root(covariance: Array) -> Array:
    """Rows (R, K) whose outer products add up to the covariance (K, K). Entries without variance get no row."""
    size = np.sqrt(np.diag(covariance).clip(0))
    scale = np.divide(1, size, out=np.zeros_like(size), where=size > 0)
    root = _root(covariance * scale * scale[:, None])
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


def chi_square_tail(chi_square: float, freedom: float) -> float:
    """P(χ² > chi_square), by the sum that the incomplete gamma function is for whole degrees of freedom."""
    if chi_square <= 0:
        return 1.0
    half, odd = chi_square / 2, round(freedom) % 2
    powers = np.arange(odd / 2, freedom / 2 - 0.25)
    log_factorials = np.cumsum(np.log(np.where(powers > 0, powers, 1))) + odd * math.lgamma(0.5)
    terms = float(np.exp(powers * math.log(half) - half - log_factorials).sum())
    return min(terms + odd * math.erfc(math.sqrt(half)), 1.0)

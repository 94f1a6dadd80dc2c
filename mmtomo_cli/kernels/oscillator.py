"""The harmonic oscillator: its eigenfunctions, and the order of its multimode basis."""

import math

import numpy as np

from mmtomo_cli.arrays import Array


def wavefunctions(x: Array, count: int) -> Array:
    """φ_n(x) = H_n(x) exp(−x²/2) / √(2^n n! √π) for n < count, shape (count, *x.shape).

    By φ_n = √(2/n) x φ_{n−1} − √((n−1)/n) φ_{n−2}. φ_0 underflows beyond |x| = 37.6, where every φ_n
    up to n = 520 is below 1e-30.
    """
    x = np.asarray(x, dtype=float)
    flat = x.ravel()
    phi = np.empty((count, flat.size))
    scratch = np.empty(flat.size)
    if count > 0:
        np.multiply(flat, flat, out=scratch)
        scratch *= -0.5
        np.exp(scratch, out=scratch)
        np.multiply(scratch, math.pi**-0.25, out=phi[0])
    for n in range(1, count):
        row = phi[n]
        np.multiply(flat, phi[n - 1], out=row)
        row *= math.sqrt(2 / n)
        if n > 1:
            np.multiply(phi[n - 2], math.sqrt((n - 1) / n), out=scratch)
            row -= scratch
    return phi.reshape((count, *x.shape))


def fock_basis(modes: int, cutoff: int) -> Array:
    """Photon numbers (D^N, N) of the basis with D = `cutoff` levels in each mode, first mode slowest."""
    strides = cutoff ** np.arange(modes - 1, -1, -1, dtype=np.int64)
    return np.arange(cutoff**modes, dtype=np.int64)[:, None] // strides % cutoff


def moved(matrix: Array, basis: Array, target: Array) -> Array:
    """Matrices (…, d, d) in the occupations `basis` (d, N), written in the occupations `target`.

    States that `target` lacks are dropped, and those that it adds get zeros.
    """
    place = {state: index for index, state in enumerate(map(tuple, target.tolist()))}
    places = np.array([place.get(state, -1) for state in map(tuple, basis.tolist())])
    (kept,) = np.nonzero(places >= 0)
    result = np.zeros((*matrix.shape[:-2], len(target), len(target)), complex)
    result[..., places[kept, None], places[kept]] = matrix[..., kept[:, None], kept]
    return result

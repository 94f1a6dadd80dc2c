"""The harmonic oscillator: its eigenfunctions, and the order of its multimode basis."""

import math
from collections.abc import Sequence
from typing import Any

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


def moved(states: Array, basis: Array, target: Array, diagonal: bool = False) -> Array:
    """Matrices (…, d, d) or diagonals (…, d) in the occupations `basis` (d, N), written in the occupations `target`.

    States that `target` lacks are dropped, and those that it adds get zeros.
    """
    place = {state: index for index, state in enumerate(map(tuple, target.tolist()))}
    places = np.array([place.get(state, -1) for state in map(tuple, basis.tolist())])
    (kept,), axes = np.nonzero(places >= 0), 1 if diagonal else 2
    result = np.zeros((*states.shape[:-axes], *[len(target)] * axes), states.dtype)
    result[_block(places[kept], axes)] = states[_block(kept, axes)]
    return result


def traced(states: Array, basis: Array, keep: Sequence[int], diagonal: bool) -> Array:
    """Matrices (…, d, d) or diagonals (…, d) in the occupations `basis` (d, N), summed over the modes not kept.

    The result is in the occupations that the kept modes have in the basis, first mode slowest.
    """
    kept, place = np.unique(basis[:, list(keep)], axis=0, return_inverse=True)
    rest = np.delete(basis, list(keep), axis=1) @ (basis.max() + 1.0) ** np.arange(basis.shape[1] - len(keep))
    axes = 1 if diagonal else 2
    result = np.zeros((*states.shape[:-axes], *[len(kept)] * axes), states.dtype)
    for occupation in np.unique(rest):
        (source,) = np.nonzero(rest == occupation)
        result[_block(place.ravel()[source], axes)] += states[_block(source, axes)]
    return result


def _block(places: Array, axes: int) -> tuple[Any, ...]:
    """The index of these places along each of the last axes."""
    return ..., *np.ix_(*[places] * axes)

"""Hermitian matrices (…, d, d) as real vectors (…, d²), or (…, d) if diagonal, with tr(A B) = pack(A) · pack(B)."""

import math

import numpy as np

from mmtomo_cli.arrays import Array


def pack(matrix: Array, diagonal: bool) -> Array:
    """Re A + Im A, flattened: its symmetric part is Re A, and the rest Im A."""
    if diagonal:
        return matrix.diagonal(axis1=-2, axis2=-1).real
    return (matrix.real + matrix.imag).reshape(*matrix.shape[:-2], -1)


def unpack(numbers: Array, diagonal: bool) -> Array:
    """The inverse of `pack`."""
    if diagonal:
        return numbers[..., None] * np.eye(numbers.shape[-1], dtype=complex)
    size = math.isqrt(numbers.shape[-1])
    half = 0.5 * numbers.reshape(*numbers.shape[:-1], size, size)
    matrix = np.empty(half.shape, complex)
    np.add(half, half.swapaxes(-1, -2), out=matrix.real)
    np.subtract(half, half.swapaxes(-1, -2), out=matrix.imag)
    return matrix

"""Settings as angles, as complex coefficients, and as directions in phase space."""

import numpy as np

from mmtomo_cli.arrays import Array

_BATCH = 1 << 13
_STEPS = 1 << 14
_STEP = 2 * np.pi / _STEPS
_COSINES, _SINES = np.cos(_STEP * np.arange(_STEPS)), np.sin(_STEP * np.arange(_STEPS))
# Added to a whole number, this leaves it in the last bits of the float.
_WHOLE = 1.5 * 2.0**52


def cos_sin(angle: Array) -> tuple[Array, Array]:
    """cos and sin to rounding, in a third of NumPy's time: a table's nearest entry, turned by the small rest δ.

    cos δ = 1 − δ²/2 and sin δ = δ − δ³/6 leave out less than 1e-16.
    """
    rest = np.multiply(angle, 1 / _STEP, dtype=float)
    nearest = np.rint(rest)
    rest -= nearest
    entry = (nearest + _WHOLE).view(np.int64) & (_STEPS - 1)
    square = rest * rest
    cos_rest, sin_rest = 1 - _STEP**2 / 2 * square, rest * (_STEP - _STEP**3 / 6 * square)
    cos, sin = _COSINES.take(entry, mode="clip"), _SINES.take(entry, mode="clip")
    return cos * cos_rest - sin * sin_rest, sin * cos_rest + cos * sin_rest


def amplitudes(theta: Array) -> Array:
    """u_j = cos θ_j Π_{l<j} sin θ_l, with no cosine for the last mode. (S, N−1) → (S, N)."""
    cos, sin = cos_sin(np.ascontiguousarray(theta.T))
    u = np.ones((theta.shape[1] + 1, len(theta)))
    for j in range(theta.shape[1]):
        np.multiply(u[j], sin[j], out=u[j + 1])
        u[j] *= cos[j]
    return u.T


def directions(theta: Array, psi: Array) -> Array:
    """Unit vectors r = (u cos ψ, u sin ψ), shape (S, 2N), so that X = r · (x_1 … x_N, p_1 … p_N)."""
    modes = psi.shape[1]
    r = np.empty((2 * modes, len(psi)))
    for start in range(0, len(psi), _BATCH):
        part = slice(start, start + _BATCH)
        u = amplitudes(theta[part]).T
        cos, sin = cos_sin(np.ascontiguousarray(psi[part].T))
        np.multiply(u, cos, out=r[:modes, part])
        np.multiply(u, sin, out=r[modes:, part])
    return r.T


def coefficients(theta: Array, psi: Array) -> Array:
    """z_j = u_j exp(−iψ_j), shape (S, N)."""
    r = directions(theta, psi)
    modes = psi.shape[1]
    return r[:, :modes] - 1j * r[:, modes:]


def angles(z: Array) -> tuple[Array, Array]:
    """θ in [0, π/2] and ψ in [0, 2π) of coefficients z, shape (S, N). The length of z is ignored."""
    size = np.abs(z)
    tail = np.sqrt(np.cumsum(size[:, ::-1] ** 2, axis=1)[:, ::-1])
    return np.arctan2(tail[:, 1:], size[:, :-1]), np.mod(-np.angle(z), 2 * np.pi)


def phase_space(alpha: Array) -> Array:
    """√2 (Re α, Im α): complex amplitudes (…, N) as xxpp vectors (…, 2N)."""
    return np.sqrt(2) * np.concatenate([alpha.real, alpha.imag], axis=-1)

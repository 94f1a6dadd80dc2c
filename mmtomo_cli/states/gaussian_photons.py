"""A Gaussian state in the Fock basis, by recurrences over the total photon number.

Throughout, Σ = V + 1/2 is the covariance of the Q function and μ is the mean.
"""

import math
from collections.abc import Iterator

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.resources import check_memory


def ladder_basis(modes: int) -> Array:
    """The unitary U (2N, 2N) with (x, p) = U (α*, α)."""
    return np.kron(np.array([[1, 1], [1j, -1j]]) / math.sqrt(2), np.eye(modes))


def gaussian_density(mean: Array, covariance: Array, cutoff: int) -> Array:
    """⟨m|ρ|n⟩, (D^N, D^N), from Σ_k ρ_k y^k/√k! = ρ_0 exp(yAy/2 + by), k = (m, n), y = (α*, α).

    Each axis i gives a recurrence, √k_i ρ_k = b_i ρ_{k−i} + Σ_j A_ij √(k−i)_j ρ_{k−i−j}. Any one of them
    alone can amplify rounding errors exponentially; their mean with weights k_i does not.
    """
    axes = len(mean)
    modes = axes // 2
    check_memory(48.0 * float(cutoff) ** axes, "the exact density matrix", "lower the cutoff")
    inverse, vacuum = _husimi(mean, covariance)
    basis = ladder_basis(modes)
    a = np.roll(np.eye(axes), modes, axis=0) - basis.T @ inverse @ basis
    b = (basis.T @ inverse @ mean)[:, None]

    rho = np.empty(cutoff**axes, dtype=complex)
    rho[0] = vacuum
    values, raised = np.array([vacuum], dtype=complex), b * vacuum
    for total, where, k, below in _shells(axes, cutoff):
        root = np.sqrt(k)
        lowered = root * values[below]
        values = (root * np.take_along_axis(raised, below, axis=1)).sum(axis=0) / total
        raised = a @ lowered + b * values
        rho[where] = values
    matrix = rho.reshape(cutoff**modes, -1)
    matrix += matrix.conj().T
    matrix *= 0.5
    return matrix


def gaussian_probabilities(mean: Array, covariance: Array, cutoff: int) -> Array:
    """P_n, (D^N,), from G(t) = Σ_n P_n t^n = P_0 √(det R) exp(bRTb/2).

    Here T = diag(t, t), R = (1 − TM)⁻¹, M = 1 − Σ⁻¹ and b = Σ⁻¹μ. With Y = G (R − 1), v = G RTb and w = Rv,

        2 Σ_j t_j ∂G/∂t_j = tr Y + b·w,   Y = T(MY + GM),   v = T(Mv + Gb),   w = T(Mw + Mv + Gb),

    so the coefficients of [Y, v, w] with one total photon number give those with the next.
    """
    axes = len(mean)
    modes = axes // 2
    size = float(cutoff) ** modes
    needed = 32 * size + 32 * size / cutoff * axes * (axes + 2)
    check_memory(needed, "the exact photon probabilities", "lower the cutoff")
    inverse, vacuum = _husimi(mean, covariance)
    m, b = np.eye(axes) - inverse, inverse @ mean
    source = np.column_stack([m, b, b])[:, None, :]
    rows = np.arange(axes)

    probabilities = np.empty(cutoff**modes)
    probabilities[0] = vacuum
    raised = source * vacuum
    for total, where, k, below in _shells(modes, cutoff):
        series = raised[rows[:, None], below[rows % modes]]
        series[k[rows % modes] == 0] = 0
        values = (series[rows, :, rows].sum(axis=0) + b @ series[:, :, -1]) / (2 * total)
        series[:, :, -1] += series[:, :, -2]
        raised = (m @ series.reshape(axes, -1)).reshape(series.shape) + source * values[:, None]
        probabilities[where] = values
    return probabilities


def _husimi(mean: Array, covariance: Array) -> tuple[Array, float]:
    """Σ⁻¹, and the probability of no photons, exp(−μΣ⁻¹μ/2)/√det Σ."""
    sigma = covariance + 0.5 * np.eye(len(mean))
    inverse = np.linalg.inv(sigma)
    return inverse, math.exp(-0.5 * (mean @ inverse @ mean + np.linalg.slogdet(sigma)[1]))


def _shells(axes: int, cutoff: int) -> Iterator[tuple[int, Array, Array, Array]]:
    """The indices k of a cube, grouped by their total 1, 2, …

    Yields the total, the flat indices (C,), k (axes, C), and the place of each k − i in the previous
    group (axes, C), which is 0 where k_i = 0.
    """
    totals = np.zeros(1, dtype=np.int16)
    for _ in range(axes):
        totals = np.add.outer(totals, np.arange(cutoff, dtype=np.int16)).ravel()
    order = np.argsort(totals, kind="stable")
    ends = np.cumsum(np.bincount(totals))
    strides = cutoff ** np.arange(axes - 1, -1, -1, dtype=np.int64)[:, None]
    place = np.zeros(len(totals), dtype=np.int32)
    for total in range(1, len(ends)):
        where = order[ends[total - 1] : ends[total]]
        place[where] = np.arange(len(where))
        k = where // strides % cutoff
        yield total, where, k, place[np.where(k > 0, where - strides, 0)]

"""Gaussian states, given by their mean and covariance (ħ = 1, xxpp).

Their elements in the Fock basis come from recurrences over the total photon number.
Throughout, Σ = V + 1/2 is the covariance of the Q function and μ is the mean.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Detector
from mmtomo_cli.errors import UsageError
from mmtomo_cli.resources import check_memory
from mmtomo_cli.sphere.basis import on_quadratures
from mmtomo_cli.sphere.coordinates import directions, phase_space
from mmtomo_cli.states.state import State


class GaussianState:
    """The state whose Wigner function is normal, with mean μ (2N,) and covariance V (2N, 2N).

    V may be any positive definite matrix: one fitted to noisy data can break the uncertainty relation.
    """

    def __init__(self, mean: Array, covariance: Array, label: str = "gaussian") -> None:
        self.mean = np.array(mean, dtype=float)
        self.covariance = np.array(covariance, dtype=float)
        self.modes = len(self.mean) // 2
        self.label = label
        self.warnings: tuple[str, ...] = ()

    def draw(self, theta: Array, psi: Array, shots: int, efficiency: float, rng: np.random.Generator) -> Array:
        """X (S, shots), normal with mean √η r·μ and variance η rVr + (1−η)/2 along each direction r."""
        r, detector = directions(theta, psi).T, Detector(efficiency)
        variance = np.einsum("is,is->s", self.covariance @ r, r)
        x = rng.standard_normal((len(psi), shots))
        x *= np.sqrt(detector.detected_variance(variance[:, None]))
        if self.mean.any():
            x += (detector.gain * self.mean @ r)[:, None]
        return x

    def reduced(self, keep: Sequence[int]) -> GaussianState:
        """The state of the modes in `keep`: their rows and columns."""
        return self.turned(np.eye(self.modes)[list(keep)])

    def turned(self, basis: Array) -> GaussianState:
        """The state of the modes A_k = Σ basis[k, j] a_j."""
        matrix = on_quadratures(basis)
        return GaussianState(matrix @ self.mean, matrix @ self.covariance @ matrix.T, self.label)

    def quasi(self, alpha: Array, ordering: float) -> Array:
        """W_s (P,) at α (P, N): 2^N times the normal density of covariance V − s/2 at √2 (Re α, Im α)."""
        variances, axes = np.linalg.eigh(self.covariance)
        variances = variances - ordering / 2
        if not variances[0] > 0:
            raise UsageError(f"{self.label} has no quasidistribution at s = {ordering:g}; use s ≤ 0")
        offsets = (phase_space(np.asarray(alpha)) - self.mean) @ axes
        return np.exp(-0.5 * (offsets**2 @ (1 / variances) + np.log(math.pi * variances).sum()))

    def density(self, cutoff: int) -> Array:
        """⟨m|ρ|n⟩ for fewer than `cutoff` photons in each mode, (D^N, D^N), not renormalised.

        It comes from Σ_k ρ_k y^k/√k! = ρ_0 exp(yAy/2 + by), k = (m, n), y = (α*, α).
        Each axis i gives a recurrence, √k_i ρ_k = b_i ρ_{k−i} + Σ_j A_ij √(k−i)_j ρ_{k−i−j}. Any one of them
        alone can amplify rounding errors exponentially; their mean with weights k_i does not.
        """
        mean, modes, axes = self.mean, self.modes, 2 * self.modes
        check_memory(48.0 * float(cutoff) ** axes, "the exact density matrix", "lower the cutoff")
        inverse, vacuum = _husimi(mean, self.covariance)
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

    def probabilities(self, cutoff: int) -> Array:
        """The diagonal P_n of `density`, (D^N,), from G(t) = Σ_n P_n t^n = P_0 √(det R) exp(bRTb/2).

        Here T = diag(t, t), R = (1 − TM)⁻¹, M = 1 − Σ⁻¹ and b = Σ⁻¹μ. With Y = G (R − 1), v = G RTb and w = Rv,

            2 Σ_j t_j ∂G/∂t_j = tr Y + b·w,   Y = T(MY + GM),   v = T(Mv + Gb),   w = T(Mw + Mv + Gb),

        so the coefficients of [Y, v, w] with one total photon number give those with the next.
        """
        mean, modes, axes = self.mean, self.modes, 2 * self.modes
        size = float(cutoff) ** modes
        needed = 32 * size + 32 * size / cutoff * axes * (axes + 2)
        check_memory(needed, "the exact photon probabilities", "lower the cutoff")
        inverse, vacuum = _husimi(mean, self.covariance)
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

    def moments(self, m: Array, n: Array, ordering: float) -> Array:
        """s-ordered ⟨a†^m a^n⟩, (K,), for exponents m and n (K, N).

        These are the moments of y = (α*, α) under W_s, so ⟨y_i f⟩ = ⟨y_i⟩⟨f⟩ + Σ_j C_ij ⟨∂f/∂y_j⟩. Being
        polynomial in s, this holds also where W_s does not exist.
        """
        to_ladder = ladder_basis(self.modes).conj().T
        centre = (to_ladder @ self.mean).tolist()
        smoothed = self.covariance - ordering / 2 * np.eye(2 * self.modes)
        pairs = (to_ladder @ smoothed @ to_ladder.T).tolist()
        known: dict[tuple[int, ...], complex] = {(0,) * (2 * self.modes): 1}

        def moment(k: tuple[int, ...]) -> complex:
            if k not in known:
                i = next(i for i, power in enumerate(k) if power)
                rest = _lower(k, i)
                known[k] = centre[i] * moment(rest) + sum(
                    power * pairs[i][j] * moment(_lower(rest, j)) for j, power in enumerate(rest) if power
                )
            return known[k]

        values = np.array([moment(tuple(k)) for k in np.hstack([m, n]).tolist()], dtype=complex)
        return np.where(np.equal(m, n).all(axis=1), values.real, values)


def gaussian_twin(state: State) -> GaussianState:
    """The Gaussian state with the same mean and covariance; the state itself, if it is one."""
    if isinstance(state, GaussianState):
        return state
    size = 2 * state.modes
    unit, from_ladder = np.eye(size, dtype=int), ladder_basis(state.modes)
    powers = np.concatenate([unit, *(unit[:, None] + unit)])
    moments = state.moments(powers[:, : state.modes], powers[:, state.modes :], 0.0).reshape(-1, size)
    first, second = moments[0], moments[1:]
    covariance = from_ladder @ (second - np.outer(first, first)) @ from_ladder.T
    return GaussianState((from_ladder @ first).real, covariance.real, state.label)


def symplectic_form(modes: int, transposed: Sequence[int] = ()) -> Array:
    """Ω (2N, 2N). Transposing a mode, counted from 0, flips the sign of its p."""
    signs = np.ones(modes)
    signs[list(transposed)] = -1
    return np.kron([[0, 1], [-1, 0]], np.diag(signs))


def symplectic_eigenvalues(covariance: Array) -> Array:
    """The positive eigenvalues of iΩV, ascending, (…, N), for V positive definite. The vacuum has 1/2."""
    modes = covariance.shape[-1] // 2
    variances, axes = np.linalg.eigh(covariance)
    root = axes * np.sqrt(np.maximum(variances, 0))[..., None, :]
    form = root[..., :modes, :].swapaxes(-1, -2) @ root[..., modes:, :]
    return np.linalg.eigvalsh(1j * (form - form.swapaxes(-1, -2)))[..., modes:]


def _lower(k: tuple[int, ...], axis: int) -> tuple[int, ...]:
    return (*k[:axis], k[axis] - 1, *k[axis + 1 :])


def ladder_basis(modes: int) -> Array:
    """The unitary U (2N, 2N) with (x, p) = U (α*, α)."""
    return np.kron(np.array([[1, 1], [1j, -1j]]) / math.sqrt(2), np.eye(modes))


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

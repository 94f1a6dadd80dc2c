"""Gaussian states, given by their mean and covariance (ħ = 1, xxpp)."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Detector
from mmtomo_cli.errors import UsageError
from mmtomo_cli.sphere.coordinates import directions, phase_space
from mmtomo_cli.states.gaussian_photons import gaussian_density, gaussian_probabilities, ladder_basis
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
        rows = [*keep, *(mode + self.modes for mode in keep)]
        return GaussianState(self.mean[rows], self.covariance[np.ix_(rows, rows)], self.label)

    def quasi(self, alpha: Array, ordering: float) -> Array:
        """W_s (P,) at α (P, N): 2^N times the normal density of covariance V − s/2 at √2 (Re α, Im α)."""
        variances, axes = np.linalg.eigh(self.covariance)
        variances = variances - ordering / 2
        if not variances[0] > 0:
            raise UsageError(f"{self.label} has no quasidistribution at s = {ordering:g}; use s ≤ 0")
        offsets = (phase_space(np.asarray(alpha)) - self.mean) @ axes
        return np.exp(-0.5 * (offsets**2 @ (1 / variances) + np.log(math.pi * variances).sum()))

    def density(self, cutoff: int) -> Array:
        """⟨m|ρ|n⟩ for fewer than `cutoff` photons in each mode, (D^N, D^N), not renormalised."""
        return gaussian_density(self.mean, self.covariance, cutoff)

    def probabilities(self, cutoff: int) -> Array:
        """The diagonal of `density`, (D^N,)."""
        return gaussian_probabilities(self.mean, self.covariance, cutoff)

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

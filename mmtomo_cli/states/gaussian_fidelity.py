"""The fidelity (tr √(√σ ρ √σ))² of Gaussian states ρ with any state σ."""

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.states.fock import FockState
from mmtomo_cli.states.gaussian import GaussianState, symplectic_form
from mmtomo_cli.states.measures import fidelity
from mmtomo_cli.states.state import State

_MOST_FOCK_STATES = 128


def fidelities(means: Array, covariances: Array, target: State) -> Array:
    """(B,) for the means (B, 2N) and covariances (B, 2N, 2N). NaN for a target of too many Fock states."""
    if isinstance(target, GaussianState):
        return _between_gaussians(means - target.mean, covariances, target.covariance)
    if not isinstance(target, FockState) or max(target.dims) ** target.modes > _MOST_FOCK_STATES:
        return np.full(len(means), np.nan)
    # Only the part of ρ on the target's levels enters.
    cutoff = max(target.dims)
    matrix = target.density(cutoff)
    return np.array([fidelity(state.density(cutoff), matrix) for state in map(GaussianState, means, covariances)])


def _between_gaussians(apart: Array, first: Array, second: Array) -> Array:
    """The formula of Banchi, Braunstein and Pirandola, for means that are δ `apart`:

        F = Π_k (w_k + √(w_k² − 1)) · exp(−δᵀ (V₁ + V₂)⁻¹ δ / 2) / √det(V₁ + V₂)

    where ±i w_k/2 are the eigenvalues of (V₁ + V₂)⁻¹ (Ω/4 + V₂ Ω V₁). If either state is pure, every w_k is 1.
    """
    form, total = symplectic_form(len(second) // 2), first + second
    w = 2 * np.abs(np.linalg.eigvals(np.linalg.solve(total, form / 4 + second @ form @ first)))
    distance = (apart * np.linalg.solve(total, apart[..., None])[..., 0]).sum(axis=1)
    return np.exp((np.arccosh(np.maximum(w, 1)).sum(axis=1) - distance - np.linalg.slogdet(total)[1]) / 2)

"""The state from which bootstrap replicas are drawn.

The constraint turns noise into thermal photons, so a fit looks more mixed than the truth, and less squeezed. Replicas
drawn from the fit itself would sit further from the boundary, and show only part of that bias. They are drawn instead
from the fit's *source*: the state with the same normal modes whose own fits have, on average, the observed symplectic
eigenvalues.
"""

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.covariance.spectra import normal_modes
from mmtomo_cli.estimators.gaussian.physical import Projection
from mmtomo_cli.states.gaussian import symplectic_eigenvalues, symplectic_form

_ROUNDS = 3
# Modes times replicas in one round. The spectrum of many modes hardly varies from draw to draw.
_EFFORT = 128


def source_of(covariance: Array, projection: Projection, rng: np.random.Generator) -> Array:
    """V with other symplectic eigenvalues ν. The search starts at the pure state and adds what its fits lack."""
    modes = len(covariance) // 2
    observed, w = normal_modes(covariance, symplectic_form(modes))
    # V = Σ_k ν_k · 2 Re(a_k a_k†)
    a = covariance @ w / observed

    def state(levels: Array) -> Array:
        return projection.regression.covariance(projection.regression.unknowns(2 * ((a * levels) @ a.conj().T).real))

    levels = np.full(modes, 0.5)
    for _ in range(_ROUNDS):
        fits = projection.replicas(state(levels), min(_EFFORT // modes, 24), rng)
        lacking = observed - symplectic_eigenvalues(fits).mean(axis=0)
        levels = np.maximum(_rising(levels + lacking), 0.5)
    return state(levels)


def _rising(levels: Array) -> Array:
    """The nearest rising sequence: the slopes of the lower convex hull of the running sum."""
    total, count = np.append(0, np.cumsum(levels)), len(levels)
    first, last = np.ogrid[:count, :count]
    means = np.where(first <= last, (total[last + 1] - total[first]) / np.maximum(last + 1 - first, 1), np.inf)
    least = np.minimum.accumulate(means[:, ::-1], axis=1)[:, ::-1]
    return np.where(first <= last, least, -np.inf).max(axis=0)

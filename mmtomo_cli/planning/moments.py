"""Designs for moments of any order, for a Gaussian model of the guess.

Along a direction r, the normally ordered moment of y of order M is a polynomial in r whose coefficients are the moments
⟨a†^m a^n⟩. With the model's mean μ and variance v there, and its own normally ordered moments g_k, that polynomial is

    Σ_d C(M, d) g_(M−d)(r) v^(d/2) E[He_d((y − μ)/√v)]

Each E[He_d] is linear in the monomials of degree d of the whitened direction, and one record measures it with the
variance d!, independently of the other degrees. That makes one design problem for each degree, with common shares.
"""

from __future__ import annotations

import math

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance import packing
from mmtomo_cli.covariance.measurement import Measurement
from mmtomo_cli.kernels.polynomials import exponents, monomials, multinomials, position, term_count
from mmtomo_cli.planning.covariance import check_settings, for_covariance
from mmtomo_cli.planning.shares import (
    CHECK_SHARE,
    Allocation,
    Problem,
    affordable_rounds,
    as_directions,
    as_settings,
    best_shares,
)
from mmtomo_cli.sphere.designs import at_phases, pixels_and_pairs
from mmtomo_cli.states.gaussian import GaussianState

# Settings for each moment of the highest order: in the check, and in each family of candidates.
_CHECKS_PER_TERM, _CANDIDATES_PER_TERM = 2, 4
# What checks over all the modes tell about a few of them, at a guess. It only steadies the optimisation.
_DILUTION = 0.02


def for_moments(guess: GaussianState, measurement: Measurement, powers: Array) -> Allocation:
    """The least sum of the variances of the moments with these exponents (K, 2N), m beside n."""
    order, rng = int(powers.sum(axis=1).max()), np.random.default_rng(0)
    checks = check_settings(guess.modes) if order <= 2 else _spread(guess.modes, order, _CHECKS_PER_TERM, rng)
    # Other modes only add noise, so the candidates light none of them.
    lit = np.flatnonzero(powers.reshape(-1, guess.modes).any(axis=0))
    rows, terms = np.append(lit, lit + guess.modes), term_count(2 * len(lit), order)
    if affordable_rounds(2 * _CANDIDATES_PER_TERM * terms, terms, len(powers)) < 3:
        if order == 2:
            return for_covariance(guess, measurement)
        even = _spread(guess.modes, order, 2 * _CANDIDATES_PER_TERM, rng)
        return Allocation.of(even, np.ones(len(even)), checks)
    mean = (guess.mean * measurement.mean_gain)[rows]
    covariance = measurement.seen_covariance(guess.mean, guess.covariance)[np.ix_(rows, rows)]
    root = np.linalg.cholesky(covariance)
    plain, even = (_spread(len(lit), order, _CANDIDATES_PER_TERM, rng) for _ in range(2))
    whitened = as_settings(as_directions(even) @ np.linalg.inv(root))
    simple = pixels_and_pairs(len(lit), 2 * order + 2)[: len(lit) * (2 * order + 2) if len(lit) > 4 else None]
    candidates = np.concatenate([plain, whitened, simple])

    def features(z: Array) -> list[Array]:
        white = as_directions(z) @ root
        levels = monomials((white / np.linalg.norm(white, axis=1, keepdims=True)).T, order)
        return [level.T * np.sqrt(multinomials(exponents(len(rows), d))) for d, level in enumerate(levels)]

    own = features(candidates)
    steady = features(checks) if len(lit) == guess.modes else [_DILUTION**0.5 * f for f in features(plain)]
    vacuum = (1 + measurement.detector.loss_ordering) / 2
    readouts = _readouts(powers[:, rows], plain, mean, covariance, vacuum)
    problems = [
        Problem(
            own[d],
            CHECK_SHARE * steady[d].T @ steady[d] / len(steady[d]),
            math.sqrt(math.factorial(d)) * readouts[d] @ own[d][: len(plain)],
        )
        for d in range(1, order + 1)
    ]
    chosen = np.zeros((len(candidates), guess.modes), complex)
    chosen[:, lit] = candidates
    return Allocation.of(chosen, best_shares(problems, np.ones(len(candidates))), checks)


def _spread(modes: int, order: int, per_term: int, rng: np.random.Generator) -> Array:
    """Settings all over the sphere, `per_term` for each moment of the order."""
    count = per_term * term_count(2 * modes, order)
    return at_phases(np.ones((1, 1)), count) if modes == 1 else as_settings(rng.standard_normal((count, 2 * modes)))


def _readouts(powers: Array, z: Array, mean: Array, covariance: Array, vacuum: float) -> Array:
    """(degree, 2K, S): the moments' real and imaginary parts, as linear functions of E[He_d] at the settings z."""
    orders, r = powers.sum(axis=1), as_directions(z)
    variance, model = packing.along(r, covariance), [np.ones(len(z)), r @ mean]
    for k in range(1, orders.max()):
        model.append(model[1] * model[k] + k * (variance - vacuum) * model[k - 1])
    found = np.zeros((orders.max() + 1, len(powers), len(z)), complex)
    for order in np.unique(orders).tolist():
        # The polynomial is 2^(−M/2) Σ M!/(m! n!) conj(z)^m z^n ⟨a†^m a^n⟩.
        table = monomials(np.hstack([z.conj(), z]).T, order)[order].T * multinomials(exponents(r.shape[1], order))
        picker = 2 ** (order / 2) * np.linalg.pinv(table)[position(powers[orders == order])]
        for d in range(1, order + 1):
            found[d, orders == order] = picker * math.comb(order, d) * model[order - d] * variance ** (d / 2)
    return np.concatenate([found.real, found.imag], axis=1)

"""Designs for the covariance, the best squeezing and moments of any order, for a Gaussian model of the guess.

Along a direction r, the normally ordered moment of y of order M is a polynomial in r whose coefficients are the moments
⟨a†^m a^n⟩. With the model's mean μ and variance v there, and its own normally ordered moments g_k, that polynomial is

    Σ_d C(M, d) g_(M−d)(r) v^(d/2) E[He_d((y − μ)/√v)]

Each E[He_d] is linear in the monomials of degree d of the whitened direction, and one record measures it with the
variance d!, independently of the other degrees. That makes one design problem for each degree, with common shares.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance import packing
from mmtomo_cli.covariance.estimate import MATRIX
from mmtomo_cli.covariance.measurement import Measurement
from mmtomo_cli.covariance.physical import Projection
from mmtomo_cli.covariance.regression import Regression
from mmtomo_cli.covariance.spectra import squeezing
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.kernels.polynomials import exponents, monomials, multinomials, position, term_count
from mmtomo_cli.planning.shares import (
    CHECK_SHARE,
    Allocation,
    Problem,
    affordable_rounds,
    as_directions,
    as_settings,
    best_shares,
)
from mmtomo_cli.progress import counted
from mmtomo_cli.sphere.designs import at_phases, pixels_and_pairs
from mmtomo_cli.states.gaussian import GaussianState

_TILTS = np.radians([8, 15, 23, 33, 45])
# Variances within this factor of the lowest may turn out to be the lowest themselves.
_RIVALS = 1.1
_ONE_MODE_PHASES = 12
# Estimates drawn from the guess, whose median error of the squeezing is the one to expect.
_TRIALS = 9
# Settings for each moment of the highest order: in the check, and in each family of candidates.
_CHECKS_PER_TERM, _CANDIDATES_PER_TERM = 2, 4
# What checks over all the modes tell about a few of them, at a guess. It only steadies the optimisation.
_DILUTION = 0.02


def check_settings(modes: int) -> Array:
    """The design `pairs`. One mode gets more phases, so that the fit can be tested."""
    return pixels_and_pairs(modes, 3 if modes > 1 else _ONE_MODE_PHASES)


def for_covariance(guess: GaussianState, measurement: Measurement) -> Allocation:
    """The least sum of the entries' variances.

    Settings that light every pixel hold twice the information of pairs. For a prime q ≥ N, the q² chirps
    z_j = exp(2πi (a j² + b j)/q) and the pixels have the fourth moments of the whole sphere. Multiplying their
    directions by V^(−1/4) leans them towards the squeezed quadratures, whose records are the most precise.
    """
    modes, checks = guess.modes, check_settings(guess.modes)
    prime = next(q for q in itertools.count(max(modes, 3)) if all(q % divisor for divisor in range(2, q)))
    a, b, pixel = np.ogrid[:prime, :prime, :modes]
    chirps = np.exp(2j * np.pi * ((a * pixel**2 + b * pixel) % prime) / prime).reshape(-1, modes)
    even = at_phases(np.concatenate([np.eye(modes), chirps]), 3) if modes > 1 else checks
    start = np.where(np.arange(len(even)) < 3 * modes, 1 / modes**2, 1 / prime**2) ** (modes > 1)
    variances, axes = np.linalg.eigh(measurement.seen_covariance(guess.mean, guess.covariance))
    leaning = as_settings(as_directions(even) @ (axes * variances**-0.25) @ axes.T)
    size = modes * (2 * modes + 1)
    if affordable_rounds(len(even) + len(checks), size, size) < 3:
        return Allocation.of(leaning, start, checks)
    candidates = np.concatenate([leaning, checks])
    start = np.append(start / start.sum(), np.full(len(checks), 0.05 / len(checks)))
    base = _regression(checks, np.full(len(checks), CHECK_SHARE / len(checks)), guess, measurement).information
    problem = Problem(_features(candidates, guess, measurement), packing.dense(base), np.eye(size))
    return Allocation.of(candidates, best_shares([problem], start), checks)


def for_squeezing(guess: GaussianState, measurement: Measurement, records: float) -> Allocation:
    """The least mean square error of V's lowest eigenvalue λ₁.

    In the eigenbasis of the guess, that is var V₁₁ + (Σ_k push_k)². Noise in V₁k lowers λ₁ by
    push_k = √(gap_k²/4 + var V₁k) − gap_k/2, and so does an error of the guess, unless V₁k is measured. The candidates
    are therefore the squeezed direction itself, tilted towards each other eigenvector.
    """
    checks, (levels, axes) = check_settings(guess.modes), np.linalg.eigh(guess.covariance)
    squeezed, others, gap = axes[:, 0], axes.T[1:], levels[1:] - levels[0]
    tilted = [math.cos(tilt) * squeezed + math.sin(tilt) * others for tilt in (*_TILTS, *-_TILTS)]
    candidates = as_settings(np.concatenate([axes.T, *tilted]) / measurement.transmission)
    couplings = squeezed[:, None] * others[:, None]
    targets = np.concatenate([packing.squares(axes.T), packing.pack(couplings + couplings.swapaxes(1, 2)) / 2])

    # Only the span of the candidates and the targets matters. In it, take a basis in which F₀ is the unit matrix.
    base = _regression(checks, np.full(len(checks), CHECK_SHARE / len(checks)), guess, measurement)
    vectors = np.concatenate([_features(candidates, guess, measurement), targets])
    overlaps = vectors @ base.solve(vectors).T
    lengths = np.sqrt(overlaps.diagonal())
    sizes, basis = np.linalg.eigh(overlaps / np.outer(lengths, lengths))
    vectors = lengths[:, None] * basis[:, sizes > 1e-12] * np.sqrt(sizes[sizes > 1e-12])
    rivals = levels[1:] < _RIVALS * levels[0]

    def weigh(variances: Array) -> Array:
        own, coupling = np.split(variances[1:] / records, 2)
        root = np.sqrt(gap**2 / 4 + coupling + rivals * own / 4)
        slope = (root - gap / 2).sum() / root
        return np.concatenate([[1], rivals * slope / 4, slope])

    problem = Problem(vectors[: len(candidates)], np.eye(vectors.shape[1]), vectors[len(candidates) :])
    return Allocation.of(candidates, best_shares([problem], np.ones(len(candidates)), weigh), checks)


def expected_errors(
    target: str, z: Array, shots: Array, guess: GaussianState, measurement: Measurement
) -> tuple[Quantity, Quantity]:
    """The guess's `covariance` or best `squeezing`, twice.

    The first has the errors that `reconstruct-gaussian` will give, and the second those of `moments`.
    """
    regression, truth = _regression(z, shots, guess, measurement), guess.covariance
    if target == "squeezing":
        estimate = regression.estimate(guess.mean, 0 * truth)
        trials = [replace(estimate, covariance=truth + error) for error in estimate.noise[-_TRIALS:]]
        stderr = np.median([np.asarray(squeezing(trial).stderr)[0] for trial in counted("trials", trials)])
        best = Quantity(np.asarray(10 * np.log10(2 * np.linalg.eigvalsh(truth)[0])), np.asarray(stderr))
        return best, best
    count = 400 if guess.modes <= 8 else 200 if guess.modes <= 16 else 80
    fits = Projection(regression).replicas(truth, count, np.random.default_rng(0))
    variances = packing.inverse_diagonal(regression.solve, len(regression.free), regression.free)
    physical = Quantity(truth, np.sqrt(np.mean((fits - truth) ** 2, axis=0)), dims=MATRIX)
    return physical, replace(physical, stderr=packing.unpack(np.sqrt(variances)))


def _regression(z: Array, shots: Array, guess: GaussianState, measurement: Measurement) -> Regression:
    r = as_directions(z)
    weight = shots * measurement.precision(r, guess.mean, guess.covariance)[1]
    return Regression.of_settings(measurement, r, weight, np.zeros(len(r)))


def _features(z: Array, guess: GaussianState, measurement: Measurement) -> Array:
    r = as_directions(z)
    weight = measurement.precision(r, guess.mean, guess.covariance)[1]
    return measurement.transposed(packing.squares(r)) * np.sqrt(weight)[:, None]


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

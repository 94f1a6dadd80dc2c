"""Designs for the covariance and for the best squeezing, and the errors that a design gives them."""

from __future__ import annotations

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

_TILTS = np.radians([8, 15, 23, 33, 45])
# Variances within this factor of the lowest may turn out to be the lowest themselves.
_RIVALS = 1.1
_ONE_MODE_PHASES = 12
# Estimates drawn from the guess, whose median error of the squeezing is the one to expect.
_TRIALS = 9


def check_settings(modes: int) -> Array:
    """The design `pairs`. One mode gets more phases, so that the fit can be tested."""
    return pixels_and_pairs(modes, 3 if modes > 1 else _ONE_MODE_PHASES)


def for_covariance(guess: GaussianState, measurement: Measurement) -> Allocation:
    """The least sum of the entries' variances.

    Settings that light every pixel hold twice the information of pairs. For a prime q ≥ N, the q² chirps
    z_j = exp(2πi (a j² + b j)/q) and the pixels have the fourth moments of the whole sphere. Multiplying their
    directions by V^(−1/4) leans them towards the quiet quadratures, whose records are the most precise.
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
    are therefore the quiet direction itself, tilted towards each other eigenvector.
    """
    checks, (levels, axes) = check_settings(guess.modes), np.linalg.eigh(guess.covariance)
    quiet, others, gap = axes[:, 0], axes.T[1:], levels[1:] - levels[0]
    tilted = [math.cos(tilt) * quiet + math.sin(tilt) * others for tilt in (*_TILTS, *-_TILTS)]
    candidates = as_settings(np.concatenate([axes.T, *tilted]) / measurement.transmission)
    couplings = quiet[:, None] * others[:, None]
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
        stderr = np.median([np.asarray(squeezing(trial).stderr)[0] for trial in trials])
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

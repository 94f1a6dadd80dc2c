"""The Gaussian with the data's first two moments. It sizes grids and weights fits; results do not assume it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Detector
from mmtomo_cli.kernels import polynomials
from mmtomo_cli.kernels.noise import draws, square_root
from mmtomo_cli.sphere.rows import Rows, Settings
from mmtomo_cli.states.gaussian import GaussianState

# Squeezing by 20 dB. Noise may push a fitted variance below zero, and the model must stay a distribution.
_LEAST_VARIANCE = 0.005
_PRIOR_SHOTS = 20
_MOST_STEPS = 30
DENSE_TERMS = 600
"""The most entries of a covariance, 17 modes' worth, that a survey solves for directly."""


@dataclass(frozen=True)
class GaussianModel:
    """Mean (2N,) and covariance (2N, 2N) of y = X/√η: along r, y has mean r·mean and variance r·cov·r."""

    mean: Array
    covariance: Array

    def predict(self, settings: Settings) -> tuple[Array, Array]:
        """The mean and variance of y at each setting."""
        r = settings.directions.T
        return self.mean @ r, np.einsum("is,is->s", self.covariance @ r, r)

    def state(self, detector: Detector) -> GaussianState:
        """The state before the loss."""
        noise = detector.loss_ordering / 2 * np.eye(len(self.mean))
        return GaussianState(self.mean, self.covariance - noise)


@dataclass(frozen=True)
class ModelFit:
    """A model with what the diagnostics need.

    covariance: as fitted, not made positive. noise: (B, 2N, 2N) draws of its error, or None for many modes.
    residuals: standardised, in order.
    """

    model: GaussianModel
    covariance: Array
    noise: Array | None
    residuals: Array


def quadratic_terms(r: Array, phase_averaged: bool) -> Array:
    """The products (terms, S) of the directions r (2N, S) in which the variance is linear."""
    return r[: len(r) // 2] ** 2 + r[len(r) // 2 :] ** 2 if phase_averaged else polynomials.monomials(r, 2)[2]


def has_few_terms(settings: Settings) -> bool:
    """Whether the normal equations of the covariance are small enough to be written out."""
    return settings.psi is None or settings.modes * (2 * settings.modes + 1) <= DENSE_TERMS


def fit_model(rows: Rows, detector: Detector) -> ModelFit:
    """Least squares on y. What the settings leave open comes out isotropic, with a huge error.

    First y = offset + r·mean. Then (y − that)² = r·cov·r, weighted by 1/2v² with the variance v of the last round,
    until v settles. That is Fisher scoring on the Gaussian likelihood.
    """
    averaged, count = rows.settings.psi is None, rows.settings.count
    r = np.ascontiguousarray(rows.settings.directions.T)
    linear = np.concatenate([np.ones((1, len(rows))), r * (not averaged)])
    gram = (linear * count) @ linear.T + 1e-10 * len(rows.x) * np.eye(len(linear))
    y = detector.rescaled(rows.x)
    sums = linear @ rows.row_sums(y)
    mean = np.linalg.solve(gram[1:, 1:], sums[1:])
    residuals = y - rows.each_shot(np.linalg.solve(gram, sums) @ linear)
    squares = residuals * residuals
    second = rows.row_sums(squares)
    if has_few_terms(rows.settings):
        covariance, variance, noise = _scored(r, count, second, rows.row_sums(squares * squares), averaged)
    else:
        (covariance, variance), noise = _iterated(r, count, second), None
    values, vectors = np.linalg.eigh(covariance)
    floor = detector.loss_ordering / 2 + _LEAST_VARIANCE
    model = GaussianModel(mean, (vectors * np.maximum(values, floor)) @ vectors.T)
    # The plain mean is pulled about by the loud settings, which would show in the residuals of the quiet ones.
    weighted = linear / variance
    gram = (weighted * count) @ linear.T
    gram += 1e-10 * np.trace(gram) * np.eye(len(gram))
    residuals -= rows.each_shot(np.linalg.solve(gram, weighted @ rows.row_sums(residuals)) @ linear)
    residuals /= rows.each_shot(np.sqrt(variance))
    return ModelFit(model, covariance, noise, residuals)


def _scored(r: Array, count: Array, second: Array, fourth: Array, averaged: bool) -> tuple[Array, Array, Array]:
    """The covariance, each row's variance, and draws of the error, from each row's Σ Δy² and Σ Δy⁴."""
    terms, unit = quadratic_terms(r, averaged), np.eye(len(r))
    usual = max(second.sum() / count.sum(), 1e-12)
    isotropic = usual * quadratic_terms(unit[:, : len(r) // 2] if averaged else unit, averaged).sum(axis=1)
    prior = np.eye(len(terms)) / (10 * max(usual, 1)) ** 2
    variance = np.full(len(count), usual)
    for _ in range(20):
        precision = 0.5 / variance**2
        scaled = terms * np.sqrt(count * precision)
        inverse = np.linalg.inv(scaled @ scaled.T + prior)
        coefficients = isotropic + inverse @ (terms @ ((second - usual * count) * precision))
        before, variance = variance, np.maximum(coefficients @ terms, variance / 8)
        if np.abs(variance / before - 1).max() < 0.05:
            break
    scatter = np.maximum(fourth - 2 * variance * second + count * variance**2, 0)
    scaled = terms * (np.sqrt(scatter) * precision)
    each = np.vstack([coefficients, draws(square_root(inverse @ (scaled @ scaled.T + prior) @ inverse))])
    matrices = np.zeros((len(each), *unit.shape))
    row, column = np.diag_indices(len(r)) if averaged else np.triu_indices(len(r))
    matrices[:, row, column] = np.tile(each, 1 + averaged)
    matrices = (matrices + matrices.transpose(0, 2, 1)) / 2
    return matrices[0], variance, matrices[1:]


def _iterated(r: Array, count: Array, second: Array) -> tuple[Array, Array]:
    """The same for many modes, roughly: conjugate gradients on Σ w (r·cov·r − Δy²)², whose matrix is never formed."""
    usual = max(second.sum() / count.sum(), 1e-12)
    measured = second / count
    # Each row's own variance would do as its weight, were it not for rows of a few shots.
    weight = count / ((second + _PRIOR_SHOTS * usual) / (count + _PRIOR_SHOTS)) ** 2

    def variances(matrix: Array) -> Array:
        return np.asarray(np.einsum("is,is->s", matrix @ r, r))

    diagonal = (r * r * weight) @ (r * r).T
    diagonal += 1e-9 * diagonal.max()
    covariance = usual * np.eye(len(r))
    residual = (r * (weight * (measured - usual))) @ r.T
    step = residual / diagonal
    first = left = np.vdot(residual, step)
    for _ in range(_MOST_STEPS):
        if left <= 1e-4 * first:
            break
        pushed = (r * (weight * variances(step))) @ r.T
        length = left / np.vdot(step, pushed)
        covariance, residual = covariance + length * step, residual - length * pushed
        before, left = left, np.vdot(residual, residual / diagonal)
        step = residual / diagonal + left / before * step
    return covariance, np.maximum(variances(covariance), measured / 8 + 1e-12)


def plausible_reach(x: Array) -> float:
    """A bound on |X| well outside the bulk of the records, which a few wild values cannot move."""
    ranks = [int(0.9 * (len(x) - 1)), int(0.999 * (len(x) - 1))]
    bulk, tail = np.partition(np.abs(x), ranks)[ranks]
    return float(min(20 * bulk, 2 * tail) + 6)

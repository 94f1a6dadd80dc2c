"""The Gaussian with the data's first two moments. It sizes grids and weights fits; results do not assume it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Detector
from mmtomo_cli.kernels import polynomials
from mmtomo_cli.sphere.rows import Rows, Settings
from mmtomo_cli.states.gaussian import GaussianState

# Squeezing by 20 dB. Noise may push a fitted variance below zero, and the model must stay a distribution.
_LEAST_VARIANCE = 0.005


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

    covariance: as fitted, not made positive. spread: the covariance of the coefficients of its
    `quadratic_terms`. offset: a constant in y beside the state's mean. residuals: standardised, in order.
    leverage: the largest share that one record has in its own fitted variance.
    """

    model: GaussianModel
    covariance: Array
    spread: Array
    offset: float
    offset_error: float
    residuals: Array
    leverage: float


def quadratic_terms(r: Array, phase_averaged: bool) -> Array:
    """The products (terms, S) of the directions r (2N, S) in which the variance is linear."""
    return r[: len(r) // 2] ** 2 + r[len(r) // 2 :] ** 2 if phase_averaged else polynomials.monomials(r, 2)[2]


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
    mean, inverse = np.linalg.solve(gram[1:, 1:], sums[1:]), np.linalg.inv(gram)
    shifted = inverse @ sums
    residuals = y - rows.each_shot(shifted @ linear)
    squares = residuals * residuals
    second, fourth = rows.row_sums(squares), rows.row_sums(squares * squares)
    usual = max(second.sum() / len(rows.x), 1e-12)
    offset_error = np.sqrt(max((inverse[0] @ linear) ** 2 @ second, usual * inverse[0, 0] / 4))

    terms = quadratic_terms(r, averaged)
    unit = np.eye(len(r))
    isotropic = usual * quadratic_terms(unit[:, : len(r) // 2] if averaged else unit, averaged).sum(axis=1)
    prior = np.eye(len(terms)) / (10 * max(usual, 1)) ** 2
    variance = np.full(len(rows), usual)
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
    spread = inverse @ (scaled @ scaled.T + prior) @ inverse

    covariance = np.zeros_like(unit)
    if averaged:
        np.fill_diagonal(covariance, np.tile(coefficients, 2))
    else:
        covariance[np.triu_indices(len(r))] = coefficients
        covariance = (covariance + covariance.T) / 2
    values, vectors = np.linalg.eigh(covariance)
    floor = detector.loss_ordering / 2 + _LEAST_VARIANCE
    model = GaussianModel(mean, (vectors * np.maximum(values, floor)) @ vectors.T)
    residuals /= rows.each_shot(np.sqrt(variance))
    leverage = _leverage(terms, count)
    return ModelFit(model, covariance, spread, float(shifted[0]), float(offset_error), residuals, leverage)


def _leverage(terms: Array, count: Array) -> float:
    """The largest φᵀ G⁻¹ φ of any setting, with G = Σ_records φ φᵀ."""
    gram = (terms * count) @ terms.T
    inverse = np.linalg.inv(gram + 1e-12 * np.trace(gram) * np.eye(len(gram)))
    return float(np.einsum("ts,ts->s", inverse @ terms, terms).max())


def plausible_reach(x: Array) -> float:
    """A bound on |X| well outside the bulk of the records, which a few wild values cannot move."""
    ranks = [int(0.9 * (len(x) - 1)), int(0.999 * (len(x) - 1))]
    bulk, tail = np.partition(np.abs(x), ranks)[ranks]
    return float(min(20 * bulk, 2 * tail) + 6)

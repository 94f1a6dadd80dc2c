"""The Gaussian with the data's first two moments. It sizes grids and weights fits; results do not assume it."""

from dataclasses import dataclass, replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance import packing
from mmtomo_cli.covariance.estimate import CovarianceEstimate
from mmtomo_cli.covariance.regression import Regression
from mmtomo_cli.detector import Detector
from mmtomo_cli.kernels import polynomials
from mmtomo_cli.sphere.rows import Rows, Settings

# Squeezing by 20 dB. Noise may push a fitted variance below zero, and the model must stay a distribution.
_LEAST_VARIANCE = 0.005
_PRIOR_SHOTS = 20
_MOST_STEPS = 30


@dataclass(frozen=True)
class GaussianModel:
    """Mean (2N,) and covariance (2N, 2N) of y = X/√η: along r, y has mean r·mean and variance r·cov·r."""

    mean: Array
    covariance: Array

    def predict(self, settings: Settings) -> tuple[Array, Array]:
        """The mean and variance of y at each setting."""
        r = settings.directions.T
        return self.mean @ r, np.einsum("is,is->s", self.covariance @ r, r)

    def residuals(self, rows: Rows, detector: Detector) -> Array:
        """(y − mean)/√variance of each record, which has mean 0 and variance 1 at every setting of a steady state."""
        mean, variance = map(rows.each_shot, self.predict(rows.settings))
        return np.asarray((detector.rescaled(rows.x) - mean) / np.sqrt(variance))


@dataclass(frozen=True)
class ModelFit:
    """A model with what the diagnostics need.

    covariance: of y as fitted, not made positive. residuals: standardised, in order.
    estimate: of the state before the loss, with any jitter left in; None for many modes.
    """

    model: GaussianModel
    covariance: Array
    estimate: CovarianceEstimate | None
    residuals: Array


def quadratic_terms(r: Array, phase_averaged: bool) -> Array:
    """The products (terms, S) of the directions r (2N, S) in which the variance is linear."""
    if phase_averaged:
        return r[: len(r) // 2] ** 2 + r[len(r) // 2 :] ** 2
    terms = polynomials.monomials(r, 2)[2]
    terms *= packing.layout(len(r))[2][:, None]
    return terms


def has_few_terms(settings: Settings) -> bool:
    """Whether the normal equations of the covariance are small enough to be written out."""
    return settings.psi is None or settings.modes * (2 * settings.modes + 1) <= packing.DENSE_UP_TO


def fit_model(rows: Rows, detector: Detector) -> ModelFit:
    """Least squares on y. What the settings leave unconstrained comes out isotropic, with a huge error.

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
    # The plain mean is pulled about by the antisqueezed settings, which would show in the squeezed ones' residuals.
    weighted = linear / variance
    gram = (weighted * count) @ linear.T
    gram += 1e-10 * np.trace(gram) * np.eye(len(gram))
    residuals -= rows.each_shot(np.linalg.solve(gram, weighted @ rows.row_sums(residuals)) @ linear)
    residuals /= rows.each_shot(np.sqrt(variance))
    if noise is None:
        return ModelFit(model, covariance, None, residuals)
    # An entry whose error is larger than any variance is not determined.
    known = np.where(np.sqrt(np.mean(noise**2, axis=0)) > np.diag(model.covariance).mean(), np.nan, covariance)
    scale = detector.gain / detector.quadrature_gains(len(mean) // 2)
    spread, outer = np.linalg.inv(gram[1:, 1:]) * (not averaged), np.outer(scale, scale)
    undone = detector.undone_covariance(detector.gain**2 * known)
    estimate = CovarianceEstimate(scale * mean, undone, outer * spread, outer * noise)
    return ModelFit(model, covariance, estimate.calibrated(detector), residuals)


def _scored(r: Array, count: Array, second: Array, fourth: Array, averaged: bool) -> tuple[Array, Array, Array]:
    """The covariance, each row's variance, and draws of the error, from each row's Σ Δy² and Σ Δy⁴."""
    terms, modes = quadratic_terms(r, averaged), len(r) // 2
    # Phase-averaged data see only V_xx = V_pp of each mode.
    free = np.diag(packing.layout(len(r))[3])[:modes] if averaged else np.arange(len(terms))
    usual = max(second.sum() / count.sum(), 1e-12)
    prior = np.diag(packing.layout(len(r))[2][free] / (10 * max(usual, 1))) ** 2
    variance = np.full(len(count), usual)

    def gram(weight: Array) -> Array:
        scaled = terms * np.sqrt(weight)
        return np.asarray(scaled @ scaled.T + prior)

    for _ in range(20):
        precision = 0.5 / variance**2
        regression = Regression(gram(count * precision), terms @ ((second - usual * count) * precision), free, modes)
        before, variance = variance, np.maximum(usual + regression.linear @ terms, variance / 8)
        if np.abs(variance / before - 1).max() < 0.05:
            break
    scatter = gram(np.maximum(fourth - 2 * variance * second + count * variance**2, 0) * precision**2)
    matrices = np.concatenate([[regression.matrix(regression.linear)], replace(regression, scatter=scatter).noise()])
    if averaged:
        matrices += np.roll(matrices, modes, axis=(1, 2))
    return usual * np.eye(len(r)) + matrices[0], variance, matrices[1:]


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
    """A bound on |X| well outside the bulk of the records, which a few outliers cannot move."""
    ranks = [int(0.9 * (len(x) - 1)), int(0.999 * (len(x) - 1))]
    bulk, tail = np.partition(np.abs(x), ranks)[ranks]
    return float(min(20 * bulk, 2 * tail) + 6)

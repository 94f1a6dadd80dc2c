"""Score tests on the sums of `sums.py`: what is left for each probe once the best state has been fitted.

    residual = R − Φ c,     c = G⁻¹ Σ φ e,     its covariance = κ (H − Φ G⁻¹ Φᵀ),     G = Σ φ φᵀ

κ is the variance of a record's residuals, which is 1 for a Gaussian state and is measured here.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance import packing
from mmtomo_cli.covariance.measurement import Measurement
from mmtomo_cli.covariance.regression import Regression, normal_solver
from mmtomo_cli.diagnostics.consistency.sums import PHASE_READINGS, WANDERERS, ConsistencySums, concentration
from mmtomo_cli.inference.thresholds import FAULT_AMONG_MANY_BELOW
from mmtomo_cli.kernels.noise import chi_square_tail
from mmtomo_cli.summaries.contract import Summary

# Fewer records than this do not make a sum of squares normal enough to be tested.
_FEWEST_RECORDS = 40
# A probe is left out if the state's own terms take up all but this much of it.
_ABSORBED = 1e-4
# Slow noise is looked for between neighbouring stretches at these two lengths, and drift over the longest.
_NOISE_STRETCHES, _DRIFT_STRETCHES = (256, 64), 16
_FEWEST_PAIRS = 20
_OF_A_STRETCH = ("records", "R", "H", "scatter")
# A stretch says nothing of a wanderer if the earlier ones mimic all but this share of it.
_OWN_SHARE = 0.01


@dataclass(frozen=True)
class Test:
    """χ² and its degrees of freedom. `size` is the best amplitude of a single probe, or the range of several."""

    chi_square: float = 0.0
    freedom: int = 0
    size: float = 0.0

    @property
    def p_value(self) -> float:
        return chi_square_tail(self.chi_square, self.freedom) if self.freedom else math.nan

    @property
    def excess(self) -> float:
        return self.chi_square - self.freedom


def lo_power_test(
    measurement: Measurement, regression: Regression, r: Array, weight: Array, fitted: Array, variance: Array
) -> Test:
    """`Consistency.lo_power` where the variances (S,) at the settings r are at hand, with their weighted regression."""
    probe = 2 * fitted * concentration(r)
    terms = measurement.transposed(packing.weighted_squares(r, weight * probe))[regression.free]
    whole, residual = weight @ probe**2, weight @ (probe * (variance - fitted))
    free = whole - terms @ regression.solve(terms)
    return Test(float(residual**2 / free), 1, float(residual / free)) if free > _ABSORBED * whole else Test()


@dataclass(frozen=True)
class SlowNoise:
    """A wanderer that varies between stretches, the factor on the variance of their sums, and its part (D, terms) in
    Σ φ e: rows whose outer products add up to the variance that it adds.
    """

    name: str
    factor: float
    responses: Array


class Stretches(NamedTuple):
    """For K stretches and W wanderers: records (K,), R (K, W), H and the scatter (K, W, W), and Φ (K, W, terms)."""

    records: Array
    response: Array
    weight: Array
    scatter: Array
    terms: Array

    def merged(self, count: int) -> Stretches:
        return Stretches(*(sums.reshape(count, -1, *sums.shape[1:]).sum(axis=1) for sums in self))

    def own_part(self, wanderer: int) -> Stretches:
        """The sums, without the axes W, of the part of a wanderer that those before it lack: no noise counts twice.

        In each stretch that is the probe h_w − Σ_(v<w) β_v h_v, where Σ_v H_uv β_v = H_uw (Gram and Schmidt).
        """
        earlier, overlap = self.weight[:, :wanderer, :wanderer], self.weight[:, :wanderer, wanderer, None]
        ridge = (1e-9 * np.einsum("kww->k", earlier) + 1e-300)[:, None, None] * np.eye(wanderer)
        share = np.zeros(self.response.shape)
        share[:, wanderer] = 1
        share[:, :wanderer] = -np.linalg.solve(earlier + ridge, overlap)[..., 0]
        weight, scatter = (np.einsum("kv,kvw,kw->k", share, matrix, share) for matrix in (self.weight, self.scatter))
        response, terms = (share * self.response).sum(axis=1), np.einsum("kw,kwt->kt", share, self.terms)
        return Stretches(self.records, response, weight, scatter, terms)


class Consistency:
    """The tests of one data set.

    settings: over the classes. offset: a constant in y. phase_scales: ψ = (1 + size) · recorded, for all modes and
    then for each. trends, drifts: by wanderer, a straight line over the run, and any course.
    lo_power: y has the gain 1 + size · Σ|z_j|⁴.
    """

    def __init__(self, sums: ConsistencySums, summary: Summary) -> None:
        self._sums, self._first = sums, sums.sizes[0]
        self._solvers = [normal_solver(summary[f"check/gram/{degree}"]) for degree in range(2)]
        self._best = self._solve(np.concatenate([summary[f"check/response/{degree}"] for degree in range(2)]))
        terms = np.concatenate([summary[f"check/stretch/terms/{degree}"] for degree in range(2)], axis=-1)
        stretches = Stretches._make([*(summary[f"check/stretch/{key}"] for key in _OF_A_STRETCH), terms])
        self._vacuums = sums.facts.vacuum_inflation
        scales = [stretches.merged(count) for count in _NOISE_STRETCHES]
        scales = [sums for sums in scales if sums.records.mean() >= _FEWEST_RECORDS]
        self.slow_noise = [noise for index in range(len(WANDERERS)) if (noise := self._slow_noise(scales, index))]
        inflation = self._vacuums * max([1.0, *(noise.factor for noise in self.slow_noise)])
        self.settings, variance = self._over_classes(summary["check/classes"], inflation)
        self._variance = variance * inflation

        response, weight, terms = (summary[f"check/steady/{key}"] for key in ("R", "H", "terms"))
        unit = np.eye(len(response))
        combined = self._combinations(response, weight, terms)
        self.offset = combined(unit[0])
        by_mode = unit[1:].reshape(PHASE_READINGS, -1, len(unit)).transpose(1, 0, 2)
        self.phase_scales = [
            max(map(combined, readings), key=lambda test: test.chi_square)
            for readings in (by_mode.sum(axis=0), *(by_mode if len(by_mode) > 1 else ()))
        ]
        self.lo_power = Test()
        if "check/power/R" in summary and sums.sizes[1]:
            response, weight, terms = (summary[f"check/power/{key}"] for key in ("R", "H", "terms"))
            self.lo_power = self._combinations(response, weight, terms)(np.ones(1))
        self.trends, self.drifts = dict.fromkeys(WANDERERS, Test()), dict.fromkeys(WANDERERS, Test())
        long, line = stretches.merged(_DRIFT_STRETCHES), np.linspace(-0.5, 0.5, _DRIFT_STRETCHES)
        for k, name in enumerate(WANDERERS if long.records.min() >= _FEWEST_RECORDS else ()):
            response, weight, terms = long.response[:, k], long.weight[:, k, k], long.terms[:, k]
            self.trends[name] = self._combinations(response, np.diag(weight), terms)(line)
            self.drifts[name] = self._course(response, weight, terms)

    def wander(self) -> dict[int, Array]:
        """By order, changes (D, terms) of the fitted polynomials whose outer products add to their variance.

        They stand for the slow noise, and for that of the settings' own vacuums.
        """
        responses = np.concatenate([self._sums.vacuum_responses(), *(noise.responses for noise in self.slow_noise)])
        return self._sums.unwhitened(self._solve(responses)) if len(responses) else {}

    def _solve(self, terms: Array) -> Array:
        """terms (…, φ₁ and φ₂) · G⁻¹."""
        parts = np.split(terms, [self._first], axis=-1)
        return np.concatenate([solve(part) for part, solve in zip(parts, self._solvers, strict=True)], axis=-1)

    def _slow_noise(self, scales: list[Stretches], wanderer: int) -> SlowNoise | None:
        """Allan's variance: neighbours are compared, so that neither drift nor a steady misfit counts.

            score   z_k = (R_k − Φ_k c)/σ_k     in stretch k, where σ_k² is the scatter of its records
            step    d_k = (z_(k+1) − z_k)/√2
            factor  F = mean of d_k²

        F is 1 for white noise. If it is significantly more on any of the `scales`, the largest F is returned.
        """
        found, significant = None, False
        for stretches in scales:
            records, response, weight, scatter, terms = stretches.own_part(wanderer)
            used = (weight > _OWN_SHARE * stretches.weight[:, wanderer, wanderer]) & (records >= _FEWEST_RECORDS)
            pairs = used[1:] & used[:-1]
            if pairs.sum() < _FEWEST_PAIRS:
                continue
            # Rare bursts leave most stretches with less scatter than the run has.
            run_scatter = weight * scatter[used].sum() / weight[used].sum()
            sigma = np.sqrt(np.maximum(scatter, run_scatter).clip(1e-300))
            scores = (response - terms @ self._best) / sigma / math.sqrt(self._vacuums)
            steps = np.diff(scores)[pairs] / math.sqrt(2)
            factor = float(np.mean(steps**2))
            # Overlapping differences have two thirds of a degree of freedom each.
            freedom = 2 * len(steps) // 3
            significant |= chi_square_tail(factor * freedom, freedom) < FAULT_AMONG_MANY_BELOW
            if factor > (found.factor if found else 1):
                # A wanderer of size a adds a·H to R, and a·Φ to Σ φ e. Each step measures the later stretch's a,
                # and the share 1/F of its square is white noise.
                later = np.flatnonzero(pairs) + 1
                sizes = steps * (sigma[later] / weight[later]) * math.sqrt(1 - 1 / factor)
                found = SlowNoise(WANDERERS[wanderer], factor, sizes[:, None] * terms[later])
        return found if significant else None

    def _free_part(self, response: Array, weight: Array, terms: Array) -> tuple[Array, Array]:
        """For probes with a diagonal H: an orthonormal basis (K, freedom) of what no state explains, and its scores."""
        scale = 1 / np.sqrt(weight)
        terms = terms * scale[:, None]
        values, basis = np.linalg.eigh(np.eye(len(weight)) - self._solve(terms) @ terms.T)
        basis, values = basis[:, values > _ABSORBED], values[values > _ABSORBED]
        return basis, (response * scale - terms @ self._best) @ basis / np.sqrt(values)

    def _over_classes(self, classes: Array, inflation: float) -> tuple[Test, float]:
        """The test, and a κ that is high enough for most classes."""
        pooled = classes[:, 3:6].sum(axis=0) / classes[:, 0].sum()
        classes = classes[classes[:, 0] >= _FEWEST_RECORDS]
        if not len(classes):
            return Test(), float(pooled.max())
        count, degrees = classes[:, 0], 1 + bool(self._sums.sizes[1])
        # A class whose variance is low by chance has a low κ too, and would look worse than it is.
        first, cross, second = (classes[:, 3:6] / count[:, None]).T
        first, second = np.maximum(first, pooled[0]), np.maximum(second, pooled[2])
        kappa = np.block([[np.diag(first), np.diag(cross)], [np.diag(cross), np.diag(second)]])
        of_mean = np.arange(classes.shape[1] - 6) < self._first
        terms = np.concatenate([classes[:, 6:] * of_mean, classes[:, 6:] * ~of_mean])
        size = degrees * len(count)
        basis, scores = self._free_part(classes[:, 1:3].T.ravel()[:size], np.tile(count, degrees), terms[:size])
        covariance = inflation * basis.T @ kappa[:size, :size] @ basis + 1e-9 * np.eye(len(scores))
        test = Test(float(scores @ np.linalg.solve(covariance, scores)), len(scores))
        return test, float(np.sort(np.maximum(first, second))[int(0.75 * len(count))])

    def _combinations(self, response: Array, weight: Array, terms: Array) -> Callable[[Array], Test]:
        """For shares (K,), the test of the one probe Σ share_k h_k."""
        residuals, unexplained = response - terms @ self._best, weight - self._solve(terms) @ terms.T

        def test(share: Array) -> Test:
            residual, free = share @ residuals, share @ unexplained @ share
            if not free > _ABSORBED * (share @ weight @ share):
                return Test()
            return Test(float(residual**2 / (free * self._variance)), 1, float(residual / free))

        return test

    def _course(self, response: Array, weight: Array, terms: Array) -> Test:
        if not weight.min() > 0:
            return Test()
        scores = self._free_part(response, weight, terms)[1]
        sizes = (response - terms @ self._best) / weight
        return Test(float(scores @ scores / self._variance), len(scores), float(np.ptp(sizes)))

"""Finding the most likely state.

With R = (1/n) Σ Π_i / p_i over the n records, no state's log-likelihood exceeds that of ρ by more than
n (λ_max(R) − 1). The search stops on that bound.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.likelihood.data import Chunk
from mmtomo_cli.estimators.likelihood.measurement import Measurement
from mmtomo_cli.kernels import positive

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]

# 64 basis states, whose Hessian takes 130 MB.
_MOST_NEWTON_PARAMETERS = 4200
# Records sampled for the Hessian; this many make it good to about a fifth.
_ROWS_PER_PARAMETER = 25


def _break_even(parameters: int, size: int) -> float:
    """The nanoseconds of one pass above which Newton's method is the quicker one. The choice moves no result.

    Newton's method saves a few hundred passes. These are its own costs, timed roughly and divided by that number.
    """
    hessians, products, eigenproblems, overhead = parameters**3 / 200, 3 * parameters**2, 24 * size**3, 8e5
    return hessians + products + eigenproblems + overhead


@dataclass(frozen=True)
class Optimum:
    """A state in the model's basis, the bound on what its log-likelihood lacks, and the passes it took."""

    rho: Array
    log_likelihood: float
    gap: float
    passes: int
    curvature: Array | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Likelihood:
    """The likelihood of some records. `mapper` may spread a pass over threads; `on_pass` hears of each."""

    model: Measurement
    chunks: list[Chunk]
    mapper: Mapper = map
    on_pass: Callable[[int], None] | None = None
    _passes: Iterator[int] = field(default_factory=lambda: iter(range(1, 1 << 62)))

    @cached_property
    def records(self) -> float:
        return sum(chunk.records for chunk in self.chunks)

    def __call__(self, rho: Array) -> tuple[float, Array]:
        """tr ρ − mean log p, whose minimum has unit trace, and its gradient 1 − R."""
        if self.on_pass:
            self.on_pass(next(self._passes))
        matrix = self.model.moments(rho)
        parts = self._each(lambda chunk: chunk.evaluate(self.model, matrix))
        logarithm, gradient = 0.0, np.zeros_like(rho)
        for value, slope in parts:
            logarithm += value
            gradient += slope
        operator = self.model.from_moments(gradient) / self.records
        return float(np.trace(rho).real - logarithm / self.records), np.eye(len(rho)) - operator

    def maximise(self, tolerance: float, limit: int, start: Optimum | None = None) -> Optimum:
        """The optimum to within `tolerance` in log-likelihood, in at most `limit` passes over the records."""
        size = self.model.size
        rho = np.eye(size, dtype=complex) / size if start is None else start.rho
        goal = tolerance / self.records
        parameters = len(self.model.pack(rho))
        curvature = None if start is None else start.curvature
        passes, left = 0, np.inf
        one_pass = sum(chunk.cost(self.model) for chunk in self.chunks)
        if parameters <= _MOST_NEWTON_PARAMETERS and one_pass > _break_even(parameters, size):
            rho, passes, left, curvature = self._newton(rho, goal, limit, curvature)
        if left > 0.9 * goal and passes < limit:
            found = positive.minimise(self, rho, 0.9 * goal, limit - passes)
            rho, passes = found.rho, passes + found.evaluations
        rho = (rho + rho.conj().T) / (2 * np.trace(rho).real)
        value, gradient = self(rho)
        gap = max(-self.records * float(np.linalg.eigvalsh(gradient)[0]), 0.0)
        return Optimum(rho, self.records * (1 - value), gap, passes, curvature)

    def resampled(self, seed: int, replica: int) -> Likelihood:
        """A bootstrap copy: every record is taken a Poisson number of times."""
        rng = np.random.default_rng([seed, replica])
        return replace(self, chunks=[chunk.resampled(rng) for chunk in self.chunks])

    def _each(self, function: Callable[[Chunk], Any]) -> Iterable[Any]:
        return self.mapper(function, self.chunks) if len(self.chunks) > 1 else map(function, self.chunks)

    def _newton(
        self, rho: Array, goal: float, limit: int, curvature: Array | None
    ) -> tuple[Array, int, float, Array | None]:
        """When a pass is dear: solve a quadratic model over positive matrices, step towards it, repeat."""
        model, passes, stalls = self.model, 1, 0
        value, gradient = self(rho)
        while passes < limit and stalls < 3 and (left := positive.residual(rho, gradient)) > 0.9 * goal:
            if curvature is None:
                curvature = self._curvature(rho, rough=left > 0.1)
            target = self._solve_model(rho, gradient, curvature, max(0.02 * min(left, 1), 0.3 * goal))
            # Stopping short of the model's optimum keeps every record's probability away from zero.
            step = (target - rho) * (1 - 0.1 * min(left, 1))
            # Backtrack until the step gains a twentieth of what its slope promises (Armijo's rule).
            descent, length = np.vdot(gradient, step).real, 1.0
            while True:
                new_value, new_gradient = self(rho + length * step)
                passes += 1
                change = new_value - value
                if abs(change) < 1e-12:
                    change = length * np.vdot(gradient + new_gradient, step).real / 2
                if change <= 0.05 * length * descent or length < 1e-4 or passes >= limit:
                    break
                length /= 3
            if not change < 0:
                stalls, curvature = stalls + 1, None
                continue
            # A BFGS update keeps the Hessian if it predicted the gradient's change well; otherwise it is made anew.
            moved = model.pack(model.moments(length * step))
            predicted = curvature @ moved
            turn = model.pack(model.to_moments(new_gradient - gradient))
            agreement = (turn @ moved) / (predicted @ moved)
            if change < -1e-3 or not 0.3 < agreement < 3:
                curvature = None
            else:
                curvature = curvature + np.outer(turn, turn / (turn @ moved))
                curvature -= np.outer(predicted, predicted / (predicted @ moved))
            rho, value, gradient = rho + length * step, new_value, new_gradient
        return rho, passes, positive.residual(rho, gradient), curvature

    def _solve_model(self, rho: Array, gradient: Array, curvature: Array, tolerance: float) -> Array:
        """The ρ' ≥ 0 that minimises tr(g Δ) + Δᵀ H Δ/2, with Δ = ρ' − ρ, the gradient g and the Hessian H in M."""
        model = self.model

        def quadratic(trial: Array) -> tuple[float, Array]:
            moved = model.pack(model.moments(trial - rho))
            pushed = curvature @ moved
            value = np.vdot(gradient, trial - rho).real + moved @ pushed / 2
            return float(value), gradient + model.from_moments(model.unpack(pushed))

        return positive.minimise(quadratic, rho, tolerance, 600).rho

    def _curvature(self, rho: Array, *, rough: bool) -> Array:
        """The Hessian in M, from a sample of the records."""
        matrix, parameters = self.model.moments(rho), len(self.model.pack(rho))
        share = max(_ROWS_PER_PARAMETER * parameters, 20_000) / (3 if rough else 1) / self.records

        def product(chunks: list[Chunk]) -> Array:
            rows = np.hstack([chunk.curvature_rows(self.model, matrix, share * chunk.records) for chunk in chunks])
            return (rows @ rows.T).astype(float)

        teams = min(len(self.chunks), 12)
        total = sum(self.mapper(product, [self.chunks[k::teams] for k in range(teams)])) / self.records
        # Single precision may leave it slightly indefinite where the data say nothing.
        return total + np.diag(1e-6 * np.diag(total) + 1e-12)

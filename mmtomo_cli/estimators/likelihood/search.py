"""Finding the most likely state.

With R = (1/n) Σ Π_i / p_i over the n records, no state's log-likelihood exceeds that of ρ by more than
n (λ_max(R) − 1). The search stops on that bound.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Detector
from mmtomo_cli.estimators.likelihood.chunks import Chunk
from mmtomo_cli.estimators.likelihood.measurement import Measurement
from mmtomo_cli.kernels import positive
from mmtomo_cli.kernels.oscillator import moved

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
Progress = Callable[[str, int, int], None]

ROWS_PER_PARAMETER = 25
"""Terms sampled for a Hessian or for the Fisher information. So many make it good to about a fifth."""
ROUGH = 1.0
"""The tolerance of fits that are only compared. Noise alone gains as much from two more parameters."""
MOST_PASSES = 20_000
# 64 basis states, whose Hessian takes 130 MB.
_MOST_HESSIAN_PARAMETERS = 4200
# The log-likelihood that a start gives up to fill new levels. It is tuned for the fewest passes, and moves no result.
_WIDENING = 3000
# Where a pass takes longer than this, in nanoseconds, the search starts on one chunk in `_SHARE`.
_DEAR, _SHARE = 3e7, 8


def _break_even(parameters: int, size: int) -> float:
    """The nanoseconds of one pass above which Newton's method is the quicker one. The choice moves no result.

    Newton's method saves a few hundred passes. These are its own costs, timed roughly and divided by that number.
    """
    hessians, products, eigenproblems, overhead = parameters**3 / 200, 3 * parameters**2, 24 * size**3, 8e5
    return hessians + products + eigenproblems + overhead


@dataclass(frozen=True)
class Optimum:
    """A state, the bound on what its log-likelihood lacks, the passes it took, and whether it met the tolerance."""

    rho: Array
    log_likelihood: float
    gap: float
    passes: int
    converged: bool


@dataclass(frozen=True)
class Likelihood:
    """The likelihood of some records. `mapper` may spread a pass over threads."""

    model: Measurement
    chunks: list[Chunk]
    mapper: Mapper
    progress: Progress

    @cached_property
    def records(self) -> float:
        return sum(chunk.records for chunk in self.chunks)

    @cached_property
    def cost(self) -> float:
        """Roughly the nanoseconds of one pass."""
        return sum(chunk.cost(self.model) for chunk in self.chunks)

    @property
    def hessian_fits(self) -> bool:
        """Whether a matrix (P, P), such as the Hessian or the Fisher information, is small enough to form."""
        return self.model.parameters <= _MOST_HESSIAN_PARAMETERS

    def under(self, basis: Array, detector: Detector | None = None, scale: float = 1.0) -> Likelihood:
        """The same records for states in this basis; or with another detector, and X multiplied by `scale`."""
        model = Measurement(basis, detector or self.model.detector, self.model.phase_averaged)
        return replace(self, model=model, chunks=list(self._each(lambda chunk: chunk.under(model, scale))))

    def reporter(self, what: str) -> Callable[[float], None]:
        """What shows the progress of a step, given the share of it that is done."""
        return lambda done: self.progress(f"parts of the {what}", int(100 * done), 100)

    def __call__(self, rho: Array) -> tuple[float, Array]:
        """tr ρ − mean log p, whose minimum has unit trace, and its gradient 1 − R."""
        moments = self.model.moments(rho)
        logarithm, gradient = 0.0, np.zeros_like(moments)
        for value, slope in self._each(lambda chunk: chunk.evaluate(self.model, moments)):
            logarithm += value
            gradient += slope
        operator = self.model.from_moments(gradient) / self.records
        return float(np.trace(rho).real - logarithm / self.records), np.eye(len(rho)) - operator

    def start(self, near: Array | None = None, slack: float = 1.0) -> Array:
        """A state to search from, close to `near`.

        It is mixed with the identity, at a cost of at most `slack` in log-likelihood, so that every level can grow.
        """
        flat, share = np.eye(self.model.size, dtype=complex) / self.model.size, slack / (self.records + slack)
        if near is not None:
            return np.asarray((1 - share) * near / np.trace(near).real + share * flat)
        if self.cost < _DEAR or len(self.chunks) < 2 * _SHARE:
            return flat
        part = replace(self, chunks=self.chunks[_SHARE // 2 :: _SHARE])
        return self.start(part.maximise(flat, math.sqrt(part.records), "first fit").rho, slack=10 * _SHARE)

    def widened(self, rho: Array, basis: Array) -> Array:
        """A start from a state in a smaller basis. A level grows slowly from nothing, so each gets real weight."""
        return self.start(moved(rho, basis, self.model.basis), slack=_WIDENING)

    def maximise(self, start: Array, tolerance: float, what: str, limit: int = MOST_PASSES) -> Optimum:
        """The optimum to within `tolerance` in log-likelihood, in at most `limit` passes over the records.

        `what` names the fit in the progress bar, which shows the share of the way on a logarithmic scale.
        """
        rho, passes = self._descend(start, tolerance / self.records, limit, what)
        value, gradient = self(rho)
        gap = max(-self.records * float(np.linalg.eigvalsh(gradient)[0]), 0.0)
        return Optimum(rho, self.records * (1 - value), gap, passes, gap <= tolerance)

    def interior(self, rho: Array, barrier: float) -> Array:
        """The state that maximises the log-likelihood plus `barrier` · log det ρ, from the optimum ρ."""
        # The barrier itself costs `barrier` · d of log-likelihood, so there is no call for a closer search.
        cost = barrier * self.model.size
        start = self.start(rho, slack=cost)
        return self._descend(start, cost / self.records, MOST_PASSES, "fit for the errors", barrier / self.records)[0]

    def _descend(self, rho: Array, goal: float, limit: int, what: str, barrier: float = 0.0) -> tuple[Array, int]:
        """The state at which the bound for each record is within `goal`, and the passes that it took."""
        passes, left, done, report = 0, np.inf, 0.0, self.reporter(what)

        def watch(left: float) -> None:
            nonlocal done
            done = min(max(done, math.log(max(left, goal)) / math.log(min(goal, 0.1))), 1)
            report(done)

        if self.hessian_fits and self.cost > _break_even(self.model.parameters, self.model.size):
            rho, passes, left = self._newton(rho, goal, limit, watch, barrier)
        if left > 0.9 * goal and passes < limit:
            rho, spent = positive.minimise(self, rho, 0.9 * goal, limit - passes, watch, barrier)
            passes += spent
        return (rho + rho.conj().T) / (2 * np.trace(rho).real), passes

    def _hessian(self, rho: Array, effort: float) -> Array:
        """The Hessian (P, P) of the objective in the packed M, from a sample of the records."""
        moments = self.model.moments(rho)
        share = effort * max(ROWS_PER_PARAMETER * self.model.parameters, 10_000) / self.records

        def product(chunks: list[Chunk]) -> Array:
            rows = [chunk.curvature_rows(self.model, moments, share * chunk.records) for chunk in chunks]
            joined = np.hstack(rows) if len(rows) > 1 else rows[0]
            return (joined @ joined.T).astype(float, copy=False)

        teams = min(len(self.chunks), 12)
        return np.asarray(sum(self.mapper(product, [self.chunks[k::teams] for k in range(teams)])) / self.records)

    def _each(self, function: Callable[[Chunk], Any]) -> Iterable[Any]:
        return self.mapper(function, self.chunks) if len(self.chunks) > 1 else map(function, self.chunks)

    def _newton(
        self, rho: Array, goal: float, limit: int, watch: positive.Watch, barrier: float
    ) -> tuple[Array, int, float]:
        """When a pass is dear: solve a quadratic model over positive matrices, step towards it, repeat."""
        model, passes, stalls, curvature = self.model, 1, 0, None
        value, gradient, plain = positive.with_barrier(self, rho, barrier)
        while passes < limit and stalls < 3 and (left := positive.residual(rho, gradient)) > 0.9 * goal:
            watch(left)
            if curvature is None:
                curvature = self._hessian(rho, 1 / 3 if left > 0.1 else 1)
                # Single precision may leave it slightly indefinite where the data say nothing.
                curvature += np.diag(1e-6 * np.diag(curvature) + 1e-12)
            target = self._solve_model(rho, plain, curvature, max(0.02 * min(left, 1), 0.3 * goal), barrier)
            # Stopping short of the model's optimum keeps every record's probability away from zero.
            step = (target - rho) * (1 - 0.1 * min(left, 1))
            # Backtrack until the step gains a twentieth of what its slope promises (Armijo's rule).
            descent, length = np.vdot(gradient, step).real, 1.0
            while True:
                new_value, new_gradient, new_plain = positive.with_barrier(self, rho + length * step, barrier)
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
            shift = model.moments(length * step)
            predicted = curvature @ shift
            turn = model.to_moments(new_plain - plain)
            agreement = (turn @ shift) / (predicted @ shift)
            if change < -1e-3 or not 0.3 < agreement < 3:
                curvature = None
            else:
                curvature = curvature + np.outer(turn, turn / (turn @ shift))
                curvature -= np.outer(predicted, predicted / (predicted @ shift))
            rho, value, gradient, plain = rho + length * step, new_value, new_gradient, new_plain
        return rho, passes, positive.residual(rho, gradient)

    def _solve_model(self, rho: Array, gradient: Array, curvature: Array, tolerance: float, barrier: float) -> Array:
        """The ρ' ≥ 0 that minimises tr(g Δ) + Δᵀ H Δ/2, with Δ = ρ' − ρ, the gradient g and the Hessian H in M."""
        model = self.model

        def quadratic(trial: Array) -> tuple[float, Array]:
            shift = model.moments(trial - rho)
            pushed = curvature @ shift
            value = np.vdot(gradient, trial - rho).real + shift @ pushed / 2
            return float(value), gradient + model.from_moments(pushed)

        return positive.minimise(quadratic, rho, tolerance, 600, barrier=barrier)[0]

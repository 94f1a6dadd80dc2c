"""Minimising a smooth convex function over positive matrices, by L-BFGS on a factor T with ρ = T T†."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array

Objective = Callable[[Array], tuple[float, Array]]
"""ρ → (value, Hermitian gradient)."""

_MEMORY = 20
_CHECK_EVERY = 5


@dataclass(frozen=True)
class Minimum:
    """The matrix reached, its `residual`, and the evaluations spent."""

    rho: Array
    residual: float
    evaluations: int


def residual(rho: Array, gradient: Array) -> float:
    """Zero exactly at the minimum, where the gradient is positive and orthogonal to ρ."""
    return float(max(-np.linalg.eigvalsh(gradient)[0], 0) + abs(np.vdot(gradient, rho).real))


def minimise(objective: Objective, start: Array, tolerance: float, limit: int) -> Minimum:
    """Descend from `start` until the residual is within tolerance or `limit` evaluations are spent."""
    size = len(start)
    # A column of T that is exactly zero could never grow.
    factor = np.linalg.cholesky(start + min(tolerance, 1e-6) / size * np.eye(size)) + 0j
    rho = factor @ factor.conj().T
    value, gradient = objective(rho)
    slope = 2 * gradient @ factor
    history: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
    spent, steps, left = 1, 0, np.inf
    while spent < limit:
        if steps % _CHECK_EVERY == 0:
            left = residual(rho, gradient)
            if left <= tolerance:
                break
            # Small eigenvalues of ρ give T flat directions; this metric steepens them again.
            metric = np.linalg.inv(factor.conj().T @ factor + _damping(left) * np.eye(size))
        direction = -_precondition(slope, history, metric)
        descent, length = np.vdot(slope, direction).real, 1.0
        while True:
            trial = factor + length * direction
            new_rho = trial @ trial.conj().T
            new_value, new_gradient = objective(new_rho)
            new_slope = 2 * new_gradient @ trial
            spent += 1
            change = new_value - value
            if abs(change) < 1e-12:
                # Lost in rounding, while the slopes still measure it.
                change = length * (descent + np.vdot(new_slope, direction).real) / 2
            if change <= 1e-4 * length * descent or length < 1e-10 or spent >= limit:
                break
            length *= np.clip(np.nan_to_num(0.5 * length * descent / (length * descent - change)), 0.1, 0.5)
        if not change <= 0:
            if not history:
                break
            history.clear()
            continue
        step, turn = trial - factor, new_slope - slope
        if (curvature := np.vdot(step, turn).real) > 0:
            history.append((step, turn, curvature))
        factor, rho, value, gradient, slope = trial, new_rho, new_value, new_gradient, new_slope
        steps += 1
    return Minimum(rho, residual(rho, gradient), spent)


def _damping(left: float) -> float:
    return float(np.clip(left, 1e-4, 1e-1))


def _precondition(slope: Array, history: deque[tuple[Array, Array, float]], metric: Array) -> Array:
    """The two-loop recursion."""
    if not history:
        scaled = slope @ metric
        return scaled * min(0.1 / (np.linalg.norm(scaled) + 1e-300), 0.01)
    vector, amounts = slope.copy(), []
    for step, turn, curvature in reversed(history):
        amounts.append(np.vdot(step, vector).real / curvature)
        vector -= amounts[-1] * turn
    _, turn, curvature = history[-1]
    vector = vector @ metric * (curvature / np.vdot(turn, turn @ metric).real)
    for (step, turn, curvature), amount in zip(history, reversed(amounts), strict=True):
        vector += (amount - np.vdot(turn, vector).real / curvature) * step
    return vector

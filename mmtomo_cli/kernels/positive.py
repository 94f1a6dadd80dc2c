"""Minimising a smooth convex function over positive matrices, by L-BFGS on a factor T with ρ = T T†."""

from collections.abc import Callable

import numpy as np

from mmtomo_cli.arrays import Array

Objective = Callable[[Array], tuple[float, Array]]
"""ρ → (value, Hermitian gradient)."""

Watch = Callable[[float], None]
"""Hears the residual every few steps."""

_MEMORY = 30
_CHECK_EVERY = 5
# The range of the metric's damping, which follows the residual down. Tuned for the fewest steps.
_DAMPING = 0.005, 0.2


def residual(rho: Array, gradient: Array) -> float:
    """Zero exactly at the minimum, where the gradient is positive and orthogonal to ρ."""
    return float(max(-np.linalg.eigvalsh(gradient)[0], 0) + abs(np.vdot(gradient, rho).real))


def with_barrier(objective: Objective, rho: Array, barrier: float) -> tuple[float, Array, Array]:
    """The objective less `barrier` · log det ρ, its gradient, and the gradient of the objective alone."""
    value, gradient = objective(rho)
    if not barrier:
        return value, gradient, gradient
    return value - barrier * np.linalg.slogdet(rho)[1], gradient - barrier * np.linalg.inv(rho), gradient


def minimise(
    objective: Objective, start: Array, tolerance: float, limit: int, watch: Watch | None = None, barrier: float = 0.0
) -> tuple[Array, int]:
    """Descend from `start` until the residual is within tolerance or `limit` evaluations are spent. Also counts them.

    barrier: as in `with_barrier`.
    """
    size = len(start)

    # A column of T that is exactly zero could never grow.
    factor = np.linalg.cholesky(start + min(tolerance, 1e-6) / size * np.eye(size)) + 0j
    rho = factor @ factor.conj().T
    value, gradient, pressure = with_barrier(objective, rho, barrier)
    slope = 2 * gradient @ factor
    history = _History(2 * size * size)
    spent, steps = 1, 0
    while spent < limit:
        if steps % _CHECK_EVERY == 0:
            left = residual(rho, gradient)
            if watch:
                watch(left)
            if left <= tolerance:
                break
            metric = _metric(factor, pressure, float(np.clip(left, *_DAMPING)))
        direction = -history.solve(slope, metric)
        descent, length = np.vdot(slope, direction).real, 1.0
        while True:
            trial = factor + length * direction
            new_rho = trial @ trial.conj().T
            new_value, new_gradient, pressure = with_barrier(objective, new_rho, barrier)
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
        history.add(trial - factor, new_slope - slope)
        factor, rho, value, gradient, slope = trial, new_rho, new_value, new_gradient, new_slope
        steps += 1
    return rho, spent


def _metric(factor: Array, gradient: Array, damping: float) -> Callable[[Array], Array]:
    """A rough inverse Hessian in T: it solves 2 δ T†T + (|G| + damping) δ = slope for δ.

    Small eigenvalues of ρ give T flat directions, except where the gradient G presses them to zero.
    """
    (weights, right), (pressures, left) = np.linalg.eigh(factor.conj().T @ factor), np.linalg.eigh(gradient)
    scales = 1 / (2 * weights + np.abs(pressures).clip(None, 1)[:, None] + damping)
    left_back, right_back = left.conj().T, right.conj().T
    return lambda slope: left @ ((left_back @ slope @ right) * scales) @ right_back


class _History:
    """The last steps s and changes of slope y, as real vectors, in the compact form of L-BFGS."""

    def __init__(self, size: int) -> None:
        self._pairs = np.zeros((2, _MEMORY, size))
        self.clear()

    def clear(self) -> None:
        self._slots: list[int] = []
        # The inverse of the upper triangle of s_i · y_j, oldest first.
        self._inverse = np.zeros((0, 0))

    def __bool__(self) -> bool:
        return bool(self._slots)

    def add(self, step: Array, turn: Array) -> None:
        if not (curvature := float(np.vdot(step, turn).real)) > 0:
            return
        slot = len(self._slots)
        if slot == _MEMORY:
            slot, self._inverse = self._slots.pop(0), self._inverse[1:, 1:]
        self._pairs[:, slot] = _flat(step), _flat(turn)
        inverse = np.zeros((len(self._slots) + 1,) * 2)
        inverse[:-1, :-1], inverse[-1, -1] = self._inverse, 1 / curvature
        inverse[:-1, -1] = self._inverse @ (self._pairs[0] @ _flat(turn))[self._slots] / -curvature
        self._inverse, self._turn, self._curvature = inverse, turn, curvature
        self._slots.append(slot)

    def solve(self, slope: Array, metric: Callable[[Array], Array]) -> Array:
        """The inverse Hessian times the slope, with `metric` as the first guess of it."""
        if not self._slots:
            scaled = metric(slope)
            return scaled * min(0.1 / (np.linalg.norm(scaled) + 1e-300), 0.01)
        (steps, turns), slots, mix = self._pairs, np.array(self._slots), np.zeros(_MEMORY)
        mix[slots] = amounts = self._inverse @ (steps @ _flat(slope))[slots]
        vector = metric(slope - (mix @ turns).view(complex).reshape(slope.shape))
        vector *= self._curvature / np.vdot(self._turn, metric(self._turn)).real
        mix[slots] = (amounts / self._inverse.diagonal() - (turns @ _flat(vector))[slots]) @ self._inverse
        return vector + (mix @ steps).view(complex).reshape(slope.shape)


def _flat(matrix: Array) -> Array:
    return matrix.reshape(-1).view(float)

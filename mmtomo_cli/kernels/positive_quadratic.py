"""Many quadratic problems over positive matrices at once, which differ only in their linear term.

    minimise (g + ξ)·Δ + Δᵀ H Δ/2   over   ρ = ρ₀ + Δ ≥ 0

With ρ = T² for a Hermitian T, the objective is a quartic along any line, so conjugate gradients get exact line
searches. All problems share one preconditioner: the inverse Hessian in T at a typical solution.
"""

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.kernels import hermitian

_LENGTHS = np.geomspace(1e-4, 30, 110)
_POWERS = _LENGTHS ** np.arange(1, 5)[:, None]
# In units of the noise: the size of a typical solution's small eigenvalues, and the least curvature in T.
# Both were tuned for the fewest steps, and move no result.
_FLOOR, _RIDGE = 0.3, 0.1
# A problem is solved when its Newton decrement is below this many times the noise squared.
_SOLVED = 0.05
_MOST_STEPS = 400


class PositiveQuadratic:
    """The problems around their solution ρ₀ (d, d) for ξ = 0, with its gradient g (d, d) and the packed H (P, P).

    noise: ξ has about the covariance noise² H. diagonal: every matrix is diagonal.
    """

    def __init__(self, rho: Array, gradient: Array, hessian: Array, noise: float, diagonal: bool) -> None:
        self._hessian, self._noise, self._diagonal = hessian, noise, diagonal
        values, vectors = np.linalg.eigh(rho)
        # A level that the gradient presses to zero stays nearer to it.
        pressure = np.einsum("ai,ai->i", vectors.conj(), gradient @ vectors).real.clip(0)
        floor = _FLOOR * noise / (1 + _FLOOR * pressure / noise)
        self._root = (vectors * np.sqrt(values.clip(0) + floor)) @ vectors.conj().T
        self._gradient = self._pack(gradient) + self._pack(self._root @ self._root - rho) @ hessian
        units = hermitian.unpack(np.eye(len(hessian)), diagonal)
        jacobian = self._symmetrised(units @ self._root)
        held = hermitian.unpack(self._pack((vectors * (pressure + _RIDGE * noise)) @ vectors.conj().T), diagonal)
        self._preconditioner = np.linalg.inv(jacobian @ hessian @ jacobian + self._symmetrised(units @ held))

    def solve(self, pushes: Array) -> tuple[Array, Array]:
        """The solutions (B, d, d) for the packed ξ (B, P), and whether each was reached."""
        roots = np.tile(self._root, (len(pushes), 1, 1))
        active: Array = np.arange(len(pushes))
        gradient = self._gradient + pushes
        direction, last_slope, last_size = np.zeros_like(pushes), np.zeros_like(pushes), np.ones(len(pushes))
        for _ in range(_MOST_STEPS):
            slope = self._symmetrised(hermitian.unpack(gradient, self._diagonal) @ roots[active])
            scaled = slope @ self._preconditioner
            size = _dot(scaled, slope)
            # Polak and Ribière's rule.
            direction = (_dot(scaled, slope - last_slope) / last_size).clip(0)[:, None] * direction - scaled
            going = size > _SOLVED * self._noise**2
            active, gradient, direction, last_slope, last_size = (
                array[going] for array in (active, gradient, direction, slope, size)
            )
            if not len(active):
                break
            step = hermitian.unpack(direction, self._diagonal)
            length, change = self._line_search(roots[active], step, gradient)
            roots[active] += length[:, None, None] * step
            gradient += change
        return roots @ roots, ~np.isin(np.arange(len(pushes)), active)

    def _line_search(self, roots: Array, step: Array, gradient: Array) -> tuple[Array, Array]:
        """The best t for (T + t D)² = T² + t A + t² B, and what it adds to the gradient."""
        a, b = self._symmetrised(roots @ step), self._pack(step @ step)
        pushed_a, pushed_b = a @ self._hessian, b @ self._hessian
        quartic = [
            _dot(gradient, a),
            _dot(gradient, b) + _dot(a, pushed_a) / 2,
            _dot(a, pushed_b),
            _dot(b, pushed_b) / 2,
        ]
        length = _LENGTHS[np.argmin(np.transpose(quartic) @ _POWERS, axis=1)]
        return length, length[:, None] * (pushed_a + length[:, None] * pushed_b)

    def _pack(self, matrix: Array) -> Array:
        return hermitian.pack(matrix, self._diagonal)

    def _symmetrised(self, matrix: Array) -> Array:
        """A + A†, packed."""
        return self._pack(matrix + matrix.conj().swapaxes(-1, -2))


def _dot(left: Array, right: Array) -> Array:
    return np.asarray(np.einsum("bp,bp->b", left, right))

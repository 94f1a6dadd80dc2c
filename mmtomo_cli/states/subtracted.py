"""A Gaussian state with zero mean and covariance V, from which a photon is taken. No Fock basis is needed.

With K = V − ½, Π the projector on the two quadratures of the mode that loses the photon, and P the share of true
heralds, the covariance grows by A = 2P KΠK / tr(KΠ), and the characteristic function is

    χ(k) = (1 − kᵀAk/2) exp(−kᵀVk/2)          (Walschaers, Fabre, Parigi and Treps, Phys. Rev. Lett. 119, 183601)

Loss, a change of modes and a partial trace keep this form, so the pair (V, A) stands for the state.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Detector
from mmtomo_cli.sphere.basis import on_quadratures
from mmtomo_cli.sphere.coordinates import directions, phase_space
from mmtomo_cli.states.gaussian import GaussianState

# A central difference errs by its square, and by the rounding over it: both are near 1e-10 here.
_STEP = 2e-6


class SubtractedState:
    """The unheralded covariance V (2N, 2N), and the covariance A (2N, 2N) that a herald adds."""

    def __init__(self, unheralded: Array, added: Array, label: str = "subtracted") -> None:
        self.unheralded, self.added, self.label = unheralded, added, label
        self.modes = len(unheralded) // 2
        self.warnings: tuple[str, ...] = ()

    def draw(self, theta: Array, psi: Array, shots: int, efficiency: float, rng: np.random.Generator) -> Array:
        """X (S, shots) from p(X) = N(X; v) [1 − w + w X²/v], with v = η rVr + (1 − η)/2 and w = η rAr/2v.

        So X²/v is χ² with one degree of freedom, and with two more in a share w of the shots.
        """
        r = directions(theta, psi)
        variance = Detector(efficiency).detected_variance(np.sum(r @ self.unheralded * r, axis=1, keepdims=True))
        share = efficiency * np.sum(r @ self.added * r, axis=1, keepdims=True) / (2 * variance)
        normal = rng.standard_normal((len(r), shots))
        more = rng.chisquare(2, normal.shape) * (rng.random(normal.shape) < share)
        return np.asarray(np.copysign(np.sqrt(variance * (normal**2 + more)), normal))

    def reduced(self, keep: Sequence[int]) -> SubtractedState:
        """The state of the modes in `keep`: their rows and columns."""
        return self.turned(np.eye(self.modes)[list(keep)])

    def turned(self, basis: Array) -> SubtractedState:
        """The state of the modes A_k = Σ basis[k, j] a_j."""
        matrix = on_quadratures(basis)
        return SubtractedState(matrix @ self.unheralded @ matrix.T, matrix @ self.added @ matrix.T, self.label)

    def quasi(self, alpha: Array, ordering: float) -> Array:
        """W_s (P,) at α (P, N): the Gaussian's, times 1 + (ξᵀAξ − tr Σ⁻¹A)/2 with Σ = V − s/2 and ξ = Σ⁻¹ (x, p)."""
        gaussian = self._gaussian(0).quasi(alpha, ordering)
        inverse = np.linalg.inv(self.unheralded - ordering / 2 * np.eye(2 * self.modes))
        xi = phase_space(np.asarray(alpha)) @ inverse
        return np.asarray(gaussian * (1 + (np.sum(xi @ self.added * xi, axis=1) - np.sum(inverse * self.added)) / 2))

    def density(self, cutoff: int) -> Array:
        """⟨m|ρ|n⟩ for fewer than `cutoff` photons in each mode, (D^N, D^N), not renormalised."""
        return self._linear(lambda state: state.density(cutoff))

    def probabilities(self, cutoff: int) -> Array:
        """The diagonal of `density`, (D^N,)."""
        return self._linear(lambda state: state.probabilities(cutoff)).clip(0)

    def moments(self, m: Array, n: Array, ordering: float) -> Array:
        """s-ordered ⟨a†^m a^n⟩, (K,), for exponents m and n (K, N)."""
        return self._linear(lambda state: state.moments(m, n, ordering))

    def _gaussian(self, t: float) -> GaussianState:
        return GaussianState(np.zeros(2 * self.modes), self.unheralded + t * self.added, self.label)

    def _linear(self, value: Callable[[GaussianState], Array]) -> Array:
        """Any value that is linear in ρ. By χ, it is f(0) + f'(0), where f(t) is that of the Gaussian V + tA."""
        above, below = value(self._gaussian(_STEP)), value(self._gaussian(-_STEP))
        return (above + below) / 2 + (above - below) / (2 * _STEP)


def quadrature_pair(u: Array) -> Array:
    """The directions (2N, 2) of x and p in the mode whose x lies along u (2N,)."""
    x, p = np.split(u, 2)
    return np.column_stack([u, np.append(-p, x)])

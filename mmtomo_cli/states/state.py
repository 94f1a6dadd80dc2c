"""What every state offers: draws for the simulator, and exact values to compare results with."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from mmtomo_cli.arrays import Array


class State(Protocol):
    """A state of N modes before any loss."""

    @property
    def modes(self) -> int: ...

    @property
    def label(self) -> str:
        """How the user named it, such as `split-squeezed:r=0.5`."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to distrust it, such as probability lost to truncation."""

    def draw(self, theta: Array, psi: Array, shots: int, efficiency: float, rng: np.random.Generator) -> Array:
        """Detected quadratures (S, shots) at settings θ (S, N−1) and ψ (S, N)."""

    def reduced(self, keep: Sequence[int]) -> State:
        """The state of the modes in `keep`, counted from 0, in that order."""

    def turned(self, basis: Array) -> State:
        """The state of the modes A_k = Σ basis[k, j] a_j, for orthonormal rows (K, N)."""

    def quasi(self, alpha: Array, ordering: float) -> Array:
        """W_s at the points α (P, N), normalised over Π d²α_j, for s ≤ 0."""

    def density(self, cutoff: int) -> Array:
        """⟨m|ρ|n⟩ for fewer than `cutoff` photons in each mode, (D^N, D^N), not renormalised."""

    def probabilities(self, cutoff: int) -> Array:
        """The diagonal of `density`, (D^N,), without building the matrix."""

    def moments(self, m: Array, n: Array, ordering: float) -> Array:
        """s-ordered ⟨a†^m a^n⟩ for exponents m and n (K, N)."""

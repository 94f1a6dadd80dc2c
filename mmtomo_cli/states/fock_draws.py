"""Exact draws of X = Σ_j u_j x_j(ψ_j) from a state in the Fock basis.

The x_j commute, so a record picks an eigenvector of ρ and then measures them one after another. The
eigenvectors are held as a matrix product, which keeps a record's conditional state as small as the
entanglement allows: two numbers for a W or N00N state, whatever N and n are.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Detector
from mmtomo_cli.kernels.oscillator import wavefunctions
from mmtomo_cli.sphere.coordinates import amplitudes, cos_sin
from mmtomo_cli.states.quantiles import quadrature_quantiles

_BLOCK_NUMBERS = 1 << 19
_BLOCK_RECORDS = 8192
_SCHMIDT_ROUNDING = 1e-14


class QuadratureSampler:
    """Draws from ρ = BB†, for B (Π dims, rank). Threads may share one."""

    def __init__(self, root: Array, dims: Sequence[int]) -> None:
        weights = np.cumsum((np.abs(root) ** 2).sum(axis=0))
        self._thresholds = weights[:-1] / weights[-1]
        self._tensors = _matrix_product(root, dims)
        widest = max(tensor.shape[0] * tensor.shape[1] for tensor in self._tensors)
        self._block = max(1, min(_BLOCK_NUMBERS // (4 * widest), _BLOCK_RECORDS))

    def draw(self, theta: Array, psi: Array, shots: int, detector: Detector, rng: np.random.Generator) -> Array:
        """√η X + √(1−η) X_vacuum, (S, shots), at settings θ (S, N−1) and ψ (S, N)."""
        u = amplitudes(theta).T
        cos, sin = cos_sin(np.ascontiguousarray(psi.T, dtype=float))
        turn = cos - 1j * sin
        x = rng.standard_normal(len(psi) * shots)
        x *= math.sqrt(detector.detected_variance(0.0))
        for start in range(0, len(x), self._block):
            stop = min(start + self._block, len(x))
            setting = np.arange(start, stop) // shots
            each = self._measure(turn.take(setting, axis=1), rng)
            x[start:stop] += detector.gain * np.einsum("jb,jb->b", u.take(setting, axis=1), each)
        return x.reshape(len(psi), shots)

    def _measure(self, turn: Array, rng: np.random.Generator) -> Array:
        """Joint outcomes x_j(ψ_j), (N, B), for `turn` = exp(−iψ) (N, B)."""
        modes, records = turn.shape
        x = np.empty((modes, records))
        uniform = rng.random((modes + 1, records))
        state = self._tensors[0].take(np.searchsorted(self._thresholds, uniform[-1], "right"), axis=2)
        for j in range(modes):
            phase = turn[j].copy()
            for level in state[1:]:
                level *= phase
                phase *= turn[j]
            x[j] = quadrature_quantiles(state, uniform[j])
            if j + 1 < modes:
                rest = (state * wavefunctions(x[j], len(state))[:, None]).sum(axis=0)
                tensor = self._tensors[j + 1]
                state = (tensor.reshape(-1, len(rest)) @ rest).reshape(len(tensor), -1, records)
        return x


def _matrix_product(root: Array, dims: Sequence[int]) -> list[Array]:
    """Tensors A_j (levels, right, left) with B[n, e] = A_N[n_N] … A_1[n_1] at column e.

    All but the first are isometries, so a plain sum over `right` traces out the modes not yet measured.
    """
    tensors = []
    rest, right = root.T.astype(complex), 1
    for levels in reversed(dims[1:]):
        u, schmidt, v = np.linalg.svd(rest.reshape(-1, levels * right), full_matrices=False)
        keep = schmidt > _SCHMIDT_ROUNDING * schmidt[0]
        tensors.append(v[keep].T.reshape(levels, right, -1))
        rest, right = u[:, keep] * schmidt[keep], int(keep.sum())
    tensors.append(rest.reshape(-1, dims[0] * right).T.reshape(dims[0], right, -1))
    return [np.ascontiguousarray(tensor) for tensor in reversed(tensors)]

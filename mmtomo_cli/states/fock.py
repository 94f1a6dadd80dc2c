"""States given by a ket or a density matrix in the Fock basis, first mode slowest."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Detector
from mmtomo_cli.errors import UsageError
from mmtomo_cli.resources import check_memory
from mmtomo_cli.sphere.basis import completed
from mmtomo_cli.states.fock_draws import QuadratureSampler
from mmtomo_cli.states.measures import reduced_state, square_root
from mmtomo_cli.states.phase_space import quasi_of_density, quasi_of_ket

MAX_KET_SIZE = 1 << 22
MAX_MATRIX_SIZE = 1 << 12

_TRACE_ROUNDING = 1e-9
_SMALL_KET = 256
# Amplitudes that take a second or two to write in other modes, and the probability that may be lost there.
_MOST_TURNED, _NEGLIGIBLE = 1 << 18, 1e-12


class FockState:
    """A ket (Π dims,) or a positive matrix (Π dims, Π dims), with dims[j] levels in mode j.

    It is scaled to unit trace, with a warning if that changes it. `array` stays as it was given, so that
    a copy made from it warns too.
    """

    def __init__(self, matrix_or_ket: Array, dims: Sequence[int], label: str = "fock") -> None:
        self.array = np.array(matrix_or_ket, dtype=complex)
        self.dims = tuple(int(levels) for levels in dims)
        self.modes = len(self.dims)
        self.label = label
        self._is_ket = self.array.ndim == 1
        trace = float((np.vdot(self.array, self.array) if self._is_ket else np.trace(self.array)).real)
        self._unit = self.array / (math.sqrt(trace) if self._is_ket else trace)
        self.warnings = _trace_warnings(trace, label)

    def draw(self, theta: Array, psi: Array, shots: int, efficiency: float, rng: np.random.Generator) -> Array:
        """Detected quadratures (S, shots) at settings θ (S, N−1) and ψ (S, N)."""
        return self._sampler.draw(theta, psi, shots, Detector(efficiency), rng)

    def reduced(self, keep: Sequence[int]) -> FockState:
        """The state of the modes in `keep`: the trace over the others."""
        dims = [self.dims[mode] for mode in keep]
        if not self._is_ket:
            return FockState(reduced_state(self._unit, self.dims, keep), dims, self.label)
        check_memory(32.0 * math.prod(dims) ** 2, f"the reduced state of {self.label}", "use --compare none")
        table = np.moveaxis(self._unit.reshape(self.dims), keep, range(len(keep))).reshape(math.prod(dims), -1)
        return FockState(table @ table.conj().T, dims, self.label)

    def turned(self, basis: Array) -> FockState:
        """The state of the modes A_k = Σ basis[k, j] a_j, by exp(Σ (log U)_jk a_j† a_k) with U the completed basis.

        That keeps the total photon number, so each new mode needs as many levels as there are photons in all.
        """
        from scipy import linalg, sparse
        from scipy.sparse.linalg import expm_multiply

        kets = self._unit[:, None] if self._is_ket else square_root(self._unit)
        photons = np.indices(self.dims).reshape(self.modes, -1)
        tail = np.bincount(photons.sum(axis=0), (np.abs(kets) ** 2).sum(axis=1))[::-1].cumsum()
        dims = (levels := int((tail > _NEGLIGIBLE).sum()),) * self.modes
        size, rows = levels**self.modes * kets.shape[1], levels ** len(basis)
        if size > _MOST_TURNED or MAX_MATRIX_SIZE < rows < size:
            raise UsageError(f"{self.label} is too large to write in other modes")
        padded, kept = np.zeros((levels**self.modes, kets.shape[1]), complex), photons.sum(axis=0) < levels
        padded[np.ravel_multi_index(tuple(photons[:, kept]), dims)] = kets[kept]
        used = np.indices(dims).sum(axis=0).ravel() < levels
        a = sparse.csc_matrix(np.diag(np.sqrt(np.arange(1, levels)), 1))
        lower = [
            sparse.kron(sparse.kron(sparse.eye(levels**j), a), sparse.eye(levels ** (self.modes - 1 - j))).tocsc()[
                :, used
            ]
            for j in range(self.modes)
        ]
        generator = sum(h * lower[j].T @ lower[k] for (j, k), h in np.ndenumerate(linalg.logm(completed(basis))))
        padded[used] = expm_multiply(generator, padded[used])
        table = padded.reshape(rows, -1) / np.linalg.norm(padded)
        return FockState(table[:, 0] if table.shape[1] == 1 else table @ table.conj().T, dims[: len(basis)], self.label)

    def quasi(self, alpha: Array, ordering: float) -> Array:
        """W_s (P,) at the points α (P, N), for s ≤ 0."""
        if self._is_ket and len(self._unit) > _SMALL_KET:
            return quasi_of_ket(self._unit, self.dims, alpha, ordering)
        return quasi_of_density(self._submatrix(np.arange(len(self._unit))), self.dims, alpha, ordering)

    def density(self, cutoff: int) -> Array:
        """⟨m|ρ|n⟩ for fewer than `cutoff` photons in each mode, (D^N, D^N), not renormalised."""
        check_memory(32.0 * float(cutoff) ** (2 * self.modes), "the exact density matrix", "lower the cutoff")
        ours, theirs = self._shared_levels(cutoff)
        rho = np.zeros((cutoff**self.modes,) * 2, dtype=complex)
        rho[np.ix_(theirs, theirs)] = self._submatrix(ours)
        return rho

    def probabilities(self, cutoff: int) -> Array:
        """The diagonal of `density`, (D^N,)."""
        check_memory(8.0 * float(cutoff) ** self.modes, "the exact photon probabilities", "lower the cutoff")
        ours, theirs = self._shared_levels(cutoff)
        probabilities = np.zeros(cutoff**self.modes)
        probabilities[theirs] = self._elements(ours, ours).real
        return probabilities

    def moments(self, m: Array, n: Array, ordering: float) -> Array:
        """s-ordered ⟨a†^m a^n⟩ = Σ_l ⟨l|ρ|l+m−n⟩ ⟨l+m−n|{a†^m a^n}_s|l⟩, (K,), for m and n (K, N)."""
        every = np.arange(len(self._unit))
        occupied = np.flatnonzero(self._elements(every, every))
        strides = [math.prod(self.dims[j + 1 :]) for j in range(self.modes)]
        photons = [occupied // stride % levels for stride, levels in zip(strides, self.dims, strict=True)]
        values = np.zeros(len(m), dtype=complex)
        for i, (raised, lowered) in enumerate(zip(np.asarray(m), np.asarray(n), strict=True)):
            weight = np.ones(len(occupied))
            for j, levels in enumerate(self.dims):
                weight *= _ordered_band(int(raised[j]), int(lowered[j]), levels, ordering)[photons[j]]
            rows = occupied[weight != 0]
            shift = int(np.dot(raised.astype(int) - lowered.astype(int), strides))
            values[i] = self._elements(rows, rows + shift) @ weight[weight != 0]
        return np.where(np.equal(m, n).all(axis=1), values.real, values)

    @cached_property
    def _sampler(self) -> QuadratureSampler:
        return QuadratureSampler(self._unit[:, None] if self._is_ket else square_root(self._unit), self.dims)

    def _elements(self, rows: Array, columns: Array) -> Array:
        return self._unit[rows] * self._unit[columns].conj() if self._is_ket else self._unit[rows, columns]

    def _submatrix(self, indices: Array) -> Array:
        return self._elements(indices[:, None], indices[None, :])

    def _shared_levels(self, cutoff: int) -> tuple[Array, Array]:
        """Flat indices of the basis states that both `dims` and `cutoff` keep: in ours, and in the other."""
        ours = theirs = np.zeros(1, dtype=np.int64)
        for levels in self.dims:
            shared = np.arange(min(levels, cutoff))
            ours = np.add.outer(ours * levels, shared).ravel()
            theirs = np.add.outer(theirs * cutoff, shared).ravel()
        return ours, theirs


@lru_cache(maxsize=1024)
def _ordered_band(m: int, n: int, levels: int, ordering: float) -> Array:
    """⟨l+m−n|{a†^m a^n}_s|l⟩, (levels,), and 0 where l+m−n is not one of the levels.

    {a†^m a^n}_s = Σ_k k! C(m, k) C(n, k) ((1−s)/2)^k a†^(m−k) a^(n−k). In normal order no term passes
    through a level above the last, so the truncation costs nothing.
    """
    band = np.zeros(levels)
    for level in range(max(0, n - m), min(levels, levels + n - m)):
        for k in range(min(m, n) + 1):
            ladder = math.sqrt(math.perm(level, n - k)) * math.sqrt(math.perm(level + m - n, m - k))
            band[level] += math.perm(m, k) * math.comb(n, k) * ((1 - ordering) / 2) ** k * ladder
    return band


def _trace_warnings(trace: float, label: str) -> tuple[str, ...]:
    if trace < 1 - _TRACE_ROUNDING:
        return (
            f"state {label}: {1 - trace:.3g} of the probability is missing, as when a cutoff truncates "
            "a state; the rest was renormalised",
        )
    if trace > 1 + _TRACE_ROUNDING:
        return (f"state {label}: its probabilities add up to {trace:.10g}, not 1; it was renormalised",)
    return ()

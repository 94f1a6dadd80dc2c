"""States given by a ket or a density matrix in the Fock basis, first mode slowest.

Draws of X = Σ_j u_j x_j(ψ_j) from such a state are exact. The x_j commute, so a record picks an eigenvector of ρ
and then measures them one after another. The eigenvectors are held as a matrix product, which keeps a record's
conditional state as small as the entanglement allows: two numbers for a W or N00N state, whatever N and n are.

Each measurement takes a quantile of one mode's quadrature, from the closed form of its distribution function.
With D levels the density of y = √2 x is exp(−y²/2) times a polynomial of degree 2D − 2. So it is a sum
Σ_k g_k φ_k(y) of K = 2D − 1 oscillator eigenfunctions, fixed by its values at K Gauss-Hermite nodes, and
its integral is Φ(y) + Σ_k h_k φ_k(y), with Φ the normal distribution function. All these maps are well
conditioned, so nothing cancels at high photon numbers.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Detector
from mmtomo_cli.errors import UsageError
from mmtomo_cli.kernels.oscillator import wavefunctions
from mmtomo_cli.resources import check_memory
from mmtomo_cli.sphere.basis import completed
from mmtomo_cli.sphere.coordinates import amplitudes, cos_sin
from mmtomo_cli.states.measures import reduced_state, square_root
from mmtomo_cli.states.phase_space import quasi_of_density, quasi_of_ket

MAX_KET_SIZE = 1 << 22
MAX_MATRIX_SIZE = 1 << 12

_TRACE_ROUNDING = 1e-9
_SMALL_KET = 256
# Amplitudes that take a second or two to write in other modes, and the probability that may be lost there.
_MOST_TURNED, _NEGLIGIBLE = 1 << 18, 1e-12
_BLOCK_NUMBERS = 1 << 19
_BLOCK_RECORDS = 8192
_SCHMIDT_ROUNDING = 1e-14
_TOLERANCE = 1e-12
_NEWTON_STEPS = 20
_BISECTIONS = 50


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
        self.warnings: tuple[str, ...] = ()
        if trace < 1 - _TRACE_ROUNDING:
            missing = f"{1 - trace:.3g} of the probability is missing, as when a cutoff truncates a state"
            self.warnings = (f"state {label}: {missing}; the rest was renormalised",)
        elif trace > 1 + _TRACE_ROUNDING:
            self.warnings = (f"state {label}: its probabilities add up to {trace:.10g}, not 1; it was renormalised",)

    def draw(self, theta: Array, psi: Array, shots: int, efficiency: float, rng: np.random.Generator) -> Array:
        """√η X + √(1−η) X_vacuum, (S, shots), at settings θ (S, N−1) and ψ (S, N). Threads may share the state."""
        detector, u = Detector(efficiency), amplitudes(theta).T
        cos, sin = cos_sin(np.ascontiguousarray(psi.T, dtype=float))
        turn = cos - 1j * sin
        widest = max(tensor.shape[0] * tensor.shape[1] for tensor in self._tensors)
        block = max(1, min(_BLOCK_NUMBERS // (4 * widest), _BLOCK_RECORDS))
        x = rng.standard_normal(len(psi) * shots)
        x *= math.sqrt(detector.detected_variance(0.0))
        for start in range(0, len(x), block):
            setting = np.arange(start, min(start + block, len(x))) // shots
            each = self._measure(turn.take(setting, axis=1), rng)
            x[start : start + block] += detector.gain * np.einsum("jb,jb->b", u.take(setting, axis=1), each)
        return x.reshape(len(psi), shots)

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
        leading = [sparse.kron(sparse.eye(levels**j), a) for j in range(self.modes)]
        lower = [sparse.kron(each, sparse.eye(len(padded) // each.shape[0])).tocsc()[:, used] for each in leading]
        generator = sum(h * lower[j].T @ lower[k] for (j, k), h in np.ndenumerate(linalg.logm(completed(basis))))
        padded[used] = expm_multiply(generator, padded[used])
        table = padded.reshape(rows, -1) / np.linalg.norm(padded)
        return FockState(table[:, 0] if table.shape[1] == 1 else table @ table.conj().T, dims[: len(basis)], self.label)

    def quasi(self, alpha: Array, ordering: float) -> Array:
        """W_s (P,) at the points α (P, N), for s ≤ 0."""
        if self._is_ket and len(self._unit) > _SMALL_KET:
            return quasi_of_ket(self._unit, self.dims, alpha, ordering)
        rho = np.outer(self._unit, self._unit.conj()) if self._is_ket else self._unit
        return quasi_of_density(rho, self.dims, alpha, ordering)

    def density(self, cutoff: int) -> Array:
        """⟨m|ρ|n⟩ for fewer than `cutoff` photons in each mode, (D^N, D^N), not renormalised."""
        check_memory(32.0 * float(cutoff) ** (2 * self.modes), "the exact density matrix", "lower the cutoff")
        ours, theirs = self._shared_levels(cutoff)
        rho = np.zeros((cutoff**self.modes,) * 2, dtype=complex)
        rho[np.ix_(theirs, theirs)] = self._elements(ours[:, None], ours)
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
    def _tensors(self) -> list[Array]:
        """A_j (levels, right, left) with B[n, e] = A_N[n_N] … A_1[n_1] at column e, for ρ = BB† and B (Π dims, rank).

        All but the first are isometries, so a plain sum over `right` traces out the modes not yet measured.
        """
        tensors, right = [], 1
        rest = self._unit[None] if self._is_ket else square_root(self._unit).T
        for levels in reversed(self.dims[1:]):
            u, schmidt, v = np.linalg.svd(rest.reshape(-1, levels * right), full_matrices=False)
            keep = schmidt > _SCHMIDT_ROUNDING * schmidt[0]
            tensors.append(v[keep].T.reshape(levels, right, -1))
            rest, right = u[:, keep] * schmidt[keep], int(keep.sum())
        tensors.append(rest.reshape(-1, self.dims[0] * right).T.reshape(self.dims[0], right, -1))
        return [np.ascontiguousarray(tensor) for tensor in reversed(tensors)]

    @cached_property
    def _thresholds(self) -> Array:
        """Where a uniform number passes from one eigenvector of ρ to the next."""
        weights = np.cumsum((np.abs(self._tensors[0]) ** 2).sum(axis=(0, 1)))
        return weights[:-1] / weights[-1]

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
                state = (self._tensors[j + 1].reshape(-1, len(rest)) @ rest).reshape(self.dims[j + 1], -1, records)
        return x

    def _elements(self, rows: Array, columns: Array) -> Array:
        return self._unit[rows] * self._unit[columns].conj() if self._is_ket else self._unit[rows, columns]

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


def quadrature_quantiles(amplitudes: Array, probability: Array) -> Array:
    """The x (B,) at which the distribution function reaches `probability` (B,), to 1e-12 in probability.

    The density of record b is proportional to Σ_r |Σ_n c[n, r, b] φ_n(x)|², for amplitudes c (D, R, B).
    """
    levels, rank, records = amplitudes.shape
    tables = _Tables(levels)
    parts = np.concatenate([amplitudes.real, amplitudes.imag], axis=1).reshape(levels, -1)
    waves = (tables.at_nodes @ parts).reshape(-1, 2 * rank, records)
    density = np.einsum("krb,krb->kb", waves, waves)
    density /= tables.mass @ density

    cumulative = tables.at_grid @ density
    # The grid interval (B,) in which each column of `cumulative` (G, B) passes `probability`.
    cell = (cumulative[1:-1] <= probability).sum(axis=0, dtype=np.int16).astype(np.intp)
    columns = np.arange(records)
    left, right = cumulative[cell, columns], cumulative[cell + 1, columns]
    low, high = tables.grid[cell], tables.grid[cell + 1]
    start = low + (high - low) * np.clip((probability - left) / np.maximum(right - left, 1e-300), 0, 1)
    series = (tables.series @ density).reshape(2, -1, records)
    return _solve(series, probability, start, low, high) / math.sqrt(2)


def _solve(series: Array, probability: Array, y: Array, low: Array, high: Array) -> Array:
    """The root of Φ(y) + h·φ(y) = probability in [low, high], for (g, h) = `series` (2, K, B).

    Newton's method, with bisection wherever a step leaves the bracket, as it can near a zero of the density.
    """
    from scipy.special import ndtr

    roots = np.empty(len(y))
    active = np.arange(len(y))
    for step in range(_NEWTON_STEPS + _BISECTIONS):
        slope, excess = np.einsum("skb,kb->sb", series, wavefunctions(y, series.shape[1]))
        excess += ndtr(y) - probability
        roots[active] = y
        unsolved = np.abs(excess) > _TOLERANCE
        remaining = np.count_nonzero(unsolved)
        if remaining == 0:
            break
        above = excess > 0
        low, high = np.where(above, low, y), np.where(above, y, high)
        newton = y - excess / np.maximum(slope, 1e-300)
        trusted = (low < newton) & (newton < high) & (step < _NEWTON_STEPS)
        y = np.where(unsolved, np.where(trusted, newton, 0.5 * (low + high)), y)
        # Copying the series costs as much as a step, so solved records stay until they are the majority.
        if 2 * remaining < len(y):
            keep = np.flatnonzero(unsolved)
            active, probability, y, low, high = (a[keep] for a in (active, probability, y, low, high))
            series = series.take(keep, axis=2)
    return roots


@lru_cache(maxsize=32)
class _Tables:
    def __init__(self, levels: int) -> None:
        from scipy.special import ndtr

        count = 2 * levels - 1
        nodes = np.linalg.eigvalsh(np.diag(np.sqrt(np.arange(1, count) / 2), -1))
        phi = wavefunctions(nodes, count + 1)
        nodes -= phi[-1] / (math.sqrt(2 * count) * phi[-2])
        phi = wavefunctions(nodes, count)
        g = phi / (phi * phi).sum(axis=0)
        self.at_nodes = np.ascontiguousarray(wavefunctions(nodes / math.sqrt(2), levels).T)  # (K, D): φ_n(x) there

        # ∫φ_k = √((k−1)/k) ∫φ_{k−2} − √(2/k) φ_{k−1}, applied from the top down until only ∫φ_0 ∝ Φ is left.
        pending, h = g.copy(), np.zeros_like(g)
        for k in range(count - 1, 0, -1):
            h[k - 1] = -math.sqrt(2 / k) * pending[k]
            if k > 1:
                pending[k - 2] += math.sqrt((k - 1) / k) * pending[k]
        self.mass = math.sqrt(2) * math.pi**0.25 * pending[0]  # (K,): densities at the nodes → their integral
        self.series = np.concatenate([g, h])  # (2K, K): densities at the nodes → g, then h

        turning = math.sqrt(2 * count)
        inner = np.linspace(-turning - 2, turning + 2, count + 32)
        self.grid = np.r_[-turning - 9, inner, turning + 9]  # (G,): values of y that bracket every quantile
        # (G, K): densities at the nodes → the distribution function on the grid
        self.at_grid = np.outer(ndtr(self.grid), self.mass) + wavefunctions(self.grid, count).T @ h

"""Records as the likelihood keeps them: as they are, or counted in bins too fine to matter.

A chunk is gathered once. `under` makes it ready for a model, so that other cutoffs and calibrations need no new pass
over the files.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.likelihood.measurement import Adjoint, Measurement

# From this many shots a setting, the sum in powers of X is the quicker one.
_MANY_SHOTS = 12
BIN_PHASE = 0.2
"""A record is shared between its two nearest bins, and the model is averaged in the same way. That is free of bias,
and moves an estimate by about (h k)²/27 of its error at frequency k. This is h·k at the highest."""
MOST_TERMS = 33
TINY = 1e-280
"""The least that a density may be, where rounding could make it negative."""

_LOW = 6


@dataclass(frozen=True)
class Shots:
    """Single records: directions (2N, S), and detected X flat with `count` a setting.

    The model's amplitudes (d, S) are kept if they take no more room than X.
    """

    directions: Array
    count: Array
    x: Array
    kept_amplitudes: Array | None = None

    @property
    def records(self) -> float:
        return float(len(self.x))

    @property
    def setting(self) -> Array:
        return np.repeat(np.arange(len(self.count)), self.count)

    @cached_property
    def shots(self) -> int:
        """The count that all settings share, or 0."""
        return int(self.count[0]) if self.count.min() == self.count.max() else 0

    def under(self, model: Measurement, scale: float = 1.0) -> Shots:
        """The chunk for this model, with X multiplied by `scale`."""
        kept = model.amplitudes(self.directions) if model.size * len(self.count) <= 2 * len(self.x) else None
        return replace(self, x=self.x if scale == 1 else scale * self.x, kept_amplitudes=kept)

    def seen_by(self, model: Measurement) -> tuple[Array, Array]:
        """The amplitudes (d, S) and the records (S,) of each setting."""
        return model.amplitudes(self.directions) if self.kept_amplitudes is None else self.kept_amplitudes, self.count

    def cost(self, model: Measurement) -> float:
        """Roughly the nanoseconds of one evaluation: those of each φ_k of each record, and each setting's c_k."""
        each = 1.5 if self._in_powers(model) else 4.0
        return len(self.x) * each * model.terms + len(self.count) * _setting_cost(model)

    def evaluate(self, model: Measurement, moments: Array) -> tuple[float, Array]:
        """Σ log p and its gradient in M."""
        shape = len(self.count), -1
        if self._in_powers(model):
            c, adjoint = model.coefficients(moments, self.seen_by(model)[0])
            total, slope = log_density_sum(c, self.x.reshape(shape))
            return total, adjoint(slope)
        phi, p, _, adjoint = self._densities(model, moments)
        ratio = 1 / p
        if self.shots == 1:
            slope = phi * ratio
        elif self.shots:
            slope = np.einsum("ksn,sn->ks", phi.reshape(len(phi), *shape), ratio.reshape(shape))
        else:
            slope = np.add.reduceat(phi * ratio, np.cumsum(self.count) - self.count, axis=1)
        return float(np.log(p).sum()), adjoint(slope)

    def curvature_rows(self, model: Measurement, moments: Array, wanted: float) -> Array:
        """Columns G with G Gᵀ ≈ −∂² Σ log p / ∂M², from about `wanted` records."""
        phi, p, v, _ = self._densities(model, moments)
        chosen, weight = _importance_sample(np.ones(len(p)), np.sqrt(np.einsum("kn,kn->n", phi, phi)) / p, wanted)
        return model.gradients(v[:, self.setting[chosen]], phi[:, chosen] * (np.sqrt(weight) / p[chosen]))

    def histograms(self, member: Array, width: float, shape: tuple[int, int], first: int) -> Array:
        """Counts (classes, bins) from bin `first` on, for the class `member` (S,) of each setting."""
        return shared_counts(member[self.setting], self.x / width - first, 1.0, shape)

    def _in_powers(self, model: Measurement) -> bool:
        return self.shots >= _MANY_SHOTS and model.terms <= MOST_TERMS

    def _densities(self, model: Measurement, moments: Array) -> tuple[Array, Array, Array, Adjoint]:
        """φ (k, records), p = Σ_k c_k φ_k (records,), the amplitudes v (d, S), and the adjoint of M → c."""
        v, phi = self.seen_by(model)[0], model.functions(self.x)
        c, adjoint = model.coefficients(moments, v)
        if self.shots > 1:
            p = np.einsum("ksn,ks->sn", phi.reshape(*c.shape, -1), c).ravel()
        else:
            p = np.einsum("kn,kn->n", phi, c if self.shots else np.repeat(c, self.count, axis=1))
        return phi, np.maximum(p, TINY), v, adjoint


@dataclass(frozen=True)
class Bins:
    """Counts (S, bins) at directions (2N, S), in bins of this `width` with centres `x`.

    phase_variance: (S,) of the phases that a row of one mode gathers. amplitudes (d, S), phi (k, bins): the model's
    v and its mean φ_k in each bin.
    """

    directions: Array
    counts: Array
    x: Array
    width: float
    phase_variance: Array
    amplitudes: Array = field(default_factory=lambda: np.zeros(0))
    phi: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def records(self) -> float:
        return float(self.counts.sum())

    def under(self, model: Measurement, scale: float = 1.0) -> Bins:
        # For one mode, v_d is the harmonic exp(−i d ψ), here averaged over the phases of a row.
        amplitudes = model.amplitudes(self.directions) * np.exp(-np.outer(model.shell**2 / 2, self.phase_variance))
        x, width = scale * self.x, scale * self.width
        return replace(self, x=x, width=width, amplitudes=amplitudes, phi=bin_functions(model, x, width))

    def seen_by(self, model: Measurement) -> tuple[Array, Array]:
        return self.amplitudes, self.counts.sum(axis=1)

    def cost(self, model: Measurement) -> float:
        """The same: 4 for each bin's logarithm, and 0.1 for each φ_k in its matrix product."""
        return self.counts.size * (4 + 0.1 * model.terms) + len(self.counts) * _setting_cost(model)

    def evaluate(self, model: Measurement, moments: Array) -> tuple[float, Array]:
        """Σ counts · log p, with p (S, bins) = cᵀ φ, and its gradient in M."""
        c, adjoint = model.coefficients(moments, self.amplitudes)
        p = np.maximum(c.T @ self.phi, TINY)
        return float(np.vdot(self.counts, np.log(p))), adjoint(self.phi @ (self.counts / p).T)

    def curvature_rows(self, model: Measurement, moments: Array, wanted: float) -> Array:
        p = np.maximum(model.coefficients(moments, self.amplitudes)[0].T @ self.phi, TINY)
        chosen, weight = _importance_sample(self.counts.ravel(), (np.linalg.norm(self.phi, axis=0) / p).ravel(), wanted)
        setting, place = np.divmod(chosen, len(self.x))
        return model.gradients(self.amplitudes[:, setting], self.phi[:, place] * (np.sqrt(weight) / p[setting, place]))

    def blur_cost(self, model: Measurement, moments: Array) -> float:
        """The log-likelihood that binning X takes away, to lowest order: h²/12 of the Fisher information."""
        c, step = model.coefficients(moments, self.amplitudes)[0].T, self.width / 2
        change = c @ (model.functions(self.x + step) - model.functions(self.x - step))
        return float(np.vdot(self.counts, (change / np.maximum(c @ self.phi, 1e-100)) ** 2) / 12)

    def histograms(self, member: Array, width: float, shape: tuple[int, int], first: int) -> Array:
        cell = member[:, None] * shape[1] + np.rint(self.x / width).astype(np.intp) - first
        return np.bincount(cell.ravel(), self.counts.ravel(), math.prod(shape)).reshape(shape)


Chunk = Shots | Bins


def _setting_cost(model: Measurement) -> float:
    """Roughly the nanoseconds of one setting's c_k: its d amplitudes, and d² terms in a matrix product."""
    return 25.0 * model.size + (0 if model.phase_averaged else 0.2 * model.size**2)


def _importance_sample(times: Array, size: Array, wanted: float) -> tuple[Array, Array]:
    """Evenly spaced picks in proportion to times·size, and weights that make sums over them unbiased."""
    share = times * np.minimum(size, 1e8)
    total = np.cumsum(share)
    count = max(math.ceil(wanted), 1)
    if np.count_nonzero(times) <= count:
        chosen = np.flatnonzero(times)
        return chosen, times[chosen]
    chosen, hits = np.unique(np.searchsorted(total, (np.arange(count) + 0.5) * (total[-1] / count)), return_counts=True)
    return chosen, hits * times[chosen] * (total[-1] / count) / share[chosen]


def shared_counts(row: Array, position: Array, share: Array | float, shape: tuple[int, int]) -> Array:
    """Histograms (rows, bins) in which each record's `share` is split linearly between its two nearest bins."""
    below = np.floor(position)
    index, upper = below.astype(np.intp) + row * shape[1], share * (position - below)
    size = math.prod(shape)
    return (np.bincount(index, share - upper, size) + np.bincount(index + 1, upper, size)).reshape(shape)


def bin_width(photons: int) -> float:
    """h, for states of up to this many photons."""
    return BIN_PHASE / (2 * math.sqrt(2 * photons + 1))


def bin_functions(model: Measurement, x: Array, width: float) -> Array:
    """Each φ_k averaged over triangles two bins wide, with their centres at x."""
    spread = width * math.sqrt(2 / 5)
    return np.array([5, 14, 5]) / 24 @ model.functions(x + spread * np.array([[-1], [0], [1]]))


@cache
def _coefficients(terms: int) -> Array:
    """C (k, j) with φ_k(X) = exp(−X²) Σ_j C[k, j] X^j, padded to whole groups of powers."""
    table = np.zeros((terms, -(-terms // _LOW) * _LOW))
    table[0, 0] = (2 / math.pi) ** 0.25
    for k in range(1, terms):
        table[k, 1:] = 2 / math.sqrt(k) * table[k - 1, :-1]
        table[k] -= math.sqrt((k - 1) / k) * table[k - 2]
    return table


def log_density_sum(c: Array, x: Array) -> tuple[float, Array]:
    """Σ log p for c (k, S) and X (S, shots), and its gradient (k, S) in c, with p written in powers of X.

        p(X) = exp(−X²) Σ_j a_j X^j,      X^j = X^(6 i) · X^l

    Only the six low powers are formed, and small matrix products do the rest. That is several times quicker than
    forming every φ_k, but the powers cancel more and more with the degree, so it serves up to `MOST_TERMS`.
    """
    table = _coefficients(len(c))
    groups = (c.T @ table).reshape(len(x), -1, _LOW)
    low = np.empty((_LOW, *x.shape))
    low[0] = 1
    for power in range(1, _LOW):
        np.multiply(low[power - 1], x, out=low[power])
    stride, parts = low[-1] * x, np.empty((groups.shape[1], *x.shape))
    np.matmul(groups, low.transpose(1, 0, 2), out=parts.transpose(1, 0, 2))
    polynomial = parts[-1].copy()
    for part in parts[-2::-1]:
        polynomial *= stride
        polynomial += part
    np.maximum(polynomial, math.sqrt(TINY), out=polynomial)
    np.divide(1.0, polynomial, out=parts[0])
    for group in range(1, len(parts)):
        np.multiply(parts[group - 1], stride, out=parts[group])
    sums = parts.transpose(1, 0, 2) @ low.transpose(1, 2, 0)
    logarithm = np.log(polynomial, out=polynomial)
    logarithm -= low[2]
    return float(logarithm.sum()), table @ sums.reshape(len(x), -1).T

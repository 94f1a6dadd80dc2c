"""The weights that measure the light's mode best, from the covariance of the signal and that of the vacuum.

The detector turns the light's mode f into g, and the vacuum into noise of covariance C. At a phase ψ the signal has
the covariance C + a(ψ) g gᵀ, and the weights with the best signal-to-noise ratio are w = C⁻¹g: the matched filter.
With W such that W C Wᵀ = 1, the whitened excess D = W C_signal Wᵀ − 1 is a(ψ) u uᵀ, and w = Wᵀu.

Each of P points adds its sampling noise to C and to u, which would cost P/segments of the efficiency, and far more
for faint light. So both keep only what stands out of that noise.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.importers.traces.covariance import Covariance
from mmtomo_cli.inference.thresholds import CLEAR_SIGMAS, FAULT_SIGMAS

# A share of the vacuum's variance that is added to it: the rounding error of sums in single precision.
_RIDGE = 1e-6
# Power is averaged over seven neighbours in a basis, and kept where it is so many times the noise.
_NEIGHBOURS, _ABOVE_NOISE = np.hanning(9)[1:-1] / 4, 2.0
# The share of the efficiency that is given up for weights that do not lean on the detector's quietest bands:
# as much as the vacuum's noise costs in any case, within these limits.
_RIDGE_COST = 0.002, 0.01
_POWER_STEPS, _BACKGROUND_STEPS, _SETTLED = 12, 3, 1e-5


def _lags(points: int) -> Array:
    """|t − t′|, (P, P). Indexing an autocovariance with it gives the matrix of a stationary noise."""
    return np.abs(np.arange(points)[:, None] - np.arange(points))


def _by_lag(matrix: Array) -> Array:
    """The sum of the entries at each lag."""
    return np.bincount(_lags(len(matrix)).ravel(), matrix.ravel())


def whitening(covariance: Array, segments: float) -> tuple[Array, Array]:
    """W for a covariance that was measured on so many segments, and the projector on its part that is not stationary.

    The stationary part has only P unknowns, and its Cholesky factor undoes a causal filter, so that u resembles f.
    What is left, such as a pulsed LO, counts where its eigenvalues lie outside Marchenko and Pastur's range for noise.
    """
    points = len(covariance)
    steady = (_by_lag(covariance) / _by_lag(np.ones_like(covariance)))[_lags(points)]
    ridge = max(_RIDGE * steady[0, 0], -2 * np.linalg.eigvalsh(steady)[0]) * np.eye(points)
    causal = np.linalg.inv(np.linalg.cholesky(steady + ridge))
    values, vectors = np.linalg.eigh(causal @ (covariance + _RIDGE * steady[0, 0] * np.eye(points)) @ causal.T)
    noise = np.abs(np.sqrt(np.abs(values)) - 1) < 1.1 * math.sqrt(points / segments)
    whiten = vectors / np.sqrt(np.where(noise, 1, np.abs(values))) @ vectors.T @ causal
    return whiten, vectors * ~noise @ vectors.T


def _nearby(values: Array) -> Array:
    """The power, averaged over neighbours."""
    reach = len(_NEIGHBOURS) // 2
    wrapped = values.take(np.arange(-reach, len(values) + reach), mode="wrap")
    return np.convolve(np.abs(wrapped) ** 2, _NEIGHBOURS, "valid")


def _wiener(mode: Array, noise: float, basis: Array) -> tuple[Array, float]:
    """What stands out of the noise in one basis, and the variance of the noise that passes with it."""
    values = basis @ mode
    gain = 1 - (_ABOVE_NOISE * noise / np.maximum(_nearby(values), _ABOVE_NOISE * noise)) ** 2
    return ((gain * values).conj() @ basis).real, noise * max(float(np.mean(gain**2)), 1 / len(mode))


def denoised(mode: Array, noise: float, bases: Sequence[Array]) -> Array:
    """The mode, less white noise of this variance in each point. Each basis is unitary, in rows.

    The basis in which the mode is most compact goes first, and leaves less noise for the second. Whatever clearly
    stands out of the remainder is put back, such as the long, faint tail behind an AC-coupled detector.
    """
    first, second, *_ = sorted(bases, key=lambda basis: -_nearby(basis @ mode).max())
    kept = _wiener(*_wiener(mode, noise, first), second)[0]
    for basis in (second, first):
        kept = kept + _wiener(mode - kept, _ABOVE_NOISE * noise, basis)[0]
    return kept


@dataclass(frozen=True)
class Excess:
    """D (S, P, P) in each sector of the phase, with the segments behind it (S,), and the two results of `whitening`.

    bases: those in which a mode may be compact: time, frequency, and for a pulsed LO the vacuum's own modes.
    """

    matrices: Array
    count: Array
    whiten: Array
    pulsed: Array
    vacuum_segments: float
    bases: Sequence[Array]

    @classmethod
    def of(cls, signal: Covariance, vacuum: Covariance, folds: Sequence[int], extra: Array) -> Excess:
        """From some of the folds. It is the excess over the vacuum and a steady noise of covariance `extra`."""
        (count, scatter), vacuum_segments = signal.scatter(folds), vacuum.count[list(folds)].sum()
        whiten, pulsed = whitening(vacuum.matrix(folds) + extra, vacuum_segments)
        time = np.eye(len(whiten))
        matrices = (whiten @ scatter @ whiten.T - count[:, None, None] * time) / np.maximum(count, 1)[:, None, None]
        bases = [time, np.fft.fft(time, norm="ortho"), np.linalg.eigh(whiten @ whiten.T)[1].T]
        return cls(matrices, count, whiten, pulsed, vacuum_segments, bases)

    def along(self, mode: Array) -> Array:
        """a = uᵀD u in each sector."""
        return self.matrices @ mode @ mode

    def _noise_of_vacuum(self, mode: Array) -> float:
        """The variance of an entry of W C Wᵀ between this mode and another: 1/segments, unless both are stationary."""
        return float(max(mode @ self.pulsed @ mode, np.trace(self.pulsed) / len(mode))) / self.vacuum_segments

    def weights(self, mode: Array) -> Array:
        """w = (C + λ)⁻¹g with a vacuum variance of 1, for the largest ridge λ that costs next to nothing."""
        own = self.bases[-1]
        variances = 1 / np.sum((own @ self.whiten) ** 2, axis=1)
        ridges = np.r_[0, np.geomspace(variances.min(), variances.max(), 40)][:, None]
        damped = (own @ mode) * variances / (variances + ridges) @ own
        damped /= np.linalg.norm(damped, axis=1, keepdims=True)
        cost = np.clip(2 * len(mode) * self._noise_of_vacuum(mode), *_RIDGE_COST)
        return damped[(damped @ mode) ** 2 > 1 - cost][-1] @ self.whiten

    def less(self, matrices: Array) -> Excess:
        return replace(self, matrices=self.matrices - matrices)

    def without(self, mode: Array) -> Excess:
        """D in the modes that are orthogonal to this one."""
        cross = (self.matrices @ mode - np.outer(self.along(mode), mode) / 2)[:, :, None] * mode
        return self.less(cross + cross.swapaxes(1, 2))

    @property
    def chi_square(self) -> float:
        """Against D = 0. Each number that is fitted to noise lowers it by 1."""
        return float(self.count @ np.sum(self.matrices**2, axis=(1, 2))) / 2

    def spectrum(self) -> tuple[Array, Array]:
        """The eigenvalues, as the rms over the phases with the sign of the mean, largest first; the modes as rows."""
        share = self.count / self.count.sum()
        squares, modes = np.linalg.eigh(sum(weight * it @ it for weight, it in zip(share, self.matrices, strict=True)))
        means = np.sum(np.tensordot(share, self.matrices, 1) @ modes * modes, axis=0)
        return np.copysign(np.sqrt(np.abs(squares)), means)[::-1], modes.T[::-1]

    def _step(self, mode: Array) -> tuple[Array, float]:
        """A better u, and the variance of its noise in each point.

        The likelihood is greatest where u ∝ Σ n a/(1 + a) D u, summed over the sectors. Scaled to u, that sum has the
        noise 1/Σ n a²/(1 + a) from the signal. The vacuum's noise is the same in all sectors.
        """
        excess = self.along(mode)
        weight = self.count * excess / np.maximum(1 + excess, 0.1)
        information = max(float(weight @ excess), 1e-12)
        noise = 1 / information + self._noise_of_vacuum(mode) * (weight @ (1 + excess) / information) ** 2
        return weight @ (self.matrices @ mode) / information, noise

    def strongest(self, mode: Array) -> Array:
        """u, by power iteration from a first guess, with the noise taken off at each step."""
        # A pulsed LO selects the mode itself. So the vacuum's strongest serves, if it holds light and the data agree.
        own = self.bases[-1][0]
        better, noise = self._step(own)
        agrees = np.sum((better - own) ** 2) < noise * (len(own) + CLEAR_SIGMAS * math.sqrt(2 * len(own)))
        if own @ self.pulsed @ own > 0.5 and noise * FAULT_SIGMAS**2 < 1 and agrees:
            return own
        for _ in range(_POWER_STEPS):
            better = denoised(*self._step(mode), self.bases)
            if not better.any():
                break
            mode, before = better / np.linalg.norm(better), mode
            if mode @ before > 1 - _SETTLED:
                break
        return mode

    def fit(self, with_background: bool) -> tuple[Array, Array]:
        """u and B (S, P, P) in D = a u uᵀ + B. The background B is zero, or W T Wᵀ for a stationary T."""
        if not with_background:
            return self.strongest(self.spectrum()[1][0]), np.zeros_like(self.matrices)
        # Least squares for T's autocovariance. The normal matrix is the autocorrelation of WᵀW, summed over ± lags.
        whiten, points = self.whiten, len(self.whiten)
        normal = np.fft.irfft2(np.abs(np.fft.rfft2(whiten.T @ whiten, (2 * points, 2 * points))) ** 2)
        lags = np.arange(points)
        signs = np.where(lags, 2, 1)
        normal = (normal[:points, lags] + normal[:points, -lags]) * np.outer(signs, signs) / 2
        inverse = np.linalg.pinv(normal, 1e-13, hermitian=True)

        def stationary(matrices: Array) -> Array:
            autocovariances = np.array([inverse @ _by_lag(it) for it in whiten.T @ matrices @ whiten])
            return whiten @ np.array([it[_lags(points)] for it in autocovariances]) @ whiten.T

        background = stationary(self.matrices)
        mode = self.less(background).spectrum()[1][0]
        for _ in range(_BACKGROUND_STEPS):
            mode = self.less(background).strongest(mode)
            light = self.less(background).along(mode)[:, None, None] * np.outer(mode, mode)
            background = stationary(self.matrices - light)
        return self.less(background).strongest(mode), background

"""What a real detector adds to a scan: correlation between neighbouring records, a wandering zero, and hum.

Hum and a wandering zero move the running mean, as a displaced state does, but not the variance. So a phase must explain
the variance's fringe, if there is one. What the mean then does out of step with the phase is the detector's zero.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.scanned.fringe import LINE_MARGIN, Bins, Fringe, Rhythm
from mmtomo_cli.importers.scanned.recovery import Recovered

# Records count as independent where their scatter changes by less than this as their distance is doubled.
_STEADY = 0.1
# V of a fast fringe overshoots its variance 2.7 times, and that of low-pass noise 1.4 times at most.
_OVERSHOOT = 1.6
# The running mean of a fringe has the kurtosis 1.5, and that of noise 3.
_NOISY_KURTOSIS = 2.6
# A state's mean has twice the variance's cycle. The two estimates may differ by this factor.
_IN_STEP = 1.4
# A zero that moves by less than this share of the least variance, 0.04 dB, is left alone.
HARMLESS = 0.01
# A fit that keeps less of the records than this may have taken a wandering zero for breaks in the sweep:
# if it found one, and if not. Another start must keep clearly more.
_WELL_KEPT, _FAIRLY_KEPT, _CLEARLY_MORE = 0.9, 0.7, 0.05
# What the mean does below this share of its fringe's frequency is a first guess of the zero.
_BELOW = 0.6
_BAND, _GAP_STEPS, _ROUGH_STEPS = 128, 6, 2


class _Fit(NamedTuple):
    found: Recovered
    zero: Array
    fringe: Fringe


def correlation_length(x: Array, longest: int) -> int:
    """The least distance at which records are independent, or 1 if none up to `longest` is.

    V(l) = ⟨(x₊ₗ − 2x + x₋ₗ)²⟩/6 ignores slow changes, and stops growing with l once the records are independent.
    """
    lags = np.unique(np.geomspace(1, longest, 4 * longest.bit_length()).round().astype(int)).tolist()
    near, far = (
        np.array([np.mean((x[2 * lag :] - 2 * x[lag:-lag] + x[: -2 * lag]) ** 2) for lag in distances])
        for distances in (lags, [2 * lag for lag in lags])
    )
    if near.max() > 6 * _OVERSHOOT * x.var():
        return 1
    steady = np.abs(far - near) < (_STEADY + 4 / math.sqrt(len(x))) * near
    # A digitiser's white noise also holds V steady, below a later rise. That rise is noise too, unless it is a fringe.
    means = x[: len(x) // longest * longest].reshape(-1, longest).mean(axis=1) - x.mean()
    if np.mean(means**4) > _NOISY_KURTOSIS * np.mean(means**2) ** 2 and steady[-1]:
        steady &= near > far[-1] / 2
    return lags[int(steady.argmax())]


def _lines(series: Array, known: Array, *, locally: bool) -> Array:
    """The part of the series that stands out of its cosine spectrum: of the whole, or `locally` of a band of it.

    Where the series is not `known`, the result itself stands in for it.
    """
    found = np.zeros(len(series))
    for _ in range(1 if known.all() else _GAP_STEPS):
        filled = np.where(known, series - series[known].mean(), found)
        spectrum = np.fft.rfft(np.r_[filled, filled[::-1]])
        bands = np.array_split(np.abs(spectrum) ** 2, max(len(spectrum) // _BAND, 1) if locally else 1)
        # χ² of one degree of freedom has the median 0.455.
        power = np.concatenate([0.455 * band / max(np.median(band), 1e-300) for band in bands])
        found = np.fft.irfft(spectrum * (power > 2 * (math.log(len(series)) + LINE_MARGIN)))[: len(series)]
    return found


def _zero_given(found: Recovered, bins: Bins, *, each_sweep: bool) -> tuple[Array, Fringe]:
    """The zero in each bin, and the fringe. With `each_sweep`, the sweeps need not be turned the same way."""
    spans = [np.arange(it.first // bins.size, min(it.stop // bins.size, len(bins))) for it in found.stretches]
    phases = [it.phases((span + 0.5) * bins.size - 0.5) for it, span in zip(found.stretches, spans, strict=True)]
    index, psi = np.concatenate(spans), np.concatenate(phases)
    residual = np.full(len(bins), np.nan)
    for span, own in zip(spans, phases, strict=True) if each_sweep else [(index, psi)]:
        # Unweighted, since weights that follow the variance would let hum at 3ψ pass for the state's mean.
        design = np.column_stack([np.cos(own), np.sin(own), np.ones(len(own))])
        residual[span] = bins.mean[span] - design[:, :2] @ np.linalg.lstsq(design, bins.mean[span], rcond=None)[0][:2]
    # Where the mean leads, the phase's jitter is noise in its residual, and broad in frequency.
    zero = _lines(residual, np.isfinite(residual), locally=found.rhythm.harmonic == 1)
    fringe = Fringe.fit(bins.less(zero)[index], psi)
    return zero * (zero[index].var() > HARMLESS * fringe.least_variance), fringe


def with_zero(folds: Bins, recover: Callable[..., Recovered]) -> tuple[Recovered, Array, float]:
    """The phase, the detector's zero in each bin, and the zero's variance over the state's least.

    The fit starts from up to three guesses of the zero: none, all that the mean does, and what it does slowly.
    """
    bins = folds.pooled()
    of_mean, of_variance = Rhythm.of_moments(bins)
    if of_mean is None:
        return recover(folds, rough=False), np.zeros(len(bins)), 0.0
    whole = _lines(bins.mean, np.ones(len(bins), bool), locally=False)

    def following(zero: Array, *, rough: bool = False, each_sweep: bool = False) -> _Fit:
        found = recover(folds.less(zero), rough=rough)
        return _Fit(found, *_zero_given(found, bins, each_sweep=each_sweep))

    def by_variance() -> _Fit:
        return following(following(whole, each_sweep=True).zero)

    def as_it_is() -> _Fit:
        first = following(np.zeros(len(bins)))
        return following(first.zero) if first.zero.any() else first

    def below_the_fringe() -> _Fit:
        spectrum = np.fft.rfft(np.r_[whole, whole[::-1]])
        spectrum[round(2 * _BELOW * len(bins) * bins.size / of_mean.cycle) :] = 0
        zero = np.fft.irfft(spectrum)[: len(bins)]
        for _ in range(_ROUGH_STEPS):
            zero = following(zero, rough=True).zero
        return following(zero)

    def merit(fit: _Fit) -> tuple[bool, float]:
        """Whether the fringe, of power (v₁² + v₂²)/2, explains half of what the variance does; and the share kept."""
        swing = fit.fringe.variance[1:]
        return not of_variance or bool(swing @ swing > of_variance.power), fit.found.kept / (len(bins) * bins.size)

    attempts = [as_it_is, below_the_fringe]
    if of_variance:
        attempts.insert(2 / _IN_STEP < of_mean.cycle / of_variance.cycle < 2 * _IN_STEP, by_variance)
    fits, refusals = [], []
    for attempt in attempts:
        try:
            fits.append(attempt())
        except DataError as refusal:
            refusals.append(refusal)
        if fits and merit(fits[-1]) > (True, _WELL_KEPT if fits[-1].zero.any() else _FAIRLY_KEPT):
            break
    if not fits:
        raise refusals[0]
    best = max(fits, key=merit)
    found, zero, fringe = best if merit(best) > (merit(fits[0])[0], merit(fits[0])[1] + _CLEARLY_MORE) else fits[0]
    return found, zero, float(zero.var()) / fringe.least_variance

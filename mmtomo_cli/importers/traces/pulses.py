"""`--period`: a continuous trace of a pulsed experiment, cut into one segment for each pulse.

The period comes from the phase that the trace's line at the repetition rate gains along it. The start puts the
pulse in the middle of its segment. Segments begin between samples, so they are interpolated.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.matrix import Matrix
from mmtomo_cli.importers.common.segments import Segments

# The true period may differ from the given one by this share.
_TOLERANCE = 0.02
_SHORTEST, _FEWEST_PULSES = 2.5, 20
# The line is sought in the first samples. Its power over the noise's: seen at all, and ample.
_HEAD = 1 << 19
_SEEN, _AMPLE = 30.0, 400.0
# Half the length of the interpolating kernel, and its passband as a share of the Nyquist frequency. Nearer to that,
# the noise that passes would depend on where between two samples a segment begins.
_REACH, _PASSBAND = 8, 0.8
_PROFILE_PULSES = 20_000
# A share of the period by which the pulses may stray from a steady clock.
_WANDER = 0.02


@dataclass(frozen=True)
class Train:
    """A trace (one column) with its period and its first segment's start, in samples.

    error: the period's; None if no pulses were seen. wander: in periods, rms. given: the user fixed both.
    """

    trace: Segments
    period: float
    start: float = 0.0
    error: float | None = None
    wander: float = 0.0
    given: bool = False

    def cut(self, samples: int) -> Segments:
        """The whole segments. `samples` may exceed the period by a fraction."""
        count = int((len(self.trace) - samples - self.start) // self.period) + 1
        if count < 1:
            raise DataError(f"{self.trace.name}: no whole segment follows --start")

        band = 1.0 if self.given and self.start % 1 == self.period % 1 == 0 else _PASSBAND

        def read(rows: slice, columns: slice) -> Array:
            starts = self.start + self.period * np.arange(rows.start, rows.stop) + columns.start
            return _interpolated(self.trace.codes, starts, columns.stop - columns.start, band)

        how = "as given" if self.error is None else f"± {self.error:.1g}"
        note = f"cut at a period of {self.period:.9g} samples ({how}), from sample {self.start:.2f} on"
        codes = Matrix((count, samples), np.dtype(float), read)
        return replace(self.trace, notes=(*self.trace.notes, note), codes=codes, psi=None, uncut=self.trace)

    def warnings(self) -> list[str]:
        """What makes the cut doubtful."""
        return [
            f"{self.trace.name}: its pulses stray from a steady period by {self.wander:.0%} of it, which smears "
            "the mode; lock the digitiser's clock to the laser, or record shorter traces"
        ] * (self.wander > _WANDER)


def as_column(file: Segments, period: float) -> Segments:
    """The file's one trace, with a sample in each row."""
    if len(file) > 1:
        raise DataError(f"{file.name}: already has {len(file):,} segments; --period cuts one continuous trace")
    if not _SHORTEST <= period <= file.samples / _FEWEST_PULSES:
        raise DataError(
            f"{file.name}: --period is {period:.6g} samples, but must be from {_SHORTEST} to a {_FEWEST_PULSES}th "
            f"of its {file.samples:,}; check the unit"
        )
    return replace(file, codes=file.codes.transposed())


def _interpolated(trace: Matrix, starts: Array, samples: int, band: float) -> Array:
    """(starts, samples): the trace at start + 0, 1, 2, …, by a windowed sinc. With `band` 1, a whole start copies."""
    whole = np.floor(starts).astype(int)
    first, stop = int(whole[0]) - _REACH + 1, int(whole[-1]) + samples + _REACH
    values = trace.rows(max(first, 0), min(stop, trace.shape[0]))[:, 0]
    values = np.pad(values, (max(-first, 0), max(stop - trace.shape[0], 0)), "reflect")
    distance = np.arange(1 - _REACH, _REACH + 1) - (starts - whole)[:, None]
    kernel = np.sinc(band * distance) * np.sinc(distance / _REACH)
    stretches = sliding_window_view(values, samples + 2 * _REACH - 1)[whole - whole[0]]
    return np.einsum("rsk,rk->rs", sliding_window_view(stretches, 2 * _REACH, axis=1), kernel / kernel.sum(1)[:, None])


def refined(trace: Segments, period: float) -> Train:
    """The train at the period that the trace itself shows, near the given one."""
    head = np.nan_to_num(
        trace.codes.rows(0, min(len(trace), max(_HEAD, 200 * round(period))))[:, 0], posinf=0, neginf=0
    )
    level = head.mean()
    # The square keeps its line whatever the state's mean does, so it is preferred to the trace itself.
    lines = {power: _line((head - level) ** power, period) for power in (2, 1)}
    power = 2 if lines[2][0] > min(_AMPLE, lines[1][0]) else 1
    strength, rate = lines[power]
    if strength < _SEEN:
        return Train(trace, period)
    # Stretches short enough for the phase to be followed, and long enough for it to be clear in each.
    length = round(max(round(len(head) * rate * max(1 / 8, _SEEN / 3 / strength)), 1) / rate)
    wave = np.hanning(length) * np.exp(-2j * np.pi * rate * np.arange(length))
    firsts = np.arange(0, len(trace) - length + 1, length)
    found = []
    for first in firsts.tolist():
        values = np.nan_to_num(trace.codes.rows(first, first + length)[:, 0] - level, posinf=0, neginf=0) ** power
        found.append((values - values.mean()) @ wave * np.exp(-2j * np.pi * (rate * first % 1)))
    turns = np.unwrap(np.angle(found)) / (2 * np.pi)
    slope, intercept = np.polyfit(firsts, turns, 1)
    scatter = float(np.sum((turns - slope * firsts - intercept) ** 2)) / max(len(firsts) - 2, 1)
    # What noise alone does to a stretch's phase. Hann's window leaves two thirds of the line's strength.
    noise = 1.5 * len(head) / (2 * strength * length) / (2 * np.pi) ** 2
    period = 1 / float(rate + slope)
    error = period**2 * math.sqrt(max(scatter, noise) / np.sum((firsts - firsts.mean()) ** 2))
    return Train(trace, period, 0.0, error, math.sqrt(max(scatter - 4 * noise, 0)))


def _line(values: Array, period: float) -> tuple[float, float]:
    """The power over the noise's, and the frequency, of the strongest line near 1/period."""
    size = 4 << math.ceil(math.log2(len(values)))
    power = np.abs(np.fft.rfft((values - values.mean()).astype(np.float32), size)) ** 2
    middle = size / period
    reach = max(_TOLERANCE * middle, 2)
    low, high = round(middle - reach), round(middle + reach) + 1
    peak = low + int(power[low:high].argmax())
    noise = np.median(power[round(0.7 * middle) : round(1.3 * middle)]) / math.log(2)
    # The skirt of a line beyond the range is no line.
    if not noise > 0 or power[peak] < power[round(0.7 * middle) : round(1.3 * middle)].max() / 4:
        return 0.0, 1 / period
    return float(power[peak] / noise), peak / size


@dataclass(frozen=True)
class _Profile:
    """Where in the period, as a share of it, the mean and the variance peak; None if they are flat."""

    mean: float | None
    variance: float | None
    level: float

    @classmethod
    def of(cls, train: Train) -> _Profile:
        count = min(int(len(train.trace) // train.period) - 1, _PROFILE_PULSES, int(8 * _HEAD / train.period) + 20)
        time = np.arange(math.ceil(train.period))
        cut = train.trace.gain * train.cut(len(time)).codes.rows(0, count)
        cut = cut[np.isfinite(cut).all(axis=1)]
        if len(cut) < 2:
            return cls(None, None, 0.0)
        # The last sample stands for the fraction of a step that is left of the period.
        weight = np.minimum(train.period - time, 1) / train.period
        wave = np.exp(2j * np.pi * time / train.period)
        wave = weight * (wave - weight @ wave)

        def peak(values: Array) -> float | None:
            each = values @ wave
            seen = abs(each.mean()) ** 2 * len(each) > _SEEN * each.var()
            return float(np.angle(each.mean())) / (2 * np.pi) if seen else None

        squares = (cut - cut.mean(axis=0)) ** 2
        return cls(peak(cut), peak(squares), float(squares.mean()))


def aligned(signal: Sequence[Train], vacuum: Sequence[Train]) -> tuple[list[Train], list[Train]]:
    """The trains, started half a period before their pulses, by a mark that all of them show."""
    trains = [*signal, *vacuum]
    profiles = [_Profile.of(train) for train in trains]
    by_variance, by_mean = [it.variance for it in profiles], [it.mean for it in profiles]
    if None not in by_variance:
        peaks = by_variance
    else:
        # Under a steady local oscillator the vacuum is flat, and squeezed pulses are dips.
        level = profiles[-1].level if vacuum else 0.0
        peaks = [None if it.variance is None else it.variance + 0.5 * (it.level < level) for it in profiles]
        if None not in by_mean:
            shift = next((p - m for p, m in zip(peaks, by_mean, strict=True) if p is not None and m is not None), 0.0)
            peaks = [(mean or 0.0) + shift for mean in by_mean]
    done = []
    for number, (train, profile, peak) in enumerate(zip(trains, profiles, peaks, strict=True)):
        is_steady_vacuum = number >= len(signal) and profile.mean is None and profile.variance is None
        if not is_steady_vacuum and (peak is None or train.error is None):
            raise DataError(
                f"{train.trace.name}: shows no pulses within {_TOLERANCE:.0%} of --period that line it up with the "
                "other traces; check the period, or if it is exact and the traces are triggered, add --start"
            )
        middle = (round(signal[0].period) - 1) / 2
        done.append(replace(train, start=0.0 if peak is None else (peak * train.period - middle) % train.period))
    return done[: len(signal)], done[len(signal) :]

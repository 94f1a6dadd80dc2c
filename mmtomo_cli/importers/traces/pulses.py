"""`--period`: a continuous trace of a pulsed experiment, cut into one segment for each pulse.

The period comes from the phase that the trace's line at the repetition rate gains along it.
Segments begin between samples, so they are interpolated.

One template for all files tells where in its period each train's pulse lies.
A profile over the period is held as its harmonics c_k = ⟨value · exp(−2πi k t/T)⟩. The variance's first harmonic marks
the pulse. A mean pulse, such as an unbalanced detector gives, marks it far more finely, and has to: a cut that is off
by δ turns the mean pulse's slope into an offset of X. Each file's delay maximises the likelihood of both marks.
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
from mmtomo_cli.inference.thresholds import FAULT_AMONG_MANY_BELOW, FAULT_SIGMAS

# The true period may differ from the given one by this share.
TOLERANCE = 0.02
_SHORTEST, _FEWEST_PULSES = 2.5, 20
# The line is sought in the first samples. Its power over the noise's: seen at all, and ample.
_HEAD = 1 << 19
_SEEN, _AMPLE = 30.0, 400.0
# Half the length of the interpolating kernel, and its passband as a share of the Nyquist frequency. Nearer to that,
# the noise that passes would depend on where between two samples a segment begins.
_REACH, _PASSBAND = 8, 0.8
# A share of the period by which the pulses may stray from a steady clock.
_WANDER = 0.02
_MOST_SAMPLES = 1 << 21
# Places in the period are told apart to this share of a sample.
_FINE = 64
# The power of a harmonic over its noise's, which noise alone exceeds with the chance e^−power.
_HARMONIC_SEEN = -math.log(FAULT_AMONG_MANY_BELOW)


@dataclass(frozen=True)
class Train:
    """A trace (one column) with its period and its first segment's start, in samples.

    error: the period's; None if no pulses were seen. wander: in periods, rms. given: the user fixed both.
    mean_line: the trace itself, and not only its square, repeats at this period.
    """

    trace: Segments
    period: float
    start: float = 0.0
    error: float | None = None
    wander: float = 0.0
    given: bool = False
    mean_line: bool = False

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


def stretch(trace: Segments, first: int, stop: int) -> Array:
    """Some of the trace's codes. Those that are not finite count as the mean of the others."""
    values = trace.codes.rows(first, stop)[:, 0]
    finite = np.isfinite(values)
    return values if finite.all() else np.where(finite, values, values[finite].sum() / max(finite.sum(), 1))


def widths(period: float) -> list[int]:
    """The lengths of running mean to try. One as long as the pulse shows its variance best."""
    return [3**power for power in range(max(int(math.log(period / 3, 3)), 0) + 1)]


def smoothed(values: Array, width: int) -> Array:
    """The running mean over an odd number of samples."""
    sums = np.cumsum(np.pad(values, (width // 2 + 1, width // 2)))
    return (sums[width:] - sums[:-width]) / width


def refined(trace: Segments, period: float) -> Train:
    """The train at the period that the trace itself shows, near the given one."""
    head = stretch(trace, 0, min(len(trace), max(_HEAD, 200 * round(period))))
    level = head.mean()
    # The square keeps its line whatever the state's mean does, so it is preferred to the trace itself.
    of_mean, lines = _line(head - level, period), {}
    for width in widths(period):
        lines[width] = _line(smoothed(head - level, width) ** 2, period)
        if lines[width][0] > _AMPLE:
            break
    width = max(lines, key=lambda width: lines[width][0])
    power = 2 if lines[width][0] > min(_AMPLE, of_mean[0]) else 1
    strength, rate = lines[width] if power == 2 else of_mean
    if strength < _SEEN:
        return Train(trace, period)
    # Stretches short enough for the phase to be followed, and long enough for it to be clear in each.
    length = round(max(round(len(head) * rate * max(1 / 8, _SEEN / 3 / strength)), 1) / rate)
    wave = np.hanning(length) * np.exp(-2j * np.pi * rate * np.arange(length))
    firsts = np.arange(0, len(trace) - length + 1, length)
    found = []
    for first in firsts.tolist():
        values = smoothed(stretch(trace, first, first + length) - level, width) ** power
        found.append((values - values.mean()) @ wave * np.exp(-2j * np.pi * (rate * first % 1)))
    turns = np.unwrap(np.angle(found)) / (2 * np.pi)
    slope, intercept = np.polyfit(firsts, turns, 1)
    scatter = float(np.sum((turns - slope * firsts - intercept) ** 2)) / max(len(firsts) - 2, 1)
    # What noise alone does to a stretch's phase. Hann's window leaves two thirds of the line's strength.
    noise = 1.5 * len(head) / (2 * strength * length) / (2 * np.pi) ** 2
    period = 1 / float(rate + slope)
    error = period**2 * math.sqrt(max(scatter, noise) / np.sum((firsts - firsts.mean()) ** 2))
    return Train(trace, period, 0.0, error, math.sqrt(max(scatter - 4 * noise, 0)), mean_line=of_mean[0] > _SEEN)


def _line(values: Array, period: float) -> tuple[float, float]:
    """The power over the noise's, and the frequency, of the strongest line near 1/period."""
    size = 4 << math.ceil(math.log2(len(values)))
    power = np.abs(np.fft.rfft((values - values.mean()).astype(np.float32), size)) ** 2
    middle = size / period
    reach = max(TOLERANCE * middle, 2)
    low, high = round(middle - reach), round(middle + reach) + 1
    peak = low + int(power[low:high].argmax())
    noise = np.median(power[round(0.7 * middle) : round(1.3 * middle)]) / math.log(2)
    # The skirt of a line beyond the range is no line.
    if not noise > 0 or power[peak] < power[round(0.7 * middle) : round(1.3 * middle)].max() / 4:
        return 0.0, 1 / period
    return float(power[peak] / noise), peak / size


class _Folded:
    """The start of a train, folded at its period. mean: harmonics 1, 2, …; variance: 0, 1, … for each smoothing."""

    def __init__(self, train: Train, harmonics: int) -> None:
        self.train, self._harmonics = train, harmonics
        self._bins = _FINE * 2 * (harmonics + 1)
        values, place = self._samples()
        self.mean = self._fold(values, place)[1:]
        values = self._centred(values, place)
        self.noise = max(float(values.var()), 1e-30) / len(values)
        self.variances, self.strengths = [], []
        for width in widths(2 * harmonics + 1):
            squares = smoothed(values, width) ** 2
            self.variances.append(self._fold(squares, place))
            # The pulses are independent, so their scatter gives the noise of the first harmonic.
            wave = np.exp(-2j * np.pi * np.arange(self._bins) / self._bins)[place] * (squares - squares.mean())
            each = np.add.reduceat(wave, np.flatnonzero(np.diff(place, prepend=self._bins) < 0))
            self.strengths.append(float(abs(each.sum()) ** 2 / max(len(each) * each.var(), 1e-300)))

    def _samples(self) -> tuple[Array, Array]:
        """Whole periods of the trace, in its unit, and the bin of the period in which each sample lies."""
        trace, period = self.train.trace, self.train.period
        count = int(min(len(trace), max(_MOST_SAMPLES, _FEWEST_PULSES * period)) // period * period)
        values = trace.gain * stretch(trace, 0, count)
        return values - values.mean(), np.rint(np.arange(count) * (self._bins / period)).astype(int) % self._bins

    def _fold(self, values: Array, place: Array) -> Array:
        sums = np.bincount(place, values, self._bins)
        return np.fft.rfft(sums)[: self._harmonics + 1] / len(values)

    def _centred(self, values: Array, place: Array) -> Array:
        return values - (self._bins * np.fft.irfft(np.r_[0, self.mean], self._bins))[place]

    def response(self, centre: float, width: int) -> Array:
        """The harmonics of the light's own pulse g: the covariance with the value at its centre, less that between."""
        values, place = self._samples()
        values, period = self._centred(values, place), self.train.period
        time, smooth, found = np.arange(len(values)), smoothed(values, width), []
        # About half a period, in whole samples, so that both are interpolated alike.
        apart = round(period / 2) / period
        for at in (centre, centre + apart):
            nearest = (np.rint(time / period - at) + at) * period
            found.append(self._fold(values * np.interp(nearest, time, smooth), place)[1:])
        return found[0] - found[1] * np.exp(2j * np.pi * apart * np.arange(1, self._harmonics + 1))


def _overlaps(template: Array, harmonics: Array) -> Array:
    """Re Σ c_k t_k* exp(2πi k s), on a grid of delays s over the period."""
    size = _FINE * 2 * (len(template) + 1)
    return size / 2 * np.fft.irfft(np.r_[0, harmonics * template.conj()], size)


def _summit(values: Array) -> float:
    """Where the periodic values peak, as a share of the period, by a parabola through the highest three."""
    top = int(values.argmax())
    before, at, after = values.take([top - 1, top, top + 1], mode="wrap")
    return float(top + (after - before) / 2 / max(2 * at - before - after, 1e-300)) / len(values)


def _variance_marks(folded: Sequence[_Folded], signals: int, choice: int) -> list[float | None]:
    """The pulse's centre in each train, as a share of the period. None where the variance is flat."""
    extremes = []
    for it in folded:
        profile = it.variances[choice]
        crest = -float(np.angle(profile[1])) / (2 * np.pi)
        wave = np.exp(2j * np.pi * np.outer([crest, crest + 0.5], np.arange(len(profile))))
        extremes.append((crest, 2 * (wave @ profile).real - profile[0].real))
    seen = [it.strengths[choice] > _HARMONIC_SEEN for it in folded]
    # Under a steady LO the vacuum is flat, and squeezed pulses are dips. The level between the pulses is the one
    # nearest to the vacuum's. It is taken from the clearest file, since the LO's power may have changed.
    between = 0.0
    if len(folded) > signals and not any(seen[signals:]):
        levels = extremes[max(range(signals), key=lambda number: folded[number].strengths[choice])][1]
        between = levels[np.abs(levels - folded[-1].variances[choice][0].real).argmin()]
    return [
        crest + 0.5 * bool(abs(high - between) < abs(low - between) and between) if visible else None
        for (crest, (high, low)), visible in zip(extremes, seen, strict=True)
    ]


def _centres(folded: Sequence[_Folded], marks: list[float | None], choice: int) -> list[float | None]:
    """The marks, refined or supplied by the mean pulse in the trains that have one."""
    powers = [np.abs(it.mean) ** 2 / it.noise for it in folded]
    # A train with no line at the repetition rate has no mean pulse, whatever coloured noise gives its harmonics.
    chance = len(powers[0]) + FAULT_SIGMAS * math.sqrt(len(powers[0])) + _HARMONIC_SEEN
    pulsed = [number for number, it in enumerate(folded) if it.train.mean_line and powers[number].sum() > chance]
    if not pulsed:
        return marks
    # The state's own mean adds any multiple of g to the template M, so the fit is of M + α g, with α free.
    clarity = [0.0 if mark is None else it.strengths[choice] for it, mark in zip(folded, marks, strict=True)]
    lead = max(pulsed, key=lambda number: (clarity[number], powers[number].sum()))
    template, centre = folded[lead].mean, marks[lead]
    light = template if centre is None else folded[lead].response(centre, widths(2 * len(template) + 1)[choice])
    light = light / np.linalg.norm(light)
    fixed = template - np.vdot(light, template).real * light
    # The delays from the template, and the template's own centre, by all variance marks together.
    if centre is None:
        shape = np.fft.irfft(np.r_[0, template], 4 * len(template) + 4)
        centre = -float(np.angle(np.fft.rfft((shape - np.median(shape)) ** 2)[1])) / (2 * np.pi)
    delays, votes = {}, 0j
    for number in pulsed:
        it, mark = folded[number], marks[number]
        likelihood = (2 * _overlaps(fixed, it.mean) + _overlaps(light, it.mean) ** 2) / it.noise
        if mark is not None and marks[lead] is not None:
            grid = np.arange(len(likelihood)) / len(likelihood)
            # The two marks' errors add. This term matters only where the mean is faint, or repeats within the period.
            likelihood += clarity[number] * np.cos(2 * np.pi * (grid + centre - mark))
        delays[number] = _summit(likelihood)
        votes += clarity[number] * np.exp(2j * np.pi * ((mark or 0.0) - delays[number]))
    centre = float(np.angle(votes)) / (2 * np.pi) if votes else centre
    return [centre + delays[number] if number in delays else mark for number, mark in enumerate(marks)]


def aligned(signal: Sequence[Train], vacuum: Sequence[Train]) -> tuple[list[Train], list[Train], list[str]]:
    """The trains, each started half a period before its pulses, and a warning for each signal that shows none."""
    trains = [*signal, *vacuum]
    clearest = min(trains, key=lambda it: it.error or math.inf)
    # One laser made them all, so a train that is too faint to show its period has that of the clearest.
    trains = [it if it.error else replace(it, period=clearest.period, error=clearest.error) for it in trains]
    folded = [_Folded(it, max(math.ceil(clearest.period / 2) - 1, 1)) for it in trains]
    choice = int(np.sum([it.strengths for it in folded], axis=0).argmax())
    marks = _variance_marks(folded, len(signal), choice)
    centres = _centres(folded, marks, choice)
    flat = [it for it, centre in zip(signal, centres, strict=False) if centre is None]
    pulsed_oscillator = any(mark is not None for mark in marks[len(signal) :])
    if clearest.error is None or len(flat) == len(signal) or (flat and pulsed_oscillator):
        raise DataError(
            f"{(flat or signal)[0].trace.name}: shows no pulses within {TOLERANCE:.0%} of --period that line it up "
            "with the other traces; check the period, or if it is exact and the traces are triggered, add --start"
        )
    middle = (round(clearest.period) - 1) / 2
    done = [
        replace(it, start=0.0 if centre is None else (centre * it.period - middle) % it.period)
        for it, centre in zip(trains, centres, strict=True)
    ]
    warnings = [
        f"{it.trace.name}: shows no pulses, so it is cut from its first sample and its records are the vacuum's. That "
        "is right for a Gaussian state whose variance equals the vacuum's at this phase; for any other, leave it out"
        for it in flat
    ]
    return done[: len(signal)], done[len(signal) :], warnings

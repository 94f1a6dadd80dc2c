"""`--period`: a continuous trace of a pulsed experiment, cut into one segment for each pulse.

The period comes from the phase that the trace's line at the repetition rate gains along it.
Segments begin between samples, so they are interpolated.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.matrix import Matrix
from mmtomo_cli.importers.common.segments import Segments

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

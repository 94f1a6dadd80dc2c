"""The LO's level, from the shot noise outside the mode.

A segment is cut into tiles of time and frequency, as in a spectrogram. A change of the LO's power or of the gain
changes the noise in all tiles alike. Light in other modes, a squeezed background and hum each reach only some. So the
level is the median, over the tiles that hold shot noise and lie outside the mode, of signal's power over vacuum's.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.importers.common.segments import Segments
from mmtomo_cli.importers.traces.covariance import usable
from mmtomo_cli.inference.thresholds import FAULT_SIGMAS

# The samples that are looked at, in so many runs spread through the files. They fix the level to about 0.5%.
_SAMPLES, _RUNS, _FEWEST_SEGMENTS = 1 << 20, 8, 32
_TILES_IN_TIME, _SHORTEST_TILE, _FEWEST_TILES = 4, 8, 4
# A tile holds shot noise if it has this share of the mode's vacuum variance, which electronic noise alone reaches
# only below 5 dB of clearance; or a tenth of that share, and so many times the noise of the quietest tiles.
_LIT, _ABOVE_FLOOR = 0.3, 4.0
# It lies outside the mode if X explains less than this share of its noise.
_OUTSIDE = 0.002
# A smaller change, 0.09 dB, is not worth a warning.
_OTHER_LEVEL = 0.02


@dataclass(frozen=True)
class Level:
    """The signal's noise over the vacuum's, with a line for the account and any warning."""

    ratio: float = 1.0
    understood: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def _sample(files: Sequence[Segments], samples: int) -> Array:
    """Segments from all through the files, with about so many samples in all, in their unit and less their mean."""
    parts, files = [], files[:: max(len(files) * files[0].samples // samples, 1)]
    for file in files:
        rows = min(max(samples // len(files) // file.samples, 1), len(file))
        runs = max(min(_RUNS, rows // _FEWEST_SEGMENTS), 1)
        firsts = [run * len(file) // runs for run in range(runs)]
        codes = np.vstack([file.codes.read(slice(it, it + rows // runs), slice(0, file.samples)) for it in firsts])
        parts.append(np.multiply(codes[usable(codes)], file.gain, dtype=float) + file.offset)
    values = np.vstack(parts)
    values -= values.sum(axis=0) / max(len(values), 1)
    return values


def _tiles(values: Array, mode: Array) -> Array:
    """(2, tiles): the power that X does not explain, and the power that it does. White noise keeps its variance."""
    length = min(max(values.shape[1] // _TILES_IN_TIME, _SHORTEST_TILE), values.shape[1])
    window, x, found = np.sin(np.pi * (np.arange(length) + 0.5) / length), values @ mode, []
    for first in range(0, values.shape[1] - length + 1, max(length // 2, 1)):
        amplitudes = np.fft.rfft(values[:, first : first + length] * (window / np.linalg.norm(window)))
        explained = np.abs(x @ amplitudes) ** 2 / (x @ x)
        found.append((np.sum(amplitudes.real**2 + amplitudes.imag**2, axis=0) - explained, explained))
    return np.hstack(found) / (len(values) - 2)


@np.errstate(all="ignore")
def compare_levels(signal: Sequence[Segments], vacuum: Sequence[Segments], mode: Array, name: str) -> Level:
    """The level of all the signal's files together, or else of the first that differs from the vacuum's."""
    blank = _sample(vacuum, _SAMPLES)
    reference, explained = _tiles(blank, mode)
    in_mode = np.sum((blank @ mode) ** 2) / len(blank)
    lit = np.clip(_ABOVE_FLOOR * np.quantile(reference, 0.1), _LIT / 10 * in_mode, _LIT * in_mode)
    chosen = (reference > lit) & (explained < reference * (_OUTSIDE + 3 / max(len(blank), 1)))
    unchecked = "the local oscillator's power is not checked: too little shot noise lies outside the mode"
    found = Level(understood=(unchecked,))
    if len(blank) < _FEWEST_SEGMENTS or chosen.sum() < _FEWEST_TILES:
        return found

    alone = [(it.name, [it], _SAMPLES // 4) for it in signal if len(signal) > 1 and len(it) > _FEWEST_SEGMENTS]
    for subject, files, samples in [(name, signal, _SAMPLES), *alone]:
        values = _sample(files, samples)
        if len(values) < _FEWEST_SEGMENTS:
            continue
        low, middle, high = np.quantile(np.log(_tiles(values, mode)[0] / reference)[chosen], [0.25, 0.5, 0.75])
        # A tile's power has the relative variance 1/n. Their overlap about doubles that of a mean; a median has π/2.
        scatter = math.sqrt(1 / len(values) + 1 / len(blank))
        ratio, error = math.exp(middle), scatter * math.sqrt(math.pi / chosen.sum())
        if files is signal:
            found = Level(ratio, (f"noise outside the mode: {ratio:.3f} ± {error:.3f} times the vacuum's",))
        # Three quarters of the tiles must agree. Noise alone puts a quartile 0.67 deviations from the median.
        if abs(middle) > max(_OTHER_LEVEL, FAULT_SIGMAS * error) and max(low, -high) + 0.67 * scatter > abs(middle) / 2:
            warning = (
                f"{subject}: outside the mode its variance is {ratio:.3f} times the vacuum's, so the local oscillator "
                f"was {abs(ratio - 1):.0%} {'weaker' if ratio < 1 else 'stronger'} or the gain changed, and variances "
                f"are off by {10 * math.log10(ratio):+.2f} dB; record the vacuum again. Ignore this only if the light "
                "fills the detector's whole band, as broadband squeezing does"
            )
            return Level(ratio, found.understood, (warning,))
    return found

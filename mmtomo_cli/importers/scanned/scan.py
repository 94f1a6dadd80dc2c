"""`--scanned`: records without phases go in, and come out with the phase that they themselves reveal."""

import math
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.reading import BLOCK, Extras
from mmtomo_cli.importers.scanned.fringe import FOLDS, Bins, Rhythm
from mmtomo_cli.importers.scanned.noise import HARMLESS, correlation_length, with_zero
from mmtomo_cli.importers.scanned.recovery import SHORTEST_CYCLE, Recovered, recover, too_fast
from mmtomo_cli.importers.scanned.sweeps import Break
from mmtomo_cli.inference.thresholds import FAULT_SIGMAS, OUTLIER_SIGMAS
from mmtomo_cli.sphere.rows import Rows, Settings

# A source's name, its rows, and whether they go on from the last row before.
Batch = tuple[str, Rows, bool]

_FEWEST_RECORDS = 1000
# The longest correlation that is looked for, in records.
_LONGEST_CORRELATION = 128
# Radians, rms. An error σ multiplies the variance's swing by exp(−2σ²): here by 0.5%.
_DOUBTFUL_ERROR = 0.05
_DOUBTFUL_MISFIT, _DOUBTFUL_WOBBLE = 0.01, 0.02
# The cycles in a sweep below which a false crest is likely, for the mean and for the variance.
_SHORT_SWEEP = {1: 1.2, 2: 1.75}


class Scan:
    """Holds X in a nameless file in `folder` while the phase is fitted. The account is ready when the rows end."""

    def __init__(self, folder: Path, phase_sign: int, extras: Extras) -> None:
        self._folder, self._sign, self._extras = folder, phase_sign, extras
        self._warn = extras.warnings.append

    def with_phases(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """The records that lie within a sweep, each with its phase in [0, 2π)."""
        with tempfile.TemporaryFile(dir=self._folder, prefix=".mmtomo-") as file:
            starts, records = _spool(batches, file)
            name = next(iter(starts)) + " and the other sources" * (len(starts) > 1)
            standardised = _Standardiser(file, records, name)
            head = standardised(next(_blocks(file, 0, records, BLOCK)))
            stride = correlation_length(head, min(records // _FEWEST_RECORDS, _LONGEST_CORRELATION))
            # The fit takes every stride-th record, and counts in those.
            fitted, seams = -(-records // stride), np.array(list(starts.values())[1:], int) // stride
            size = Bins.size_for(fitted)
            blocks = _blocks(file, 0, records, size * stride * max(BLOCK // (size * stride), 1))
            folds = Bins.by_fold((standardised(x[::stride]) for x in blocks), size)
            follow = partial(recover, seams=seams, records=fitted, stride=stride, name=name)
            with self._minding_speed(head[::stride], folds, stride, name):
                found, zero, share = with_zero(folds, follow)
            spans = [(it.first * stride, min(it.stop * stride, records)) for it in found.stretches]
            self._account(found, records, records - sum(stop - first for first, stop in spans), name)
            self._tell_noise(zero, share, size * stride, stride, name)
            middles = ((np.arange(len(zero)) + 0.5) * size - 0.5) * stride
            for stretch, (first, stop) in zip(found.stretches, spans, strict=True):
                for x in _blocks(file, first, stop, BLOCK // 4):
                    index = np.arange(first, first + len(x))
                    psi = self._sign * stretch.phases(index / stride) % (2 * np.pi)
                    x = x - standardised.spread * np.interp(index, middles, zero) if share else x
                    yield name, Rows(Settings(np.empty((len(x), 0)), psi[:, None], np.ones(len(x), np.int64)), x), False
                    first += len(x)

    @contextmanager
    def _minding_speed(self, head: Array, folds: Bins, stride: int, name: str) -> Iterator[None]:
        """Bins would blur a fast fringe or alias it, so single records are looked at.

        A fast mean is hum if the variance has a slow fringe, and a phase is found for that.
        """
        fast = [it for it in Rhythm.of_moments(Bins(1, head, head**2)) if it and it.cycle < SHORTEST_CYCLE]
        slow = Rhythm.of_moments(folds.pooled())[1] if fast else None
        if fast and not (fast[0].harmonic == 1 and slow and slow.cycle >= SHORTEST_CYCLE):
            raise too_fast(fast[0], SHORTEST_CYCLE, stride, name)
        try:
            yield
        except DataError as refusal:
            raise too_fast(fast[0], SHORTEST_CYCLE, stride, name) if fast else refusal from None
        if fast and fast[0].cycle < 4 * folds.size * FOLDS and fast[0].power > HARMLESS:
            self._warn(
                f"{name}: hum with a period of about {fast[0].cycle * stride:.0f} records makes {fast[0].power:.0%} "
                "of the variance of X, and is too fast to be taken off in full; filter it out"
            )

    def _tell_noise(self, zero: Array, share: float, size: int, stride: int, name: str) -> None:
        if share:
            period = len(zero) * size / (np.abs(np.fft.rfft(zero)[1:]).argmax() + 1)
            self._warn(
                f"{name}: the mean of X moves out of step with the phase, over about {period:,.0f} records: hum or a "
                f"wandering zero. That was subtracted, and would have added {share:.0%} to the least variance. "
                "If the vacuum has it too, take it off there as well, or squeezing comes out too strong"
            )
        if stride > 1:
            self._warn(
                f"{name}: neighbouring records are correlated, over about {stride} of them. The phase allows for that, "
                f"but later error bars do not, and are up to {math.sqrt(stride):.1f} times too small; keep one record "
                f"in {stride}, or give each its own temporal mode with mmtomo extract"
            )

    def _account(self, found: Recovered, records: int, dropped: int, name: str) -> None:
        error = math.hypot(found.error, found.jitter)
        moment, zero = ("mean", "largest") if found.rhythm.harmonic == 1 else ("variance", "least")
        self._extras.understood += [
            f"phase recovered from the running {moment}: {len(found.breaks) + 1} sweep(s) over "
            f"{found.travels.sum() / (2 * math.pi):.1f} turns in all, good to {error:.2g} rad rms",
            f"left out {dropped:,} record(s) ({dropped / records:.1%}) at {found.breaks.count(Break.TURN)} "
            f"turning point(s), {found.breaks.count(Break.JUMP)} fly-back(s) and the ends",
            f"the phase's zero and its direction are conventions: the {moment} is {zero} at 0, "
            f"and the first sweep {'rises' if self._sign == 1 else 'falls'}",
        ]
        if error > _DOUBTFUL_ERROR:
            jitters = found.jitter > found.error
            cause = "it jitters faster than the fit can follow" if jitters else "X says little about it"
            self._warn(
                f"{name}: the phase is known only to {error:.2g} rad rms, as {cause}; that blurs the state, "
                "and no error bar includes it"
            )
        # A phase ramp that turns short of a crest makes a false one. Over a single cycle nothing can show that.
        cycles = found.travels @ found.travels / found.travels.sum() * found.rhythm.harmonic / (2 * math.pi)
        wobble, wobble_error = found.wobble
        if found.misfit > _DOUBTFUL_MISFIT or abs(wobble) > max(_DOUBTFUL_WOBBLE, FAULT_SIGMAS * wobble_error):
            self._warn(
                f"{name}: the {moment} of X does not quite follow that of any state, so the recovered phase may be "
                "wrong; check that each sweep covers more than 2π, and that the detector is linear"
            )
        elif cycles < _SHORT_SWEEP[found.rhythm.harmonic] and Break.TURN in found.breaks:
            self._warn(
                f"{name}: a sweep covers only {cycles:.1f} cycles of the {moment}, so a turning point may pass for "
                "an extremum of the fringe, which would stretch the phase; sweep over more turns"
            )
        if dropped > records / 2:
            self._warn(f"{name}: {dropped / records:.0%} of the records lie in no steady sweep; check the phase ramp")
        self._extras.attributes |= {"phase_error": error, "dropped_turning": dropped}


def _spool(batches: Iterable[Batch], file: IO[bytes]) -> tuple[dict[str, int], int]:
    """Write X to the file. Returns the record at which each source starts, and the number of records."""
    starts: dict[str, int] = {}
    records = 0
    for name, rows, _ in batches:
        if rows.settings.modes > 1:
            raise DataError(f"{name}: has {rows.settings.modes} modes, but --scanned recovers the phase of one")
        if rows.settings.weight is not None:
            raise DataError(f"{name}: has weights, which belong to known phases; leave out the weights or --scanned")
        starts.setdefault(name, records)
        file.write(np.ascontiguousarray(rows.x, float).data)
        records += len(rows.x)
    return starts, records


def _blocks(file: IO[bytes], first: int, stop: int, size: int) -> Iterator[Array]:
    for start in range(first, stop, size):
        file.seek(8 * start)
        yield np.frombuffer(file.read(8 * min(size, stop - start)))


class _Standardiser:
    """Gives X the median 0 and the variance 1. A glitch counts in the fit as if it lay at `reach`."""

    def __init__(self, file: IO[bytes], records: int, name: str) -> None:
        if records < _FEWEST_RECORDS:
            raise DataError(f"{name}: {records:,} records are too few for --scanned, which needs {_FEWEST_RECORDS:,}")
        # Quantiles, which a glitch does not move. 95% of a Gaussian lies within 1.96 standard deviations.
        sample = np.concatenate([x[:: max(records // BLOCK, 1)].copy() for x in _blocks(file, 0, records, BLOCK)])
        self.centre = float(np.median(sample))
        self.reach = OUTLIER_SIGMAS * float(np.quantile(np.abs(sample - self.centre), 0.95)) / 1.96
        self.spread = float((sample - self.centre).clip(-self.reach, self.reach).std())
        if not 0 < self.spread < math.inf:
            raise DataError(f"{name}: X does not vary, so no phase can be recovered; check the columns")

    def __call__(self, x: Array) -> Array:
        return (x - self.centre).clip(-self.reach, self.reach) / self.spread

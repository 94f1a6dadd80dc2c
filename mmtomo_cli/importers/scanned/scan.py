"""`--scanned`: records without phases go in, and come out with the phase that they themselves reveal."""

import math
import tempfile
from collections.abc import Iterable, Iterator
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
from mmtomo_cli.inference.thresholds import OUTLIER_SIGMAS
from mmtomo_cli.sphere.rows import Rows, Settings

# A source's name, its rows, and whether they go on from the last row before.
Batch = tuple[str, Rows, bool]

_FEWEST_RECORDS = 1000
_MOST_BINS = 1 << 18
# The longest correlation that is looked for, in records.
_LONGEST_CORRELATION = 128
# Radians, rms. An error σ multiplies the variance's swing by exp(−2σ²): here by 0.5%.
_DOUBTFUL_ERROR = 0.05
# The cycles in a sweep below which a false crest is likely, for the mean and for the variance.
_SHORT_SWEEP = {1: 1.2, 2: 1.75}


class _Spool:
    """X in a file, the `seams` at which a new source starts, and the scale of X."""

    def __init__(self, batches: Iterable[Batch], file: IO[bytes]) -> None:
        starts: dict[str, int] = {}
        records = 0
        for name, rows, _ in batches:
            if rows.settings.modes > 1:
                raise DataError(f"{name}: has {rows.settings.modes} modes, but --scanned recovers the phase of one")
            if rows.settings.weight is not None:
                raise DataError(
                    f"{name}: has weights, which belong to known phases; leave out the weights or --scanned"
                )
            starts.setdefault(name, records)
            file.write(np.ascontiguousarray(rows.x, float).data)
            records += len(rows.x)
        name = next(iter(starts)) + " and the other sources" * (len(starts) > 1)
        if records < _FEWEST_RECORDS:
            raise DataError(f"{name}: {records:,} records are too few for --scanned, which needs {_FEWEST_RECORDS:,}")
        self._file, self.name, self.records = file, name, records
        self.seams = np.array(list(starts.values())[1:], int)
        # Quantiles, which a glitch does not move. 95% of a Gaussian lies within 1.96 standard deviations.
        sample = np.concatenate([x[:: max(records // BLOCK, 1)].copy() for x in self.blocks(0, records, BLOCK)])
        self._centre = float(np.median(sample))
        self._reach = OUTLIER_SIGMAS * float(np.quantile(np.abs(sample - self._centre), 0.95)) / 1.96
        self.spread = float((sample - self._centre).clip(-self._reach, self._reach).std())
        if not 0 < self.spread < math.inf:
            raise DataError(f"{name}: X does not vary, so no phase can be recovered; check the columns")

    def blocks(self, first: int, stop: int, size: int) -> Iterator[Array]:
        for start in range(first, stop, size):
            self._file.seek(8 * start)
            yield np.frombuffer(self._file.read(8 * min(size, stop - start)))

    def standardised(self, x: Array) -> Array:
        """X with the median 0 and the variance 1. A glitch counts in the fit as if it lay at the reach."""
        return (x - self._centre).clip(-self._reach, self._reach) / self.spread


def with_phases(batches: Iterable[Batch], folder: Path, phase_sign: int, extras: Extras) -> Iterator[Batch]:
    """The records that lie within a sweep, each with its phase in [0, 2π).

    X is held in a nameless file in `folder` while the phase is fitted. The account is in `extras` when the rows end.
    """
    with tempfile.TemporaryFile(dir=folder, prefix=".mmtomo-") as file:
        spool = _Spool(batches, file)
        name, records = spool.name, spool.records
        head = spool.standardised(next(spool.blocks(0, records, BLOCK)))
        stride = correlation_length(head, min(records // _FEWEST_RECORDS, _LONGEST_CORRELATION))
        # The fit takes every stride-th record, and counts in those.
        head, fitted = head[::stride], -(-records // stride)
        # The shortest bin that holds every fold equally and keeps the number of bins bounded.
        size = FOLDS * -(-fitted // (FOLDS * _MOST_BINS))
        blocks = spool.blocks(0, records, size * stride * max(BLOCK // (size * stride), 1))
        folds = Bins.by_fold((spool.standardised(x[::stride]) for x in blocks), size)

        # Bins would blur a fast fringe or alias it, so single records are looked at.
        # A fast mean is hum if the variance has a slow fringe, and a phase is found for that.
        fast = next((it for it in Rhythm.of_moments(Bins(1, head, head**2)) if it and it.cycle < SHORTEST_CYCLE), None)
        slow = Rhythm.of_moments(folds.pooled())[1] if fast and fast.harmonic == 1 else None
        if fast and not (slow and slow.cycle >= SHORTEST_CYCLE):
            raise too_fast(fast, SHORTEST_CYCLE, stride, name)
        follow = partial(recover, seams=spool.seams // stride, records=fitted, stride=stride, name=name)
        try:
            found, zero, share = with_zero(folds, follow)
        except DataError as refusal:
            raise too_fast(fast, SHORTEST_CYCLE, stride, name) if fast else refusal from None

        spans = [(it.first * stride, min(it.stop * stride, records)) for it in found.stretches]
        dropped = records - sum(stop - first for first, stop in spans)
        if fast and fast.cycle < 4 * size and fast.power > HARMLESS:
            extras.warnings.append(
                f"{name}: hum with a period of about {fast.cycle * stride:.0f} records makes {fast.power:.0%} "
                "of the variance of X, and is too fast to be taken off in full; filter it out"
            )
        _tell_phase(found, records, dropped, phase_sign, name, extras)
        _tell_noise(zero, share, size * stride, stride, name, extras)

        middles = ((np.arange(len(zero)) + 0.5) * size - 0.5) * stride
        for stretch, (first, stop) in zip(found.stretches, spans, strict=True):
            for x in spool.blocks(first, stop, BLOCK // 4):
                index = np.arange(first, first + len(x))
                psi = phase_sign * stretch.phases(index / stride) % (2 * np.pi)
                x = x - spool.spread * np.interp(index, middles, zero) if share else x
                yield name, Rows(Settings(np.empty((len(x), 0)), psi[:, None], np.ones(len(x), np.int64)), x), False
                first += len(x)


def _tell_phase(found: Recovered, records: int, dropped: int, phase_sign: int, name: str, extras: Extras) -> None:
    error = math.hypot(found.error, found.jitter)
    moment, zero = ("mean", "largest") if found.rhythm.harmonic == 1 else ("variance", "least")
    extras.understood += [
        f"phase recovered from the running {moment}: {len(found.breaks) + 1} sweep(s) over "
        f"{found.travels.sum() / (2 * math.pi):.1f} turns in all, good to {error:.2g} rad rms",
        f"left out {dropped:,} record(s) ({dropped / records:.1%}) at {found.breaks.count(Break.TURN)} "
        f"turning point(s), {found.breaks.count(Break.JUMP)} fly-back(s) and the ends",
        f"the phase's zero and its direction are conventions: the {moment} is {zero} at 0, "
        f"and the first sweep {'rises' if phase_sign == 1 else 'falls'}",
    ]
    if error > _DOUBTFUL_ERROR:
        jitters = found.jitter > found.error
        cause = "it jitters faster than the fit can follow" if jitters else "X says little about it"
        extras.warnings.append(
            f"{name}: the phase is known only to {error:.2g} rad rms, as {cause}; that blurs the state, "
            "and no error bar includes it"
        )
    # A phase ramp that turns short of a crest makes a false one. Over a single cycle nothing can show that.
    cycles = found.travels @ found.travels / found.travels.sum() * found.rhythm.harmonic / (2 * math.pi)
    if found.misshapen:
        extras.warnings.append(
            f"{name}: the {moment} of X does not quite follow that of any state, so the recovered phase may be "
            "wrong; check that each sweep covers more than 2π, and that the detector is linear"
        )
    elif cycles < _SHORT_SWEEP[found.rhythm.harmonic] and Break.TURN in found.breaks:
        extras.warnings.append(
            f"{name}: a sweep covers only {cycles:.1f} cycles of the {moment}, so a turning point may pass for "
            "an extremum of the fringe, which would stretch the phase; sweep over more turns"
        )
    if dropped > records / 2:
        extras.warnings.append(
            f"{name}: {dropped / records:.0%} of the records lie in no steady sweep; check the phase ramp"
        )
    extras.attributes |= {"phase_error": error, "dropped_turning": dropped}


def _tell_noise(zero: Array, share: float, size: int, stride: int, name: str, extras: Extras) -> None:
    if share:
        period = len(zero) * size / (np.abs(np.fft.rfft(zero)[1:]).argmax() + 1)
        extras.warnings.append(
            f"{name}: the mean of X moves out of step with the phase, over about {period:,.0f} records: hum or a "
            f"wandering zero. That was subtracted, and would have added {share:.0%} to the least variance. "
            "If the vacuum has it too, take it off there as well, or squeezing comes out too strong"
        )
    if stride > 1:
        extras.warnings.append(
            f"{name}: neighbouring records are correlated, over about {stride} of them. The phase allows for that, "
            f"but later error bars do not, and are up to {math.sqrt(stride):.1f} times too small; keep one record "
            f"in {stride}, or give each its own temporal mode with mmtomo extract"
        )

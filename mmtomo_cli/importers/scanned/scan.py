"""`--scanned`: records without phases go in, and come out with the phase that they themselves reveal."""

import math
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.reading import BLOCK
from mmtomo_cli.importers.scanned.bins import Bins
from mmtomo_cli.importers.scanned.recovery import AVERAGE_INSTEAD, Recovered, recover
from mmtomo_cli.importers.scanned.sweeps import Break
from mmtomo_cli.inference.thresholds import FAULT_SIGMAS, OUTLIER_SIGMAS
from mmtomo_cli.sphere.rows import Rows, Settings

# A source's name, its rows, and whether they go on from the last row before.
Batch = tuple[str, Rows, bool]

_FEWEST_RECORDS = 1000
# Radians, rms. An error σ multiplies the variance's swing by exp(−2σ²): 0.5% at the first, 4% at the second.
_DOUBTFUL_ERROR, _WORST_ERROR = 0.05, 0.15
# A sine over little more than a cycle loses half of its records.
_MOST_DROPPED = 0.65
_DOUBTFUL_MISFIT, _DOUBTFUL_WOBBLE = 0.01, 0.02
# The cycles in a sweep below which a false crest is likely, for the mean and for the variance.
_SHORT_SWEEP = {1: 1.2, 2: 1.75}


class Scan:
    """Holds X in a nameless file in `folder` while the phase is fitted. The account is ready when the rows end."""

    def __init__(self, folder: Path, phase_sign: int = 1) -> None:
        self.understood: list[str] = []
        self.warnings: list[str] = []
        self.attributes: dict[str, Any] = {}
        self._folder, self._sign = folder, phase_sign

    def with_phases(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """The records that lie within a sweep, each with its phase in [0, 2π)."""
        with tempfile.TemporaryFile(dir=self._folder, prefix=".mmtomo-") as file:
            starts, records = _spool(batches, file)
            name = next(iter(starts)) + " and the other sources" * (len(starts) > 1)
            seams = np.array(list(starts.values())[1:], int)
            found = recover(_binned(file, records, name), seams, records, name)
            self._account(found, records, name)
            for stretch in found.stretches:
                first = stretch.first
                for x in _blocks(file, first, stretch.stop, BLOCK // 4):
                    psi = self._sign * stretch.phases(np.arange(first, first + len(x))) % (2 * np.pi)
                    yield name, Rows(Settings(np.empty((len(x), 0)), psi[:, None], np.ones(len(x), np.int64)), x), False
                    first += len(x)

    def _account(self, found: Recovered, records: int, name: str) -> None:
        error = math.hypot(found.error, found.jitter)
        dropped = records - found.kept
        if found.error > _WORST_ERROR:
            raise DataError(
                f"{name}: X depends too little on the phase, which it fixes only to {found.error:.2f} rad; "
                f"sweep more slowly, or {AVERAGE_INSTEAD}"
            )
        if dropped > _MOST_DROPPED * records:
            raise DataError(
                f"{name}: only {1 - dropped / records:.0%} of the records lie in steady sweeps; keep only the "
                f"part that was swept, sweep over more turns, or {AVERAGE_INSTEAD}"
            )
        moment, zero = ("mean", "largest") if found.harmonic == 1 else ("variance", "least")
        self.understood = [
            f"phase recovered from the running {moment}: {len(found.breaks) + 1} sweep(s) over "
            f"{found.travels.sum() / (2 * math.pi):.1f} turns in all, good to {error:.2g} rad rms",
            f"left out {dropped:,} record(s) ({dropped / records:.1%}) at {found.breaks.count(Break.TURN)} "
            f"turning point(s), {found.breaks.count(Break.JUMP)} fly-back(s) and the ends",
            f"the phase's zero and its direction are conventions: the {moment} is {zero} at 0, "
            f"and the first sweep {'rises' if self._sign == 1 else 'falls'}",
        ]
        if error > _DOUBTFUL_ERROR:
            cause = "it jitters faster than the fit can follow" if found.jitter > found.error else "X says little of it"
            self.warnings.append(
                f"{name}: the phase is known only to {error:.2g} rad rms, as {cause}; that blurs the state, "
                "and no error bar includes it"
            )
        # A drive that turns short of a crest makes a false one. Over a single cycle nothing can show that.
        cycles = found.travels @ found.travels / found.travels.sum() * found.harmonic / (2 * math.pi)
        wobble, wobble_error = found.wobble
        if found.misfit > _DOUBTFUL_MISFIT or abs(wobble) > max(_DOUBTFUL_WOBBLE, FAULT_SIGMAS * wobble_error):
            self.warnings.append(
                f"{name}: the {moment} of X does not quite follow that of any state, so the recovered phase may be "
                "wrong; check that each sweep covers more than 2π, and that the detector is linear"
            )
        elif cycles < _SHORT_SWEEP[found.harmonic] and Break.TURN in found.breaks:
            self.warnings.append(
                f"{name}: a sweep covers only {cycles:.1f} cycles of the {moment}, so a turning point may pass for "
                "a crest and the phase be stretched; sweep over more turns"
            )
        if dropped > records / 2:
            self.warnings.append(
                f"{name}: {dropped / records:.0%} of the records lie in no steady sweep; check the drive"
            )
        self.attributes = {"phase_error": error, "dropped_turning": dropped}


def _spool(batches: Iterable[Batch], file: IO[bytes]) -> tuple[dict[str, int], int]:
    """Write X to the file. Returns the record at which each source starts, and the number of records."""
    starts: dict[str, int] = {}
    records = 0
    for name, rows, _ in batches:
        if rows.settings.modes > 1:
            raise DataError(f"{name}: has {rows.settings.modes} modes, but --scanned recovers the phase of one")
        if rows.settings.weight is not None:
            raise DataError(f"{name}: has weights, which belong to known phases; leave them out, or --scanned")
        starts.setdefault(name, records)
        file.write(np.ascontiguousarray(rows.x, float).data)
        records += len(rows.x)
    return starts, records


def _blocks(file: IO[bytes], first: int, stop: int, size: int) -> Iterator[Array]:
    for start in range(first, stop, size):
        file.seek(8 * start)
        yield np.frombuffer(file.read(8 * min(size, stop - start)))


def _binned(file: IO[bytes], records: int, name: str) -> Bins:
    if records < _FEWEST_RECORDS:
        raise DataError(f"{name}: {records:,} records are too few for --scanned, which needs {_FEWEST_RECORDS:,}")
    size = Bins.size_for(records)
    step = size * max(BLOCK // size, 1)
    # Quantiles, which a glitch does not move. 95% of a Gaussian lies within 1.96 standard deviations.
    sample = np.concatenate([x[:: max(records // BLOCK, 1)].copy() for x in _blocks(file, 0, records, step)])
    centre = np.median(sample)
    # A glitch counts in the fit as if it lay this far out. It is stored as it is.
    reach = OUTLIER_SIGMAS * float(np.quantile(np.abs(sample - centre), 0.95)) / 1.96
    spread = float((sample - centre).clip(-reach, reach).std())
    if not 0 < spread < math.inf:
        raise DataError(f"{name}: X does not vary, so no phase can be recovered; check the columns")
    return Bins.by_fold(((x - centre).clip(-reach, reach) / spread for x in _blocks(file, 0, records, step)), size)

"""The segments of one file, as the instrument stored them.

They are found in a table or a matrix that may also hold times, an index, phases and several channels.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.columns import MOST_INPUTS, Column, are_one_series, chosen_channel, is_channel, is_time
from mmtomo_cli.importers.common.labels import is_axis, is_count
from mmtomo_cli.importers.common.matrix import Matrix
from mmtomo_cli.importers.common.reading import BLOCK
from mmtomo_cli.importers.common.scales import StatedGain
from mmtomo_cli.storage.units import unit_of, without_prefix
from mmtomo_cli.storage.unwritten import COUNTING, DROP_HINT, Fills, find_unwritten

_BLOCK_SAMPLES = 1 << 20
# Times in text have few digits. Time bases that differ do so by far more.
_SAME_STEP = 1e-3
# A trace longer than this is looked into if it ends in so many fill values.
_LONG_BLANK = 4096
# A time with no unit is taken to be in seconds if its step is below this.
_LONGEST_STEP = 1e-2
# Beside a matrix, phases or the segments' time stamps rise faster than this, and no sampling is slower.
_SURELY_TIME = 2e-5
# An axis is told from noise by its first values.
_FEWEST, _GLANCE = 12, 64
# Rounded times step unevenly, but by less than this many steps.
_JUMP = 2.5
# So few named columns are channels or quantities, not the samples of a segment.
_FEW_COLUMNS = 8
_COUNTER = re.compile(r"index|shot|segment|frame|record|row|unnamed.*", re.I)


@dataclass(frozen=True)
class Segments:
    """A value is gain · code + offset, in `unit`. `codes` is (segments, samples), and `step` is in seconds.

    psi: (segments, 1) phases that the file holds, in `psi_unit`.
    is_array: the file is not an instrument's, so it does not say which axis is the time.
    uncut: the continuous trace, as one column, that these segments were cut from.
    fills: the codes of samples that were never written.
    """

    name: str
    notes: tuple[str, ...]
    codes: Matrix
    gain: float = 1.0
    offset: float = 0.0
    step: float | None = None
    unit: str | None = None
    psi: Matrix | None = None
    psi_unit: str | None = None
    is_array: bool = False
    uncut: Segments | None = None
    stated_gain: StatedGain = None
    fills: Fills = (0.0,)
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return self.codes.shape[0]

    @property
    def samples(self) -> int:
        return self.codes.shape[1]

    def blocks(self) -> Iterator[tuple[int, Array]]:
        """The first segment's number and the codes, a few megabytes at a time."""
        rows = max(_BLOCK_SAMPLES // self.samples // (4 if self.codes.dtype.itemsize > 2 else 1), 1)
        for first in range(0, len(self), rows):
            yield first, self.codes.read(slice(first, min(first + rows, len(self))), slice(0, self.samples))


def only_written(file: Segments, as_nan: bool) -> Segments:
    """The segments, refused as soon as some turn out never to have been written, or with NaN in their place."""
    tail = min(file.samples, _LONG_BLANK)

    def unwritten(codes: Array) -> Array | None:
        # The last samples alone clear nearly every block.
        suspects = codes[np.isin(codes[:, -1], file.fills), -tail:]
        if codes.shape[1] < tail or not any((suspects == fill).all(axis=1).any() for fill in file.fills):
            return None
        marks = find_unwritten(codes.ravel(), file.fills)
        return None if marks is None else marks.reshape(codes.shape)

    def refusal() -> DataError:
        count, first, last = 0, len(file), 0
        for start, codes in file.blocks():
            if (marks := unwritten(codes)) is not None:
                rows = start + np.flatnonzero(marks.any(axis=1))
                count, first, last = count + len(rows), min(first, rows[0]), rows[-1]
        return DataError(
            f"{file.name}: {count:,} segment(s) were never written, from segment {first} to segment {last}"
            f"{COUNTING}: they hold the fill value; {DROP_HINT}"
        )

    def read(rows: slice, columns: slice) -> Array:
        codes = file.codes.read(rows, columns)
        if (marks := unwritten(codes)) is not None and not as_nan:
            raise refusal()
        return codes if marks is None else np.where(marks, np.nan, codes)

    return replace(file, codes=Matrix(file.codes.shape, file.codes.dtype, read))


def common_step(files: Sequence[Segments], given: float | None) -> float | None:
    """The sampling step, if anything states it. One mode cannot serve files of different steps."""
    stated = [("--step", given)] * (given is not None) + [(it.name, it.step) for it in files]
    known = [(name, step) for name, step in stated if step is not None]
    for name, step in known:
        if abs(step / known[0][1] - 1) > _SAME_STEP:
            raise DataError(
                f"{name}: its sampling step is {step:.6g} s, but that of {known[0][0]} is {known[0][1]:.6g} s; "
                "record signal, vacuum and dark with one time base"
            )
    return known[0][1] if known else None


def common_length(files: Sequence[Segments]) -> int:
    """The samples in a segment."""
    for other in files:
        if other.samples != files[0].samples:
            raise DataError(
                f"{other.name}: its segments have {other.samples:,} samples, but those of {files[0].name} have "
                f"{files[0].samples:,}; record all at one length (if each column is a segment, add --transpose; "
                "for continuous traces, --period)"
            )
    return files[0].samples


def no_sweep(name: str, what: str) -> DataError:
    """The error for a record that is not the samples of single sweeps."""
    return DataError(f"{name}: holds {what}, not the samples of single sweeps; save the channel itself, unprocessed")


def require_time(unit: str, name: str) -> None:
    """Refuse a record whose horizontal axis has a unit other than one of time."""
    if without_prefix(unit_of(unit))[0] not in (None, "s"):
        raise no_sweep(name, f"a spectrum or another graph against {unit}")


def laid_out(file: Segments, columns: Sequence[Column] | None, channel: str | None, transpose: bool) -> Segments:
    """The segments of `file.codes` as it is stored, whose `columns` may have names.

    Beside a time axis stand a few channels, or many segments. Without one, the rows are segments unless `transpose`.
    """
    table, notes = file.codes, list(file.notes)
    if columns is None and not _leads(table) and _leads(table.transposed()):
        table, transpose = table.transposed(), transpose or table.shape[0] > MOST_INPUTS
    names = columns or [Column("")] * table.shape[1]
    time, phase, values = _roles(table, names, transpose, file.name)
    if phase is not None:
        file = replace(file, psi=table.columns(phase, 1), psi_unit=names[phase].unit)

    named = [names[at].label for at in values if names[at].label]
    few = len(values) <= (MOST_INPUTS if time is not None else _FEW_COLUMNS * bool(named)) and not transpose
    if few or len(values) == 1 or any(map(is_channel, named)) or not are_one_series(named or [""]):
        labels = [names[at].label or f"channel {rank + 1}" for rank, at in enumerate(values)]
        # A file's only column serves, unless it says that it is another channel.
        is_choice = len(values) > 1 or any(map(is_channel, named))
        rank = chosen_channel(labels, channel if is_choice else None, file.name)
        values, by_column = [values[rank]], True
        notes += [f"'{labels[rank]}'"] * (len(names) > 1)
    elif values[-1] - values[0] >= len(values) or len({names[at].unit for at in values}) > 1:
        raise DataError(f"{file.name}: its columns of samples must stand side by side, in one unit")
    else:
        by_column = transpose or time is not None
        notes += [f"{len(names) - len(values)} column(s) of labels"] * (time is None and len(values) < len(names))
        notes += ["a segment in each column"] * (by_column and table is file.codes)
    codes = table.columns(values[0], len(values))
    codes = codes.transposed() if by_column else codes
    file = replace(file, codes=codes, unit=file.unit or names[values[0]].unit, notes=tuple(notes))
    return file if time is None else _along(file, table.columns(time, 1), names[time])


def _roles(
    table: Matrix, names: Sequence[Column], transpose: bool, name: str
) -> tuple[int | None, int | None, list[int]]:
    """The column of the samples' times, that of the segments' phases, and those of the values."""
    head = dict(enumerate(names[:MOST_INPUTS]))
    times = [at for at, column in head.items() if is_time(column.label)]
    phases = [at for at, column in head.items() if column.family in ("psi", "theta")]
    counts = [at for at, column in head.items() if _COUNTER.fullmatch(column.label.strip()) and len(names) > 1]
    if phases and len(names) <= _FEW_COLUMNS:
        raise DataError(
            f"{name}: has the column '{names[phases[0]].label}', so it holds quadratures; use mmtomo import"
        )
    time = times[0] if times else 0 if 0 not in phases and _leads(table) else None
    # pandas gives its index no name.
    counts += [0] * bool(times and not names[0].label)
    others = {time, *times, *phases, *counts}
    values = [at for at in range(len(names)) if at not in others]
    if not values:
        raise DataError(f"{name}: holds times but no values")
    if time is not None and len(values) > MOST_INPUTS and not transpose:
        # Beside a matrix, a column that rises may as well label the rows.
        first = table.columns(time, 1).rows(0, min(table.shape[0], _GLANCE))[:, 0]
        steps = np.diff(first)
        even = len(steps) > 0 and np.ptp(steps) < steps.mean()
        if time in counts or (not times and is_count(first)):
            time = None
        elif not (even and (times or steps.mean() < _SURELY_TIME)):
            raise DataError(
                f"{name}: column {time + 1} rises from {first[0]:g}, so it holds no samples; if it is the time and "
                "each other column is a segment, add --transpose; otherwise remove it"
            )
    return time, phases[0] if phases else None, values


def step_of(time: Matrix, samples: int, unit: str | None) -> float | None:
    """The step of a column of times in seconds, over its first `samples`, if that can be told."""
    first, last = time.rows(0, 1).item(), time.rows(samples - 1, samples).item()
    step, (base, size) = (last - first) / max(samples - 1, 1), without_prefix(unit)
    return step * size if step > 0 and (base == "s" or step < _LONGEST_STEP) else None


def _leads(table: Matrix) -> bool:
    """Whether the first column climbs as a time axis does, which may start again with each segment."""
    if min(table.shape) < 2:
        return False
    first = table.columns(0, 1).rows(0, min(table.shape[0], _GLANCE))[:, 0]
    with np.errstate(invalid="ignore"):
        steps = np.diff(first)
    if len(first) < _FEWEST:
        exact = table.dtype.kind == "f" and np.allclose(steps, steps[0], rtol=1e-3, atol=0)
        return bool(len(steps) > 3 and steps[0] > 0 and exact)
    breaks = _breaks(steps, _usual(steps))
    return len(breaks) * _FEWEST < len(first) and is_axis(first[: min(breaks, default=len(first))])


def _usual(steps: Array) -> float:
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else -1.0


def _breaks(steps: Array, usual: float) -> Array:
    """The samples at which the time falls or jumps."""
    return 1 + np.flatnonzero(~((steps >= 0) & (steps < _JUMP * usual)))


def _along(file: Segments, time: Matrix, column: Column) -> Segments:
    """The segments with their step. Where the time starts again or jumps, a new segment of one channel begins."""
    if re.search("freq", column.label, re.I) or (column.unit or "").endswith("hz"):
        require_time(column.unit or "Hz", file.name)
    total, samples, usual = time.shape[0], time.shape[0], 0.0
    for first in range(0, total - 1, BLOCK):
        steps = np.diff(time.rows(first, min(first + BLOCK + 1, total))[:, 0])
        usual = usual or _usual(steps)
        breaks = first + _breaks(steps, usual)
        samples = int(breaks[0]) if samples == total and len(breaks) else samples
        expected = np.arange(first // samples + 1, (first + len(steps)) // samples + 1) * samples
        cannot_fold = samples < total and (len(file) > 1 or samples < 2)
        if cannot_fold or total % samples or not np.array_equal(breaks, expected):
            raise DataError(
                f"{file.name}: its time must rise evenly, through segments of one length, but the first of them ends "
                f"after {samples:,} of {total:,} samples; check for rows that are missing"
            )
    step = step_of(time, samples, column.unit)
    codes = file.codes if samples == total else _folded(file.codes, samples)
    return replace(file, codes=codes, step=file.step or step, notes=(*file.notes, "beside a time axis"))


def _folded(trace: Matrix, samples: int) -> Matrix:
    def read(rows: slice, columns: slice) -> Array:
        span = slice(rows.start * samples, rows.stop * samples)
        return trace.read(slice(0, 1), span).reshape(-1, samples)[:, columns]

    return Matrix((trace.size // samples, samples), trace.dtype, read)

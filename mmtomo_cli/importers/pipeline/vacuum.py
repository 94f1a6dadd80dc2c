"""Reading a vacuum or dark trace, which may be laid out like the records or hold quadratures alone."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.calibration.levels import FEWEST_SHOTS, MOST_TRACES, OwnVacuums, Vacuum
from mmtomo_cli.importers.common.reading import BadValue, Opened, Reading
from mmtomo_cli.importers.guards.angle_survey import AngleSurvey
from mmtomo_cli.importers.pipeline.cleaning import Cleaner, Conversion
from mmtomo_cli.importers.pipeline.messages import summarised
from mmtomo_cli.importers.pipeline.pairing import Paired, RowCounts, as_numbers, numbered
from mmtomo_cli.storage.streams import Input

# Where no settings file says that a shaper was used, shorter traces are pooled unless their levels differ.
_LONG_TRACE = 1000


@dataclass(frozen=True)
class Trace:
    """A trace's statistics, its stated unit, and how it was read. `file` has the shots in each of its rows."""

    vacuum: Vacuum
    unit: str | None
    understood: list[str]
    warnings: list[str]
    name: str
    kind: str
    file: Paired
    own: OwnVacuums | None = None


def read_vacuums(
    files: Sequence[Input], sources: list[Paired], columns: tuple[str, ...] | None, dataset: str | None
) -> tuple[Trace, list[Paired]]:
    """The vacuum, and the sources: with their settings numbered, if each of those has its `own` trace."""
    like, listing = sources[0].reading, sources[0].listing
    try:
        traces = [read_vacuum(file, like, columns, dataset) for file in files]
    except DataError:
        # A bare matrix is known by its number of rows.
        size = numbered(sources, 1)[1] if len(like.phases or [0]) == 1 else 0
        if size < 2:
            raise
        traces = [read_vacuum(file, replace(like, phases=as_numbers(size)), columns, dataset) for file in files]
    trace = _joined(traces)
    pieces = len(files) if len(files) > 1 else len(np.asarray(trace.file.counts))
    paired, size, modes = numbered(sources, 1 if pieces > 1 else 2)
    each = _for_each_setting(traces, paired, size) if size > 1 else []
    fewest = min((vacuum.shots for vacuum in each), default=0)
    if fewest >= FEWEST_SHOTS and size <= MOST_TRACES:
        own = OwnVacuums(each)
        if listing or own.levels_differ or (modes > 1 and fewest >= _LONG_TRACE):
            return replace(trace, vacuum=own.pooled, own=own), paired
    if listing and pieces > 1 and size > 1:
        trace.warnings.append(
            f"{trace.name}: its {pieces:,} vacuum traces are pooled; to scale each of the {size:,} settings by its "
            f"own, give one trace of {FEWEST_SHOTS} or more shots for each, for at most {MOST_TRACES:,} settings"
        )
    return trace, sources


def _joined(traces: Sequence[Trace]) -> Trace:
    """The traces of several files as one."""
    first = traces[0]
    if len(traces) == 1:
        return first
    return replace(
        first,
        vacuum=Vacuum.pooled([trace.vacuum for trace in traces]),
        understood=summarised([(trace.name, line) for trace in traces for line in trace.understood]),
        warnings=summarised([(trace.name, line) for trace in traces for line in trace.warnings]),
    )


def _for_each_setting(traces: Sequence[Trace], sources: Sequence[Paired], size: int) -> list[Vacuum]:
    """A vacuum for each of `size` settings, from as many files, rows or runs; none if it is laid out otherwise."""
    if len(traces) > 1:
        return [trace.vacuum for trace in traces] * (len(traces) == size)
    file, runs = traces[0].file, sources[0].counts
    counts = np.asarray(file.counts)
    if len(counts) == 1 and runs is not None and runs.sum() == counts[0]:
        counts = runs
    if len(counts) != size or counts.min() < FEWEST_SHOTS:
        return []
    with replace(file, first=0, counts=counts).open() as opened:
        pieces = groupby(_numbered_rows(_cleaner(opened, file)), key=lambda piece: piece[0])
        found = [Vacuum.measure((x for _, x in same), f"{file.item.name}, setting {k + 1}") for k, same in pieces]
    return found * (len(found) == size)


def _numbered_rows(cleaner: Cleaner) -> Iterator[tuple[int, Array]]:
    """The shots of each setting in turn, in one piece or several."""
    for rows, _ in cleaner:
        starts = np.flatnonzero(np.diff(cleaner.numbers, prepend=-1))
        yield from zip(cleaner.numbers[starts].tolist(), np.split(rows.x, rows.offsets[starts[1:]]), strict=True)


def read_vacuum(
    file: Input, like: Reading, columns: tuple[str, ...] | None, dataset: str | None, kind: str = "vacuum"
) -> Trace:
    """Without `columns` or `dataset`, the trace is read `like` the records, or failing that by itself."""
    alone = replace(
        like, x_only=True, trace=kind, columns=columns, phases=None, datasets={"x": dataset} if dataset else {}
    )
    attempts = [alone]
    if columns is None:
        named = dataset or like.datasets.get("x")
        matrix = like.phases if like.phases and len(like.phases) > 1 else None
        alike = replace(alone, columns=like.columns, phases=matrix, datasets={"x": named} if named else {})
        alone = replace(alone, skip_lines=None, sheet=None)
        # Any table could pass for a matrix, so a header has the first word there.
        attempts = [alone, alike] if matrix and not named else [alike] + [alone] * (alone != alike)
    errors = []
    for reading in attempts:
        try:
            return _read(file, reading)
        except DataError as error:
            errors.append(error)
    # An error about one value comes from the attempt that had the layout right.
    telling = next((error for error in errors if isinstance(error, BadValue)), errors[-1])
    raise DataError(re.sub(r"(?<![\w/'-])--columns\b", "--vacuum-columns", telling.message))


def _cleaner(opened: Opened, file: Paired) -> Cleaner:
    opened.layout, opened.square = replace(opened.layout, modes=1, phase_averaged=True), None
    conversion = Conversion(drop_invalid=file.reading.drop_invalid, of_state=False)
    return Cleaner(opened, file.item.name, conversion, AngleSurvey())


def _read(file: Input, reading: Reading) -> Trace:
    whole, counted = Paired(file, reading), RowCounts()
    with whole.open() as opened:
        opened.blocks = counted.watch(opened.blocks)
        cleaner = _cleaner(opened, whole)
        vacuum = Vacuum.measure((rows.x for rows, _ in cleaner), file.name, reading.trace)
    notes = [*opened.notes, f"{vacuum.shots:,} shots"] + [f"{cleaner.invalid:,} dropped"] * bool(cleaner.invalid)
    doubts = [f"{file.name}: {text}" for text in (*opened.layout.warnings, *opened.warnings)]
    understood = f"{file.name} ({reading.trace}): {'; '.join(notes)}"
    return Trace(
        vacuum,
        opened.layout.units.get("x"),
        [understood],
        doubts,
        file.name,
        reading.trace,
        replace(whole, counts=counted.counts),
    )

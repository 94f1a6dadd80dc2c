"""Reading a vacuum or dark trace, which may be laid out like the records or hold quadratures alone."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.calibration.levels import FEWEST_SHOTS, MOST_TRACES, OwnVacuums, Vacuum
from mmtomo_cli.importers.common.reading import BadValue, Extras, Opened, Reading
from mmtomo_cli.importers.guards.angle_survey import AngleSurvey
from mmtomo_cli.importers.pipeline.cleaning import Cleaner, Conversion, doubts_about
from mmtomo_cli.importers.pipeline.messages import summarised
from mmtomo_cli.importers.pipeline.pairing import Paired, RowCounts, as_numbers, numbered
from mmtomo_cli.inference.thresholds import OUTLIER_SIGMAS
from mmtomo_cli.storage.units import check_not_decibels

# Where no settings file says that a shaper was used, shorter traces are pooled unless their levels differ.
_LONG_TRACE = 1000


@dataclass(frozen=True)
class _Trace:
    """A trace's statistics, and how it was read. `file` has the shots in each of its rows."""

    name: str
    vacuum: Vacuum
    opened: Opened
    file: Paired


def read_vacuums(
    files: Sequence[Paired], sources: list[Paired], said: Extras
) -> tuple[Vacuum, OwnVacuums | None, list[Paired]]:
    """The vacuum, each setting's own if it has one, and the sources, which then have their settings numbered."""
    like, listing, own = sources[0].reading, sources[0].listing, None
    try:
        traces = [_read_like(file, like) for file in files]
    except DataError:
        # A bare matrix is known by its number of rows.
        size = numbered(sources, 1)[1] if len(like.phases or [0]) == 1 else 0
        if size < 2:
            raise
        traces = [_read_like(file, replace(like, phases=as_numbers(size))) for file in files]
    pieces = len(files) if len(files) > 1 else len(np.asarray(traces[0].file.counts))
    paired, size, modes = numbered(sources, 1 if pieces > 1 else 2)
    each = _for_each_setting(traces, paired, size) if size > 1 else []
    fewest = min((vacuum.shots for vacuum in each), default=0)
    if fewest >= FEWEST_SHOTS and size <= MOST_TRACES:
        own = OwnVacuums(each)
    if own and (listing or own.levels_differ or (modes > 1 and fewest >= _LONG_TRACE)):
        _tell(traces, own.pooled, said)
        said.understood.append(own.understood())
        return own.pooled, own, paired
    vacuum = Vacuum.pooled([trace.vacuum for trace in traces])
    _tell(traces, vacuum, said)
    if listing and pieces > 1 and size > 1:
        said.warnings.append(
            f"{traces[0].name}: its {pieces:,} vacuum traces are pooled; to scale each of the {size:,} settings by its "
            f"own, give one trace of {FEWEST_SHOTS} or more shots for each, for at most {MOST_TRACES:,} settings"
        )
    return vacuum, None, sources


def read_dark(file: Paired, like: Reading, said: Extras) -> Vacuum:
    """The statistics of a dark trace. `like` is the reading of the records."""
    trace = _read_like(file, like)
    _tell([trace], trace.vacuum, said)
    return trace.vacuum


def _tell(traces: Sequence[_Trace], vacuum: Vacuum, said: Extras) -> None:
    """Say how the files were read, what they gave together, and what makes its variance doubtful."""
    name, kind = traces[0].name, traces[0].file.reading.trace
    for trace in traces:
        check_not_decibels(trace.opened.layout.units.get("x"), trace.name)
    said.understood += summarised([(it.name, f"{it.name} ({kind}): {'; '.join(it.opened.notes)}") for it in traces])
    said.warnings += summarised([pair for trace in traces for pair in doubts_about(trace.opened, trace.name)])
    scale_error = vacuum.variance_error / 2
    good = f"; the scale is good to {scale_error:.2%}" if kind == "vacuum" else ""
    said.understood.append(f"{kind} mean {vacuum.mean:.6g}, variance {vacuum.variance:.6g}{good}")
    if vacuum.shots < 1000 and kind == "vacuum":
        said.warnings.append(
            f"{name}: {vacuum.shots} vacuum shots fix the scale only to {scale_error:.1%}; record a longer trace"
        )
    if vacuum.farthest > OUTLIER_SIGMAS:
        said.warnings.append(
            f"{name}: a value lies {vacuum.farthest:.0f} standard deviations out, which {kind} noise never "
            "does; the calibration may be wrong, so check the trace"
        )


def _for_each_setting(traces: Sequence[_Trace], sources: Sequence[Paired], size: int) -> list[Vacuum]:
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


def _read_like(file: Paired, like: Reading) -> _Trace:
    """Unless its own columns are named, the trace is read `like` the records, or failing that by itself."""
    alone = file.reading
    attempts = [alone]
    if alone.columns is None:
        named = alone.datasets.get("x") or like.datasets.get("x")
        matrix = like.phases if like.phases and len(like.phases) > 1 else None
        alike = replace(alone, columns=like.columns, phases=matrix, datasets={"x": named} if named else {})
        alone = replace(alone, skip_lines=None, sheet=None)
        # Any table could pass for a matrix, so a header has the first word there.
        attempts = [alone, alike] if matrix and not named else [alike] + [alone] * (alone != alike)
    errors = []
    for reading in attempts:
        try:
            return _read(replace(file, reading=reading))
        except DataError as error:
            errors.append(error)
    # An error about one value comes from the attempt that had the layout right.
    telling = next((error for error in errors if isinstance(error, BadValue)), errors[-1])
    raise DataError(re.sub(r"(?<![\w/'-])--columns\b", "--vacuum-columns", telling.message))


def _cleaner(opened: Opened, file: Paired) -> Cleaner:
    opened.layout, opened.square = replace(opened.layout, modes=1, phase_averaged=True), None
    conversion = Conversion(drop_invalid=file.reading.drop_invalid, of_state=False)
    return Cleaner(opened, file.item.name, conversion, AngleSurvey())


def _read(file: Paired) -> _Trace:
    counted = RowCounts()
    with file.open() as opened:
        opened.blocks = counted.watch(opened.blocks)
        cleaner = _cleaner(opened, file)
        vacuum = Vacuum.measure((rows.x for rows, _ in cleaner), file.item.name, file.reading.trace)
    opened.notes += [f"{vacuum.shots:,} shots"] + [f"{cleaner.invalid:,} dropped"] * bool(cleaner.invalid)
    return _Trace(file.item.name, vacuum, opened, replace(file, counts=counted.counts))

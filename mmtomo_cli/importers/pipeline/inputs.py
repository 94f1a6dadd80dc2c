"""What the analysis commands accept as data: arrays, records files, CSV with a header, standard input."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Efficiency
from mmtomo_cli.errors import DataError, UsageError, takes_flag_names
from mmtomo_cli.importers.pipeline.messages import pointing_to_import, summarised
from mmtomo_cli.sphere.rows import Rows
from mmtomo_cli.storage import hdf5
from mmtomo_cli.storage.atomic import STREAM, PathName, scratch_file
from mmtomo_cli.storage.dataset import Dataset
from mmtomo_cli.storage.records import DATASETS, Source
from mmtomo_cli.storage.streams import Input, as_input, copy_of, open_pipe
from mmtomo_cli.storage.units import VACUUM_ASSUMED
from mmtomo_cli.storage.unwritten import find_unwritten


@dataclass(frozen=True, kw_only=True)
class Records:
    """Records in memory, shaped like the datasets of a records file.

    x: the quadratures, with vacuum variance 1/2: (S,), or (S, K) for K shots at each setting, or all in one flat array
    with `count` (S,) giving the shots at each. psi: the LO's phases (S, N) in radians; None means phase-averaged.
    theta: its angles (S, N−1) in radians; None for one mode. weight: (S,), optional; each row's weight in averages.
    efficiency, clearance, phase_jitter: the detector, as for the analysis functions.
    """

    x: ArrayLike
    psi: ArrayLike | None
    theta: ArrayLike | None = None
    count: ArrayLike | None = None
    weight: ArrayLike | None = None
    efficiency: Efficiency | None = None
    clearance: float | None = None
    phase_jitter: float | None = None


Records.__init__ = takes_flag_names(Records.__init__)  # type: ignore[method-assign]
Data = Records | PathName | Sequence[Records | PathName]


class Listener(Protocol):
    """Is told what was understood of a file, and what is doubtful. It passes over what it has heard before."""

    def note(self, message: str) -> None: ...

    def warn(self, message: str) -> None: ...


def as_list(data: Data) -> list[Records | PathName]:
    """The data as a list of its parts."""
    parts = [data] if isinstance(data, Records | str | os.PathLike) else list(data)
    if not parts or not all(isinstance(part, Records | str | os.PathLike) for part in parts):
        raise UsageError("data must be a path, a Records(x=…, psi=…, theta=…), or a list of those")
    return parts


def paths_in(data: Data) -> list[PathName]:
    """The files among the data."""
    return [part for part in as_list(data) if not isinstance(part, Records) and part != STREAM]


@contextmanager
def open_data(
    data: Data, log: Listener, *, drop_invalid: bool = False, phase_averaged: bool = False
) -> Iterator[Dataset]:
    """The data as one data set. Text is converted to a temporary records file first."""
    parts = as_list(data)
    if sum(part == STREAM for part in parts) > 1:
        raise UsageError("standard input (-) can be named only once")
    with ExitStack() as stack:
        sources, uncalibrated = [], False
        notes: list[tuple[str, str]] = []
        warnings: list[tuple[str, str]] = []
        for number, part in enumerate(parts):
            if isinstance(part, Records):
                name = "arrays" if len(parts) == 1 else f"arrays[{number}]"
                source = _from_arrays(part, name, phase_averaged)
                sources.append(_without_invalid(source, log.note) if drop_invalid else source)
                continue
            source, understood, doubts = _from_file(as_input(part, stack), stack, drop_invalid, phase_averaged)
            sources.append(source)
            notes += [(source.name, line) for line in understood]
            warnings += [(source.name, pointing_to_import(line)) for line in doubts]
            uncalibrated |= "program_version" not in source.attributes
        for tell, said in ((log.note, notes), (log.warn, warnings)):
            for line in summarised(said):
                tell(line)
        if uncalibrated:
            log.note(VACUUM_ASSUMED)
        yield Dataset(sources)


@contextmanager
def open_live(
    data: Data, log: Listener, *, drop_invalid: bool = False, phase_averaged: bool = False
) -> Iterator[tuple[Iterator[Rows], str, Dataset | None]]:
    """The records in order, their name, and the data set unless they are text still arriving in a pipe."""
    flags = {"drop_invalid": drop_invalid, "phase_averaged": phase_averaged}
    first, *others = as_list(data)
    with ExitStack() as stack:
        stream, name = (None, "") if others or isinstance(first, Records) else open_pipe(first, stack)
        if stream is not None:
            if not stream.peek(1).startswith(b"\x89"):
                from mmtomo_cli.importers.pipeline.convert import stream_rows

                log.note(VACUUM_ASSUMED)
                yield stream_rows(stream, name, log.warn, **flags), name, None
                return
            data = copy_of(stream, name, stack)
        dataset = stack.enter_context(open_data(data, log, **flags))
        yield (rows for source in dataset.sources for rows in source.blocks()), dataset.name, dataset


def _from_file(
    file: Input, stack: ExitStack, drop_invalid: bool, phase_averaged: bool
) -> tuple[Source, list[str], list[str]]:
    """The source, what was understood of it, and the warnings."""
    if drop_invalid or not hdf5.is_hdf5(file, file.name):
        from mmtomo_cli.importers.pipeline.convert import convert

        copy = stack.enter_context(scratch_file(".h5"))
        said = convert(file, copy, drop_invalid, phase_averaged)
        return Source.open(copy, file.name, phase_averaged=phase_averaged), *said
    source = Source.open(file.path, file.name, phase_averaged=phase_averaged)
    # Our own files need no second look, and so none of the importer is loaded for them.
    if "program_version" in source.attributes and not source.units and source.shape[1:] != source.shape[:1]:
        return source, [], []
    from mmtomo_cli.importers.pipeline.direct import examine

    return source, *examine(source)


def _without_invalid(source: Source, note: Callable[[str], None]) -> Source:
    source.as_stored = True
    rows = source.read([(0, source.records)])
    weight = np.zeros(len(rows)) if rows.settings.weight is None else rows.settings.weight
    usable = np.isfinite(sum(rows.settings.axes, weight))
    unwritten = find_unwritten(rows.x, source.fills)
    kept = rows.keep_shots(np.isfinite(rows.x) & rows.each_shot(usable) & (True if unwritten is None else ~unwritten))
    note(f"{source.name}: dropped {source.records - len(kept.x):,} record(s) with NaN, infinite or unwritten values")
    columns = {"x": kept.x, **{key: getattr(kept.settings, key) for key in DATASETS if key != "x"}}
    return Source(source.name, {key: value for key, value in columns.items() if value is not None}, source.attributes)


def _unmasked(values: Any) -> Array:
    """A masked value is no measurement; as NaN it is refused, or dropped on request."""
    return values.astype(float).filled(np.nan) if hasattr(values, "filled") else np.asarray(values)


def _from_arrays(records: Records, name: str, phase_averaged: bool) -> Source:
    given = {key: getattr(records, key) for key in DATASETS if not (phase_averaged and key == "psi")}
    try:
        columns = {key: _unmasked(value) for key, value in given.items() if value is not None}
    except ValueError:
        raise DataError(f"{name}: rows of unequal length; give x flat, with count") from None
    ignored = phase_averaged and records.psi is not None
    detector = {"eta": records.efficiency, "clearance": records.clearance, "phase_jitter": records.phase_jitter}
    return Source(name, columns, detector | {"phases_ignored": ignored})

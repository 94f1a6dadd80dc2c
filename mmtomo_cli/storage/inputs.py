"""What the analysis commands accept as data: arrays, records files, headed text, standard input."""

from __future__ import annotations

import os
import stat
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from mmtomo_cli.errors import DataError, StorageError, UsageError
from mmtomo_cli.sphere.rows import Rows
from mmtomo_cli.storage import hdf5
from mmtomo_cli.storage.atomic import STREAM, PathName, reason, scratch_file
from mmtomo_cli.storage.dataset import Dataset
from mmtomo_cli.storage.records import DATASETS, Source


@dataclass(frozen=True, kw_only=True)
class Records:
    """Records in memory, shaped like the datasets of a records file.

    x: (S,) or (S, K), or flat beside `count` (S,). psi: (S, N); None means phase-averaged.
    theta: (S, N−1); None for one mode. weight: (S,), optional. Radians; vacuum variance 1/2.
    """

    x: ArrayLike
    psi: ArrayLike | None
    theta: ArrayLike | None = None
    count: ArrayLike | None = None
    weight: ArrayLike | None = None
    efficiency: float | None = None


Data = Records | PathName | Sequence[Records | PathName]


def as_list(data: Data) -> list[Records | PathName]:
    """The data as a list of its parts."""
    parts = [data] if isinstance(data, Records | str | os.PathLike) else list(data)
    if not parts or not all(isinstance(part, Records | str | os.PathLike) for part in parts):
        raise UsageError("data must be a path, a Records(x=…, psi=…, theta=…), or a list of those")
    return parts


def is_stream(path: PathName) -> bool:
    """Whether the path can be read only once: standard input, a named pipe or `<(…)`."""
    try:
        return path == STREAM or stat.S_ISFIFO(os.stat(path).st_mode)
    except OSError as error:
        raise StorageError(f"{path}: cannot read: {reason(error)}") from error


def paths_in(data: Data) -> list[PathName]:
    """The files among the data."""
    return [part for part in as_list(data) if not isinstance(part, Records) and part != STREAM]


@dataclass(frozen=True)
class Spooled:
    """A path that can be read more than once, under the name that the user gave."""

    path: str
    name: str

    def __fspath__(self) -> str:
        return self.path


@contextmanager
def _open_stream(path: PathName) -> Iterator[tuple[Any, str]]:
    if path != STREAM:
        with open(path, "rb") as file:
            yield file, os.fspath(path)
    elif sys.stdin is None or sys.stdin.isatty():
        raise UsageError("- reads standard input, but nothing is piped in")
    else:
        yield sys.stdin.buffer, "standard input"


@contextmanager
def _copy_of(stream: BinaryIO, name: str) -> Iterator[Spooled]:
    import shutil

    with scratch_file() as copy:
        try:
            with copy.open("wb") as target:
                shutil.copyfileobj(stream, target, 1 << 20)
        except OSError as error:
            raise StorageError(
                f"{name}: cannot copy it to {copy.parent}: {reason(error)}; set TMPDIR"
            ) from error
        if copy.stat().st_size == 0:
            raise DataError(f"{name}: is empty; did the command before this one fail?")
        yield Spooled(str(copy), name)


@contextmanager
def spool(path: PathName) -> Iterator[Spooled]:
    """The file itself, or a temporary copy of a stream."""
    if not is_stream(path):
        yield path if isinstance(path, Spooled) else Spooled(os.fspath(path), os.fspath(path))
        return
    with _open_stream(path) as (stream, name), _copy_of(stream, name) as copy:
        yield copy


@contextmanager
def open_data(
    data: Data, note: Callable[[str], None], *, drop_invalid: bool = False, phase_averaged: bool = False
) -> Iterator[Dataset]:
    """The data as one data set. Text is converted to a temporary records file first."""
    parts = as_list(data)
    if sum(part == STREAM for part in parts) > 1:
        raise UsageError("standard input (-) can be named only once")
    with ExitStack() as stack:
        sources = []
        for number, part in enumerate(parts):
            if isinstance(part, Records):
                name = "arrays" if len(parts) == 1 else f"arrays[{number}]"
                source = _from_arrays(part, name, phase_averaged)
                sources.append(_without_invalid(source, note) if drop_invalid else source)
                continue
            file = stack.enter_context(spool(part))
            path = Path(file)
            if drop_invalid or not hdf5.is_hdf5(path, file.name):
                from mmtomo_cli.storage.importers.convert import convert

                path = stack.enter_context(scratch_file(".h5"))
                flags = {"drop_invalid": drop_invalid, "phase_averaged": phase_averaged}
                for line in convert(Path(file), path, name=file.name, **flags):
                    note(line)
            sources.append(Source.open(path, file.name, phase_averaged=phase_averaged))
        yield Dataset(sources)


@contextmanager
def open_live(
    data: Data, note: Callable[[str], None], *, drop_invalid: bool = False, phase_averaged: bool = False
) -> Iterator[tuple[Iterator[Rows], str, Dataset | None]]:
    """The records in order, their name, and the data set unless they are text still arriving in a pipe."""
    flags = {"drop_invalid": drop_invalid, "phase_averaged": phase_averaged}
    first, *others = as_list(data)
    with ExitStack() as stack:
        if not others and not isinstance(first, Records) and is_stream(first):
            stream, name = stack.enter_context(_open_stream(first))
            if not stream.peek(1).startswith(b"\x89"):
                from mmtomo_cli.storage.importers.live import stream_rows

                yield stream_rows(stream, name=name, **flags), name, None
                return
            data = stack.enter_context(_copy_of(stream, name))
        dataset = stack.enter_context(open_data(data, note, **flags))
        yield (rows for source in dataset.sources for rows in source.blocks()), dataset.name, dataset


def _without_invalid(source: Source, note: Callable[[str], None]) -> Source:
    source.check_values = False
    rows = source.read([(0, source.records)])
    usable = np.isfinite([np.zeros(len(rows)), *rows.settings.axes]).all(axis=0)
    kept = rows.keep_shots(np.isfinite(rows.x) & rows.each_shot(usable))
    note(f"{source.name}: dropped {source.records - len(kept.x):,} record(s) with NaN or infinite values")
    columns = {"x": kept.x, **{key: getattr(kept.settings, key) for key in DATASETS if key != "x"}}
    return Source(
        source.name, {key: value for key, value in columns.items() if value is not None}, source.attributes
    )


def _from_arrays(records: Records, name: str, phase_averaged: bool) -> Source:
    given = {key: getattr(records, key) for key in DATASETS if not (phase_averaged and key == "psi")}
    try:
        columns = {key: np.asarray(value) for key, value in given.items() if value is not None}
    except ValueError:
        raise DataError(f"{name}: rows of unequal length; give x flat, with count") from None
    ignored = phase_averaged and records.psi is not None
    return Source(name, columns, {"eta": records.efficiency, "phases_ignored": ignored})

"""Reading one source of records, a file or arrays, in every layout, a slice at a time."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import FLAGS
from mmtomo_cli.errors import DataError, StorageError
from mmtomo_cli.limits import MAX_MODES
from mmtomo_cli.sphere.rows import Rows, Settings
from mmtomo_cli.storage import hdf5
from mmtomo_cli.storage.atomic import PathName, reason

FORMAT = "mmtomo-records"
FORMAT_VERSION = 2
DATASETS = ("theta", "psi", "x", "count", "weight")

_INDEX_STRIDE = 1 << 12
DROP_HINT = "add --drop-invalid to leave such records out"


@dataclass(frozen=True)
class _Stored:
    """A dataset in a file. It holds no handle, so threads and other machines can read it freely."""

    path: str
    name: str
    key: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    offset: int | None

    def read(self, spans: list[tuple[int, int]]) -> Array:
        """The elements of the flattened dataset in each [start, stop), one after the other."""
        if self.offset is None:
            with hdf5.open_hdf5(self.path, self.name) as file:
                # One handle for all spans, since the cache of decompressed chunks belongs to it.
                dataset = file[self.key]
                return np.concatenate([part for span in spans for part in self._decode(dataset, *span)])
        # Plain reads of a contiguous dataset run in parallel; h5py would hold its global lock.
        values = np.empty(sum(stop - start for start, stop in spans), self.dtype)
        rest, size = values.view(np.uint8).data, self.dtype.itemsize
        try:
            with open(self.path, "rb") as file:
                for start, stop in spans:
                    file.seek(self.offset + start * size)
                    wanted = (stop - start) * size
                    if file.readinto(rest[:wanted]) != wanted:
                        raise DataError(f"{self.name}: the file ends inside '{self.key}'; it is truncated")
                    rest = rest[wanted:]
        except (OSError, OverflowError) as error:
            raise StorageError(f"{self.name}: cannot read '{self.key}': {reason(error)}") from error
        return values

    def _decode(self, dataset: Any, start: int, stop: int) -> Iterator[Array]:
        if len(self.shape) == 1 or start == stop:
            yield dataset[start:stop].ravel()
            return
        while start < stop:
            row, column = divmod(start, self.shape[1])
            whole = 0 if column else (stop - start) // self.shape[1]
            part = dataset[row : row + whole] if whole else dataset[row, column : column + stop - start]
            start += part.size
            yield part.ravel()


def format_version_for(attributes: Mapping[str, Any]) -> int:
    """2 if a reader of version 1 would pass over something that changes the results, and otherwise 1."""
    needed = np.size(attributes.get("eta", 1)) > 1 or attributes.get("clearance") or attributes.get("phase_jitter")
    return 2 if needed else 1


def stated_detector(attributes: Mapping[str, Any], name: str) -> dict[str, Any]:
    """The fields of a `Detector` that the attributes state. Their ranges are checked once flags have had a say."""
    stated = {}
    for key in filter(lambda key: attributes.get(key) is not None, FLAGS):
        try:
            first, *others = np.array(attributes[key], float).ravel().tolist()
        except (TypeError, ValueError):
            raise DataError(f"{name}: attribute {key} is {attributes[key]!r:.60}, not a number") from None
        stated[key] = (first, *others) if others else first
    return stated


class Source:
    """One file or one set of arrays, checked for shape. Values are checked as they are read."""

    def __init__(self, name: str, columns: Mapping[str, _Stored | Array], attributes: Mapping[str, Any]) -> None:
        self.name = name
        self.attributes = dict(attributes)
        self.check_values = True
        self.state: dict[str, Array] = {}
        self._columns = dict(columns)
        self.phase_averaged = "psi" not in columns
        self.weighted = "weight" in columns
        self.detector = stated_detector(self.attributes, name)
        self.rows, self.modes = self._check_shapes()
        self.records = math.prod(columns["x"].shape)
        self._index = self._index_counts() if "count" in columns else None

    @classmethod
    def open(cls, path: PathName, name: str | None = None, *, phase_averaged: bool = False) -> Source:
        """A records file. With `phase_averaged`, phases are neither needed nor read."""
        name = name or os.fspath(path)
        with hdf5.open_hdf5(path, name) as file:
            attributes = {key: hdf5.attribute(file, key) for key in file.attrs}
            kind = attributes.get("format", FORMAT)
            if str(kind).startswith("mmtomo-") and kind != FORMAT:
                raise DataError(f"{name}: holds {kind}, not records")
            hdf5.check_version(file, name, FORMAT_VERSION)
            keys = [key for key in DATASETS if hdf5.find(file, key, name) is not None]
            if "x" not in keys:
                raise DataError(f"{name}: no dataset 'x'; convert other layouts with mmtomo import")
            averaged = phase_averaged or attributes.get("phase_averaged") in (1, "1")
            if "psi" not in keys and not averaged:
                raise DataError(f"{name}: no dataset 'psi'; if the phases were random, add --phase-averaged")
            columns = {
                key: _describe(file, key, os.path.abspath(path), name)
                for key in keys
                if not (averaged and key == "psi")
            }
            state = hdf5.read_state(file, name) if "state" in attributes else {}
        if phase_averaged and "psi" in keys:
            attributes["phases_ignored"] = True
        source = cls(name, columns, attributes)
        source.state = state
        return source

    def settings(self, first: int, stop: int) -> Settings:
        """Rows [first, stop), without their quadratures."""
        return self._settings([(first, stop)])

    def read(self, spans: list[tuple[int, int]]) -> Rows:
        """The records in each [start, stop). A row cut by an end keeps its share of the weight."""
        ends = [(self.locate(start), self.locate(stop - 1)) for start, stop in spans]
        settings = self._settings([(head[0], tail[0] + 1) for head, tail in ends])
        count, position = settings.count.copy(), 0
        for (start, stop), (head, tail) in zip(spans, ends, strict=True):
            count[position] -= start - head[1]
            position += tail[0] - head[0] + 1
            count[position - 1] -= tail[2] - stop
        weight = settings.weight
        if weight is not None:
            weight = weight * (count / np.maximum(settings.count, 1))
        x = self._read("x", spans)
        if (bad := self._first_invalid(x)) is not None:
            record = _position(spans, bad)
            row, start, end = self.locate(record)
            place = f"row {row}" + (f", shot {record - start}" if end - start > 1 else "")
            raise DataError(f"{self.name}: x is {x[bad]} in {place} (counting from 0); {DROP_HINT}")
        settings = Settings(settings.theta, settings.psi, count, weight)
        return Rows(settings if count.all() else settings.take(count > 0), x)

    def blocks(self, size: int = 1 << 18) -> Iterator[Rows]:
        """All records in order, `size` at a time."""
        for start in range(0, self.records, size):
            yield self.read([(start, min(start + size, self.records))])

    def locate(self, record: int) -> tuple[int, int, int]:
        """The row that holds a record, and the records at which that row starts and stops."""
        if self._index is None:
            shots = self.records // self.rows
            row = record // shots
            return row, row * shots, (row + 1) * shots
        page = int(np.searchsorted(self._index, record, side="right")) - 1
        first = page * _INDEX_STRIDE
        count = self._counts([(first, min(first + _INDEX_STRIDE, self.rows))])
        stops = self._index[page] + np.cumsum(count)
        row = int(np.searchsorted(stops, record, side="right"))
        return first + row, int(stops[row] - count[row]), int(stops[row])

    def _read(self, key: str, spans: list[tuple[int, int]]) -> Array:
        column = self._columns[key]
        if isinstance(column, _Stored):
            values = column.read(spans)
        else:
            flat = column.reshape(-1) if column.flags.c_contiguous else column.flat
            values = np.concatenate([flat[start:stop] for start, stop in spans])
        with np.errstate(invalid="ignore", over="ignore"):
            return values.astype(float, copy=False)

    def _first_invalid(self, values: Array) -> int | None:
        if not self.check_values or np.isfinite(values).all():
            return None
        return int(np.argmin(np.isfinite(values)))

    def _table(self, key: str, spans: list[tuple[int, int]], width: int) -> Array:
        rows = sum(stop - first for first, stop in spans)
        if width == 0:
            return np.empty((rows, 0))
        values = self._read(key, [(first * width, stop * width) for first, stop in spans])
        if (bad := self._first_invalid(values)) is not None:
            row = _position(spans, bad // width)
            raise DataError(f"{self.name}: {key} is {values[bad]} in row {row} (counting from 0); {DROP_HINT}")
        return values.reshape(rows, width)

    def _counts(self, spans: list[tuple[int, int]]) -> Array:
        values = self._read("count", spans)
        good = (values >= 0) & (values <= self.records) & (values == np.floor(values))
        if not good.all():
            bad = int(np.argmin(good))
            raise DataError(
                f"{self.name}: count is {values[bad]:g} in row {_position(spans, bad)}; it must be a "
                f"whole number from 0 to the length of x ({self.records})"
            )
        return values.astype(np.int64)

    def _settings(self, spans: list[tuple[int, int]]) -> Settings:
        theta = self._table("theta", spans, self.modes - 1)
        psi = None if self.phase_averaged else self._table("psi", spans, self.modes)
        count = np.full(len(theta), self.records // self.rows) if self._index is None else self._counts(spans)
        weight = self._table("weight", spans, 1)[:, 0] if self.weighted else None
        if weight is not None and (weight < 0).any():
            bad = int(np.argmax(weight < 0))
            raise DataError(
                f"{self.name}: weight is {weight[bad]:g} in row {_position(spans, bad)}; it cannot be negative"
            )
        return Settings(theta, psi, count, weight)

    def _check_shapes(self) -> tuple[int, int]:
        shapes = {key: column.shape for key, column in self._columns.items()}
        for key, column in self._columns.items():
            if column.dtype.kind not in "fiu":
                raise DataError(f"{self.name}: '{key}' must hold real numbers, not {column.dtype}")
            if not 1 <= len(column.shape) <= (1 if key in ("count", "weight") else 2):
                raise DataError(f"{self.name}: '{key}' has shape {column.shape}; see docs/formats.md for the layouts")
        if math.prod(shapes["x"]) == 0:
            raise DataError(f"{self.name}: 'x' holds no records")
        if "count" in shapes and len(shapes["x"]) != 1:
            raise DataError(f"{self.name}: 'x' has shape {shapes['x']}, but beside 'count' it must be flat")
        lead = "count" if "count" in shapes else "x"
        for key, shape in shapes.items():
            if key != "x" and shape[0] != shapes[lead][0]:
                raise DataError(
                    f"{self.name}: '{key}' has shape {shape} and '{lead}' has shape {shapes[lead]}; "
                    "both need one row for each setting"
                )
        angles = math.prod(shapes["theta"][1:]) if "theta" in shapes else 0
        modes = math.prod(shapes["psi"][1:]) if "psi" in shapes else angles + 1
        if not 1 <= modes <= MAX_MODES:
            raise DataError(f"{self.name}: the settings have {modes:,} modes; the limit is 1 to {MAX_MODES}")
        if angles != modes - 1:
            raise DataError(
                f"{self.name}: 'psi' has {modes} column(s), so 'theta' needs {modes - 1}, but it has {angles}"
            )
        return shapes[lead][0], modes

    def _index_counts(self) -> Array:
        """The record at which every 4,096th row starts."""
        step, sums = 64 * _INDEX_STRIDE, [np.zeros(1, np.int64)]
        for first in range(0, self.rows, step):
            count = self._counts([(first, min(first + step, self.rows))])
            sums.append(np.add.reduceat(count, np.arange(0, len(count), _INDEX_STRIDE)))
        index = np.cumsum(np.concatenate(sums))
        if index[-1] != self.records:
            raise DataError(f"{self.name}: 'count' adds up to {index[-1]:,}, but 'x' holds {self.records:,} values")
        return index[:-1]


def _describe(file: Any, key: str, path: str, name: str) -> _Stored:
    from h5py import h5t

    dataset = hdf5.checked_dataset(file, key, name)
    plain = dataset.dtype.kind in "fiu" and dataset.id.get_type() == h5t.py_create(dataset.dtype)
    offset = dataset.id.get_offset() if plain and not file.userblock_size else None
    return _Stored(path, name, key, dataset.shape, dataset.dtype, offset)


def _position(spans: list[tuple[int, int]], index: int) -> int:
    """Where the index-th element read from `spans` stands in the dataset."""
    for start, stop in spans:
        if index < stop - start:
            break
        index -= stop - start
    return start + index

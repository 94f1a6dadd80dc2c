"""Reading one source of records, a file or arrays, in every layout, a slice at a time."""

from __future__ import annotations

import copy
import math
import os
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import h5py
import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import FLAGS
from mmtomo_cli.errors import DataError
from mmtomo_cli.limits import MAX_MODES
from mmtomo_cli.sphere.rows import Rows, Settings, VacuumNoise
from mmtomo_cli.storage import hdf5
from mmtomo_cli.storage.atomic import PathName
from mmtomo_cli.storage.stated import one_eta, stated_detector
from mmtomo_cli.storage.stored_values import Stored
from mmtomo_cli.storage.units import RADIANS_PER, check_not_decibels
from mmtomo_cli.storage.unwritten import COUNTING, DROP_HINT, KEPT, Stretches, find_unwritten, with_unwritten

FORMAT = "mmtomo-records"
FORMAT_VERSION = 3
DATASETS = ("theta", "psi", "x", "count", "weight")
POWERS = "noise_db"
"""The dataset that a file of noise powers has in the place of x."""
VACUUM_NOISE = [f"own_vacuum/{key}" for key in VacuumNoise._fields]
"""The datasets that store the noise of each setting's own vacuum."""

_INDEX_STRIDE = 1 << 12
_SCAN = 1 << 18
_MOST_LISTED = 12


def _read_vacuum_noise(file: h5py.File, name: str, modes: int) -> VacuumNoise | None:
    if hdf5.find(file, VACUUM_NOISE[0], name) is None:
        return None
    noise = VacuumNoise(*(np.asarray(hdf5.checked_dataset(file, key, name), float) for key in VACUUM_NOISE))
    size = noise.records.size
    shaped = [part.shape for part in noise] == [(size, 2 * modes), (size,), (size,), (size,)]
    if not (shaped and all(np.isfinite(part).all() for part in noise) and np.min(noise[1:], initial=0) >= 0):
        raise DataError(f"{name}: the group 'own_vacuum' is damaged; import the records again")
    return noise


class Source:
    """One file or one set of arrays, checked for shape. Values are checked as they are read."""

    def __init__(self, name: str, columns: Mapping[str, Stored | Array], attributes: Mapping[str, Any]) -> None:
        self.name = name
        self.attributes = dict(attributes)
        self.as_stored = False
        """If set, angles stay in their stated unit, and missing or unwritten values are passed on."""
        self.state: dict[str, Array] = {}
        self.vacuum_noise: VacuumNoise | None = None
        self._columns = dict(columns)
        self._changed: tuple[Source, Callable[[Settings], Settings]] | None = None
        self.phase_averaged = "psi" not in columns
        self.weighted = "weight" in columns
        self.detector = stated_detector(self.attributes, name)
        self.rows, self.modes = self._check_shapes()
        self.shape = columns["x"].shape
        self.records = math.prod(self.shape)
        self.units = {key: c.unit for key, c in columns.items() if isinstance(c, Stored) and c.unit}
        check_not_decibels(self.units.get("x"), name)
        self.packed = [key for key, c in columns.items() if isinstance(c, Stored) and c.coding.is_packed]
        fills = columns["x"].coding.fills if isinstance(columns["x"], Stored) else (0.0,)
        self.fills = () if attributes.get(KEPT) else fills
        self._index = self._index_counts() if "count" in columns else None
        self._last_page: tuple[int, Array] = (-1, np.empty(0, np.int64))

    @classmethod
    def open(
        cls, path: PathName, name: str | None = None, *, phase_averaged: bool = False, partial: bool = False
    ) -> Source:
        """A records file. With `phase_averaged`, phases are not read; with `partial`, unwritten chunks are NaN."""
        name = name or os.fspath(path)
        with hdf5.open_hdf5(path, name) as file:
            attributes = hdf5.attributes(file, FLAGS)
            kind = attributes.get("format", FORMAT)
            if str(kind).startswith("mmtomo-") and kind != FORMAT:
                step = "give the records it was made from, or show it with mmtomo export"
                step = "join the parts with mmtomo merge" if kind == "mmtomo-part" else step
                raise DataError(f"{name}: holds {kind}, not records; {step}")
            hdf5.check_version(file, name, FORMAT_VERSION)
            keys = [key for key in DATASETS if hdf5.find(file, key, name) is not None]
            if "x" not in keys and hdf5.find(file, POWERS, name) is not None:
                raise DataError(
                    f"{name}: holds noise powers and no shots, so only a covariance follows from it; analyse it by "
                    "itself with mmtomo reconstruct-gaussian, or mmtomo moments --order 2"
                )
            if "x" not in keys:
                there = ", ".join([*map(repr, list(file)[:_MOST_LISTED]), *["..."] * (len(file) > _MOST_LISTED)])
                raise DataError(
                    f"{name}: no dataset 'x' (it holds {there or 'nothing'}); "
                    "convert other layouts with mmtomo import --dataset x=NAME"
                )
            averaged = phase_averaged or attributes.get("phase_averaged") in (1, "1")
            if "psi" not in keys and not averaged:
                others = "if it holds the phases under another name, convert it with mmtomo import"
                bare = set(file) <= {"x", "count", "eta"}
                remedy = "if the phases were random, add --phase-averaged"
                raise DataError(f"{name}: no dataset 'psi'; {remedy if bare else f'{others}; only {remedy}'}")
            columns = {key: Stored(file, key, path, name, partial) for key in keys if not (averaged and key == "psi")}
            if isinstance(eta := hdf5.find(file, "eta", name), h5py.Dataset) and 0 < (eta.size or 0) <= MAX_MODES:
                values = Stored(file, "eta", path, name).read([(0, eta.size)])
                attributes["eta"] = one_eta(attributes.get("eta"), values.tolist(), name)
            if phase_averaged and "psi" in keys:
                attributes["phases_ignored"] = True
            source = cls(name, columns, attributes)
            source.state = hdf5.read_state(file, name) if "state" in attributes else {}
            source.vacuum_noise = _read_vacuum_noise(file, name, source.modes)
        return source

    def changed(self, change: Callable[[Settings], Settings], modes: int) -> Source:
        """The same records with other settings, of so many modes. `change` is given whole rows."""
        other = copy.copy(self)
        other.modes, other._changed = modes, (self, change)
        return other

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
        x = self._finite("x", spans, self.place)
        if not self.as_stored and find_unwritten(x, self.fills) is not None and self._unwritten.records:
            raise self._unwritten.refusal(self.name)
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
        first, (kept, edges) = page * _INDEX_STRIDE, self._last_page
        if kept != page:
            count = self._counts([(first, min(first + _INDEX_STRIDE, self.rows))])
            edges = self._index[page] + np.append(0, np.cumsum(count))
            self._last_page = page, edges
        row = int(np.searchsorted(edges, record, side="right")) - 1
        return first + row, int(edges[row]), int(edges[row + 1])

    def place(self, record: int) -> str:
        """Where a record stands, for a message."""
        row, start, end = self.locate(record)
        return f"row {row}" + (f", shot {record - start}" if end - start > 1 else "") + COUNTING

    @cached_property
    def _unwritten(self) -> Stretches:
        """From a pass over all of x, which is made only once a part of it looks unwritten."""
        found = Stretches()
        starts = range(0, self.records, _SCAN)
        pieces = ((start, self._read("x", [(start, min(start + _SCAN, self.records))])) for start in starts)
        for (start, x), marks in with_unwritten(pieces, lambda piece: piece[1], self.fills):
            found.add(x, marks, lambda index: self.place(start + index))  # noqa: B023
            if found.enough:
                break
        return found

    def _finite(self, key: str, spans: list[tuple[int, int]], place: Callable[[int], str]) -> Array:
        """The values, which must be finite. `place` names an element of the flattened dataset."""
        values, column = self._read(key, spans), self._columns[key]
        if self.as_stored or np.isfinite(values).all():
            return values
        bad = int(np.argmin(np.isfinite(values)))
        marked = isinstance(column, Stored) and column.coding.missing and np.isnan(values[bad])
        value = "its fill value" if marked else values[bad]
        raise DataError(f"{self.name}: {key} is {value} in {place(_position(spans, bad))}; {DROP_HINT}")

    def _require(self, good: Array, key: str, values: Array, spans: list[tuple[int, int]], rule: str) -> None:
        """Refuse the first row that is not `good`."""
        if not good.all():
            bad = int(np.argmin(good))
            raise DataError(f"{self.name}: {key} is {values[bad]:g} in row {_position(spans, bad)}; {rule}")

    def _read(self, key: str, spans: list[tuple[int, int]]) -> Array:
        column = self._columns[key]
        if isinstance(column, Stored):
            values = column.read(spans)
        else:
            flat = column.reshape(-1) if column.flags.c_contiguous else column.flat
            values = np.concatenate([flat[start:stop] for start, stop in spans])
        with np.errstate(invalid="ignore", over="ignore"):
            return values.astype(float, copy=False)

    def _table(self, key: str, spans: list[tuple[int, int]], width: int) -> Array:
        rows = sum(stop - first for first, stop in spans)
        if width == 0:
            return np.empty((rows, 0))
        flat = [(first * width, stop * width) for first, stop in spans]
        values = self._finite(key, flat, lambda index: f"row {index // width}{COUNTING}")
        if key != "weight" and (unit := self.units.get(key, "rad")) != "rad" and not self.as_stored:
            if unit not in RADIANS_PER:
                raise DataError(
                    f"{self.name}: {key} is stated in '{unit}', which is not a known unit of angle; "
                    "if it is degrees or radians, convert with mmtomo import --degrees or --radians"
                )
            values = values * RADIANS_PER[unit]
        return values.reshape(rows, width)

    def _counts(self, spans: list[tuple[int, int]]) -> Array:
        values = self._read("count", spans)
        good = (values >= 0) & (values <= self.records) & (values == np.floor(values))
        rule = f"it must be a whole number from 0 to the length of x ({self.records})"
        self._require(good, "count", values, spans, rule)
        return values.astype(np.int64)

    def _settings(self, spans: list[tuple[int, int]]) -> Settings:
        if self._changed:
            source, change = self._changed
            return change(source._settings(spans))
        theta = self._table("theta", spans, self.modes - 1)
        psi = None if self.phase_averaged else self._table("psi", spans, self.modes)
        count = np.full(len(theta), self.records // self.rows) if self._index is None else self._counts(spans)
        weight = self._table("weight", spans, 1)[:, 0] if self.weighted else None
        if weight is not None:
            self._require(~(weight < 0), "weight", weight, spans, "it cannot be negative")
        return Settings(theta, psi, count, weight)

    def _check_shapes(self) -> tuple[int, int]:
        shapes = {key: column.shape for key, column in self._columns.items()}
        for key, column in self._columns.items():
            if column.dtype.kind not in "fiu":
                raise DataError(f"{self.name}: '{key}' must hold real numbers, not {column.dtype}")
            if not 1 <= len(column.shape) <= (1 if key in ("count", "weight") else 2):
                raise DataError(f"{self.name}: '{key}' has shape {column.shape}; see File formats in the manual")
        if math.prod(shapes["x"]) == 0:
            raise DataError(f"{self.name}: 'x' holds no records")
        if "count" in shapes and len(shapes["x"]) != 1:
            raise DataError(f"{self.name}: 'x' has shape {shapes['x']}, but beside 'count' it must be flat")
        lead = "count" if "count" in shapes else "x"
        for key, shape in shapes.items():
            if key != "x" and shape[0] != shapes[lead][0]:
                raise DataError(
                    f"{self.name}: '{key}' has shape {shape} and '{lead}' has shape {shapes[lead]}; "
                    "both need one row for each setting, or convert with mmtomo import"
                )
        if "theta" not in shapes and shapes.get("psi") == shapes["x"] and math.prod(shapes["x"][1:]) > 1:
            raise DataError(f"{self.name}: 'psi' has a phase for every shot of 'x'; convert it with mmtomo import")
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


def _position(spans: list[tuple[int, int]], index: int) -> int:
    """Where the index-th element read from `spans` stands in the dataset."""
    for start, stop in spans:
        if index < stop - start:
            break
        index -= stop - start
    return start + index

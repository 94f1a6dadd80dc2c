"""Writing a records file, whose datasets are filled with plain writes.

HDF5 only lays the file out, in memory. It cannot close a file after a failed write, so it never meets
the disk, and a full disk is an ordinary OSError. The datasets are contiguous, which reads fastest.

If the length is not known beforehand, columns grow in nameless files beside the target, and are copied into it at
the end.
"""

from __future__ import annotations

import io
import math
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.sphere.rows import Rows
from mmtomo_cli.storage.hdf5 import storable, write_state
from mmtomo_cli.storage.records import FORMAT, POWERS, VACUUM_NOISE

_STEP = 1 << 17


class RecordWriter:
    """Collects rows with `append`; `finish` writes the file. All rows must agree in modes and columns."""

    def __init__(self, target: Path) -> None:
        self.rows = 0
        self.records = 0
        self._target = target
        self._columns: dict[str, IO[bytes]] = {}
        self._trailing: dict[str, tuple[int, ...]] = {}

    def __enter__(self) -> RecordWriter:
        return self

    def __exit__(self, *details: object) -> None:
        for column in self._columns.values():
            # Closing flushes, which fails again on a full disk.
            with suppress(OSError):
                column.close()

    def append(self, rows: Rows, *, continues: bool = False) -> None:
        """Add rows. With `continues`, the first holds further shots of the last row written."""
        settings = rows.settings
        if "count" not in self._columns and (continues or len(rows.x) != len(rows)):
            for start in range(0, max(self.rows, 1), _STEP):
                self._write("count", np.ones(min(_STEP, self.rows - start)))
        if continues:
            column = self._columns["count"]
            column.seek(-8, io.SEEK_END)
            earlier = np.frombuffer(column.read(8), stored_type("count"))
            column.seek(-8, io.SEEK_END)
            self._write("count", earlier + settings.count[0])
            settings = settings.take(slice(1, None))
        self._write("x", rows.x)
        theta = settings.theta if settings.modes > 1 else None
        count = settings.count if "count" in self._columns else None
        for key, values in {"theta": theta, "psi": settings.psi, "weight": settings.weight, "count": count}.items():
            if values is not None:
                self._write(key, values)
        self.rows += len(settings)
        self.records += len(rows.x)

    def finish(
        self,
        attributes: Mapping[str, Any],
        state: Mapping[str, Array] | None = None,
        *,
        offset: float = 0.0,
        datasets: Mapping[str, Array] | None = None,
    ) -> None:
        """Write the file, with `offset` subtracted from every quadrature. `datasets` are small extras."""
        shapes = {
            key: (self.records if key == "x" else self.rows, *trailing) for key, trailing in self._trailing.items()
        }
        file = LaidOutFile(self._target, shapes, attributes, state or {}, datasets)
        for key, column in self._columns.items():
            column.seek(0)
            for start in range(0, math.prod(shapes[key]), _STEP):
                values = np.frombuffer(column.read(8 * _STEP), stored_type(key))
                file.write(key, start, values - offset if key == "x" and offset else values)
            column.close()

    def _write(self, key: str, values: Array) -> None:
        if key not in self._columns:
            self._columns[key] = tempfile.TemporaryFile(dir=self._target.parent, prefix=".mmtomo-")  # noqa: SIM115
            self._trailing[key] = values.shape[1:]
        self._columns[key].write(np.ascontiguousarray(values, stored_type(key)).reshape(-1).data)


def stored_type(key: str) -> np.dtype[Any]:
    """The type of a dataset's values."""
    return np.dtype("<i8" if key == "count" else "<f8")


class LaidOutFile:
    """Writes all of a file but the values of its datasets, none of them empty, which the caller must fill."""

    def __init__(
        self,
        path: Path,
        shapes: Mapping[str, tuple[int, ...]],
        attributes: Mapping[str, Any],
        state: Mapping[str, Array],
        datasets: Mapping[str, Array] | None = None,
    ) -> None:
        self._path, self._starts, outline = path, {}, _Outline()
        keys = [*shapes, *(datasets or {})]
        # The oldest version whose readers pass over nothing that changes the results, so that they still open the file.
        needed = np.size(attributes.get("eta", 1)) > 1 or attributes.get("clearance") or attributes.get("phase_jitter")
        version = 2 if needed else 1
        if POWERS in keys or VACUUM_NOISE[0] in keys:
            version = 3
        stamp = {"format": FORMAT, "format_version": version}
        stamp |= {} if "psi" in keys else {"phase_averaged": 1}
        with h5py.File(outline, "w") as file:
            for key, value in {**attributes, **stamp}.items():
                file.attrs[key] = storable(value)
            write_state(file, state)
            for key, values in (datasets or {}).items():
                file.create_dataset(key, data=values, track_times=False)
            for key, shape in shapes.items():
                plan = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                plan.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
                plan.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
                plan.set_obj_track_times(False)
                kind, space = h5py.h5t.py_create(stored_type(key)), h5py.h5s.create_simple(shape)
                self._starts[key] = h5py.h5d.create(file.id, key.encode(), kind, space, plan).get_offset()
        with path.open("r+b") as target:
            for position, data in outline.writes:
                target.seek(position)
                target.write(data)
            target.truncate(outline.size)

    def write(self, key: str, start: int, values: Array) -> None:
        """Put `values` into the flattened dataset from element `start` on. Threads may call it at once."""
        with self._path.open("r+b") as target:
            target.seek(self._starts[key] + stored_type(key).itemsize * start)
            target.write(np.ascontiguousarray(values, stored_type(key)).data)


class _Outline(io.RawIOBase):
    """A sparse file in memory: the list of what was written where."""

    def __init__(self) -> None:
        self.writes: list[tuple[int, bytes]] = []
        self.size = 0
        self._position = 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size

    def write(self, data: Any) -> int:
        written = bytes(data)
        self.writes.append((self._position, written))
        self.size = max(self.size, self.seek(len(written), io.SEEK_CUR))
        return len(written)

    def readinto(self, buffer: Any) -> int:
        found = bytearray(len(buffer))
        for position, data in self.writes:
            shift = position - self._position
            first, stop = max(shift, 0), min(shift + len(data), len(found))
            if first < stop:
                found[first:stop] = data[first - shift : stop - shift]
        memoryview(buffer).cast("B")[:] = found
        self._position += len(found)
        return len(found)

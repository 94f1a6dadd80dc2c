"""Records files of a known size, written from several threads."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.storage.hdf5 import write_state
from mmtomo_cli.storage.records import FORMAT, FORMAT_VERSION


class Columns:
    """Writes into the datasets of a file whose layout is already fixed."""

    def __init__(self, path: Path, offsets: Mapping[str, int]) -> None:
        self._path, self._offsets = path, offsets

    def write(self, key: str, start: int, values: Array) -> None:
        """Put `values` into the flattened dataset, from element `start` on."""
        with self._path.open("r+b") as file:
            file.seek(self._offsets[key] + 8 * start)
            file.write(np.ascontiguousarray(values, "<f8").data)


class _Skeleton:
    """A file object that keeps HDF5's own writes in memory: HDF5 does not survive a full disk cleanly."""

    def __init__(self) -> None:
        self.writes: list[tuple[int, bytes]] = []
        self.size = self._position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = (
            offset + {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self.size}[whence]
        )
        return self._position

    def tell(self) -> int:
        return self._position

    def write(self, data: Any) -> int:
        self.writes.append((self._position, bytes(data)))
        self._position += len(self.writes[-1][1])
        self.size = max(self.size, self._position)
        return len(self.writes[-1][1])

    def read(self, size: int) -> bytes:
        found = bytearray(size)
        for start, data in self.writes:
            low, high = max(start, self._position), min(start + len(data), self._position + size)
            if low < high:
                found[low - self._position : high - self._position] = data[low - start : high - start]
        self._position += size
        return bytes(found)

    def truncate(self, size: int) -> None:
        self.size = size

    def flush(self) -> None:
        """Nothing is buffered."""


@contextmanager
def records_file(
    path: Path,
    shapes: Mapping[str, tuple[int, ...]],
    attributes: Mapping[str, Any],
    state: Mapping[str, Array],
) -> Iterator[Columns]:
    """A records file with datasets of these shapes, all of which the caller must fill."""
    skeleton, offsets = _Skeleton(), {}
    with h5py.File(skeleton, "w") as file:
        file.attrs.update({"format": FORMAT, "format_version": FORMAT_VERSION, **attributes})
        write_state(file, state)
        for key, shape in shapes.items():
            plan = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            plan.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            plan.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            plan.set_obj_track_times(False)
            dataset = h5py.h5d.create(
                file.id, key.encode(), h5py.h5t.IEEE_F64LE, h5py.h5s.create_simple(shape), plan
            )
            offsets[key] = dataset.get_offset()
    with path.open("wb") as target:
        for start, data in skeleton.writes:
            target.seek(start)
            target.write(data)
        target.truncate(skeleton.size)
    yield Columns(path, offsets)

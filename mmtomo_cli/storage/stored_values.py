"""A dataset's values as its writer meant them: unpacked, in a stated unit, and NaN where they are missing.

The attributes are those of the netCDF (CF) conventions: value = stored · scale_factor + add_offset, and a stored value
equal to _FillValue or missing_value is none. `import` and the analysis commands both read through `Coding`.
"""

import math
import os
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError, StorageError
from mmtomo_cli.storage import hdf5
from mmtomo_cli.storage.atomic import PathName, reason
from mmtomo_cli.storage.units import unit_of
from mmtomo_cli.storage.unwritten import Fills

_UNIT_KEYS = ("units", "unit", "Units", "Unit")
_PACKING = {"scale_factor": 1.0, "add_offset": 0.0}
_MISSING = ("_FillValue", "missing_value")


def stated_unit(dataset: h5py.Dataset) -> str | None:
    """The unit in a dataset's attributes."""
    stated = hdf5.attributes(dataset, ())
    return next((unit_of(stated[key]) for key in _UNIT_KEYS if isinstance(stated.get(key), str)), None)


class Coding:
    """What a dataset says of itself.

    is_packed: there is a scale or an offset. is_plain: the stored values are the values.
    fills: what a value that was never written reads as. written: for each chunk, whether it is stored.
    """

    def __init__(self, dataset: h5py.Dataset, what: str) -> None:
        stated = hdf5.attributes(dataset, (*_PACKING, *_MISSING))
        scale, offset = (_numbers(stated.get(key, default), key, what)[0] for key, default in _PACKING.items())
        if not (scale and math.isfinite(scale) and math.isfinite(offset)):
            raise DataError(f"{what} has scale_factor {scale:g} and add_offset {offset:g}, which leave no values")
        self.scale, self.offset, self.is_packed = scale, offset, (scale, offset) != (1, 0)
        marks, blank = [], 0.0
        if dataset.dtype.kind in "fiu":
            marks = [mark for key in _MISSING if key in stated for mark in _numbers(stated[key], key, what)]
            blank = float(dataset.fillvalue)
        elif self.is_packed:
            raise DataError(f"{what} has a scale_factor or add_offset, but holds no plain numbers")
        with np.errstate(over="ignore"):
            # A mark in double precision stands for its nearest value in the dataset's.
            marks = [dataset.dtype.type(mark) if dataset.dtype.kind == "f" else mark for mark in marks]
        self.missing = [mark for mark in marks if not math.isnan(mark)]
        self.fills: Fills = tuple(sorted({stored * scale + offset for stored in (0.0, blank) if math.isfinite(stored)}))
        self.written = hdf5.written_chunks(dataset)
        self.is_plain = not self.is_packed and not self.missing and self.written is None

    def decoded(self, stored: Array) -> Array:
        """The values that stored ones stand for."""
        if self.is_plain:
            return stored
        with np.errstate(invalid="ignore", over="ignore"):
            values = stored.astype(complex if stored.dtype.kind == "c" else float) * self.scale + self.offset
        return np.where(np.isin(stored, self.missing), np.nan, values) if self.missing else values

    def window(self, dataset: Any, index: tuple[slice, ...]) -> Array:
        """The values in a slice of each axis."""
        values = self.decoded(np.asarray(dataset[index]))
        if self.written is None:
            return values
        axes = zip(index, dataset.shape, dataset.chunks, strict=True)
        chunks = np.ix_(*(np.arange(*span.indices(size)) // chunk for span, size, chunk in axes))
        return np.where(self.written[chunks], values, np.nan)


def _numbers(value: Any, key: str, what: str) -> list[float]:
    try:
        numbers: list[float] = np.array(value, float).ravel().tolist()
    except (TypeError, ValueError):
        numbers = []
    if not numbers or (len(numbers) > 1 and key in _PACKING):
        raise DataError(f"{what} has the attribute {key} = {value!r:.60}, which is not one number")
    return numbers


class Stored:
    """A dataset in a file. It holds no handle, so threads and other machines can read it freely."""

    def __init__(self, file: h5py.File, key: str, path: PathName, name: str, partial: bool = False) -> None:
        """With `partial`, chunks that were never written read as NaN."""
        dataset = hdf5.checked_dataset(file, key, name, partial=partial)
        self.path, self.name, self.key = os.path.abspath(path), name, key
        self.shape, self.dtype = dataset.shape, dataset.dtype
        plain = dataset.dtype.kind in "fiu" and dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)
        self.offset = dataset.id.get_offset() if plain and not file.userblock_size else None
        self.coding, self.unit = Coding(dataset, f"{name}: '{key}'"), stated_unit(dataset)

    def read(self, spans: list[tuple[int, int]]) -> Array:
        """The elements of the flattened dataset in each [start, stop), one after the other."""
        if self.offset is None:
            with hdf5.open_hdf5(self.path, self.name) as file:
                # One handle for all spans, since the cache of decompressed chunks belongs to it.
                dataset = hdf5.find(file, self.key, self.name)
                hdf5.load_filters(dataset, f"{self.name}: '{self.key}'")
                return np.concatenate([part for span in spans for part in self._parts(dataset, *span)])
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
        return self.coding.decoded(values)

    def _parts(self, dataset: Any, start: int, stop: int) -> Iterator[Array]:
        if len(self.shape) == 1 or start == stop:
            yield self.coding.window(dataset, (slice(start, stop),) * len(self.shape)).ravel()
            return
        while start < stop:
            row, column = divmod(start, self.shape[1])
            whole = 0 if column else (stop - start) // self.shape[1]
            columns = slice(None) if whole else slice(column, column + stop - start)
            part = self.coding.window(dataset, (slice(row, row + (whole or 1)), columns))
            start += part.size
            yield part.ravel()

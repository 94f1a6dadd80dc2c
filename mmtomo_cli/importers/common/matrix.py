"""Arrays in files as matrices that are read a window at a time. A vector is a matrix of one column."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError, StorageError
from mmtomo_cli.storage.atomic import reason

_SLAB_BYTES = 1 << 22
_WORTH_A_SEEK = 1 << 14

Plane = tuple[int, int] | None
"""One of three axes, and an index along it."""


class Matrix:
    """`read(rows, columns)` gives a window; both are slices with a start and a stop inside `shape`."""

    def __init__(self, shape: tuple[int, int], dtype: np.dtype[Any], read: Callable[[slice, slice], Array]) -> None:
        self.shape, self.dtype, self.read = shape, dtype, read

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def transposed(self) -> Matrix:
        return Matrix(self.shape[::-1], self.dtype, lambda rows, columns: self.read(columns, rows).T)

    def as_column(self) -> Matrix:
        """A vector as one column, whichever way it lies."""
        return self if self.shape[1] == 1 else self.transposed()

    def columns(self, first: int, count: int, stride: int = 1) -> Matrix:
        """`count` of the columns, `stride` apart."""

        def read(rows: slice, columns: slice) -> Array:
            span = slice(first + columns.start * stride, first + (columns.stop - 1) * stride + 1)
            return self.read(rows, span)[:, ::stride]

        return Matrix((self.shape[0], count), self.dtype, read)

    def field(self, key: str) -> Matrix:
        """One field of a matrix of records."""
        return Matrix(self.shape, self.dtype[key], lambda rows, columns: self.read(rows, columns)[key])

    def plus_i(self, imaginary: Matrix) -> Matrix:
        """The complex matrix with this real part."""

        def read(rows: slice, columns: slice) -> Array:
            values = as_numbers(self.read(rows, columns)).astype(complex)
            values.imag = as_numbers(imaginary.read(rows, columns))
            return values

        return Matrix(self.shape, np.dtype(complex), read)

    def rows(self, first: int, stop: int) -> Array:
        """Whole rows, in double precision."""
        return as_numbers(self.read(slice(first, stop), slice(0, self.shape[1])))


class RawMatrix(Matrix):
    """Values that lie row after row in a file. Unlike a memory map, reading leaves none of it resident."""

    def __init__(self, path: Path, name: str, offset: int, shape: tuple[int, int], dtype: np.dtype[Any]) -> None:
        super().__init__(shape, dtype, self._window)
        self._path, self._name, self._offset = path, name, offset
        if offset + self.size * dtype.itemsize > path.stat().st_size:
            raise DataError(f"{name}: the file ends inside its array; it is truncated, so copy it again")

    def _window(self, rows: slice, columns: slice) -> Array:
        width, item = self.shape[1], self.dtype.itemsize
        window = np.empty((rows.stop - rows.start, columns.stop - columns.start), self.dtype)
        by_row = width * item > _WORTH_A_SEEK
        step = 1 if by_row else _SLAB_BYTES // (width * item)
        try:
            with open(self._path, "rb") as file:
                for first in range(0, len(window), step):
                    part = window[first : first + step]
                    file.seek(self._offset + ((rows.start + first) * width + by_row * columns.start) * item)
                    values = np.frombuffer(file.read(part.nbytes if by_row else len(part) * width * item), self.dtype)
                    part[:] = values if by_row else values.reshape(len(part), width)[:, columns]
        except (OSError, ValueError) as error:
            raise StorageError(f"{self._name}: cannot read: {reason(error)}") from error
        return window


def stored_matrix(
    path: Path, name: str, offset: int, shape: tuple[int, ...], dtype: np.dtype[Any], fortran: bool, plane: Plane
) -> Matrix:
    """An array that lies whole in a file, with two axes or with three of which `plane` fixes one."""
    if fortran:
        turned = plane and (2 - plane[0], plane[1])
        return stored_matrix(path, name, offset, shape[::-1], dtype, False, turned).transposed()
    if plane is None:
        return RawMatrix(path, name, offset, (shape[0], shape[1]), dtype)
    (axis, index), (slow, middle, fast) = plane, shape
    if axis == 0:
        return RawMatrix(path, name, offset + index * middle * fast * dtype.itemsize, (middle, fast), dtype)
    flat = RawMatrix(path, name, offset, (slow, middle * fast), dtype)
    return flat.columns(index * fast, fast) if axis == 1 else flat.columns(index, middle, fast)


@dataclass(frozen=True)
class Entry:
    """A named array in a file. Nothing is checked or read until it is opened, whole or at a `Plane`.

    fills: what a value never written reads as. unsupported: what it is, if it is nothing that can be opened.
    same_as: an earlier name of the same array. attributes: its own and its groups'. axes: the dimensions' names.
    stores_integers: it does, although it opens as floats so that missing values can be NaN.
    """

    shape: tuple[int, ...]
    open: Callable[..., Matrix]
    unit: str | None = None
    fills: Callable[[], tuple[float, ...]] = lambda: (0.0,)
    unsupported: str = ""
    same_as: str | None = None
    attributes: Callable[[], dict[str, Any]] = dict
    axes: Callable[[], list[str]] = list
    stores_integers: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def array_name(name: str, key: str) -> str:
    """What a message calls an array of the file."""
    return f"{name}: '{key}'" if key else f"{name}: the array"


def unsupported(key: str, what: str, name: str) -> dict[str, Entry]:
    """An entry that names the cause if it turns out to be needed."""

    def refuse() -> Matrix:
        raise DataError(f"{name}: '{key}' is {what}, which cannot be read; save its numbers as plain arrays")

    return {key: Entry((), refuse, unsupported=what)}


def as_numbers(values: Array) -> Array:
    """Real or complex values in double precision."""
    with np.errstate(invalid="ignore", over="ignore"):
        return values.astype(complex if values.dtype.kind == "c" else float, copy=False)


def two_axes(shape: tuple[int, ...], what: str) -> tuple[int, int]:
    """A shape as (rows, columns), with surplus axes of length 1 left out."""
    kept = shape if len(shape) <= 2 else tuple(size for size in shape if size != 1)
    if len(kept) > 2:
        raise DataError(
            f"{what} has shape {shape}; save it with one or two axes, or if it holds traces, use mmtomo extract"
        )
    if min(shape, default=1) < 1:
        raise DataError(f"{what} holds no records")
    rows, columns, *_ = (*kept, 1, 1)
    return rows, columns


def by_field(key: str, entry: Entry, dtype: np.dtype[Any]) -> dict[str, Entry]:
    """The entry under its name, or for an array of records, each field under its own."""
    if not dtype.names:
        return {key: entry}

    def field(name: str) -> Entry:
        return Entry(entry.shape, lambda *plane: entry.open(*plane).field(name), attributes=entry.attributes)

    return {f"{key}/{name}".lstrip("/"): field(name) for name in dtype.names}

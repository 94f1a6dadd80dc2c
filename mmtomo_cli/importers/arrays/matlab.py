"""The numeric arrays in a MATLAB level 5 file (`save -v6` and `-v7`), fields of structs included.

scipy.io.loadmat holds whole variables in memory, and a damaged type code crashes the interpreter inside it.
This only finds where the values lie.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.matrix import Entry, Matrix, Plane, stored_matrix, two_axes, unsupported
from mmtomo_cli.storage.atomic import reason
from mmtomo_cli.storage.streams import spool
from mmtomo_cli.storage.unpacking import Allowance

_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15
_STRUCT, _NUMERIC = 2, range(6, 16)
_OPAQUE = 17
_CONTAINERS = {
    1: "a MATLAB cell array",
    3: "a MATLAB object",
    5: "a sparse matrix",
    _OPAQUE: "a MATLAB table or object",
}
_COMPLEX = 0x800
_DEEPEST = 8

# The type code, the byte at which the content starts, and its length.
_Element = tuple[int, int, int]


def is_level_5(head: bytes) -> bool:
    """Whether a file's first 128 bytes are a level 5 header."""
    return head[124:128] in (b"\x00\x01IM", b"\x01\x00MI")


def matlab_entries(path: Path, name: str, stack: ExitStack, allowance: Allowance | None = None) -> dict[str, Entry]:
    """The arrays by name, a struct's fields as `struct/field`, in MATLAB's own orientation."""
    entries: dict[str, Entry] = {}
    allowance = allowance or Allowance(name, path.stat().st_size)
    try:
        with open(path, "rb") as file:
            outer = _Walker(file, path, name, "<" if file.read(128)[126:] == b"IM" else ">")
            for element in outer.elements(128, path.stat().st_size):
                if element[0] != _COMPRESSED:
                    entries.update(outer.variable(element))
                    continue
                unpacked = spool(allowance.counted(_inflated(file, *element[1:])), name, stack)
                with open(unpacked, "rb") as plain:
                    inner = _Walker(plain, unpacked, name, outer.order)
                    entries.update(inner.variable(next(inner.elements(0, unpacked.stat().st_size))))
    except DataError:
        raise
    except (ValueError, KeyError, StopIteration, struct.error, zlib.error) as error:
        detail = f": {reason(error)}" if isinstance(error, zlib.error) else ""
        raise DataError(f"{name}: damaged or truncated MATLAB file{detail}; save or copy it again") from error
    return entries


def column_major(
    path: Path, name: str, key: str, shape: tuple[int, ...], parts: list[tuple[int, np.dtype]], plane: Plane = None
) -> Matrix:
    """A variable from the first byte and the type of its real part, and of any imaginary one."""
    axes = shape if plane else two_axes(shape, f"{name}: '{key}'")
    real, *imaginary = (stored_matrix(path, name, start, axes, dtype, True, plane) for start, dtype in parts)
    return real.plus_i(imaginary[0]) if imaginary else real


def _inflated(file: BinaryIO, start: int, size: int) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    file.seek(start)
    for done in range(0, size, 1 << 14):
        yield inflater.decompress(file.read(min(1 << 14, size - done)))
    if not inflater.eof:
        raise ValueError("the compressed data stop early")


class _Walker:
    def __init__(self, file: BinaryIO, path: Path, name: str, order: str) -> None:
        self._file, self._path, self._name, self.order = file, path, name, order

    def elements(self, position: int, end: int) -> Iterator[_Element]:
        while position < end:
            self._file.seek(position)
            kind, size = struct.unpack(f"{self.order}II", self._file.read(8))
            if kind >> 16:
                # Up to four bytes share the tag.
                element, step = (kind & 0xFFFF, position + 4, kind >> 16), 8
            else:
                element, step = ((kind, position + 8, size), 8 + size + (0 if kind == _COMPRESSED else -size % 8))
            if element[1] + element[2] > min(end, position + step):
                raise ValueError("an element runs past its end")
            yield element
            position += step

    def variable(self, element: _Element, path: tuple[str, ...] = ()) -> dict[str, Entry]:
        kind, start, size = element
        if kind != _MATRIX:
            raise ValueError("not a variable")
        if not size:
            return {}
        parts = self.elements(start, start + size)
        flags = self._integers(next(parts))[0:1] or [0]
        form = flags[0] & 0xFF
        if form != _STRUCT and form not in _NUMERIC and form not in _CONTAINERS:
            return {}
        shape = () if form == _OPAQUE else tuple(self._integers(next(parts)))
        label = self._bytes(next(parts)).decode("latin-1")
        path = path or (label,)
        if not path[0]:
            # MATLAB keeps the workings of its objects in a variable with no name.
            return {}
        if form in _CONTAINERS or (form == _STRUCT and math.prod(shape) > 1):
            return unsupported("/".join(path), _CONTAINERS.get(form, "a MATLAB struct array"), self._name)
        if form != _STRUCT:
            values = [next(parts) for _ in range(2 if flags[0] & _COMPLEX else 1)]
            if next(parts, None) is not None:
                raise ValueError("surplus values")
            return {"/".join(path): self._entry("/".join(path), shape, values)}
        found: dict[str, Entry] = {}
        if math.prod(shape) == 1 and len(path) < _DEEPEST:
            (length,), names = self._integers(next(parts)), self._bytes(next(parts))
            for at in range(0, len(names), length or 1):
                field = names[at : at + length].split(b"\0")[0].decode("latin-1")
                found.update(self.variable(next(parts), (*path, field)))
        return found

    def _entry(self, key: str, shape: tuple[int, ...], values: list[_Element]) -> Entry:
        stored = [(start, np.dtype(self.order + _TYPES[kind])) for kind, start, _ in values]
        for (_, dtype), (_, _, size) in zip(stored, values, strict=True):
            if size != math.prod(shape) * dtype.itemsize:
                raise ValueError("the values do not fill the shape")
        return Entry(shape, partial(column_major, self._path, self._name, key, shape, stored))

    def _bytes(self, element: _Element) -> bytes:
        if element[2] > 1 << 20:
            raise ValueError("a name or shape is too long")
        self._file.seek(element[1])
        return self._file.read(element[2])

    def _integers(self, element: _Element) -> list[int]:
        data = self._bytes(element)
        return list(struct.unpack(f"{self.order}{len(data) // 4}i", data))

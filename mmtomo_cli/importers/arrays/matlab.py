"""The numeric arrays in a MATLAB file of level 4 or of level 5 (`save -v6` and `-v7`), fields of structs included.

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

from mmtomo_cli.importers.common.matrix import Entry, Matrix, Plane, stored_matrix, two_axes, unsupported
from mmtomo_cli.importers.common.reading import as_damage, damaged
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
_FAULTS = (ValueError, KeyError, StopIteration, struct.error, zlib.error)

# The type code, the byte at which the content starts, and its length.
_Element = tuple[int, int, int]
_LEVEL_4_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
_HEADER, _LONGEST_NAME, _SPARSE = 20, 100, 2


def is_level_5(head: bytes) -> bool:
    """Whether a file's first 128 bytes are a level 5 header."""
    return head[124:128] in (b"\x00\x01IM", b"\x01\x00MI")


def level_5_entries(path: Path, name: str, stack: ExitStack, allowance: Allowance) -> dict[str, Entry]:
    """The arrays by name, a struct's fields as `struct/field`, in MATLAB's own orientation."""
    entries: dict[str, Entry] = {}
    with as_damage(name, "MATLAB", _FAULTS), open(path, "rb") as file:
        outer = _Walker(file, path, name, "<" if file.read(128)[126:] == b"IM" else ">")
        for element in outer.elements(128, path.stat().st_size):
            if element[0] != _COMPRESSED:
                entries.update(outer.variable(element))
                continue
            unpacked = spool(allowance.counted(_inflated(file, *element[1:])), name, stack)
            with open(unpacked, "rb") as plain:
                inner = _Walker(plain, unpacked, name, outer.order)
                entries.update(inner.variable(next(inner.elements(0, unpacked.stat().st_size))))
    return entries


def _column_major(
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
        return Entry(shape, partial(_column_major, self._path, self._name, key, shape, stored))

    def _bytes(self, element: _Element) -> bytes:
        if element[2] > 1 << 20:
            raise ValueError("a name or shape is too long")
        self._file.seek(element[1])
        return self._file.read(element[2])

    def _integers(self, element: _Element) -> list[int]:
        data = self._bytes(element)
        return list(struct.unpack(f"{self.order}{len(data) // 4}i", data))


def level_4_header(data: bytes) -> tuple[str, int, np.dtype, tuple[int, int], int] | None:
    """The name, form, type, shape and number of parts (2 if complex), if the bytes start as a matrix does."""
    for machine, order in enumerate("<>"):
        kind, rows, columns, imaginary, length = struct.unpack_from(order + "5I", data.ljust(_HEADER))
        number, form = divmod(kind - 1000 * machine, 10)
        label = data[_HEADER : _HEADER + length]
        is_known = 0 <= number < len(_LEVEL_4_TYPES) and form <= _SPARSE and imaginary < 2
        if is_known and label[:1].isalpha() and not label[-1]:
            dtype = np.dtype(order + _LEVEL_4_TYPES[number])
            return label[:-1].decode("latin-1"), form, dtype, (rows, columns), 1 + imaginary
    return None


def level_4_entries(path: Path, name: str) -> dict[str, Entry]:
    """The numeric matrices by name, in a level 4 file (`save -v4`), which is what PicoScope writes.

    Each has five integers (type, rows, columns, whether complex, length of the name), its name, and its columns. The
    type's decimal digits are the byte order, 0, the kind of number, and 0 for a full matrix of numbers.
    """
    entries: dict[str, Entry] = {}
    position, size = 0, path.stat().st_size
    with open(path, "rb") as file:
        while position < size and (found := level_4_header(file.read(_HEADER + _LONGEST_NAME))):
            key, form, dtype, shape, parts = found
            start, length = position + _HEADER + len(key) + 1, shape[0] * shape[1] * dtype.itemsize
            stored = [(start + part * length, dtype) for part in range(parts)]
            if form == _SPARSE:
                entries |= unsupported(key, "a sparse matrix", name)
            elif not form:
                entries[key.rstrip("\0")] = Entry(shape, partial(_column_major, path, name, key, shape, stored))
            position = min(start + parts * length, size + 1)
            file.seek(position)
    if position != size:
        raise damaged(name, "MATLAB")
    return entries

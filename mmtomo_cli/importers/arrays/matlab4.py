"""The matrices in a MATLAB level 4 file (`save -v4`), which is what PicoScope writes.

Each has five integers (type, rows, columns, whether complex, length of the name), its name, and its columns. The
type's decimal digits are the byte order, 0, the kind of number, and 0 for a full matrix of numbers.
"""

import struct
from functools import partial
from pathlib import Path

import numpy as np

from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.arrays.matlab import column_major
from mmtomo_cli.importers.common.matrix import Entry, unsupported

_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
_HEADER, _LONGEST_NAME, _SPARSE = 20, 100, 2


def matrix_header(data: bytes) -> tuple[str, int, np.dtype, tuple[int, int], int] | None:
    """The name, form, type, shape and number of parts (2 if complex), if the bytes start as a matrix does."""
    for machine, order in enumerate("<>"):
        kind, rows, columns, imaginary, length = struct.unpack_from(order + "5I", data.ljust(_HEADER))
        number, form = divmod(kind - 1000 * machine, 10)
        label = data[_HEADER : _HEADER + length]
        if 0 <= number < len(_TYPES) and form <= _SPARSE and imaginary < 2 and label[:1].isalpha() and not label[-1]:
            return label[:-1].decode("latin-1"), form, np.dtype(order + _TYPES[number]), (rows, columns), 1 + imaginary
    return None


def matlab4_entries(path: Path, name: str) -> dict[str, Entry]:
    """The numeric matrices by name."""
    entries: dict[str, Entry] = {}
    position, size = 0, path.stat().st_size
    with open(path, "rb") as file:
        while position < size and (found := matrix_header(file.read(_HEADER + _LONGEST_NAME))):
            key, form, dtype, shape, parts = found
            start, length = position + _HEADER + len(key) + 1, shape[0] * shape[1] * dtype.itemsize
            stored = [(start + part * length, dtype) for part in range(parts)]
            if form == _SPARSE:
                entries |= unsupported(key, "a sparse matrix", name)
            elif not form:
                entries[key.rstrip("\0")] = Entry(shape, partial(column_major, path, name, key, shape, stored))
            position = min(start + parts * length, size + 1)
            file.seek(position)
    if position != size:
        raise DataError(f"{name}: damaged or truncated MATLAB file; save or copy it again")
    return entries

"""The arrays in .npy and .npz files. Only the header is interpreted, so a pickle is never run."""

import math
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import IO

from numpy.lib import format as npy

from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.matrix import Entry, Matrix, Plane, array_name, by_field, stored_matrix, two_axes
from mmtomo_cli.importers.common.reading import as_damage
from mmtomo_cli.storage.streams import spool
from mmtomo_cli.storage.unpacking import Allowance

NPY = b"\x93NUMPY"
ZIP = (b"PK\x03\x04", b"PK\x05\x06")


def _entries(file: IO[bytes], size: int, stored: Callable[[], Path], name: str, key: str) -> dict[str, Entry]:
    """The array in a .npy file of `size` bytes, or its fields. `stored` gives a path at which its bytes lie."""
    version = npy.read_magic(file)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        shape, fortran, dtype = (npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0)(file)
    if version == (3, 0) and dtype.names:
        # Version 3 is version 2 with its field names in UTF-8.
        dtype.names = tuple(field.encode("latin-1").decode() for field in dtype.names)
    start, what = file.tell(), array_name(name, key)

    @as_damage(name, "NumPy")
    def matrix(plane: Plane = None) -> Matrix:
        path = stored()
        if dtype.hasobject:
            raise DataError(f"{what} holds pickled objects, which are never loaded; save plain numbers")
        axes = shape if plane else two_axes(shape, what)
        if start + math.prod(shape) * dtype.itemsize < size:
            raise DataError(f"{what} is followed by more data; save one array in each .npy file")
        return stored_matrix(path, name, start, axes, dtype, fortran, plane)

    return by_field(key, Entry(shape, matrix), dtype)


def npy_entries(path: Path, name: str) -> dict[str, Entry]:
    """The array, under an empty name, or its fields."""
    with as_damage(name, "NumPy"), open(path, "rb") as file:
        return _entries(file, path.stat().st_size, lambda: path, name, "")


def npz_entries(path: Path, name: str, stack: ExitStack, allowance: Allowance) -> dict[str, Entry]:
    """The arrays by name. Each is unpacked to a scratch file when it is first opened."""

    def unpacked(member: zipfile.ZipInfo) -> Iterator[bytes]:
        with as_damage(name, "NumPy"), zipfile.ZipFile(path) as archive, archive.open(member) as file:
            allowance.take(member.file_size)
            while data := file.read(1 << 20):
                yield data

    copy = cache(lambda member: spool(unpacked(member), name, stack))
    entries: dict[str, Entry] = {}
    with as_damage(name, "NumPy"), zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            # Opening compares the member's two copies of its name, so that damage cannot hide an array.
            with archive.open(member) as file:
                if member.filename.endswith(".npy"):
                    entries |= _entries(file, member.file_size, partial(copy, member), name, member.filename[:-4])
    if not entries:
        raise DataError(f"{name}: is a zip archive with no NumPy arrays; unpack it, or save it as .xlsx or CSV")
    return entries

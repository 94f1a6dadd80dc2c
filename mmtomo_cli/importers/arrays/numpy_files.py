"""The arrays in .npy and .npz files. Only the header is interpreted, so a pickle is never run."""

import math
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.matrix import Entry, Matrix, Plane, by_field, stored_matrix, two_axes
from mmtomo_cli.importers.common.reading import as_damage
from mmtomo_cli.storage.streams import spool
from mmtomo_cli.storage.unpacking import Allowance

NPY = b"\x93NUMPY"
ZIP = (b"PK\x03\x04", b"PK\x05\x06")


def _header(file: Any) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    version = npy.read_magic(file)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        shape, fortran, dtype = (npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0)(file)
    if version == (3, 0) and dtype.names:
        # Version 3 is version 2 with its field names in UTF-8.
        dtype.names = tuple(key.encode("latin-1").decode() for key in dtype.names)
    return shape, fortran, dtype


def _matrix(path: Path, name: str, what: str, plane: Plane = None) -> Matrix:
    with as_damage(name, "NumPy"), open(path, "rb") as file:
        shape, fortran, dtype = _header(file)
        if dtype.hasobject:
            raise DataError(f"{what} holds pickled objects, which are never loaded; save plain numbers")
        axes = shape if plane else two_axes(shape, what)
        if file.tell() + math.prod(shape) * dtype.itemsize < path.stat().st_size:
            raise DataError(f"{what} is followed by more data; save one array in each .npy file")
        return stored_matrix(path, name, file.tell(), axes, dtype, fortran, plane)


def npy_entries(path: Path, name: str) -> dict[str, Entry]:
    """The array, under an empty name, or its fields."""
    with as_damage(name, "NumPy"), open(path, "rb") as file:
        shape, _, dtype = _header(file)
    return by_field("", Entry(shape, partial(_matrix, path, name, f"{name}: the array")), dtype)


def npz_entries(path: Path, name: str, stack: ExitStack, allowance: Allowance) -> dict[str, Entry]:
    """The arrays by name. Each is unpacked to a scratch file when it is first opened."""

    def unpacked(member: str) -> Iterator[bytes]:
        with as_damage(name, "NumPy"), zipfile.ZipFile(path) as archive, archive.open(member) as file:
            allowance.take(archive.getinfo(member).file_size)
            while data := file.read(1 << 20):
                yield data

    def entry(member: str, key: str, shape: tuple[int, ...]) -> Entry:
        copy = cache(lambda: spool(unpacked(member), name, stack))
        return Entry(shape, lambda *plane: _matrix(copy(), name, f"{name}: '{key}'", *plane))

    entries: dict[str, Entry] = {}
    with as_damage(name, "NumPy"), zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            # Opening compares the member's two copies of its name, so that damage cannot hide an array.
            with archive.open(member) as file:
                if member.endswith(".npy"):
                    shape, _, dtype = _header(file)
                    entries |= by_field(member[:-4], entry(member, member[:-4], shape), dtype)
    if not entries:
        raise DataError(f"{name}: is a zip archive with no NumPy arrays; unpack it, or save it as .xlsx or CSV")
    return entries

"""Telling NumPy and MATLAB files by their first bytes, gzipped or not."""

from __future__ import annotations

import gzip
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.arrays import matlab, matlab4, numpy_files
from mmtomo_cli.importers.common.matrix import Entry
from mmtomo_cli.storage.atomic import reason
from mmtomo_cli.storage.streams import spool
from mmtomo_cli.storage.unpacking import GZIP, Allowance

ARRAY_MARKS = (numpy_files.NPY, *numpy_files.ZIP, b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")
_UNSUPPORTED = {
    tuple(bytes([0x80, protocol]) for protocol in range(2, 6)): (
        "a Python pickle, which is never loaded; save the arrays with numpy.savez"
    ),
    (b"\xd0\xcf\x11\xe0",): "an old or encrypted Excel file, which cannot be read; save it as plain .xlsx or CSV",
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): "a classic netCDF file, which cannot be read; save it as netCDF-4",
    (b"BZh91AY&SY", b"\xfd7zXZ\0", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf"): "packed by other means than gzip; unpack it",
    (b"PAR1",): "a Parquet file, which cannot be read; save it as CSV or with numpy.savez",
}


@dataclass(frozen=True)
class Container:
    """A file and its first bytes. For a gzipped binary file, `path` is a plain copy, kept by `stack`."""

    path: Path
    name: str
    head: bytes
    allowance: Allowance
    stack: ExitStack

    @classmethod
    def of(cls, path: Path, name: str, stack: ExitStack) -> Container:
        """Refuses, by name, the formats that are known and not read."""
        allowance, head = Allowance(name, path.stat().st_size), _head(path)
        inside = next(_unzipped(path, name, 128), b"") if head.startswith(GZIP) else b""
        if inside.startswith((*ARRAY_MARKS, b"\x89HDF")) or matlab4.matrix_header(inside):
            path = spool(allowance.counted(_unzipped(path, name, 1 << 20)), name, stack)
            head = _head(path)
        for marks, cause in _UNSUPPORTED.items():
            if head.startswith(marks):
                raise DataError(f"{name}: {cause}")
        return cls(path, name, head, allowance, stack)

    def arrays(self) -> tuple[dict[str, Entry], str] | None:
        """The arrays by name, and the format's name. None for HDF5, MATLAB v7.3 included, and for anything else."""
        if self.head.startswith(numpy_files.NPY):
            return numpy_files.npy_entries(self.path, self.name), "NumPy array"
        if self.head.startswith(numpy_files.ZIP):
            return numpy_files.npz_entries(self.path, self.name, self.stack, self.allowance), "NumPy archive"
        if matlab.is_level_5(self.head):
            return matlab.matlab_entries(self.path, self.name, self.stack, self.allowance), "MATLAB v5"
        if matlab4.matrix_header(self.head):
            return matlab4.matlab4_entries(self.path, self.name), "MATLAB v4"
        return None


def _head(path: Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(128)


def _unzipped(path: Path, name: str, size: int) -> Iterator[bytes]:
    try:
        with gzip.open(path) as file:
            while data := file.read(size):
                yield data
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise DataError(f"{name}: damaged or truncated gzip file: {reason(error)}") from error

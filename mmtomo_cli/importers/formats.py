"""Opening a file as what its first bytes say it is, whatever its name."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from mmtomo_cli.detector import FLAGS
from mmtomo_cli.errors import DataError, MmtomoError, StorageError
from mmtomo_cli.importers.binary import matlab, numpy_files
from mmtomo_cli.importers.binary.arrangement import open_arrays
from mmtomo_cli.importers.binary.hdf5_files import hdf5_entries
from mmtomo_cli.importers.binary.own_format import open_records
from mmtomo_cli.importers.columns import LayoutError
from mmtomo_cli.importers.reading import Opened, Prepared, Reading
from mmtomo_cli.importers.text.decoding import GZIP
from mmtomo_cli.importers.text.reader import open_text
from mmtomo_cli.storage import hdf5
from mmtomo_cli.storage.atomic import reason
from mmtomo_cli.storage.records import FORMAT_VERSION, Source, stated_detector
from mmtomo_cli.storage.streams import Input, spool

_BINARY = (numpy_files.NPY, *numpy_files.ZIP, b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT", b"\x89HDF")
_PICKLE = tuple(bytes([0x80, protocol]) for protocol in range(2, 6))


def open_input(item: Input, reading: Reading) -> AbstractContextManager[Opened]:
    """The records of one input of an import."""
    return nullcontext(item.open(reading)) if isinstance(item, Prepared) else open_source(item.path, item.name, reading)


@contextmanager
def open_source(path: Path, name: str, reading: Reading, *, self_describing: bool = False) -> Iterator[Opened]:
    """The records in a regular file. `self_describing` admits only headed text and records files."""
    with ExitStack() as stack:
        try:
            opened = _open(path, name, reading, self_describing, stack)
        except LayoutError as error:
            raise DataError(f"{name}: {error}") from None
        except MmtomoError:
            raise
        except OSError as error:
            raise StorageError(f"{name}: cannot read: {reason(error)}") from error
        yield opened


def _open(path: Path, name: str, reading: Reading, self_describing: bool, stack: ExitStack) -> Opened:
    with open(path, "rb") as file:
        head = file.read(128)
    if head.startswith(GZIP) and next(_unzipped(path, name, 128), b"").startswith(_BINARY):
        return _open(spool(_unzipped(path, name, 1 << 20), name, stack), name, reading, self_describing, stack)
    if head.startswith(_PICKLE):
        raise DataError(f"{name}: a Python pickle, which is never loaded; save the arrays with numpy.savez")
    is_matlab = head.startswith(b"MATLAB")
    is_numpy = head.startswith((numpy_files.NPY, *numpy_files.ZIP))
    if self_describing and (is_numpy or head.startswith(_BINARY[:-1])):
        raise DataError(f"{name}: neither records nor headed text; convert it with mmtomo import")
    if head.startswith(numpy_files.NPY):
        return open_arrays(numpy_files.npy_entries(path, name), name, "NumPy array", reading)
    if is_numpy:
        return open_arrays(numpy_files.npz_entries(path, name, stack), name, "NumPy archive", reading)
    if matlab.is_level_5(head):
        return open_arrays(matlab.matlab_entries(path, name, stack), name, "MATLAB v5", reading)
    if not hdf5.is_hdf5(path, name):
        return open_text(stack.enter_context(open(path, "rb")), name, reading, headed=self_describing)
    if self_describing:
        return _records(path, name, reading)
    return _open_hdf5(path, name, reading, is_matlab, stack)


def _unzipped(path: Path, name: str, size: int) -> Iterator[bytes]:
    try:
        with gzip.open(path) as file:
            while data := file.read(size):
                yield data
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise DataError(f"{name}: damaged or truncated gzip file: {reason(error)}") from error


def _records(path: Path, name: str, reading: Reading) -> Opened:
    averaged = reading.phase_averaged or reading.x_only
    return open_records(Source.open(path, name, phase_averaged=averaged), reading)


def _open_hdf5(path: Path, name: str, reading: Reading, is_matlab: bool, stack: ExitStack) -> Opened:
    # Closed by hand, because the context would blame this file for any error raised while it is open.
    context = hdf5.open_hdf5(path, name)
    file = context.__enter__()
    stack.callback(context.__exit__, None, None, None)
    with hdf5.reading(name):
        ours = str(hdf5.attribute(file, "format")).startswith("mmtomo-")
        bare = not is_matlab and _is_bare_records(file, name)
        if ours or bare:
            hdf5.check_version(file, name, FORMAT_VERSION)
        told = reading.datasets or reading.columns or reading.phases or reading.transpose is not None
        if ours and not told:
            return _records(path, name, reading)
        if bare and not told:
            # It may still be another layout under the same names.
            with suppress(DataError):
                return _records(path, name, reading)
        if hdf5.attribute(file, "phase_averaged") in (1, "1"):
            reading = replace(reading, phase_averaged=True)
        entries = hdf5_entries(file, name, list(reading.datasets.values()), is_matlab)
        opened = open_arrays(entries, name, "MATLAB v7.3" if is_matlab else "HDF5", reading)
        opened.detector |= stated_detector({key: hdf5.attribute(file, key) for key in FLAGS}, name)
    return opened


def _is_bare_records(file: Any, name: str) -> bool:
    """Whether the file has nothing but the datasets of a records file, with no units of their own."""
    keys = set(file)
    if not {"x", "psi"} <= keys <= {"theta", "psi", "x", "count", "weight"}:
        return False
    return not any(len(getattr(hdf5.find(file, key, name), "attrs", ())) for key in keys)

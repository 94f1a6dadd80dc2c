"""Opening HDF5 files that come from elsewhere, and refusing what would read as wrong numbers."""

import math
import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import h5py
import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError, MmtomoError
from mmtomo_cli.storage.atomic import PathName, os_errors, reason
from mmtomo_cli.storage.unpacking import check_unpacked
from mmtomo_cli.storage.unwritten import COUNTING, DROP_HINT

FAULTS = (OSError, KeyError, RuntimeError, ValueError, TypeError, OverflowError)
"""What h5py raises on something that it cannot read."""

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SUPERBLOCK = 64
_OPEN_FOR_WRITING, _SWMR = 1, 4
_FILTERS = {
    307: "bzip2",
    32001: "Blosc",
    32004: "LZ4",
    32008: "Bitshuffle",
    32013: "ZFP",
    32015: "zstd",
    32026: "Blosc2",
}
_LINK_DEPTH = 16
_MOST_CHUNKS_NAMED = 1 << 24
_CHUNK_CACHE = 32 << 20


def _superblock(path: PathName, name: str | None) -> bytes | None:
    """The start of the file's first structure, which may follow a user block."""
    with os_errors(f"{name or path}: cannot read"), open(path, "rb") as file:
        for offset in (0, *(512 << power for power in range(12))):
            file.seek(offset)
            if (block := file.read(_SUPERBLOCK)).startswith(_SIGNATURE):
                return block
    return None


def is_hdf5(path: PathName, name: str | None = None) -> bool:
    """Whether the file carries the HDF5 signature."""
    return _superblock(path, name) is not None


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn whatever h5py raises on a damaged file into a one-line error about `name`."""
    try:
        yield
    except MmtomoError:
        raise
    except FAULTS as error:
        raise DataError(f"{name}: damaged HDF5 file: {reason(error)}") from error


@contextmanager
def open_hdf5(path: PathName, name: str | None = None) -> Iterator[h5py.File]:
    """The file, read-only and without locks, which many shared file systems lack."""
    name = name or os.fspath(path)
    if (block := _superblock(path, name)) is None:
        raise DataError(f"{name}: not an HDF5 file")
    with reading(name), _opened(path, name, block) as file:
        yield file


def _opened(path: PathName, name: str, block: bytes) -> h5py.File:
    """h5py has one type of error for every cause, so the superblock tells them apart."""
    version = block.ljust(_SUPERBLOCK, b"\0")[8]
    cut_short = len(block) < _SUPERBLOCK
    flags = 0 if cut_short or version < 3 else block[11]
    # If the caller has the file open already, HDF5 insists on the same locking mode.
    for options in ({"locking": False}, {}):
        try:
            return h5py.File(path, "r", swmr=bool(flags & _SWMR), rdcc_nbytes=_CHUNK_CACHE, **options)
        except OSError as error:
            failure = error
    if flags & _OPEN_FOR_WRITING:
        raise DataError(
            f"{name}: the HDF5 file is still open for writing, or its writer crashed; let it finish, or clear the "
            "mark on a copy with h5clear -s"
        ) from failure
    if not cut_short:
        width, first = (block[13], 24 + 4 * version) if version < 2 else (block[9], 12)
        cut_short = int.from_bytes(block[first + 2 * width : first + 3 * width], "little") > os.path.getsize(path)
    if cut_short:
        raise DataError(f"{name}: the HDF5 file is truncated; copy or write it again") from failure
    raise failure


def find(group: h5py.Group, key: str, name: str, depth: int = 0) -> Any:
    """The object at path `key`, or None. Links into other files are refused, never followed."""
    node = group.file if key.startswith("/") else group
    for step in (step for step in key.split("/") if step not in ("", ".")):
        if step == ".." and isinstance(node, h5py.Group) and step not in list(node):
            # HDF5 itself has no such step, but people write it in links, and its meaning is plain.
            node = node.parent
            continue
        link = node.get(step, getlink=True) if isinstance(node, h5py.Group) else None
        if link is None:
            return None
        if isinstance(link, h5py.ExternalLink):
            raise DataError(f"{name}: '{key}' is an external link; copy the data into the file")
        if not isinstance(link, h5py.SoftLink):
            node = node[step]
        elif depth < _LINK_DEPTH:
            node = find(node, link.path, name, depth + 1)
        else:
            raise DataError(f"{name}: '{key}' is a loop of links")
    return node


def checked_dataset(group: h5py.Group, key: str, name: str, *, partial: bool = False) -> h5py.Dataset:
    """The dataset at `key`, if all of its values, or with `partial` some chunks, are really stored in this file."""
    dataset = find(group, key, name)
    if not isinstance(dataset, h5py.Dataset) or dataset.shape is None:
        raise DataError(f"{name}: no dataset '{key}'")
    if dataset.is_virtual:
        raise DataError(f"{name}: '{key}' is a virtual dataset; copy the data into the file")
    if dataset.external:
        raise DataError(f"{name}: '{key}' uses external storage; copy the data into the file")
    if dataset.size and dataset.id.get_storage_size() < (1 if dataset.chunks else dataset.nbytes):
        raise DataError(f"{name}: '{key}' was never written and would read as zeros")
    load_filters(dataset, f"{name}: '{key}'")
    if not partial and (missing := _missing_chunks(dataset)):
        raise DataError(
            f"{name}: {missing:,} of the {math.prod(_chunk_grid(dataset)):,} chunks of '{key}' were never written"
            f"{_unwritten_place(dataset)}; the acquisition may have stopped early, so {DROP_HINT}"
        )
    check_unpacked(f"{name}: '{key}'", dataset.nbytes, dataset.file.id.get_filesize())
    return dataset


def load_filters(dataset: h5py.Dataset, what: str) -> None:
    """Make the dataset's compression available, or say which package has it."""
    plan = dataset.id.get_create_plist()
    for number in (plan.get_filter(index)[0] for index in range(plan.get_nfilters())):
        if h5py.h5z.filter_avail(number):
            continue
        remedy = "install it with pip install hdf5plugin"
        with suppress(ImportError):
            import hdf5plugin  # noqa: F401

            remedy = "hdf5plugin lacks it too, so save the data with gzip or uncompressed"
        if not h5py.h5z.filter_avail(number):
            method = _FILTERS.get(number, f"filter {number}")
            raise DataError(f"{what} is compressed with {method}, which h5py lacks; {remedy}")


def written_chunks(dataset: h5py.Dataset) -> Array | None:
    """For each chunk, whether it is stored; None if all are."""
    if not _missing_chunks(dataset):
        return None
    written = np.zeros(_chunk_grid(dataset), bool)

    def mark(chunk: Any) -> None:
        with suppress(IndexError):
            written[tuple(at // size for at, size in zip(chunk.chunk_offset, dataset.chunks, strict=True))] = True

    dataset.id.chunk_iter(mark)
    return written


def _chunk_grid(dataset: h5py.Dataset) -> tuple[int, ...]:
    return tuple(-(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True))


def _missing_chunks(dataset: h5py.Dataset) -> int:
    return max(math.prod(_chunk_grid(dataset)) - int(dataset.id.get_num_chunks()), 0) if dataset.chunks else 0


def _unwritten_place(dataset: h5py.Dataset) -> str:
    """The rows, or the columns if they narrow it down more, between which the missing chunks lie."""
    if dataset.ndim > 2 or math.prod(_chunk_grid(dataset)) > _MOST_CHUNKS_NAMED:
        return ""
    written = written_chunks(dataset)
    assert written is not None
    axes = range(written.ndim)
    lacking = [np.flatnonzero(~written.all(axis=tuple({*axes} - {axis}))) for axis in axes]
    axis = int(np.argmin([len(found) / size for found, size in zip(lacking, written.shape, strict=True)]))
    step = dataset.chunks[axis]
    first, stop = int(lacking[axis][0]) * step, min((int(lacking[axis][-1]) + 1) * step, dataset.shape[axis])
    # The writing mostly stops inside the chunk before.
    window = [slice(chunk) for chunk in dataset.chunks]
    window[axis] = slice(max(first - step, 0), first)
    blank = np.moveaxis(dataset[tuple(window)] == dataset.fillvalue, axis, 0)
    first -= int(np.cumprod(blank.all(axis=tuple(range(1, blank.ndim)))[::-1]).sum())
    return f", in {('rows', 'columns')[axis]} {first} to {stop - 1}{COUNTING}"


def attribute(node: Any, key: str, default: Any = None) -> Any:
    """An attribute as a plain Python value. MATLAB and LabVIEW store scalars as arrays of one."""
    value = node.attrs.get(key, default)
    if isinstance(value, np.ndarray | np.generic):
        value = value.item() if value.size == 1 else value.tolist()
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else value


def attributes(node: Any, needed: Collection[str]) -> dict[str, Any]:
    """All attributes, less those of a type that NumPy lacks. One that is `needed` then reads as a text that says so."""
    found = {}
    for key in node.attrs:
        try:
            found[key] = attribute(node, key)
        except FAULTS:
            found |= {key: "of an unreadable type"} if key in needed else {}
    return found


def check_version(file: h5py.File, name: str, newest: int) -> None:
    """Refuse a `format_version` that this release does not know."""
    version = attribute(file, "format_version", 1)
    if isinstance(version, str) and version.isdecimal():
        version = int(version)
    if not isinstance(version, int | float) or not version >= 1:
        raise DataError(f"{name}: attribute format_version is {version!r}, not a version number")
    if version > newest:
        raise DataError(f"{name}: format_version {version} is newer than this release reads ({newest}); upgrade mmtomo")


def storable(value: Any) -> Any:
    """The value as an attribute. HDF5 strings take neither NUL nor the undecodable bytes of a file name."""
    if not isinstance(value, str):
        return value
    return value.replace("\0", "\\x00").encode("utf-8", "backslashreplace").decode()


def write_state(file: h5py.Group, state: Mapping[str, Array]) -> None:
    """Store a state's arrays in the group `state`."""
    for key, values in state.items():
        file.create_dataset(f"state/{key}", data=values, track_times=False)


def read_state(file: h5py.Group, name: str) -> dict[str, Array]:
    """The arrays in the group `state`; none if there is no such group."""
    group = find(file, "state", name)
    known = ("mean", "cov", "ket", "rho", "dims", "unheralded", "added")
    keys = [key for key in known if isinstance(group, h5py.Group) and key in group]
    return {key: checked_dataset(group, key, name)[()] for key in keys}

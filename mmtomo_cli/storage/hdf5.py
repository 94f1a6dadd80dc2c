"""Opening HDF5 files that come from elsewhere, and refusing what would read as wrong numbers."""

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError, MmtomoError, StorageError
from mmtomo_cli.storage.atomic import PathName, reason

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_LINK_DEPTH = 16
_CHUNK_CACHE = 32 << 20


def is_hdf5(path: PathName, name: str | None = None) -> bool:
    """Whether the file carries the HDF5 signature, which may follow a user block."""
    try:
        with open(path, "rb") as file:
            for offset in (0, *(512 << power for power in range(12))):
                file.seek(offset)
                if file.read(len(_SIGNATURE)) == _SIGNATURE:
                    return True
    except OSError as error:
        raise StorageError(f"{name or path}: cannot read: {reason(error)}") from error
    return False


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn whatever h5py raises on a damaged file into a one-line error about `name`."""
    try:
        yield
    except MmtomoError:
        raise
    except (OSError, KeyError, RuntimeError, ValueError, TypeError, OverflowError) as error:
        if "truncated file" in str(error):
            raise DataError(f"{name}: the HDF5 file is truncated; copy or write it again") from error
        raise DataError(f"{name}: damaged HDF5 file: {reason(error)}") from error


@contextmanager
def open_hdf5(path: PathName, name: str | None = None) -> Iterator[h5py.File]:
    """The file, read-only and without locks, which many shared file systems lack."""
    name = name or os.fspath(path)
    if not is_hdf5(path, name):
        raise DataError(f"{name}: not an HDF5 file")
    with reading(name):
        try:
            file = h5py.File(path, "r", locking=False, rdcc_nbytes=_CHUNK_CACHE)
        except OSError as error:
            if "locking" not in str(error):
                raise
            # The caller has the file open already, and HDF5 insists on one locking mode for both.
            file = h5py.File(path, "r")
        with file:
            yield file


def find(group: h5py.Group, key: str, name: str, depth: int = 0) -> Any:
    """The object at path `key`, or None. Links into other files are refused, never followed."""
    node = group.file if key.startswith("/") else group
    for step in filter(None, key.split("/")):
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


def checked_dataset(group: h5py.Group, key: str, name: str) -> h5py.Dataset:
    """The dataset at `key`, if all of its values are really stored in this file."""
    dataset = find(group, key, name)
    if not isinstance(dataset, h5py.Dataset) or dataset.shape is None:
        raise DataError(f"{name}: no dataset '{key}'")
    if dataset.is_virtual:
        raise DataError(f"{name}: '{key}' is a virtual dataset; copy the data into the file")
    if dataset.external:
        raise DataError(f"{name}: '{key}' uses external storage; copy the data into the file")
    if dataset.chunks:
        expected = math.prod(-(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True))
        missing = expected - dataset.id.get_num_chunks()
        if missing > 0:
            raise DataError(
                f"{name}: {missing:,} of the {expected:,} chunks of '{key}' were never written and would "
                "read as zeros; the acquisition may have stopped early, so keep only the finished rows"
            )
    elif dataset.size and dataset.id.get_storage_size() < dataset.nbytes:
        raise DataError(f"{name}: '{key}' was never written and would read as zeros")
    return dataset


def attribute(node: Any, key: str, default: Any = None) -> Any:
    """An attribute as a plain Python value. MATLAB and LabVIEW store scalars as arrays of one."""
    value = node.attrs.get(key, default)
    if isinstance(value, np.ndarray | np.generic):
        value = value.item() if value.size == 1 else value.tolist()
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else value


def check_version(file: h5py.File, name: str, newest: int) -> None:
    """Refuse a `format_version` that this release does not know."""
    version = attribute(file, "format_version", 1)
    if isinstance(version, str) and version.isdecimal():
        version = int(version)
    if not isinstance(version, int | float) or not version >= 1:
        raise DataError(f"{name}: attribute format_version is {version!r}, not a version number")
    if version > newest:
        raise DataError(f"{name}: format_version {version} is newer than this release reads ({newest}); upgrade mmtomo")


def write_state(file: h5py.Group, state: Mapping[str, Array]) -> None:
    """Store a state's arrays in the group `state`."""
    for key, values in state.items():
        file.create_dataset(f"state/{key}", data=values, track_times=False)


def read_state(file: h5py.Group, name: str) -> dict[str, Array]:
    """The arrays in the group `state`; none if there is no such group."""
    group = find(file, "state", name)
    keys = [key for key in ("mean", "cov", "ket", "rho", "dims") if isinstance(group, h5py.Group) and key in group]
    return {key: checked_dataset(group, key, name)[()] for key in keys}

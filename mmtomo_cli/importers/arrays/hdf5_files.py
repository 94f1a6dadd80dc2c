"""The datasets in any HDF5 file, MATLAB v7.3 included."""

import functools
import posixpath
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.matrix import Entry, Matrix, Plane, by_field, two_axes, unsupported
from mmtomo_cli.storage import hdf5
from mmtomo_cli.storage.stored_values import Coding, stated_unit

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))
_MOST_LISTED = 10_000
_HEADER_CACHE = 1 << 18


def kept_open(path: Path, name: str, stack: ExitStack) -> h5py.File:
    """The file, until `stack` closes. As a context, it would be blamed for any error raised while it is open."""
    context = hdf5.open_hdf5(path, name)
    file = context.__enter__()
    stack.callback(context.__exit__, None, None, None)
    return file


def hdf5_entries(
    file: h5py.File, name: str, wanted: list[str], matlab: bool, partial: bool = False
) -> dict[str, Entry]:
    """The datasets by path. Those `wanted` are looked up even in a file too large to list.

    With `partial`, chunks that were never written read as NaN. What cannot be read is refused only if it is needed.
    """
    entries: dict[str, Entry] = {}
    first_names: dict[Any, str] = {}
    for key in dict.fromkeys([*(key.strip("/") for key in wanted), *_paths(file)]):
        try:
            node = hdf5.find(file, key, name)
        except DataError:
            refuse = functools.partial(hdf5.find, file, key, name)
            entries[key] = Entry((), refuse, unsupported="a link that is not followed")
            continue
        if isinstance(node, h5py.Dataset) and node.shape is not None:
            found, first = _entries(file, key, node, name, matlab, partial), first_names.setdefault(node.id, key)
            entries |= {key: replace(found[key], same_as=first)} if first != key and key in found else found
        elif _is_segmented(node):
            entries[key] = _segmented(file, key, name)
    return entries


def _is_segmented(node: Any) -> bool:
    """Whether this is a channel of Keysight's segmented memory: a group with a dataset for each segment."""
    return isinstance(node, h5py.Group) and "NumSegments" in node.attrs and _segment_key(node.name, 0) in node.file


def _segment_key(group: str, number: int) -> str:
    return f"{group}/{posixpath.basename(group)} Seg{number + 1}Data"


def _segmented(file: h5py.File, key: str, name: str) -> Entry:
    first = hdf5.checked_dataset(file, _segment_key(key, 0), name)
    shape = (int(hdf5.attribute(first.parent, "NumSegments")), first.size)
    # HDF5 would keep the header of each segment that it has seen.
    cache = file.id.get_mdc_config()
    cache.set_initial_size, cache.initial_size, cache.min_size, cache.max_size = True, *[_HEADER_CACHE] * 3
    file.id.set_mdc_config(cache)

    def read(rows: slice, columns: slice) -> Array:
        window = np.empty((rows.stop - rows.start, columns.stop - columns.start), first.dtype)
        with hdf5.reading(name):
            for row, number in enumerate(range(rows.start, rows.stop)):
                segment = hdf5.checked_dataset(file, _segment_key(key, number), name)
                if (segment.shape, segment.dtype) != (shape[1:], first.dtype):
                    raise DataError(f"{name}: '{segment.name}' differs from the first segment in length or type")
                window[row] = segment[columns]
        return window

    return Entry(shape, lambda: Matrix(shape, first.dtype, read), attributes=lambda: _attributes(first.parent))


def _attributes(node: Any) -> dict[str, Any]:
    """Those of the node and of the groups above it. The nearest holds."""
    return ({} if node.name == "/" else _attributes(node.parent)) | hdf5.attributes(node, ())


def _axes(dataset: h5py.Dataset) -> list[str]:
    """The dimensions' names, from netCDF's scales or from labels. A name that is not given is empty."""
    try:
        if dataset.is_scale:
            return [posixpath.basename(dataset.name)]
        return [posixpath.basename(axis[0].name) if len(axis) else axis.label for axis in dataset.dims]
    except hdf5.FAULTS:
        return []


def _paths(file: h5py.File) -> Iterator[str]:
    """Every link's path. Only hard links lead further, and each group is entered once."""
    queue, seen, listed = [("", file)], {file["/"].id}, 0
    while queue and listed < _MOST_LISTED:
        prefix, group = queue.pop(0)
        for key in group:
            if not isinstance(key, str) or key.startswith("#"):
                continue
            listed += 1
            yield prefix + key
            if isinstance(group.get(key, getlink=True), h5py.HardLink):
                node = group[key]
                if isinstance(node, h5py.Group) and node.id not in seen and not _is_segmented(node):
                    seen.add(node.id)
                    queue.append((f"{prefix}{key}/", node))


def _matlab_container(node: h5py.Dataset, stated: Mapping[str, Any]) -> str | None:
    """What a MATLAB variable is, if its values lie elsewhere in the file."""
    kind = stated.get("MATLAB_class")
    if "MATLAB_object_decode" in stated:
        return f"a MATLAB {kind} object"
    if node.dtype.kind == "O":
        return "a MATLAB cell array" if kind == "cell" else "a field of a MATLAB struct array"
    return None


def _entries(file: h5py.File, key: str, node: h5py.Dataset, name: str, matlab: bool, partial: bool) -> dict[str, Entry]:
    try:
        shape, dtype = node.shape, node.dtype
    except hdf5.FAULTS:
        return unsupported(key, "of a type that NumPy lacks", name)
    stated = hdf5.attributes(node, ()) if matlab or "NAME" in node.attrs else {}
    if str(stated.get("NAME")).startswith("This is a netCDF dimension but not"):
        return {}
    if stated.get("MATLAB_class") == "char" or "MATLAB_empty" in stated:
        return {}
    if matlab and (container := _matlab_container(node, stated)):
        return unsupported(key, container, name)
    is_complex = dtype.names in _COMPLEX_FIELDS and all(dtype[part].kind in "fiu" for part in dtype.names)

    @functools.cache
    def coded() -> tuple[h5py.Dataset, Coding]:
        with hdf5.reading(name):
            dataset = hdf5.checked_dataset(file, key, name, partial=partial and dtype.kind in "fiuc")
            return dataset, Coding(dataset, f"{name}: '{key}'")

    def matrix(plane: Plane = None) -> Matrix:
        dataset, coding = coded()
        fixed = {2 - plane[0] if matlab else plane[0]: plane[1]} if plane else {}
        fixed |= {axis: 0 for axis, size in enumerate(shape) if size == 1 and len(shape) > 2}
        axes = two_axes(tuple(1 if axis in fixed else size for axis, size in enumerate(shape)), f"{name}: '{key}'")

        def read(rows: slice, columns: slice) -> Array:
            spans = iter((rows, columns))
            index = tuple(slice(fixed[k], fixed[k] + 1) if k in fixed else next(spans) for k in range(len(shape)))
            with hdf5.reading(name):
                return coding.window(dataset, index).reshape(rows.stop - rows.start, columns.stop - columns.start)

        found = Matrix(axes, dtype if coding.is_plain else np.promote_types(dtype, float), read)
        if is_complex:
            found = found.field(dtype.names[0]).plus_i(found.field(dtype.names[1]))
        # MATLAB stores its arrays with their axes reversed.
        return found.transposed() if matlab else found

    entry = Entry(
        shape[::-1] if matlab else shape,
        functools.cache(matrix),
        stated_unit(node),
        lambda: coded()[1].fills,
        attributes=lambda: _attributes(node),
        axes=lambda: _axes(node),
        stores_integers=dtype.kind in "iu",
    )
    if dtype.kind not in "fiucb" and not dtype.names:
        return unsupported(key, f"not numbers but {'text' if h5py.check_string_dtype(dtype) else dtype}", name)
    return {key: entry} if is_complex else by_field(key, entry, dtype)

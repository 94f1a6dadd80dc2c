"""The datasets in any HDF5 file, MATLAB v7.3 included."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import h5py

from mmtomo_cli.arrays import Array
from mmtomo_cli.importers.binary.matrix import Entry, Matrix, by_field, two_axes
from mmtomo_cli.importers.columns import unit_of
from mmtomo_cli.storage import hdf5

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))
_MOST_LISTED = 10_000


def hdf5_entries(file: h5py.File, name: str, wanted: list[str], matlab: bool) -> dict[str, Entry]:
    """The datasets by path. Those `wanted` are looked up even in a file too large to list."""
    entries: dict[str, Entry] = {}
    for key in dict.fromkeys([*(key.strip("/") for key in wanted), *_paths(file)]):
        link = file.get(key, getlink=True) if key and key not in wanted else None
        if isinstance(link, h5py.ExternalLink):
            # Listed, so that it is refused by name if it turns out to be needed.
            entries[key] = Entry((2,), lambda key=key: hdf5.find(file, key, name))  # type: ignore[misc]
            continue
        node = hdf5.find(file, key, name)
        if isinstance(node, h5py.Dataset) and node.shape is not None:
            entries |= _entries(file, key, node, name, matlab)
    return entries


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
                if isinstance(node, h5py.Group) and node.id not in seen:
                    seen.add(node.id)
                    queue.append((f"{prefix}{key}/", node))


def _entries(file: h5py.File, key: str, node: h5py.Dataset, name: str, matlab: bool) -> dict[str, Entry]:
    if matlab and (hdf5.attribute(node, "MATLAB_class") in ("char", "cell") or "MATLAB_empty" in node.attrs):
        return {}
    shape, dtype = node.shape, node.dtype
    is_complex = dtype.names in _COMPLEX_FIELDS and all(dtype[part].kind in "fiu" for part in dtype.names)

    def matrix() -> Matrix:
        with hdf5.reading(name):
            dataset = hdf5.checked_dataset(file, key, name)
        axes = two_axes(shape, f"{name}: '{key}'")

        def read(rows: slice, columns: slice) -> Array:
            spans = iter((rows, columns))
            index: tuple[Any, ...] = tuple(next(spans) if len(shape) <= 2 or size > 1 else 0 for size in shape)
            with hdf5.reading(name):
                return dataset[index].reshape(rows.stop - rows.start, columns.stop - columns.start)

        found = Matrix(axes, dtype, read)
        if is_complex:
            found = found.field(dtype.names[0]).plus_i(found.field(dtype.names[1]))
        # MATLAB stores its arrays with their axes reversed.
        return found.transposed() if matlab else found

    stated = (hdf5.attribute(node, word) for word in ("units", "unit", "Units", "Unit") if word in node.attrs)
    unit = next((unit_of(text) for text in stated if isinstance(text, str)), None)
    entry = Entry(shape[::-1] if matlab else shape, cache(matrix), unit)
    return {key: entry} if is_complex else by_field(key, entry, dtype)

"""Result files: HDF5 with a dimension scale on every axis, so that xarray opens them with names."""

import io
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.inference.result import COMPANIONS, Provenance, Quantity, Result, axis_coordinates, basis_of
from mmtomo_cli.resources import check_memory
from mmtomo_cli.storage.atomic import PathName
from mmtomo_cli.storage.hdf5 import attribute, check_version, checked_dataset, find, is_hdf5, open_hdf5, storable

FORMAT_VERSION = 1

_COMPLEX = np.dtype([("r", "<f8"), ("i", "<f8")])
_NUMBERS = {int: "iu", float: "iuf", complex: "iufc"}
# Attribute name: the field of Provenance and its type. Tuples and dicts are stored as JSON text.
_PROVENANCE: dict[str, tuple[str, type]] = {
    "program_version": ("version", str),
    "eta": ("efficiency", float),
    "records": ("records", int),
    "inputs": ("inputs", tuple),
    "design": ("design", str),
    "phase_averaged": ("phase_averaged", bool),
    "options": ("options", dict),
    "compared_with": ("compared_with", str),
    "notes": ("notes", tuple),
    "warnings": ("warnings", tuple),
    "detector": ("detector", dict),
    "digests": ("digests", tuple),
}
_OPTIONAL = ("detector", "digests")


def result_attributes(result: Result) -> dict[str, Any]:
    """What the result is, under the names that files give it."""
    own = {key: kind(getattr(result, field)) for key, (field, kind, _) in result.ATTRIBUTES.items()}
    return {"format": result.FORMAT, "format_version": FORMAT_VERSION, "modes": result.modes, **own}


def provenance_attributes(provenance: Provenance) -> dict[str, Any]:
    """How a result was made, under the names that files give it."""
    found = {key: kind(getattr(provenance, field)) for key, (field, kind) in _PROVENANCE.items()}
    return {key: value for key, value in found.items() if value or key not in _OPTIONAL}


@contextmanager
def hdf5_image(target: Path) -> Iterator[h5py.File]:
    """An HDF5 file in memory, saved to `target` on success. HDF5 itself copes badly with a full disk."""
    image = io.BytesIO()
    with h5py.File(image, "w", track_order=True) as file:
        yield file
    # Not getbuffer: after a failed write, the traceback would keep a view alive past the image.
    target.write_bytes(image.getvalue())


def write_result(result: Result, target: Path) -> None:
    """Save the result. `target` is overwritten, so pass the path that `atomic_output` gives."""
    with hdf5_image(target) as file:
        _set_attributes(file, result_attributes(result) | provenance_attributes(result.provenance))
        for key, (array, axes) in result.arrays().items():
            _add(file, key, array, axes)
        for axis, title in result.axis_titles().items():
            _set_attributes(file[axis], {"long_name": title})
        group = file.create_group("derived", track_order=True)
        _set_attributes(group, {"quantities": tuple(result.derived)})
        for key, quantity in result.derived.items():
            parts = {key: quantity.value} | {f"{key}_{part}": getattr(quantity, part) for part in COMPANIONS}
            for part, values in parts.items():
                if values is not None:
                    _add(group, part, np.asarray(values, dtype=float), quantity.dims)
            _set_attributes(group[key], {"axes": quantity.dims, "note": quantity.note})


def _set_attributes(node: h5py.HLObject, attributes: dict[str, Any]) -> None:
    for key, value in attributes.items():
        if isinstance(value, tuple | list | dict):
            value = json.dumps(value, ensure_ascii=False)
        node.attrs[key] = int(value) if isinstance(value, bool) else storable(value)


def _add(group: h5py.Group, key: str, array: Array, axes: tuple[str, ...]) -> None:
    stored = array.dtype
    if array.dtype.kind == "c":
        array = np.ascontiguousarray(array, dtype="<c16").view(_COMPLEX)
        # The netCDF library reads a compound type only if the file has given it a name.
        if "complex" not in group:
            group["complex"] = _COMPLEX
        stored = group["complex"]
    dataset = group.create_dataset(key, data=array, dtype=stored, fletcher32=bool(array.ndim and array.size))
    if axes == (key,):
        dataset.make_scale(key)
        return
    for dimension, axis, size in zip(dataset.dims, axes, array.shape, strict=True):
        # One name can have only one length in a group.
        name = f"{axis}_{size}" if axis in group and group[axis].shape != (size,) else axis
        if name not in group:
            values = axis_coordinates(axis, size)
            kind = h5py.string_dtype() if size and isinstance(values[0], str) else np.int64
            group.create_dataset(name, data=np.array(values, dtype=kind)).make_scale(name)
        dimension.attach_scale(group[name])


def file_format(path: PathName, name: str | None = None) -> str | None:
    """The `format` attribute, or None if the file has none or is not HDF5."""
    if not is_hdf5(path, name):
        return None
    with open_hdf5(path, name) as file:
        found = attribute(file, "format")
    return found if isinstance(found, str) else None


def read_result(path: PathName, name: str | None = None) -> Result:
    """The result saved at `path`. Errors call the file `name`."""
    from mmtomo_cli.estimators import kinds

    name = name or os.fspath(path)
    with open_hdf5(path, name) as file:
        found = attribute(file, "format")
        kind = kinds.Result.KINDS.get(found) if isinstance(found, str) else None
        if kind is None:
            has = "it has no format attribute" if found is None else f"its format is {found!r:.60}"
            step = "draw records with mmtomo inspect FILE --plot, or analyse them first: mmtomo --help lists how"
            step = "join the parts with mmtomo merge" if found == "mmtomo-part" else step
            raise DataError(f"{name}: not a result of an analysis command; {has}; {step}")
        check_version(file, name, FORMAT_VERSION)
        sizes: dict[str, int] = {}
        fields: dict[str, Any] = {}
        for key, (number, axes, optional, _) in kind.layout(checked_dataset(file, "value", name).ndim).items():
            absent = optional and find(file, key, name) is None
            fields[key] = None if absent else _array(file, key, name, number, axes, sizes)
        if any(size == 0 for axis, size in sizes.items() if axis not in kind.EMPTY_AXES):
            raise DataError(f"{name}: the result is empty")
        for key, (field, type_, default) in kind.ATTRIBUTES.items():
            if field in kind.__dataclass_fields__:
                fields[field] = _attribute(file, key, name, type_, default)
        stored = {key: entry for key, entry in _PROVENANCE.items() if key not in _OPTIONAL or key in file.attrs}
        made = {field: _attribute(file, key, name, type_) for key, (field, type_) in stored.items()}
        result = kind(**fields | {"derived": _derived(file, name), "provenance": Provenance(**made)})
    if flaw := result.flaw():
        raise DataError(f"{name}: {flaw}")
    check_modes_options(result.provenance.options, name, result.modes)
    return result


def check_modes_options(options: dict[str, Any], name: str, modes: int | None = None) -> None:
    """Refuse a stored basis whose rows are not orthonormal, or that with the kept modes gives other than `modes`."""
    for key in options.keys() & {"basis", "basis_after"}:
        try:
            rows = basis_of(options[key])
            kept = np.array(options.get("modes", range(1, len(rows) + 1)))
            sound = np.allclose(rows @ rows.conj().T, np.eye(len(rows)), atol=1e-6) and rows.ndim == 2
            sound = sound and kept.min() >= 1 and modes in (None, len(rows[kept - 1]))
        except (TypeError, ValueError, LookupError):
            sound = False
        if not sound:
            raise DataError(f"{name}: the basis in its attribute options is damaged; run the analysis again")


def _derived(file: h5py.File, name: str) -> dict[str, Quantity]:
    group = find(file, "derived", name)
    derived = {}
    for key in () if group is None else _attribute(group, "quantities", name, tuple):
        path = f"derived/{key}"
        dataset = checked_dataset(file, path, name)
        axes = _attribute(dataset, "axes", name, tuple)
        sizes: dict[str, int] = {}
        value = _array(file, path, name, float, axes, sizes)
        present = [part for part in COMPANIONS if find(file, f"{path}_{part}", name) is not None]
        parts = {part: _array(file, f"{path}_{part}", name, float, axes, sizes) for part in present}
        derived[key] = Quantity(value, **parts, dims=axes, note=_attribute(dataset, "note", name, str, ""))
    return derived


def _array(file: h5py.File, key: str, name: str, number: type, axes: tuple[str, ...], sizes: dict[str, int]) -> Array:
    """A dataset, checked against the lengths that its axes had in those read before it."""
    dataset = checked_dataset(file, key, name)
    lengths = zip(axes, dataset.shape, strict=False)
    if dataset.ndim != len(axes) or any(sizes.setdefault(axis, size) != size for axis, size in lengths):
        expected = ", ".join(f"{axis} = {sizes[axis]}" if axis in sizes else axis for axis in axes)
        raise DataError(f"{name}: '{key}' has shape {dataset.shape}, expected ({expected})")
    compound = number is complex and dataset.dtype.names == _COMPLEX.names
    if not compound and dataset.dtype.kind not in _NUMBERS[number]:
        raise DataError(f"{name}: '{key}' holds {dataset.dtype}, expected {number.__name__} numbers")
    check_memory(dataset.nbytes, f"{name}: '{key}'", "read it on a machine with more memory")
    array = np.asarray(dataset[()])
    return array.astype(_COMPLEX).view("<c16") if compound else array.astype(number, copy=False)


def _attribute(node: h5py.HLObject, key: str, name: str, kind: type, default: object = None) -> Any:
    if key not in node.attrs and default is not None:
        return default
    value = attribute(node, key)
    if kind in (tuple, dict) and isinstance(value, str):
        try:
            value = json.loads(value)
        except (ValueError, RecursionError):
            value = None
    if kind is tuple:
        valid = isinstance(value, list) and all(isinstance(item, str) for item in value)
    else:
        valid = isinstance(value, {float: (int, float), bool: int}.get(kind, kind))  # type: ignore[arg-type]
    if not valid or (kind is float and not np.isfinite(value)):
        raise DataError(f"{name}: attribute {key} is {'damaged' if key in node.attrs else 'missing'}")
    return kind(value)

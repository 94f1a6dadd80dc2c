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
from mmtomo_cli.estimators.results import DensityResult, MomentsResult, Provenance, Quantity, QuasiResult, Result
from mmtomo_cli.limits import check_memory
from mmtomo_cli.storage.atomic import PathName
from mmtomo_cli.storage.hdf5 import attribute, check_version, checked_dataset, find, is_hdf5, open_hdf5

FORMAT_VERSION = 1
FORMATS = {QuasiResult: "mmtomo-quasi", DensityResult: "mmtomo-rho", MomentsResult: "mmtomo-moments"}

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
}

Layout = dict[str, tuple[type, tuple[str, ...]]]


def _layout(kind: type, flat: bool) -> Layout:
    """Each dataset's kind of number and axes. `flat` means listed points, or the diagonal of ρ."""
    axes: tuple[str, ...]
    if kind is QuasiResult:
        axes = ("point",) if flat else ("im", "re")
        scales: Layout = {} if flat else {"re": (float, ("re",)), "im": (float, ("im",))}
        values: Layout = dict.fromkeys(("value", "stderr", "exact"), (float, axes))
        return {**scales, **values, "alpha": (complex, (*axes, "mode"))}
    axes = ("moment",) if kind is MomentsResult else ("row",) if flat else ("row", "column")
    number = float if axes == ("row",) else complex
    values = {"value": (number, axes), "stderr_real": (float, axes), "stderr_imag": (float, axes)}
    values["exact"] = (number, axes)
    if kind is MomentsResult:
        return {**values, "m": (int, ("moment", "mode")), "n": (int, ("moment", "mode"))}
    return {**values, "fock": (int, ("row", "mode")), "replicas": (number, ("replica", *axes))}


def result_arrays(result: Result) -> dict[str, tuple[Array, tuple[str, ...]]]:
    """The arrays that the result holds and their axes, under the names that files give them."""
    return {
        key: (np.asarray(getattr(result, key), dtype=number), axes)
        for key, (number, axes) in _layout(type(result), result.value.ndim == 1).items()
        if getattr(result, key) is not None
    }


def result_attributes(result: Result) -> dict[str, Any]:
    """What the result is, under the names that files give it."""
    head = {"format": FORMATS[type(result)], "format_version": FORMAT_VERSION, "modes": result.modes}
    if isinstance(result, QuasiResult):
        return {**head, "s": float(result.ordering), "labels": result.labels}
    if isinstance(result, DensityResult):
        return {**head, "method": result.method, "cutoff": result.cutoff}
    return {**head, "s": float(result.ordering), "method": result.method, "undetermined": result.undetermined}


def provenance_attributes(provenance: Provenance) -> dict[str, Any]:
    """How a result was made, under the names that files give it."""
    return {key: kind(getattr(provenance, field)) for key, (field, kind) in _PROVENANCE.items()}


def axis_coordinates(axis: str, size: int) -> list[Any]:
    """The values along a named axis: modes count from 1, photons and plain indices from 0."""
    if axis.endswith("quadrature") and size % 2 == 0:
        return [f"{letter}{mode + 1}" for letter in "xp" for mode in range(size // 2)]
    first = int(axis.endswith(("mode", "symplectic")))
    return list(range(first, first + size))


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
        for key, (array, axes) in result_arrays(result).items():
            _add(file, key, array, axes)
        if isinstance(result, QuasiResult) and result.re is not None:
            for axis, label in zip(("re", "im"), result.labels, strict=True):
                _set_attributes(file[axis], {"long_name": label})
        group = file.create_group("derived", track_order=True)
        _set_attributes(group, {"quantities": tuple(result.derived)})
        for key, quantity in result.derived.items():
            parts = {key: quantity.value, f"{key}_stderr": quantity.stderr, f"{key}_exact": quantity.exact}
            for part, values in parts.items():
                if values is not None:
                    _add(group, part, np.asarray(values, dtype=float), quantity.dims)
            _set_attributes(group[key], {"axes": quantity.dims, "note": quantity.note})


def _set_attributes(node: Any, attributes: dict[str, Any]) -> None:
    for key, value in attributes.items():
        if isinstance(value, tuple | list | dict):
            value = json.dumps(value, ensure_ascii=False)
        if isinstance(value, str):
            # HDF5 text can hold neither a file name's undecodable bytes nor NUL.
            value = value.encode("utf-8", "backslashreplace").decode().replace("\0", "\\x00")
        node.attrs[key] = int(value) if isinstance(value, bool) else value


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
    name = name or os.fspath(path)
    with open_hdf5(path, name) as file:
        found = attribute(file, "format")
        kind = next((kind for kind, text in FORMATS.items() if text == found), None)
        if kind is None:
            has = "it has no format attribute" if found is None else f"its format is {found!r:.60}"
            raise DataError(f"{name}: not a result of reconstruct-q, reconstruct-rho or moments; {has}")
        check_version(file, name, FORMAT_VERSION)
        optional = {"exact", "replicas", *(("stderr_real", "stderr_imag") if kind is DensityResult else ())}
        sizes: dict[str, int] = {}
        fields: dict[str, Any] = {}
        for key, (number, axes) in _layout(kind, checked_dataset(file, "value", name).ndim == 1).items():
            absent = key in optional and find(file, key, name) is None
            fields[key] = None if absent else _array(file, key, name, number, axes, sizes)
        if any(size == 0 for axis, size in sizes.items() if axis not in ("moment", "replica")):
            raise DataError(f"{name}: the result is empty")
        if kind is DensityResult:
            _check_density(fields["value"], fields["fock"], name)
        else:
            fields["ordering"] = _attribute(file, "s", name, float)
        if kind is QuasiResult:
            fields["labels"] = _attribute(file, "labels", name, tuple, QuasiResult.labels)
            if len(fields["labels"]) != 2:
                raise DataError(f"{name}: attribute labels must name two axes")
        else:
            fields["method"] = _attribute(file, "method", name, str)
        if kind is MomentsResult:
            fields["undetermined"] = _attribute(file, "undetermined", name, tuple, ())
        made = {field: _attribute(file, key, name, type_) for key, (field, type_) in _PROVENANCE.items()}
        result: Result = kind(**fields, derived=_derived(file, name), provenance=Provenance(**made))
    return result


def _check_density(value: Array, fock: Array, name: str) -> None:
    if len(set(value.shape)) > 1:
        raise DataError(f"{name}: 'value' has shape {value.shape}, but a density matrix is square")
    if not np.isfinite(value).all():
        raise DataError(f"{name}: 'value' holds NaN or infinity")
    cutoff, modes = int(fock.max()) + 1, fock.shape[1]
    if cutoff**modes != len(fock) or not np.array_equal(
        fock, np.transpose(np.unravel_index(np.arange(len(fock)), (cutoff,) * modes))
    ):
        raise DataError(f"{name}: 'fock' does not list every state below the cutoff, first mode slowest")


def _derived(file: h5py.File, name: str) -> dict[str, Quantity]:
    group = find(file, "derived", name)
    derived = {}
    for key in () if group is None else _attribute(group, "quantities", name, tuple):
        path = f"derived/{key}"
        dataset = checked_dataset(file, path, name)
        axes = _attribute(dataset, "axes", name, tuple)
        sizes: dict[str, int] = {}
        value = _array(file, path, name, float, axes, sizes)
        stderr, exact = (
            None if find(file, part, name) is None else _array(file, part, name, float, axes, sizes)
            for part in (f"{path}_stderr", f"{path}_exact")
        )
        derived[key] = Quantity(value, stderr, exact, axes, _attribute(dataset, "note", name, str, ""))
    return derived


def _array(file: h5py.File, key: str, name: str, number: type, axes: tuple[str, ...], sizes: dict[str, int]) -> Array:
    """A dataset, checked against the lengths that its axes had in those read before it."""
    dataset = checked_dataset(file, key, name)
    if dataset.ndim != len(axes) or any(
        sizes.setdefault(axis, size) != size for axis, size in zip(axes, dataset.shape, strict=True)
    ):
        expected = ", ".join(f"{axis} = {sizes[axis]}" if axis in sizes else axis for axis in axes)
        raise DataError(f"{name}: '{key}' has shape {dataset.shape}, expected ({expected})")
    compound = number is complex and dataset.dtype.names == _COMPLEX.names
    if not compound and dataset.dtype.kind not in _NUMBERS[number]:
        raise DataError(f"{name}: '{key}' holds {dataset.dtype}, expected {number.__name__} numbers")
    check_memory(dataset.nbytes, f"{name}: '{key}'", "read it on a machine with more memory")
    array = np.asarray(dataset[()])
    return array.astype(_COMPLEX).view("<c16") if compound else array.astype(number, copy=False)


def _attribute(node: Any, key: str, name: str, kind: type, default: Any = None) -> Any:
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

"""Results as CSV and JSON, at full precision."""

import csv
import json
import math
import os
from collections.abc import Mapping
from itertools import product
from typing import Any, TextIO

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.inference.result import Quantity, Result, axis_coordinates, or_nan
from mmtomo_cli.storage.result_files import provenance_attributes, result_attributes

_ROWS_AT_ONCE = 20_000
# Scripts count these columns, so a new one goes last.
_DERIVED_COLUMNS = ("value", "stderr", "exact", "systematic", "low", "high", "note", "fitted")


def plain(value: object) -> Any:
    """The value in JSON's own types. NaN and infinity become None, a complex number {real, imag}."""
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind == "f":
            return np.where(np.isfinite(value), value, np.array(None)).tolist()
        return value.tolist() if value.dtype.kind in "biu" else plain(value.tolist())
    if isinstance(value, Mapping):
        return {plain(str(key)): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, complex):
        return {"real": plain(value.real), "imag": plain(value.imag)}
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, bytes | os.PathLike):
        value = os.fsdecode(value)
    # A file name's undecodable bytes are lone surrogates, which strict JSON readers refuse.
    return value.encode("utf-8", "backslashreplace").decode() if isinstance(value, str) else value


def derived_fields(derived: dict[str, Quantity]) -> dict[str, dict[str, Any]]:
    """The derived quantities for JSON. `stderr` and `exact` are always there, and the other arrays if known."""
    return {
        name: {key: part for key, part in vars(quantity).items() if part is not None or key in ("stderr", "exact")}
        for name, quantity in derived.items()
    }


def write_json(result: Result, stream: TextIO) -> None:
    """The whole result as one line of strict JSON, in ASCII."""
    document = result_attributes(result)
    layout = result.layout(result.value.ndim)
    for key, (array, _) in result.arrays().items():
        document |= _parts(key, array) if layout[key].in_text else {}
    document |= {key: mark for key, mark in result.marks().items() if mark is not None}
    document["derived"] = derived_fields(result.derived)
    document["provenance"] = provenance_attributes(result.provenance)
    stream.write(json.dumps(plain(document), allow_nan=False, separators=(",", ":")) + "\n")


def write_csv(result: Result, stream: TextIO) -> None:
    """One table with a header, and a row for each point, element or moment."""
    columns = {name: np.ravel(column) for name, column in _columns(result).items()}
    stream.write(",".join(columns) + "\n")
    for start in range(0, result.value.size, _ROWS_AT_ONCE):
        cells = [_cells(column[start : start + _ROWS_AT_ONCE]) for column in columns.values()]
        stream.write("\n".join(map(",".join, zip(*cells, strict=True))) + "\n")


def _parts(key: str, array: Array) -> dict[str, Array]:
    return {f"{key}_real": array.real, f"{key}_imag": array.imag} if array.dtype.kind == "c" else {key: array}


def _columns(result: Result) -> dict[str, Array]:
    arrays = {key: array for key, (array, _) in result.arrays().items()}
    columns: dict[str, Array] = {}
    for key, array in (result.coordinates() | {"value": arrays["value"]}).items():
        columns |= _parts(key, array)
    real, imag = result.errors()
    columns |= {"stderr": real} if "value" in columns else {"stderr_real": real, "stderr_imag": imag}
    if "exact" in arrays:
        columns |= _parts("exact", arrays["exact"])
    columns |= {key: real * np.nan if mark is None else mark.astype(int) for key, mark in result.marks().items()}
    if not np.isnan(systematic := result.errors("systematic")).all():
        names = ["systematic"] if "value" in columns else ["systematic_real", "systematic_imag"]
        columns |= dict(zip(names, systematic, strict=False))
    return columns | {key: arrays[key] for key in ("low", "high") if key in arrays}


def _cells(column: Array) -> list[str]:
    # Coordinates repeat, and writing a float's digits is the slow part. Bits keep -0.0 apart from 0.0.
    floating = column.dtype.kind == "f"
    distinct, where = np.unique(column.astype(float).view(np.int64) if floating else column, return_inverse=True)
    numbers = (distinct.view(float) if floating else distinct).tolist()
    texts = np.array(["" if number != number else str(number) for number in numbers], dtype=object)
    return list(texts[where])


def write_derived_csv(result: Result, stream: TextIO) -> None:
    """The derived quantities as one table, with a row for each of their entries."""
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(["name", "index", *_DERIVED_COLUMNS])
    for name, quantity in result.derived.items():
        places = product(*map(axis_coordinates, quantity.dims, np.shape(quantity.value)))
        columns = [
            [part] * np.size(quantity.value) if isinstance(part, str) else _cells(or_nan(part, quantity.value).ravel())
            for part in map(vars(quantity).get, _DERIVED_COLUMNS)
        ]
        for place, *cells in zip(places, *columns, strict=True):
            index = " ".join(f"{axis}={at}" for axis, at in zip(quantity.dims, place, strict=True))
            writer.writerow([name, index, *cells])


WRITERS = {"csv": write_csv, "json": write_json, "derived": write_derived_csv}

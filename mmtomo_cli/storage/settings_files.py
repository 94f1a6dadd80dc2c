"""Settings files: CSV with the header z1_re,z1_im,…,zN_re,zN_im,shots, and a row for each setting.

A setting z measures X = (A + A†)/√2 with A = Σ z_j a_j. Further columns are the lab's own, and are not read.
"""

import csv
import math
import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError, StorageError
from mmtomo_cli.limits import MAX_MODES, MAX_SHOTS
from mmtomo_cli.storage.atomic import PathName, reason
from mmtomo_cli.storage.streams import as_input

_HEADER = "z1_re,z1_im,...,shots"


def write_settings(target: Path, z: Array, shots: Array, others: Mapping[str, Sequence[object]]) -> None:
    """Write the settings z (S, N), their shots (S,) and the `others` columns, at full precision."""
    parts = np.stack([z.real, z.imag], axis=-1).reshape(len(z), -1) + 0.0
    with target.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow([*_coefficient_names(z.shape[1]), "shots", *others])
        for row, count, *rest in zip(parts, shots.tolist(), *others.values(), strict=True):
            writer.writerow([*(number or 0 for number in row.tolist()), count, *rest])


def read_settings(path: PathName) -> tuple[Array, Array]:
    """The settings z (S, N), scaled to unit length, and their shots (S,). Rows with no shots are left out."""
    with ExitStack() as stack:
        file = as_input(path, stack)
        try:
            lines = csv.reader(stack.enter_context(file.path.open(encoding="utf-8-sig", errors="replace", newline="")))
            filled = (cells for cells in lines if "".join(cells).strip() and not cells[0].startswith("#"))
            names, columns = _columns(next(filled, []), file.name)
            rows = [_numbers(cells, names, columns, f"{file.name}, line {lines.line_num}") for cells in filled]
        except csv.Error as error:
            raise DataError(f"{file.name}: not a CSV file with the header {_HEADER} ({error})") from None
        except OSError as error:
            raise StorageError(f"{file.name}: cannot read: {reason(error)}") from error
    table = np.array([row for row in rows if row[-1]]).reshape(-1, len(columns))
    if not len(table):
        raise DataError(f"{file.name}: holds no setting with any shots")
    parts = table[:, :-1] / np.abs(table[:, :-1]).max(axis=1, keepdims=True)
    z = parts[:, ::2] + 1j * parts[:, 1::2]
    return z / np.linalg.norm(z, axis=1, keepdims=True), table[:, -1].astype(np.int64)


def _coefficient_names(modes: int) -> list[str]:
    return [f"z{mode + 1}_{part}" for mode in range(modes) for part in ("re", "im")]


def _columns(header: list[str], name: str) -> tuple[list[str], list[int]]:
    """The names of the coefficients and the shots, and their places in the header."""
    given = [cell.strip().lower() for cell in header]
    modes = max((int(found[1]) for cell in given if (found := re.fullmatch(r"z(\d{1,9})_(re|im)", cell))), default=1)
    if modes > MAX_MODES:
        raise DataError(f"{name}: the settings have {modes:,} modes; the limit is {MAX_MODES}")
    names = [*_coefficient_names(max(modes, 1)), "shots"]
    for wanted in names:
        if given.count(wanted) != 1:
            fault = "more than one" if wanted in given else "no"
            raise DataError(f"{name}: has {fault} column {wanted}; the first line must be the header {_HEADER}")
    return names, [given.index(wanted) for wanted in names]


def _numbers(cells: list[str], names: list[str], columns: list[int], place: str) -> Array:
    numbers = []
    for name, column in zip(names, columns, strict=True):
        text = cells[column] if column < len(cells) else ""
        try:
            numbers.append(float(text))
        except ValueError:
            numbers.append(math.nan)
        if not math.isfinite(numbers[-1]):
            raise DataError(f"{place}: {name} is {text!r:.40}, not a finite number")
    if not (numbers[-1].is_integer() and 0 <= numbers[-1] <= MAX_SHOTS):
        raise DataError(f"{place}: shots must be a whole number from 0 to {MAX_SHOTS:.0e}, got {numbers[-1]:g}")
    if numbers[-1] and not any(numbers[:-1]):
        raise DataError(f"{place}: every coefficient is zero, so it is no setting")
    return np.array(numbers)

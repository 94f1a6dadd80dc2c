"""The traces among the named arrays of a NumPy, MATLAB or HDF5 file, and what stands beside them."""

import math
import posixpath
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.columns import is_bookkeeping, recognise
from mmtomo_cli.importers.common.matrix import Entry, Matrix
from mmtomo_cli.importers.common.segments import Segments

STEP = "dt"
_ROLES = {"vacuum": re.compile(r"vac|shot_?noise", re.I), "dark": re.compile(r"dark|electronic", re.I)}


def read_arrays(
    entries: Mapping[str, Entry], name: str, kind: str, role: str, datasets: Mapping[str, str], transpose: bool
) -> Segments:
    """The array for a role: x, vacuum or dark. A vector is one segment."""
    key = _traces(entries, name, role, datasets)
    codes = _real(entries, key, name)
    codes = codes.transposed() if (codes.shape[1] == 1 or transpose) and codes.shape[0] > 1 else codes
    folder = posixpath.dirname(key)
    beside = {posixpath.basename(other): other for other in entries if posixpath.dirname(other) == folder}
    step = _step(entries, beside, codes.shape[1], name)
    notes = [kind] + [f"'{key}'"] * bool(key)
    phases: dict[str, Any] = {}
    if role == "x" and (psi := _phases(entries, beside, datasets, codes.shape[0], name)) is not None:
        matrix = _real(entries, psi, name)
        unit = entries[psi].unit or recognise(posixpath.basename(psi)).unit
        phases = {"psi": matrix if matrix.shape[1] == 1 else matrix.transposed(), "psi_unit": unit}
    return Segments(name, tuple(notes), codes, step=step, unit=entries[key].unit, key=key, **phases)


def _listing(entries: Mapping[str, Entry]) -> str:
    shown = [f"'{key}' {entry.shape}" for key, entry in entries.items()]
    return ", ".join(shown[:8] + ["…"] * (len(shown) > 8)) or "no arrays"


def _named(entries: Mapping[str, Entry], wanted: str) -> list[str]:
    return [key for key in entries if key in (wanted.strip("/"), wanted.replace(".", "/"))]


def _traces(entries: Mapping[str, Entry], name: str, role: str, datasets: Mapping[str, str]) -> str:
    if list(entries) == [""]:
        return ""
    if role in datasets:
        found = _named(entries, datasets[role])
    else:
        large = [key for key, entry in entries.items() if entry.size > 1 and not _describes(posixpath.basename(key))]
        large = [key for key in large if entries[key].size > max(entries[key].shape)] or large
        roles = {key: next((it for it, words in _ROLES.items() if words.search(key)), "x") for key in large}
        found = [key for key in large if roles[key] == role] or _named(entries, datasets.get("x", "")) or large
    if len(found) != 1:
        raise DataError(
            f"{name}: cannot tell which array holds the traces; it holds {_listing(entries)}; "
            f"name it with --dataset {role}=NAME"
        )
    return found[0]


def _describes(label: str) -> bool:
    """Whether an array of this name is a time, an index or a phase."""
    return is_bookkeeping(label) or recognise(label).family in ("psi", "theta")


def _real(entries: Mapping[str, Entry], key: str, name: str) -> Matrix:
    matrix = entries[key].open()
    if matrix.dtype.kind not in "fiu":
        raise DataError(f"{name}: {repr(key) if key else 'the array'} must hold real numbers, not {matrix.dtype}")
    return matrix


def _step(entries: Mapping[str, Entry], beside: Mapping[str, str], samples: int, name: str) -> float | None:
    """From a number `dt` or a vector `t` or `time`, in seconds. A time that counts 0, 1, 2 states none."""
    if STEP in beside and entries[beside[STEP]].size == 1:
        return checked_step(_real(entries, beside[STEP], name).rows(0, 1)[0, 0], name)
    for label in ("t", "time"):
        if label in beside and 1 < samples == entries[beside[label]].size == max(entries[beside[label]].shape):
            time = _real(entries, beside[label], name)
            time = time if time.shape[1] == 1 else time.transposed()
            step = (time.rows(samples - 1, samples) - time.rows(0, 1)).item() / (samples - 1)
            return step if 0 < step < 1e-2 else None
    return None


def checked_step(stated: Any, name: str) -> float:
    """What a file states as `dt`, if it is a time."""
    if not isinstance(stated, int | float | np.number) or not 0 < stated < math.inf:
        raise DataError(f"{name}: its {STEP} is {stated}, but must be the sampling step in seconds")
    return float(stated)


def _phases(
    entries: Mapping[str, Entry], beside: Mapping[str, str], datasets: Mapping[str, str], segments: int, name: str
) -> str | None:
    wanted = next((key for role, key in datasets.items() if recognise(role).family == "psi"), None)
    named = [key for label, key in beside.items() if recognise(label).family == "psi"]
    found = [
        key
        for key in (named if wanted is None else _named(entries, wanted))
        if entries[key].size == segments == max(entries[key].shape, default=1)
    ]
    if wanted is not None and not found:
        raise DataError(
            f"{name}: --dataset psi={wanted} must name a phase for each of {segments:,} segments; "
            f"the file holds {_listing(entries)}"
        )
    return found[0] if len(found) == 1 else None

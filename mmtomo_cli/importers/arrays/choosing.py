"""What a file's arrays are.

Which of a file's arrays are the quadratures and the settings, going by their names and by --dataset.
What a file says of an array, in its attributes or in single numbers beside it: the gain, the unit and the step.
"""

import math
import posixpath
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.columns import Column, listing, recognise
from mmtomo_cli.importers.common.matrix import Entry, Matrix, Plane, array_name
from mmtomo_cli.importers.common.reading import Reading
from mmtomo_cli.importers.common.scales import APPLIED, names_a_gain
from mmtomo_cli.importers.common.segments import Segments, require_time
from mmtomo_cli.limits import MAX_MODES
from mmtomo_cli.storage.units import unit_of

_TRACES = {
    "vacuum": re.compile(r"(x_?)?(vac(uum)?|shot_?noise)(_?(x|trace|data))?", re.I),
    "dark": re.compile(r"(x_?)?(dark(_?noise)?|electronic_?noise)(_?(x|trace|data))?", re.I),
}
# Ours, Keysight's and PicoScope's.
_STEPS = ("dt", "XInc", "Tinterval")
_MOST_GAINS = 1 << 20


def quadratures(entries: Mapping[str, Entry], name: str, reading: Reading) -> str:
    """The key of the array of X."""
    if list(entries) == [""]:
        return ""
    if "x" in reading.datasets:
        return _named(entries, reading.datasets["x"], name)
    leaves = {key: posixpath.basename(key) for key in entries}
    traces = {key: kind for key in entries for kind, word in _TRACES.items() if word.fullmatch(leaves[key])}
    named = [key for key in entries if recognise(leaves[key]).family == "x"]
    # An array with any name will do if nothing else could be the quadratures.
    spoken_for = {*traces, *reading.datasets.values(), *(key for key in entries if leaves[key] == "eta")}
    others = [
        key for key in entries if entries[key].size > 1 and key not in spoken_for and not recognise(leaves[key]).family
    ]
    found = [key for key, kind in traces.items() if reading.x_only and kind == reading.trace] or named or others
    # A link gives one array a second name.
    found = [key for key in found if entries[key].same_as not in found]
    if not found and (unread := [key for key, entry in entries.items() if entry.unsupported]):
        entries[unread[0]].open()
    return only_one(found, "quadratures", reading.trace if reading.x_only else "x", entries, name)


def only_one(found: list[str], held: str, role: str, entries: Mapping[str, Entry], name: str) -> str:
    """The key of the one array that was found for a role."""
    if len(found) != 1:
        raise DataError(
            f"{name}: cannot tell which array holds the {held}; it holds {contents(entries)}; "
            f"name it with --dataset {role}=NAME"
        )
    return found[0]


def settings(entries: Mapping[str, Entry], x_key: str, name: str, reading: Reading) -> dict[str, Column]:
    """The arrays that --dataset names, and those beside the quadratures whose own names say what they are."""
    chosen = {
        _named(entries, key, name): replace(recognise(role), label=key)
        for role, key in reading.datasets.items()
        if role != "x"
    }
    beside = {
        key: replace(recognise(label), label=key)
        for label, key in siblings(entries, x_key).items()
        if key != x_key and (reading.needs_phases or not entries[key].unsupported)
    }
    found = _own_channel({key: c for key, c in beside.items() if c.family not in (None, "x")}, list(beside), x_key)
    chosen |= {
        key: column
        for key, column in found.items()
        if key not in chosen and not any(_supersedes(c, entries[k], column, entries[key]) for k, c in chosen.items())
    }
    return {
        key: replace(column, unit=column.unit or entries[key].unit or recognise(posixpath.basename(key)).unit)
        for key, column in chosen.items()
    }


def _own_channel(found: dict[str, Column], beside: list[str], x_key: str) -> dict[str, Column]:
    """Beside X1 and X2, the numbers of theta1 and theta2 count channels, not modes."""
    parts = re.fullmatch(r"(.*?)(\d{1,6})(\D*)", x_key)
    numbered = [column for column in found.values() if column.number is not None]
    if not parts or {column.family for column in numbered} not in ({"psi"}, {"theta"}):
        return found
    matches = (re.fullmatch(rf"{re.escape(parts[1])}(\d{{1,6}}){re.escape(parts[3])}", key) for key in beside)
    channels = {int(parts[2]), *(int(match[1]) for match in matches if match)}
    if len(channels) < 2 or channels != {column.number for column in numbered}:
        return found
    return {key: replace(c, number=None) for key, c in found.items() if c.number in (None, int(parts[2]))}


def _supersedes(chosen: Column, its: Entry, column: Column, entry: Entry) -> bool:
    """Whether an array that the user chose leaves no part for one that was merely found."""
    angles, coefficients = {"psi", "theta"}, {"z", "z_re", "z_im"}
    families = {chosen.family, column.family}
    if len(families) == 1 or (families & angles and families & coefficients):
        return True
    # The phases of a single mode need no theta.
    one_mode = sorted(its.shape) == sorted(entry.shape) or MAX_MODES < its.size == max(its.shape, default=1)
    return chosen.role == "psi" and column.family == "theta" and one_mode


def contents(entries: Mapping[str, Entry]) -> str:
    """The first few arrays with their shapes, for a message."""
    details = (f"({entry.unsupported})" if entry.unsupported else entry.shape for entry in entries.values())
    return listing(map("'{}' {}".format, entries, details), quote="") or "no numeric arrays"


def siblings(entries: Mapping[str, Entry], key: str) -> dict[str, str]:
    """The keys in the same group as this one, by their last parts."""
    return {posixpath.basename(it): it for it in entries if posixpath.dirname(it) == posixpath.dirname(key)}


def numeric(entries: Mapping[str, Entry], key: str, name: str, kinds: str = "fiu", plane: Plane = None) -> Matrix:
    """The array, opened, if it holds one of these kinds of number."""
    matrix = entries[key].open(plane) if plane else entries[key].open()
    if matrix.dtype.kind not in kinds:
        wanted = "numbers" if "c" in kinds else "real numbers"
        raise DataError(f"{array_name(name, key)} must hold {wanted}, not {matrix.dtype}")
    return matrix


def spelt(entries: Mapping[str, Entry], wanted: str) -> list[str]:
    """The keys that a name in --dataset may stand for."""
    return [key for key in dict.fromkeys((wanted.strip("/"), wanted.replace(".", "/"))) if key in entries]


def _named(entries: Mapping[str, Entry], key: str, name: str) -> str:
    if found := spelt(entries, key):
        return found[0]
    for outer, entry in entries.items():
        if entry.unsupported and re.match(rf"{re.escape(outer)}[/({{]", key.replace(".", "/")):
            entry.open()
    raise DataError(f"{name}: has no array '{key}' for --dataset; it holds {contents(entries)}")


def as_stored(entries: Mapping[str, Entry], key: str, codes: Matrix, name: str) -> Segments:
    """The opened array with what the file says of it.

    Keysight's YInc and YOrg apply to integers only: its floating-point values are in volts already.
    """
    entry, is_codes = entries[key], codes.dtype.kind in "iu" or entries[key].stores_integers
    stated = _numbers_beside(entries, key, is_codes, name) | entry.attributes()
    if "XInc" in stated:
        require_time(str(stated.get("XUnits", "")), name)
    gain, offset, stated_gain = 1.0, 0.0, APPLIED if "scale_factor" in stated else stated if is_codes else None
    if is_codes and "YInc" in stated and "scale_factor" not in stated:
        gain, offset, stated_gain = stated["YInc"], stated.get("YOrg", 0.0), APPLIED
        if not (all(isinstance(it, int | float) and math.isfinite(it) for it in (gain, offset)) and gain):
            raise DataError(
                f"{name}: '{key}' has YInc {gain} and YOrg {offset}, which cannot convert its codes to volts"
            )
    step = next((stated[label] for label in _STEPS if label in stated), None)
    unit, fills = entry.unit or unit_of(str(stated.get("YUnits", ""))), entry.fills()
    return Segments(name, (), codes, gain, offset, step, unit, is_array=True, stated_gain=stated_gain, fills=fills)


def _numbers_beside(entries: Mapping[str, Entry], key: str, is_codes: bool, name: str) -> dict[str, Any]:
    """Beside the arrays `signal` and `vacuum`, `vacuum_gain` is the `gain` of the second alone."""
    own, beside = posixpath.basename(key), {label: entries[it] for label, it in siblings(entries, key).items()}
    owners = [label for label, entry in beside.items() if entry.size >= entries[key].size / 100 > 0 and entry.size > 1]
    found = {}
    for label, entry in sorted(beside.items(), key=lambda item: len(item[0])):
        is_gain = is_codes and label != own and names_a_gain(label) and entry.size < min(entries[key].size, _MOST_GAINS)
        if entry.unsupported or not entry.size or not (is_gain or (entry.size == 1 and (is_codes or label in _STEPS))):
            continue
        words = label.split("_")
        if any(word in owners and word != own for word in words) and len(words) > 1:
            continue
        try:
            matrix = entry.open()
        except DataError:
            continue
        if matrix.dtype.kind in "fiu":
            values = np.unique(matrix.rows(0, matrix.shape[0]))
            if len(values) > 1 and entry.size in entries[key].shape and entry.size > 8:
                raise DataError(f"{name}: '{key}' holds integer codes, and '{label}' varies among them; save volts")
            found["_".join(word for word in words if word != own)] = values[0].item() if len(values) == 1 else values
    return found

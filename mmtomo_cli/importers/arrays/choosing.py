"""Which of a file's arrays are the quadratures and the settings, going by their names and by --dataset."""

import posixpath
import re
from collections.abc import Mapping
from dataclasses import replace

from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.columns import Column, recognise
from mmtomo_cli.importers.common.matrix import Entry
from mmtomo_cli.importers.common.reading import Reading
from mmtomo_cli.limits import MAX_MODES

_TRACES = {
    "vacuum": re.compile(r"(x_?)?(vac(uum)?|shot_?noise)(_?(x|trace|data))?", re.I),
    "dark": re.compile(r"(x_?)?(dark(_?noise)?|electronic_?noise)(_?(x|trace|data))?", re.I),
}
_LISTED = 8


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
    if len(found) != 1:
        raise DataError(
            f"{name}: cannot tell which array holds the quadratures; it holds {_listing(entries)}; "
            f"name it with --dataset {reading.trace if reading.x_only else 'x'}=NAME"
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
        key: replace(recognise(posixpath.basename(key)), label=key)
        for key, entry in entries.items()
        if posixpath.dirname(key) == posixpath.dirname(x_key)
        and key != x_key
        and (reading.needs_phases or not entry.unsupported)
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
    siblings = (re.fullmatch(rf"{re.escape(parts[1])}(\d{{1,6}}){re.escape(parts[3])}", key) for key in beside)
    channels = {int(parts[2]), *(int(match[1]) for match in siblings if match)}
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


def _listing(entries: Mapping[str, Entry]) -> str:
    shown = [
        f"'{key}' {f'({e.unsupported})' if e.unsupported else e.shape}" for key, e in list(entries.items())[:_LISTED]
    ]
    return ", ".join(shown + ["…"] * (len(entries) > _LISTED)) or "no numeric arrays"


def _named(entries: Mapping[str, Entry], key: str, name: str) -> str:
    for spelling in (key.strip("/"), key.replace(".", "/")):
        if spelling in entries:
            return spelling
    for outer, entry in entries.items():
        if entry.unsupported and re.match(rf"{re.escape(outer)}[/({{]", key.replace(".", "/")):
            entry.open()
    raise DataError(f"{name}: no array '{key}' for --dataset; it holds {_listing(entries)}")

"""The options that say how to read files, checked before any file is opened."""

import codecs
import glob
import math
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

from mmtomo_cli.errors import UsageError
from mmtomo_cli.importers.common.columns import Layout, LayoutError, recognise
from mmtomo_cli.importers.common.reading import Reading
from mmtomo_cli.importers.common.scales import Scales
from mmtomo_cli.importers.tables.cells import DELIMITERS
from mmtomo_cli.storage.atomic import STREAM, PathName

_DELIMITERS = {name[:-1]: mark for mark, name in DELIMITERS.items()} | {"\\t": "\t"}
_DECIMALS = {"point": ".", "comma": ","}
_FOR_SHOTS = ("phase_averaged", "vacuum_variance", "offset", "remove_offset", "vacuum_columns")
_EXCLUSIVE = (
    ("degrees", "radians"),
    ("phases", "phase_from_name", "phase_averaged", "scanned", "settings_file"),
    ("vacuum", "vacuum_variance"),
    ("vacuum", "offset"),
    ("offset", "remove_offset"),
    ("dark", "clearance"),
    *(("noise_powers", key) for key in _FOR_SHOTS),
)


def check_exclusive(given: Mapping[str, Any]) -> None:
    """Refuse options that exclude each other, among the arguments of `import_records`."""
    for group in _EXCLUSIVE:
        flags = ["--" + key.replace("_", "-") for key in group if given[key] is not None and given[key] is not False]
        if len(flags) > 1:
            raise UsageError(f"{flags[0]} and {flags[1]} exclude each other; give one of them")


def listed_files(given: PathName | Sequence[PathName] | None) -> list[PathName]:
    """The files, with each pattern that is not itself a file replaced by its matches, numbers in rising order."""

    def by_number(name: str) -> list[str]:
        return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]

    found: list[PathName] = []
    for path in [] if given is None else [given] if isinstance(given, str | os.PathLike) else given:
        found += [path] if is_file(path) else sorted(glob.glob(os.fspath(path)), key=by_number) or [path]
    return found


def is_file(path: PathName) -> bool:
    """Whether the path names a file or standard input."""
    return path == STREAM or os.path.exists(path)


def column_names(given: str | Sequence[str] | None, flag: str, reading: Reading) -> tuple[str, ...] | None:
    """The names in --columns, if they make a set of records when read that way."""
    if given is None:
        return None
    names = tuple(name.strip() for name in (given.split(",") if isinstance(given, str) else given))
    try:
        reading.layout(Layout.from_option(names))
    except LayoutError as error:
        raise UsageError(f"{flag} {','.join(names)}: {error}") from None
    return names


def dataset_names(given: str | Sequence[str] | Mapping[str, str] | None) -> dict[str, str]:
    """The array for each role, from `ROLE=NAME` pairs. A name alone is that of x."""
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        items = [given] if isinstance(given, str) else given or ()
        pairs = [(item.partition("=")[0], item.partition("=")[2]) if "=" in item else ("x", item) for item in items]
    found: dict[str, str] = {}
    for role, name in pairs:
        family = role if role in ("vacuum", "dark") else recognise(role).family
        role = "x" if family == "x" else role
        if family is None or role in found or not name:
            raise UsageError(
                f"--dataset {role}={name}: give ROLE=NAME once for each of x, psi, theta, z, z_re, z_im, "
                "weight, count, vacuum or dark that you need"
            )
        found[role] = name
    if len(set(found.values())) < len(found):
        raise UsageError("--dataset gives one array two roles; for the columns of a table, use --columns")
    return found


def reading_among(given: Mapping[str, Any]) -> Reading:
    """The options for text, workbooks and arrays, among the arguments of `import_records` or `extract`."""
    if (given["skip_lines"] or 0) < 0:
        raise UsageError(f"--skip-lines cannot be negative, got {given['skip_lines']}")
    try:
        if given["encoding"] is not None:
            # Python must know it as an encoding of text.
            codecs.getincrementaldecoder(given["encoding"])
            "x".encode(given["encoding"])
    except (LookupError, ValueError):
        raise UsageError(f"--encoding {given['encoding']} is unknown; give a name such as cp1252 or utf-16") from None
    return Reading(
        delimiter=choice("--delimiter", given["delimiter"], _DELIMITERS),
        decimal=choice("--decimal", given["decimal"], _DECIMALS),
        scales=Scales(fixed=given["vacuum_variance"] is not None or given["offset"] is not None),
        **{key: given[key] for key in ("encoding", "skip_lines", "sheet", "transpose", "drop_invalid", "keep_zeros")},
    )


def band(given: str | Sequence[float] | None) -> tuple[float, float] | None:
    """The two ends in --band."""
    if given is None:
        return None
    try:
        low, high = map(float, given.split(":") if isinstance(given, str) else given)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise UsageError(f"--band must be LOW:HIGH in the unit of the first column, such as 43e3:47e3; got {given!r}")
    return low, high


def choice(flag: str, given: str | None, marks: Mapping[str, str]) -> str | None:
    """What an option stands for. It may give that itself, or its name among the `marks`."""
    if given is None or given in marks.values():
        return given
    if given not in marks:
        raise UsageError(f"{flag} must be one of {', '.join(filter(str.isalpha, marks))}, got '{given}'")
    return marks[given]

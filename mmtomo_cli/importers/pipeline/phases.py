"""Phases given outside the data: listed in an option, or written in file names.

Numbered files must get the right ones. A shell sorts trace10 before trace2.
"""

import math
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np

from mmtomo_cli.errors import DataError, UsageError
from mmtomo_cli.importers.common.reading import Phases
from mmtomo_cli.limits import MAX_POINTS
from mmtomo_cli.storage.atomic import PathName
from mmtomo_cli.storage.units import unit_of

_UNIT = r"deg(?:rees?)?|°|mrad|rad(?:ians?)?|pi|π"
_LISTED = re.compile(rf"([-+]?(?:[\d.]+(?:e[-+]?\d+)?)?)\s*\*?\s*({_UNIT})?(?:\s*/\s*([\d.]+))?")
_IN_NAME = re.compile(
    r"(?P<sign>[-+−]|(?<![a-z])(?:m|n|neg_?|minus_?))?(?P<number>\d+(?:[.,p]\d+)?(?:e[-+]\d\d)?|(?<![a-z\d])\.\d+)"
    rf"(?:[ _-]?(?P<unit>{_UNIT})(?![a-z]))?"
)
_KEYWORD = re.compile(r"(?:phase|psi|phi|theta|angle|[ψφθ])[ _=-]?$")
_INSTEAD = "list the phases with --phases"
# More files than this may be a scan in steps of one degree.
_COUNTED = range(3, 90)


def parse_phases(given: str | Sequence[float]) -> Phases:
    """Numbers, or text such as `0,30,60`, `0deg,30deg`, `0,pi/4` or `LO:HI:COUNT` with both ends included."""
    try:
        if not isinstance(given, str):
            phases = Phases(tuple(float(value) for value in given))
        elif ":" in given:
            low, high, count = given.split(":")
            ends = _listed([low, high])
            if not 1 <= int(count) <= MAX_POINTS or not np.isfinite(ends.values).all():
                raise ValueError
            phases = Phases(tuple(np.linspace(ends.values[0], ends.values[1], int(count)).tolist()), ends.unit)
        else:
            phases = _listed(given.split(",") if "," in given else given.split())
        if not phases.values or not all(map(math.isfinite, phases.values)):
            raise ValueError
    except (TypeError, ValueError, ZeroDivisionError):
        raise UsageError(
            f"--phases must be numbers in one unit, such as 0,30,60 or 0,pi/4 or 0:150:6, got '{str(given)[:60]}'"
        ) from None
    return phases


def _listed(items: list[str]) -> Phases:
    values, units = [], set()
    for item in items:
        match = _LISTED.fullmatch(item.strip().lower().replace("−", "-"))
        if not match:
            raise ValueError
        unit = unit_of(match[2] or "")
        value = float(match[1] + "1" if unit == "pi" and not match[1].strip("+-") else match[1])
        value /= float(match[3] or 1)
        values.append(value * math.pi if unit == "pi" else value)
        if unit:
            units.add("rad" if unit == "pi" else unit)
    if len(units) > 1:
        raise ValueError
    return Phases(tuple(values), units.pop() if units else None)


def phases_from_names(names: Sequence[str]) -> list[Phases]:
    """The phase in each file's name, as in `quad_-30deg.npy`, `run2_phase0.52.txt` or `m22p5deg.dat`."""
    matches = [_match(name) for name in names]
    sizes = [float(re.sub("[,p]", ".", match["number"])) for match in matches]
    # In `quad-30deg` the hyphen may be a sign or a separator, and only the other names can tell.
    starts = [match.string[: match.start()] for match in matches]
    joined = [match["sign"] == "-" and start[-1:].isalnum() for match, start in zip(matches, starts, strict=True)]
    stems = {start for start, hyphen in zip(starts, joined, strict=True) if not hyphen}
    zero = {start for start, hyphen, size in zip(starts, joined, sizes, strict=True) if hyphen and not size}
    found = []
    for name, match, size, hyphen in zip(names, matches, sizes, joined, strict=True):
        negative, stem = match["sign"] not in (None, "+"), match.string[: match.start()]
        if hyphen and size and stem not in stems:
            if stem not in zero and f"{stem}-" not in stems:
                raise DataError(f"{name}: the hyphen in its name may be a minus sign or a separator; {_INSTEAD}")
            negative = False
        if not math.isfinite(size):
            raise DataError(f"{name}: the number in its name is not a phase; {_INSTEAD}")
        found.append(Phases((0.0 - size if negative else size,), unit_of(match["unit"] or "")))
    if any(phases.unit for phases in found):
        for name, phases in zip(names, found, strict=True):
            if phases.unit is None and phases.values[0]:
                raise DataError(f"{name}: its name has no unit of phase, though other names do; {_INSTEAD}")
    return found


def _match(name: str) -> re.Match[str]:
    stem = re.sub(r"(\.[a-z][a-z\d]*)?(\.gz)?$", "", os.path.basename(name).lower(), count=1)
    numbers = list(_IN_NAME.finditer(stem))
    found = (
        [match for match in numbers if match["unit"]]
        or [match for match in numbers if _KEYWORD.search(stem[: match.start()])]
        or numbers
    )
    if len(found) != 1:
        problem = "several numbers in its name may be the phase" if found else "its name holds no phase"
        raise DataError(f"{name}: {problem}; name it like quad_30deg.npy, or {_INSTEAD}")
    match = found[0]
    before, after = stem[: match.start()], stem[match.end() :]
    fraction = re.search(r"(?<![a-z])(pi|π)(?![a-z])", before + " " + after) or (
        match["unit"] in ("pi", "π") and re.match(r"[\W_]?(over|by|div|o)?[\W_]?\d", after)
    )
    # 22_5deg, 0_52rad and phase_22_5 may each be one number.
    split = re.search(r"(?<![a-z\d])\d{1,3}_$", before) and (
        match["number"] in ("5", "25", "75") or unit_of(match["unit"] or "") != "deg"
    )
    if fraction or split or (not match["unit"] and re.match(r"_(5|25|75)$|\.\d", after)):
        raise DataError(f"{name}: the phase in its name can be read in more than one way; {_INSTEAD}")
    return match


def given_phases(
    paths: Sequence[PathName], listed: str | Sequence[float] | None, from_name: bool
) -> tuple[Sequence[Phases | None], list[str]]:
    """Each source's phases, and any warning. Unless there is one for each, every source is a matrix."""
    names = [os.fspath(path) for path in paths]
    if from_name:
        named = phases_from_names(names)
        numbers = sorted({found.values[0] for found in named})
        counting = numbers[0].is_integer() and all(b - a == 1 for a, b in pairwise(numbers))
        if counting and len(numbers) in _COUNTED and not any(found.unit for found in named):
            raise DataError(
                f"{names[0]}: the numbers in the names go from {numbers[0]:g} to {numbers[-1]:g} in steps of one, so "
                f"they count the files and are not phases; {_INSTEAD}"
            )
        return named, []
    if listed is None:
        return [None] * len(names), []
    phases = parse_phases(listed)
    if len(phases) != len(names):
        if len(phases) == 1:
            raise UsageError(f"--phases lists 1 phase for {len(names)} files; give one for each file")
        return [phases] * len(names), []
    return [Phases((value,), phases.unit) for value in phases.values], check_order(names, phases.values)


def check_order(names: Sequence[str], phases: Sequence[float], flag: str = "--phases") -> list[str]:
    """Refuse a ramp of phases beside numbered files in a shell's order. Other doubtful orders give a warning."""
    families: dict[str, list[tuple[str, float]]] = {}
    for name, phase in zip(names, phases, strict=True):
        families.setdefault(re.sub(r"[-+]?\d+(?:[.p]\d+)?", "0", name), []).append((name, phase))
    for family in families.values():
        files, given = [name for name, _ in family], [phase for _, phase in family]
        numbers = _numbers(files)
        by_number = [phase for _, phase in sorted(zip(numbers, given, strict=True))]
        if _rises(numbers) or _rises(by_number):
            continue
        is_ramp, as_a_shell = _rises(given) or _rises(given[::-1]), _in_shell_order(files)
        if _rises(by_number[::-1]) and not (is_ramp and as_a_shell):
            continue
        at = next(index for index, (a, b) in enumerate(pairwise(numbers)) if a > b)
        problem = f"the files are not in numeric order ({files[at]} comes before {files[at + 1]})"
        listed = "phases" if flag == "--phases" else "settings"
        remedy = f"name the files in the order of the {listed}, as ls -v lists them"
        if flag == "--phases" and sorted(numbers) == [(phase,) for phase in sorted(given)]:
            remedy = "their names hold the same phases in another order, so use --phase-from-name"
        if is_ramp and as_a_shell:
            raise DataError(f"{problem}, and {flag} would pair them wrongly; {remedy}")
        return [f"{problem}, and {flag} pairs them as they were given; unless that is meant, {remedy}"]
    return []


def in_the_order_of(sources: Sequence[PathName], traces: list[PathName]) -> list[PathName]:
    """The traces, each in the place of the source whose name has the same number, if all have one."""
    if len(sources) == len(traces) > 1:
        ours, theirs = (_numbers([os.fspath(path) for path in paths]) for paths in (sources, traces))
        if sorted(ours) == sorted(theirs) and len(set(ours)) == len(ours):
            by_number = dict(zip(theirs, traces, strict=True))
            return [by_number[number] for number in ours]
    return traces


def _numbers(files: list[str]) -> list[tuple[float, ...]]:
    """The one number in each name, with its sign and fraction, if it tells them apart; else all their numbers."""
    with suppress(DataError):
        numbers = [found.values for found in phases_from_names(files)]
        if len(set(numbers)) == len(files):
            return numbers
    return [tuple(map(float, re.findall(r"\d+", name))) for name in files]


def _rises(values: Sequence[Any]) -> bool:
    return all(a <= b for a, b in pairwise(values))


def _in_shell_order(files: list[str]) -> bool:
    """By character, or as most locales sort, without regard to punctuation."""
    return _rises(files) or _rises([re.sub(r"[\W_]", "", name).casefold() for name in files])

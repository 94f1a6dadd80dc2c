"""Whether numbered files get the right phases. A shell sorts trace10 before trace2."""

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.phases import phases_from_names
from mmtomo_cli.importers.common.reading import Phases

# More files than this may be a scan in steps of one degree.
_COUNTED = range(3, 90)


def check_order(names: Sequence[str], phases: Phases, flag: str = "--phases") -> list[str]:
    """Refuse a ramp of phases beside numbered files in a shell's order. Other doubtful orders give a warning."""
    families: dict[str, list[tuple[str, float]]] = {}
    for name, phase in zip(names, phases.values, strict=True):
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


def in_the_order_of(sources: Sequence[str], traces: Sequence[str]) -> list[int]:
    """The order of the traces that pairs them with the sources: by the numbers in their names, if those match."""
    if len(sources) == len(traces) > 1:
        ours, theirs = _numbers(list(sources)), _numbers(list(traces))
        if sorted(ours) == sorted(theirs) and len(set(ours)) == len(ours):
            position = {number: index for index, number in enumerate(theirs)}
            return [position[number] for number in ours]
    return list(range(len(traces)))


def check_not_counted(names: Sequence[str], phases: Sequence[Phases]) -> None:
    """Refuse numbers in names that only count the files, as in trace1, trace2, trace3."""
    numbers = sorted({found.values[0] for found in phases})
    counting = numbers[0].is_integer() and all(b - a == 1 for a, b in pairwise(numbers))
    if counting and len(numbers) in _COUNTED and not any(found.unit for found in phases):
        raise DataError(
            f"{names[0]}: the numbers in the names go from {numbers[0]:g} to {numbers[-1]:g} in steps of one, so they "
            "count the files and are not phases; list the phases with --phases"
        )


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

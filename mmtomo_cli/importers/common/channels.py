"""Telling a digitiser's inputs from its segments, by their names. Inputs are never pooled."""

import re
from collections.abc import Iterable, Sequence
from itertools import islice, zip_longest

from mmtomo_cli.errors import DataError

# No digitiser has more inputs than this, so more channels of one length are segments.
MOST_INPUTS = 32
_NUMBER = re.compile(r"\d[\d:]*")


def are_one_series(names: Iterable[str]) -> bool:
    """Whether the names differ only by a running number, as 'Record 1/ch0' and 'Record 2/ch0' do.

    A word or a number that takes a few values, each of them again and again, names an input.
    """
    parts = [(_NUMBER.sub("", name).replace(" ", ""), *_NUMBER.findall(name)) for name in names]
    words, *numbers = (len(set(field)) for field in zip_longest(*parts))
    return words == 1 and all(count in (1, len(parts)) for count in numbers)


def chosen_channel(labels: Sequence[str], wanted: str | None, name: str) -> int:
    """The position of the only channel, or of the one with that label or number. Labels with no number count from 1."""
    asked = (wanted or "").casefold().strip()
    if not any(map(_NUMBER.search, labels)) and asked.isdecimal() and 0 < int(asked) <= len(labels):
        return int(asked) - 1
    found = [
        position
        for position, label in enumerate(map(str.casefold, labels))
        if asked in ("", label, re.split(r"\s*[(\[]", label)[0], label.split()[-1], *_NUMBER.findall(label)[:1])
    ]
    if len(found) != 1:
        problem = f"has no channel '{wanted}'" if wanted and not found else "cannot tell which channel is meant"
        raise DataError(f"{name}: {problem}; it holds {listing(labels)}; choose one with --channel")
    return found[0]


def listing(names: Iterable[str]) -> str:
    """The first few names, for a message."""
    shown = [f"'{name}'" for name in islice(names, 9)]
    return ", ".join(shown[:8] + ["…"] * (len(shown) > 8))

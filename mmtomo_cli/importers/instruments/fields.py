"""The fields of a binary header."""

import struct
from collections.abc import Mapping
from pathlib import Path
from typing import Any

_LONGEST = 1024


def unpacked(
    path: Path, start: int, places: Mapping[str, tuple[int, str]], order: str, too_short: Exception
) -> dict[str, tuple[Any, ...]]:
    """The values at each (byte after `start`, format of `struct`). Text ends at its first zero byte."""
    with open(path, "rb") as file:
        file.seek(start)
        header = file.read(_LONGEST)
    try:
        found = {key: struct.unpack_from(order + kind, header, at) for key, (at, kind) in places.items()}
    except struct.error:
        raise too_short from None
    return {
        key: tuple(it.split(b"\0")[0].decode("latin-1") if isinstance(it, bytes) else it for it in values)
        for key, values in found.items()
    }

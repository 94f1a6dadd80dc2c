"""Text made safe to show, and broken into lines."""

import re
from collections.abc import Callable

# Any space but those in "1 ± 2", "α = 3" and "430 TB".
_BETWEEN_WORDS = re.compile(r"(?<![±=]) (?![±=]|[kMGTPE]B\b)")
_NARROWEST = 30


def printable(text: object) -> str:
    """The text with line breaks, control codes and undecodable bytes written as escapes."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def wrapped(text: str, room: int, as_shown: Callable[[str], str]) -> list[str]:
    """Lines that take at most `room` columns `as_shown`. A longer word, such as a path, stays whole."""
    first, *words = _BETWEEN_WORDS.split(text)
    lines = [first]
    for word in words:
        if len(as_shown(f"{lines[-1]} {word}")) > max(room, _NARROWEST):
            lines.append(word)
        else:
            lines[-1] += f" {word}"
    return lines

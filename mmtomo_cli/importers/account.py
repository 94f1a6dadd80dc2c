"""What is said of many files, cut down to what a person will read."""

import re
from collections.abc import Sequence

_IN_FULL = 12
_MOST_KINDS = 6


def summarised(said: Sequence[tuple[str, str]]) -> list[str]:
    """The lines for (a file's name, a line that begins with it).

    Past a dozen files, lines that differ only in their numbers are given once, with the number of files.
    """
    if len({name for name, _ in said}) <= _IN_FULL:
        return [line for _, line in said]
    kinds: dict[str, list[tuple[str, str]]] = {}
    for name, line in said:
        kinds.setdefault(re.sub(r"-?\d[\d.,]*(e[-+]?\d+)?", "0", line.removeprefix(name)), []).append((name, line))
    alike = list(kinds.values())
    lines = [
        first + (f" (and likewise {len(others):,} more, up to {others[-1][0]})" if others else "")
        for (_, first), *others in alike[:_MOST_KINDS]
    ]
    rest = {name for kind in alike[_MOST_KINDS:] for name, _ in kind}
    return lines + [f"and other remarks on {len(rest):,} file(s); give fewer at a time to see them"] * bool(rest)

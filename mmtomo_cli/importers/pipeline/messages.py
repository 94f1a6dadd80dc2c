"""Messages made fit to read.

What is said of many files is cut down to what a person will read. The analyses read files directly and lack most
options of `mmtomo import`, so their messages say whose options they name.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from mmtomo_cli.errors import DataError

_IN_FULL = 12
_MOST_KINDS = 6
_IMPORT_ONLY = re.compile(r"(?<![\w/'-])--(?!drop-invalid|phase-averaged|eta)[a-z][a-z-]*")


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


def pointing_to_import(message: str) -> str:
    """The message, saying whose options it names, in words that hold on the command line and in Python."""
    flags = list(dict.fromkeys(_IMPORT_ONLY.findall(message)))
    if not flags:
        return message
    named = flags[0] if len(flags) == 1 else "these options"
    return f"{message} (for {named}, first convert the file with mmtomo import, or import_records in Python)"


@contextmanager
def errors_pointing_to_import() -> Iterator[None]:
    """Apply `pointing_to_import` to errors in the data."""
    try:
        yield
    except DataError as error:
        raise DataError(pointing_to_import(error.message)) from error

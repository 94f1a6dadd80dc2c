"""Text that programs and instruments write in a form of their own, rewritten as an ordinary table.

Each is known by its first line. Lines keep their numbers, so that messages point into the user's file.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.reading import Reading
from mmtomo_cli.importers.tables.cells import DELIMITERS
from mmtomo_cli.importers.tables.lines import Lines

_WORDY_LINE = re.compile(r"\n[A-Za-z*].*")
_IGOR_LINE = re.compile(r"\n(?:IGOR|WAVES|BEGIN|END|X\s).*")
_TEKTRONIX_SETTING = re.compile(r"\n[^,\n]+,[^,\n]*,[^,\n]*,")
_TEKTRONIX_COLUMNS = ("-", "-", "-", "-", "x")


def as_table(lines: Lines, reading: Reading) -> tuple[Lines, Reading]:
    """The lines and the way to read them, changed if the text is in a known dialect."""
    first, name = lines.text(0).strip(' "'), lines.name
    # Excel's `sep=;`.
    if first.lower().startswith("sep=") and first[4:] in DELIMITERS:
        return lines, replace(reading, delimiter=reading.delimiter or first[4])
    if first.startswith("LabVIEW Measurement"):
        dialect, pieces = "LabVIEW", _labview(lines.rest(0), "," if first[19:20] == "," else "\t")
    elif first.strip() == "IGOR":
        dialect, pieces = "Igor", _igor(lines.rest(0), name)
    elif re.match(r'\(\*|\{[\s{]*([-\d.]|"[^"]*"\s*[,}]|$)', first):
        dialect, pieces = "Mathematica", _mathematica(lines.rest(0), name)
    elif re.match(r'Record Length"?,[^,]*,[^,]*,\s*[-+\d]', first):
        dialect, pieces = "Tektronix", _each_line(lines.rest(0), _TEKTRONIX_SETTING, lambda line: ",,,")
        reading = replace(reading, columns=reading.columns or _TEKTRONIX_COLUMNS)
    elif first.startswith("X,CH") and lines.text(1).startswith(("Sequence,", "Second,")):
        dialect, pieces = "Rigol", _rigol(first, lines.text(1), lines.rest(2))
    else:
        return lines, reading
    return Lines(pieces, name, [*lines.notes, f"{dialect}'s form"]), reading


def _each_line(pieces: Iterable[str], pattern: re.Pattern[str], rewrite: Callable[[str], str]) -> Iterator[str]:
    """The pieces, with what matches at the start of a line rewritten."""
    for piece in pieces:
        yield pattern.sub(lambda found: "\n" + rewrite(found[0][1:]), "\n" + piece)[1:]


def _labview(pieces: Iterable[str], mark: str) -> Iterator[str]:
    """Every segment has a block of settings, with the channels' units, and then their names and a Comment."""
    units: list[str] = []
    names: list[str] = []

    def heading(line: str) -> str:
        key, *cells = line.rstrip(mark).split(mark)
        if key == "Y_Unit_Label":
            units[:] = cells
        if key != "X_Value":
            return ""
        channels = zip(cells[:-1] if cells[-1:] == ["Comment"] else cells, units + [""] * len(cells), strict=False)
        names[:] = ["time", *("time" if n == "X_Value" else f"{n} ({unit})" if unit else n for n, unit in channels)]
        return mark.join(names)

    for piece in _each_line(pieces, _WORDY_LINE, heading):
        if names and any(line.count(mark) >= len(names) for line in piece.split("\n")):
            yield "\n".join(mark.join(line.split(mark)[: len(names)]) for line in piece.split("\n"))
        else:
            yield piece


def _igor(pieces: Iterable[str], name: str) -> Iterator[str]:
    """WAVES names the columns, the rows between BEGIN and END start with a tab, and X lines are commands."""
    blocks: list[str] = []

    def heading(line: str) -> str:
        if not (waves := re.match(r"WAVES((?:\s*/\w+(?:=\([^)]*\))?)*)(.*)", line)):
            return ""
        blocks.append(waves[2].strip())
        if len(blocks) > 1:
            raise DataError(
                f"{name}: the waves '{blocks[0][:40]}' and '{blocks[1][:40]}' are in separate blocks, which cannot "
                "be paired; save waves of one length together, or as delimited text"
            )
        is_matrix = "," in waves[1]
        return "" if is_matrix else "\t".join(word.strip("'") for word in re.findall(r"'[^']*'|[^\s,]+", waves[2]))

    for piece in _each_line(pieces, _IGOR_LINE, heading):
        yield piece.replace("\n\t", "\n").removeprefix("\t")


def _mathematica(pieces: Iterable[str], name: str) -> Iterator[str]:
    """Each innermost list is a line, wherever the text was wrapped. A number may end in a mark of its precision."""
    joined = (re.sub(r"\(\*.*?\*\)|\\\n", "", piece).replace("\n", "").replace("}", "\n") for piece in pieces)
    for piece in Lines(joined, name, []).rest(0):
        yield re.sub(r"(?m)^[ \t,]*\{[ {]*|`+[\d.]*", "", piece).replace("*^", "e")


def _rigol(names: str, units: str, rest: Iterable[str]) -> Iterator[str]:
    """X is the time. The heading goes on with Start and Increment, whose values stand in the row of units."""
    pairs = zip(names.split(","), units.split(","), strict=False)
    yield ",".join(["time", *(f"{name} ({unit})" for name, unit in pairs if name.startswith("CH"))]) + "\n\n"
    yield from rest

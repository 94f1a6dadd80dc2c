"""Text made safe to show and broken into lines, and a page that is safe for any text and any stream, with columns of
numbers that are never cut short.
"""

import os
import re
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, TextIO

from mmtomo_cli.report.notation import spelled_out

if TYPE_CHECKING:
    from rich.console import Console

# Any space but those in "1 ± 2", "α = 3" and "430 TB".
_BETWEEN_WORDS = re.compile(r"(?<![±=]) (?![±=]|[kMGTPE]B\b)")
_NARROWEST = 30
SCREEN_LINES, SCREEN_COLUMNS = 45, 100
_EVERY_ROW = sys.maxsize
FULL_HINT = "Add --full to see every row."
_ROWS_TRIED = (21, 17, 13, 10, 8, 6, 5, 4, 3, 2, 1, 0)
_LONGEST_FACT = 240
_INDENT = "  "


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


def shortened(text: str, longest: int = _LONGEST_FACT) -> str:
    """The text, cut between words if it has more than `longest` characters: by default about three lines."""
    return text if len(text) <= longest else f"{text[:longest].rsplit(' ', 1)[0]} …"


def make_console(stream: TextIO) -> "Console":
    """A console on `stream`, with styles only on a terminal and without NO_COLOR."""
    from rich.console import Console

    class QuietConsole(Console):
        def on_broken_pipe(self) -> None:
            # Rich would exit with code 1; the command line ends quietly instead.
            raise BrokenPipeError

    terminal = stream.isatty()
    return QuietConsole(
        file=stream,
        force_terminal=terminal,
        force_jupyter=False,
        color_system="auto" if terminal and not os.environ.get("NO_COLOR") else None,
        width=None if terminal else SCREEN_COLUMNS,
    )


class Column(NamedTuple):
    """A column of a table. Numbers line up on their decimal points and on ±; labels on the left."""

    header: str
    cells: Sequence[str]
    numeric: bool = True
    style: str = ""


class Page:
    """Prints to a console, with at most so many `rows` in each section. A `trial` only counts its `lines`.

    All text is literal: never markup or control codes, and spelled out where the stream's encoding needs it.
    """

    def __init__(self, console: "Console", rows: int = _EVERY_ROW, *, trial: bool = False) -> None:
        self.console, self.width, self.unicode = console, console.width, console.encoding.startswith("utf")
        self.rows, self.full, self.trial, self.lines = rows, rows == _EVERY_ROW, trial, 0

    def shown(self, text: str) -> str:
        """The text as this console will print it."""
        return spelled_out(printable(text), self.console.encoding)

    def line(self, *pieces: tuple[str, str]) -> None:
        """One line of (text, style) pieces, whole even if the console is narrower."""
        from rich.text import Text

        self.lines += 1
        if not self.trial:
            line = Text.assemble(*((self.shown(text), style) for text, style in pieces))
            line.rstrip()
            self.console.print(line, soft_wrap=True)

    def prose(self, text: str, style: str = "", lead: tuple[str, str] = (_INDENT, "")) -> None:
        """Prose after `lead`, broken between words and kept clear of the lead's columns."""
        room = self.width - len(self.shown(lead[0]))
        for line in wrapped(text, room, self.shown):
            self.line(lead, (line, style))
            lead = (" " * len(self.shown(lead[0])), "")

    def heading(self, text: str, rows: int = 0, total: int = 0) -> None:
        """The title of a section, after a blank line. It says so if the section has only some of the `total` rows."""
        self.line()
        self.line((text, "bold"), (f" ({rows:,} of {total:,})" * (rows < total), "dim"))

    def facts(self, sections: dict[str, list[tuple[str, str]]]) -> None:
        """Names and texts in two columns, under the headings of their sections."""
        width = max((len(self.shown(name)) for lines in sections.values() for name, _ in lines), default=0)
        for section, lines in sections.items():
            if section:
                self.heading(section)
            for name, text in lines:
                self.prose(text, lead=(f"  {self.shown(name):{width}}  ", "cyan"))

    def columns(self, labels: Sequence[Column], groups: Sequence[Sequence[Column]]) -> None:
        """A table. Groups of columns that do not fit beside each other continue below, with `labels` repeated."""
        start = [self._laid_out(column) for column in labels if any(column.cells)]
        laid_out = [[self._laid_out(column) for column in group if any(column.cells)] for group in groups]

        def width(columns: list[tuple[list[str], str]], gap: int) -> int:
            return len(_INDENT) - gap + sum(gap + len(lines[0]) for lines, _ in columns)

        # A narrow gap, if that keeps the table in one piece.
        whole = start + [column for group in laid_out for column in group]
        gap = 1 if width(whole, 1) <= self.width < width(whole, 2) else 2
        blocks = [list(start)]
        for group in laid_out:
            if width(blocks[-1] + group, gap) > self.width and len(blocks[-1]) > len(start):
                blocks.append(list(start))
            blocks[-1] += group
        for number, block in enumerate(blocks):
            if number:
                self.line()
            for row in range(max((len(lines) for lines, _ in block), default=0)):
                cells = ((lines[row] + " " * gap, style if row else "cyan") for lines, style in block)
                self.line((_INDENT, ""), *cells)

    def _laid_out(self, column: Column) -> tuple[list[str], str]:
        """The header and cells, padded to one width, and the style."""
        cells = list(column.cells)
        if column.numeric:
            parts = [re.split(r"((?:[.σ].*?)?)( ± .*|$)", cell, maxsplit=1)[:3] for cell in cells]
            whole, fraction, error = (max(len(part[place]) for part in parts) for place in range(3))
            if any(re.match(r"-?\d", part[0]) and part[1] for part in parts):
                # A word such as "undefined" starts where the numbers do, and does not push them right.
                whole = max(len(part[0]) for part in parts if not part[0].isalpha())
                cells = [
                    cell if a.isalpha() else a.rjust(whole) + b.ljust(fraction) + c.ljust(error)
                    for cell, (a, b, c) in zip(cells, parts, strict=True)
                ]
        header, *cells = (self.shown(text) for text in (column.header, *cells))
        inner = max(map(len, cells))
        width = max(inner, len(header))
        if not column.numeric:
            return [text.ljust(width) for text in (header, *cells)], column.style
        return [header.center(width), *(cell.ljust(inner).center(width) for cell in cells)], column.style


def print_on_one_screen(stream: TextIO, draw: Callable[[Page], None], *, full: bool, hint: str = FULL_HINT) -> None:
    """`draw` with the most rows in each section that leave it all on one screen, and then the `hint`.

    With `full`, it draws every row.
    """
    console = make_console(stream)
    if full:
        draw(Page(console))
        return
    console.width = min(console.width, SCREEN_COLUMNS)

    def filled(page: Page) -> Page:
        draw(page)
        page.line()
        page.prose(hint, "dim", lead=("", ""))
        return page

    rows = next((rows for rows in _ROWS_TRIED if filled(Page(console, rows, trial=True)).lines <= SCREEN_LINES), 0)
    filled(Page(console, rows))

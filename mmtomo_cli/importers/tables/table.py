"""The rows of a table, a piece at a time: in bulk where they are regular, else cell by cell.

Lines that each hold the shots of one phase are read in parts, so that their length does not matter.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.reading import BadValue, Block, Reading, one_setting
from mmtomo_cli.importers.common.shots import Piece
from mmtomo_cli.importers.tables import cells
from mmtomo_cli.importers.tables.cells import SPACE, CellError, Numbers
from mmtomo_cli.importers.tables.lines import LONG_LINE, Lines, shown
from mmtomo_cli.importers.tables.summary_rows import SummaryRows
from mmtomo_cli.storage.unwritten import DROP_HINT

_SAMPLE = 50


@dataclass(frozen=True)
class Grid:
    """The first line of numbers (an index from 0), its delimiter, and its number of cells after `skipped` labels.

    used: the columns that are read, once they are known.
    """

    index: int
    delimiter: str
    width: int
    used: Mapping[str, int] = field(default_factory=dict)
    skipped: int = 0


def _parse_fast(lines: list[str], delimiter: str, dtype: np.dtype, numbers: Numbers) -> Array | None:
    """The lines by numpy.loadtxt, or None where its reading might differ from that of `Numbers`."""
    text = lines[0] if len(lines) == 1 else "" if numbers.decimal == "." else "\n".join(lines)
    if numbers.decimal is None and ("." in text or ("," in text and delimiter != ",")):
        return None
    if numbers.decimal == ",":
        if "." in text or delimiter == ",":
            return None
        lines = text.replace(",", ".").split("\n")
    if not lines[0].strip():
        return None
    try:
        separator = None if delimiter == SPACE else delimiter
        return np.loadtxt(lines, dtype, comments=None, delimiter=separator, quotechar='"', ndmin=1)
    except ValueError:
        return None


def _settle(numbers: Numbers, lines: Lines, place: str) -> None:
    """Only the whole text shows its decimal mark."""
    numbers.check_settled(place)
    if numbers.decimal == ",":
        lines.notes.insert(1, "decimal commas")


class Table:
    """Iterates over (the values of each used column, their line numbers)."""

    def __init__(self, lines: Lines, grid: Grid, reading: Reading) -> None:
        self._numbers = Numbers(reading.decimal)
        self._lines, self._grid, self._drop_invalid = lines, grid, reading.drop_invalid
        # Files joined end to end repeat their heading.
        above = (lines.text(index).strip() for index in range(grid.index))
        self._heading = {line for line in above if not cells.starts_as_number(line)}
        first = cells.split(cells.without_remark(lines.text(grid.index)), grid.delimiter)
        self._z = {role for role in grid.used if role.rstrip("0123456789") == "z"}
        # numpy.savetxt writes every column of a complex array as complex.
        written_complex = {index for index, cell in enumerate(first) if cell.endswith(("j", "j)"))}
        self._kinds = {r: complex if r in self._z or i in written_complex else float for r, i in grid.used.items()}
        sample = list(filter(cells.holds_data, lines.at_hand(grid.index, _SAMPLE)))
        self._summaries = SummaryRows(sample, grid.delimiter, grid.width, set(grid.used.values()))
        # A row may leave out remarks at its end, but a number that is absent may have shifted the others.
        numeric = [index for index, cell in enumerate(first[: grid.width]) if cells.is_number(cell)]
        self._fewest = grid.width if grid.delimiter == SPACE else max(*grid.used.values(), *numeric, 0) + 1
        self._cells = grid.width if any(first[grid.width :]) else max(len(first), self._fewest)
        used = {index: (role, self._kinds[role]) for role, index in grid.used.items()}
        # Unused columns are kept as one character, so that loadtxt still counts the cells of every line.
        self._dtype = np.dtype([used.get(index, (f"unused{index}", "U1")) for index in range(self._cells)])
        with suppress(CellError):
            self._values(first + [""] * grid.width)

    def __iter__(self) -> Iterator[Piece]:
        number = self._grid.index + 1
        for piece in self._lines.rest(self._grid.index):
            lines = (piece.replace("*^", "e") if "*" in piece else piece).split("\n")
            if lines.pop():
                raise DataError(
                    f"{self._lines.name}, line {number + len(lines)}: is longer than the {LONG_LINE:,} "
                    "characters that a row of a table may have"
                )
            rows, numbers = self._parse(*self._summaries.without(piece, lines, range(number, number + len(lines))))
            number += len(lines)
            if len(rows):
                yield {role: self._column(rows, role, numbers) for role in self._grid.used}, numbers
        _settle(self._numbers, self._lines, self._lines.name)
        self._lines.notes += self._summaries.notes()
        self._lines.warnings += self._summaries.warnings()

    def _column(self, rows: Array, role: str, numbers: Sequence[int]) -> Array:
        values = rows[role]
        if self._kinds[role] is float or role in self._z:
            return values
        if (imaginary := np.abs(values.imag) > 0).any():
            raise BadValue(
                f"{self._lines.name}, line {numbers[int(np.argmax(imaginary))]}: {role} has an imaginary part, "
                "which only z may have; check which column is which"
            )
        return values.real

    def _parse(self, lines: list[str], numbers: Sequence[int]) -> tuple[Array, Sequence[int]]:
        # A comment mark in an unused first column would not stop loadtxt.
        if lines and 0 in self._grid.used.values() and (rows := self._fast(lines)) is not None:
            return rows, numbers
        kept = [
            index
            for index, line in enumerate(lines)
            if (line[:1].isalnum() or line[:1] == "-" or cells.holds_data(line))
            and line.strip().removeprefix("\ufeff") not in self._heading
        ]
        lines, numbers = [lines[index] for index in kept], [numbers[index] for index in kept]
        if lines and (rows := self._fast(lines)) is not None:
            return rows, numbers
        return np.array(list(map(self._slow, lines, numbers)), list(self._kinds.items())), numbers

    def _fast(self, lines: list[str]) -> Array | None:
        rows = _parse_fast(lines, self._grid.delimiter, self._dtype, self._numbers)
        # Fewer rows than lines means blank lines, or a stray quote that swallowed some.
        if rows is None or len(rows) != len(lines):
            return None
        beyond = range(self._grid.width, self._cells)
        return None if any((rows[f"unused{index}"] != "").any() for index in beyond) else rows

    def _slow(self, line: str, number: int) -> tuple[complex, ...]:
        grid, place = self._grid, f"{self._lines.name}, line {number}"
        found = cells.split(cells.without_remark(line), grid.delimiter)
        if (size := len(cells.trimmed(found))) > grid.width:
            raise DataError(
                f"{place}: {shown(line)} has {size} cells, but the table has {grid.width}; "
                "correct the line, or check --delimiter and --columns"
            )
        if len(found) < self._fewest:
            if self._drop_invalid:
                return (math.nan,) * len(grid.used)
            raise BadValue(f"{place}: {shown(line)} has {len(found)} of {grid.width} cells; {DROP_HINT}")
        try:
            return self._values(found)
        except CellError as error:
            raise BadValue(f"{place}: {error}") from None

    def _values(self, found: list[str]) -> tuple[complex, ...]:
        return tuple(
            (self._numbers.complex if self._kinds[role] is complex else self._numbers.real)(found[index])
            for role, index in self._grid.used.items()
        )


def line_blocks(lines: Lines, start: Grid, reading: Reading) -> Iterator[Block]:
    """One row for each line, which must be as many as the phases."""
    row, current, done = -1, 0, 0
    for number, values in values_by_line(lines, start, reading):
        if number != current:
            row, current, done = row + 1, number, 0
        if row == reading.phase_count:
            raise _mismatch(lines.name, start, reading.phase_count, f"more than {row}")
        x = values if done else values[start.skipped :]

        def place(_: int, index: int, number: int = number, before: int = done + len(values) - len(x)) -> str:
            return f"line {number}, value {before + index + 1}"

        if len(x):
            yield one_setting(x, reading.phases, row, place, continues=done > start.skipped)
        done += len(values)
    if row + 1 < reading.phase_count:
        raise _mismatch(lines.name, start, reading.phase_count, str(row + 1))


def _mismatch(name: str, start: Grid, phases: int, found: str) -> DataError:
    shape = f"{found} line(s) of numbers, the first with {start.width:,} cells{' after an index' * start.skipped}"
    if phases > 1:
        return DataError(
            f"{name}: has {shape}, but --phases lists {phases}; give one phase for each file, "
            "or for each line or column of a matrix (see --transpose)"
        )
    return DataError(
        f"{name}: has {shape}, where one column or one line was expected; "
        "name its columns in order with --columns (x, psi for a phase, - for one to skip), or for an "
        "oscilloscope's traces, use mmtomo extract"
    )


def values_by_line(lines: Lines, start: Grid, reading: Reading) -> Iterator[tuple[int, Array]]:
    """(line number, the numbers in that line or in a part of it)."""
    numbers = Numbers(reading.decimal)
    for number, text in _parts(lines, start):
        try:
            if numbers.decimal is None:
                for cell in cells.split(text[:200], start.delimiter)[:-1]:
                    numbers.real(cell)
            values = _parse_fast([text], start.delimiter, np.dtype(float), numbers)
            if values is None:
                values = np.array([numbers.real(cell) for cell in cells.split(text, start.delimiter)])
        except CellError as error:
            raise BadValue(f"{lines.name}, line {number}: {error}") from None
        yield number, values
    _settle(numbers, lines, f"{lines.name}, line {start.index + 1}")


def _parts(lines: Lines, start: Grid) -> Iterator[tuple[int, str]]:
    """(line number, text of whole cells), without comments and blank lines."""
    delimiter, number = start.delimiter, start.index + 1
    carried, fresh, comment = "", True, False
    for piece in lines.rest(start.index):
        texts = piece.split("\n")
        for position, text in enumerate(texts):
            ends = position < len(texts) - 1
            if fresh and (text or ends):
                fresh, comment = False, cells.comment_text(text) is not None
            text, carried = carried + text, ""
            if not comment:
                text = cells.without_remark(text) if ends else text
                # Empty cells at the end of a line are padding, so they wait to see whether a value follows.
                whole = text.rstrip(delimiter + " \t")
                if not ends:
                    cut = max(whole.rfind(mark) for mark in (" \t" if delimiter == SPACE else delimiter))
                    whole, carried = whole[: max(cut, 0)], text[cut + 1 :]
                if len(carried) > LONG_LINE:
                    raise DataError(f"{lines.name}, line {number}: the values lack separators; see --delimiter")
                if not cells.is_blank(whole):
                    yield number, whole
            if ends:
                number, fresh = number + 1, True

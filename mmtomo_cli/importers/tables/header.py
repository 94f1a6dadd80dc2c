"""Finding a table's header among titles, comments and rows of units. It never looks past the first row."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.columns import Layout, LayoutError, is_bookkeeping
from mmtomo_cli.importers.common.reading import Reading
from mmtomo_cli.importers.tables import cells
from mmtomo_cli.importers.tables.cells import DELIMITERS, SPACE
from mmtomo_cli.importers.tables.lines import CODE_PAGES, Lines, is_legacy, recoded
from mmtomo_cli.importers.tables.table import Grid
from mmtomo_cli.storage.units import is_known, unit_of

MOST_PREAMBLE = 5000
_WIDEST = 8000
_MOST_NUMERIC = 20


@dataclass(frozen=True)
class Header:
    """A line that may name the columns."""

    index: int
    delimiter: str
    names: Layout
    commented: bool
    code_page: str | None

    @property
    def score(self) -> int:
        return sum(bool(column.family) + is_known(column.unit) for column in self.names.columns)

    @property
    def is_plausible(self) -> bool:
        """False for a row of units, and for a title such as `Quadrature data`, which has one telling word."""
        roles = set(self.names.used) - {"count"}
        if self.delimiter == SPACE and roles == {"x"}:
            return all(column.family or is_bookkeeping(column.label) for column in self.names.columns)
        return bool(roles)


def delimiters(reading: Reading) -> list[str]:
    """The delimiters to try, in order."""
    return [reading.delimiter] if reading.delimiter else list(DELIMITERS)


def preamble(lines: Lines, reading: Reading) -> Iterator[tuple[int, str]]:
    """The lines among which the table must start."""
    first = reading.skip_lines or 0
    for index in range(first, first + MOST_PREAMBLE):
        if (line := lines.peek(index)) is None:
            return
        if "\0" in line:
            raise DataError(
                f"{lines.name}: is not text, NumPy, MATLAB, HDF5, .trc, .wfm or .tdms, or it is truncated; export it "
                "as one of these, or give --encoding"
            )
        yield index, line


def labels(text: str, delimiter: str) -> list[str]:
    """The cells of a heading line. Between spaces, a unit in brackets stays with its name."""
    if delimiter == SPACE and '"' not in text:
        return re.findall(r"\S+(?:\s+[(\[][^()\[\]]*[)\]])?", text)
    return cells.trimmed(cells.split(text, delimiter))


def readings_of(lines: Lines, index: int, reading: Reading) -> list[Header]:
    """The ways to read a line as names of columns, best first."""
    line = lines.text(index)
    if len(line) > _WIDEST or not re.search(r"[^\d\s.,;|eE+-]", line):
        return []
    comment = cells.comment_text(line)
    text = line if comment is None else re.sub(r"(?i)^\s*(columns?|fields?)\s*[:=]", "", comment).lstrip(" ")
    found = []
    for page in CODE_PAGES if is_legacy(text) else (None,):
        for delimiter in delimiters(reading):
            if delimiter in text or delimiter in (SPACE, reading.delimiter):
                names = Layout.from_header(labels(recoded(text, page) if page else text, delimiter))
                found.append(Header(index, delimiter, names, comment is not None, page))
    return sorted(found, key=lambda header: -header.score)


def find_header(lines: Lines, reading: Reading) -> tuple[Layout, Grid] | DataError:
    """The header's columns with their table; or, for the caller to raise if it needs one, why there is none."""
    headers: list[Header] = []
    numeric: list[int] = []
    for index, line in preamble(lines, reading):
        if cells.holds_data(line) and len(line) <= _WIDEST:
            for header in headers:
                delimiter = _fit(header, line, reading)
                if delimiter and (layout := _layout(lines, header, index, reading, cells.is_numeric(line))):
                    grid = Grid(index, delimiter, len(layout.columns), layout.used)
                    _check_nothing_lost(lines, header, grid, numeric)
                    page = f" in {header.code_page}" if header.code_page else ""
                    lines.notes.append(f"header on line {header.index + 1}{page}")
                    return layout, grid
        if cells.holds_data(line) and cells.is_numeric(line):
            numeric.append(index)
            if len(numeric) > _MOST_NUMERIC:
                break
        elif fresh := [header for header in readings_of(lines, index, reading) if header.is_plausible]:
            # The nearest line wins, but prose in a comment never outranks a real header.
            headers = sorted(fresh + headers, key=lambda header: header.commented)[:32]
    return _why_none(lines, headers, numeric)


def with_units(names: Layout, lines: Lines, rows: range, reading: Reading) -> Layout:
    """The columns, with the units that a row of units among `rows` gives them."""
    columns = list(names.columns)
    for index in rows:
        for row in readings_of(lines, index, reading):
            units = [unit_of(column.label) for column in row.names.columns]
            whole = len(units) == len(columns) or (not row.commented and row.delimiter != SPACE)
            if whole and any(is_known(unit) for unit in units) and not row.names.size("psi"):
                for position, unit in enumerate(units[: len(columns)]):
                    columns[position] = replace(columns[position], unit=columns[position].unit or unit)
                break
    return replace(names, columns=tuple(columns))


def _fit(header: Header, line: str, reading: Reading) -> str | None:
    """The delimiter with which the line is a row under this header."""
    width, used = len(header.names.columns), header.names.used.values()
    for delimiter in (header.delimiter, *delimiters(reading)):
        found = cells.split(cells.without_remark(line), delimiter)
        size = len(cells.trimmed(found))
        plain = delimiter == header.delimiter != SPACE and not header.commented
        if size > width or not (size == width or (plain and (len(found) > 1 or width == 1))):
            continue
        wanted = [found[index] for index in used if index < len(found)]
        if delimiter == header.delimiter and any(map(cells.is_number, wanted)):
            return delimiter
        if all(map(cells.is_number, wanted)) and wanted:
            return delimiter
        if plain and any(c.strip("-") for c in wanted) and all(map(cells.is_missing, wanted)):
            return delimiter
    return None


def _layout(lines: Lines, header: Header, start: int, reading: Reading, sure: bool) -> Layout | None:
    names = with_units(header.names, lines, range(header.index + 1, start), reading)
    try:
        return reading.layout(names)
    except LayoutError as error:
        # Above a row that is not all numbers, this may only be a line of the instrument's settings.
        if not sure or header.commented or (not names.size("x") and not reading.needs_phases):
            return None
        if names.size("x") == len(names.columns) > 1:
            return None
        raise DataError(f"{lines.name}, line {header.index + 1}: {error}") from None


def _check_nothing_lost(lines: Lines, header: Header, grid: Grid, numeric: list[int]) -> None:
    for index in range(header.index + 1, grid.index):
        line = lines.text(index)
        found = cells.split(line, grid.delimiter)
        if cells.holds_data(line) and any(re.match(r"\W*\d|.*\d[.,]\d", cell[:40]) for cell in found):
            raise DataError(
                f"{lines.quoted(index)} does not fit the header on line {header.index + 1}; "
                "correct it, or put # before it"
            )
    for index in numeric:
        if len(cells.trimmed(cells.split(lines.text(index), grid.delimiter))) == grid.width:
            raise DataError(
                f"{lines.name}, line {index + 1}: numbers stand above the header on line {header.index + 1}; "
                f"if they are not records, add --skip-lines {header.index}"
            )


def _why_none(lines: Lines, headers: list[Header], numeric: list[int]) -> DataError:
    name = lines.name
    best = max(headers, key=lambda header: header.score, default=None)
    if best is None or (best.commented and best.score < 2):
        if not numeric and lines.ended and not any(cells.holds_data(t) for _, t in preamble(lines, Reading())):
            return DataError(f"{name}: holds no records")
        # One of several columns is likely the phase, which --phase-averaged would lose.
        row = lines.text(numeric[0])[:200].strip() if numeric else ""
        averaged = "" if re.search(r"[\s;|]|,.*\.", row) else ", or if the phases were random, --phase-averaged"
        return DataError(
            f"{name}: no header names the columns, as 'phase,x' would; give them in order with --columns, or for "
            f"quadratures alone give --phases or --phase-from-name{averaged}"
        )
    for index, line in preamble(lines, Reading(skip_lines=best.index + 1)):
        if cells.holds_data(line) and re.search(r"\d", line):
            return DataError(
                f"{lines.quoted(index)} does not fit the header on line {best.index + 1} "
                f"({best.names.describe()[:200]}); check the line, --columns and --delimiter"
            )
    return DataError(f"{name}: holds no records below the header on line {best.index + 1}")

"""Finding where the numbers start when no header says what they are.

The margins of a matrix in text are a first line or column that counts, or gives times or phases.
Labels that may be phases are passed over only if they are the phases given. Others are refused later, among the values.
"""

import re
from dataclasses import replace
from itertools import takewhile

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.columns import Layout
from mmtomo_cli.importers.common.labels import are_the_phases, is_axis, is_count
from mmtomo_cli.importers.common.reading import Reading
from mmtomo_cli.importers.tables import cells, header
from mmtomo_cli.importers.tables.cells import SPACE, CellError, Numbers
from mmtomo_cli.importers.tables.lines import Lines
from mmtomo_cli.importers.tables.summary_rows import is_summary
from mmtomo_cli.importers.tables.table import Grid

_SAMPLE = 200
_LOOKED_AT = 2000
_SURELY_COUNTING = 8


def find_start(lines: Lines, reading: Reading, names: Layout | None) -> Grid:
    """The first row of the columns `names`, or with None the first line of nothing but numbers."""
    damaged: list[int] = []
    mixed: list[int] = []
    for index, line in header.preamble(lines, reading):
        if not cells.holds_data(line):
            continue
        if start := _as_row(lines, index, reading, names):
            if reading.skip_lines is None:
                if names is None and _labels_columns(_first_rows(lines, start, 3), start.width, reading):
                    continue
                _check_first_row(lines, start, damaged)
            return _settle_commas(lines, start, reading, names)
        if names is not None and (start := _as_row(lines, index, reading, None)):
            later = (i for i in range(index + 1, index + _SAMPLE) if _as_row(lines, i, reading, names))
            skip = next((f", or add --skip-lines {i} if the records start on line {i + 1}" for i in later), "")
            raise DataError(
                f"{lines.name}, line {index + 1}: has {start.width} cell(s), but --columns names "
                f"{len(names.columns)}; name each (- skips one){skip or ', or check --delimiter'}"
            )
        mixed += [index] if re.search(r"\d[.,]\d", line[:_LOOKED_AT]) else []
        damaged += [index] if _is_damaged_row(line) else []
    if damaged:
        raise DataError(f"{lines.quoted(damaged[0])} is not a row of numbers; check --columns and --delimiter")
    if mixed:
        raise DataError(
            f"{lines.quoted(mixed[0])} is not a row of numbers alone; name the columns with --columns (- skips one)"
        )
    raise DataError(f"{lines.name}: holds no records")


def without_axis(lines: Lines, start: Grid, reading: Reading) -> Grid:
    """The start of a matrix or of a column of shots, past a first column that only labels them."""
    above = cells.split(lines.text(start.index - 1) if start.index else "", start.delimiter)
    if len(above) == start.width > 2 and (label := next(filter(is_summary, above), None)):
        raise DataError(f"{lines.name}, line {start.index}: the column '{label}' is a summary, not shots; remove it")
    if start.width > 1 and _labels_rows(_first_rows(lines, start, _SAMPLE), start.width, reading):
        return replace(start, width=start.width - 1, skipped=1)
    return start


def _first_rows(lines: Lines, start: Grid, most: int) -> list[list[str]]:
    return [cells.trimmed(_cells(line, start.delimiter)) or [""] for line in following(lines, start.index, most)]


def with_heading(names: Layout, lines: Lines, start: Grid, reading: Reading) -> Layout:
    """The columns, with the units that the lines just above the numbers state."""
    rows = range(max(start.index - 3, 0), start.index)
    for index in reversed(rows):
        found = header.readings_of(lines, index, reading)
        heading = next((h.names for h in found if len(h.names.columns) == len(names.columns) and h.score), None)
        if heading is None:
            continue
        pairs = list(zip(names.columns, heading.columns, strict=True))
        clashes = tuple(
            f"line {index + 1} calls a column '{theirs.label}', but it is read as {ours.label}"
            for ours, theirs in pairs
            if ours.family and theirs.family and (ours.family == "x") != (theirs.family == "x")
        )
        columns = tuple(replace(ours, unit=ours.unit or theirs.unit) for ours, theirs in pairs)
        names = replace(names, columns=columns, warnings=names.warnings + clashes)
    return header.with_units(names, lines, rows, reading)


def following(lines: Lines, index: int, most: int) -> list[str]:
    """Up to `most` lines of data from `index` on."""
    found: list[str] = []
    while len(found) < most and (line := lines.peek(index)) is not None:
        if cells.holds_data(line):
            found.append(line)
        index += 1
    return found


def _cells(line: str, delimiter: str) -> list[str]:
    """The first cells of a line."""
    if len(line) <= _LOOKED_AT:
        return cells.split(cells.without_remark(line), delimiter)
    return cells.split(line[:_LOOKED_AT], delimiter)[:-1]


def _as_row(lines: Lines, index: int, reading: Reading, names: Layout | None) -> Grid | None:
    line = lines.text(index)
    for delimiter in header.delimiters(reading):
        absent = delimiter != SPACE and delimiter not in line[:_LOOKED_AT]
        if not reading.delimiter and (absent or (delimiter == "," and _commas_are_decimal(line, reading, names))):
            continue
        found = _cells(line, delimiter)
        if names is None:
            wanted = cells.trimmed(found)
            width = len(wanted if len(line) <= _LOOKED_AT else cells.trimmed(cells.split(line, delimiter)))
        else:
            width = len(names.columns)
            if not len(cells.trimmed(found)) <= width <= len(found) or _is_setting(lines, index, delimiter):
                continue
            wanted = [found[position] for position in names.used.values()]
        if all(cells.is_number(cell) or cells.is_missing(cell) for cell in wanted) and any(
            cells.is_number(cell) or re.search(r"\w", cell) for cell in wanted
        ):
            return Grid(index, delimiter, width)
    return None


def _commas_are_decimal(line: str, reading: Reading, names: Layout | None) -> bool:
    if '"' in line or "." in line:
        return False
    return reading.decimal == "," or (names is not None and len(names.columns) == 1 and line.count(",") == 1)


def _is_setting(lines: Lines, index: int, delimiter: str) -> bool:
    """Whether a line such as `Points,1000` has a word where the rows below it have numbers."""
    words = [
        position
        for position, cell in enumerate(_cells(lines.text(index), delimiter))
        if not (cells.is_number(cell) or cells.is_missing(cell) or cells.starts_as_number(cell))
    ]
    rows = [_cells(line, delimiter) for line in following(lines, index + 1, _SAMPLE)[-5:]] if words else []
    return any(2 * sum(at < len(row) and cells.starts_as_number(row[at]) for row in rows) > len(rows) for at in words)


def _is_damaged_row(line: str) -> bool:
    """Whether a line that is not all numbers has a measured value in every cell."""
    found = [cell for cell in re.split(r"[,;|\t]", line[:_LOOKED_AT]) if cell.strip()]
    measured = [cell for cell in found if re.search(r"\d\.\d", cell) or cells.is_number(cell.strip())]
    letters = max((len(re.findall(r"[^\W\d]", cell)) for cell in found), default=0)
    return len(measured) == len(found) and letters <= 8 and not re.search(r"[:=]|\d\.\d+\.\d", line)


def _check_first_row(lines: Lines, start: Grid, damaged: list[int]) -> None:
    if damaged:
        raise DataError(
            f"{lines.quoted(damaged[0])} is not a row of numbers; "
            f"correct it, or add --skip-lines {start.index} if it is a title"
        )
    first, *rest = (_cells(line, start.delimiter) for line in following(lines, start.index, 20))
    first, later = [cell for cell in first if cell], [row[-1] for row in map(cells.trimmed, rest) if row]
    if len(later) < 3 or not all(cell.isascii() and cell.isdecimal() and len(cell) < 20 for cell in first):
        return
    if not all(re.fullmatch(r"[-+]?\d*\.\d+([eE][-+]?\d+)?", cell, re.A) for cell in later):
        return
    # pandas numbers its columns, and some programs write the length first.
    numbered = first == [str(position) for position in range(len(first))]
    if numbered or int(first[-1]) > 20 * max(abs(float(cell)) for cell in later):
        raise DataError(
            f"{lines.quoted(start.index)} looks like a heading, not a record; add --skip-lines {start.index + 1}"
        )


def _settle_commas(lines: Lines, start: Grid, reading: Reading, names: Layout | None) -> Grid:
    """`0,53` is two whole numbers or one decimal, and only a leading zero after the comma tells."""
    if reading.delimiter or reading.decimal or start.delimiter not in (",", SPACE):
        return start
    most = min(_SAMPLE, 2 + _SAMPLE**2 // start.width)
    sample = "\n".join(line[:_LOOKED_AT] for line in following(lines, start.index, most))
    if "." in sample or '"' in sample or "," not in sample or (start.delimiter == SPACE and start.width > 1):
        return start
    one_comma = all(re.fullmatch(r"\s*\S[^,\s]*(,\d[^,\s]*)?\s*", line) for line in sample.split("\n"))
    if re.search(r",0\d", sample) or (one_comma and re.search(r"(?m)^\s*-0,\d", sample)):
        if one_comma and (names is None or len(names.columns) == 1):
            return Grid(start.index, SPACE, 1)
    elif not one_comma or (names is not None and len(names.columns) > 1):
        return start
    raise DataError(
        f"{lines.name}, line {start.index + 1}: the commas may separate cells or mark decimals; "
        "add --delimiter comma or --decimal comma"
    )


def _labels_rows(rows: list[list[str]], width: int, reading: Reading) -> bool:
    """Whether the first column is an index, or a time axis beside a column for each phase."""
    # Summaries below the records have words there.
    rows = list(takewhile(lambda row: cells.is_number(row[0]), rows))
    first, phases = [row[0] for row in rows], reading.phase_count
    is_time = width - 1 == phases > 1 and len(first) > phases and is_axis(floats(first))
    return is_time or _are_labels(first, [cell for row in rows[:20] for cell in row[1:20]], reading)


def _labels_columns(rows: list[list[str]], width: int, reading: Reading) -> bool:
    """Whether the first line numbers the columns, as pandas does, or gives the times of a line's shots."""
    first, *rest = rows
    below, phases = [cell for row in rest for cell in row[1:]], reading.phase_count
    if not below:
        return False
    if not first[0]:
        return first[1:] == [str(column) for column in range(len(first) - 1)] or _are_labels(first[1:], below, reading)
    is_time = width != phases > 1 and is_axis(floats(first))
    return is_time or (len(first) > 3 and _are_labels(first, below, reading))


def _are_labels(found: list[str], others: list[str], reading: Reading) -> bool:
    """Whether cells count up or are the phases, and are too many or too unlike the `others` to be shots."""
    values = floats(found)
    if len(values) < 2 or not (is_count(values) or are_the_phases(values, reading.phases)):
        return False
    return len(values) >= _SURELY_COUNTING or (len(others) >= 8 and bool(np.mean(floats(others) % 1 > 0) > 0.9))


def floats(found: list[str]) -> Array:
    """The cells' values; NaN where they have none."""
    numbers = Numbers(None)
    try:
        values = np.array([numbers.complex(cell).real for cell in found])
    except CellError:
        return np.full(len(found), np.nan)
    return np.where(np.isfinite(values), values, np.nan)

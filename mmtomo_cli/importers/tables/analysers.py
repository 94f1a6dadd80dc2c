"""A spectrum analyser's export, by one rule for all makers: blocks of numbers, with stated settings around them."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.columns import Layout, listed_family, recognise
from mmtomo_cli.importers.common.labels import is_axis
from mmtomo_cli.importers.common.reading import BadValue, Reading
from mmtomo_cli.importers.tables import cells, header
from mmtomo_cli.importers.tables.cells import SPACE, CellError, Numbers
from mmtomo_cli.importers.tables.lines import Lines, shown
from mmtomo_cli.limits import MAX_POINTS
from mmtomo_cli.storage.units import check_not_decibels, fold, is_decibels, unit_of
from mmtomo_cli.storage.unwritten import DROP_HINT

_KEYS = {
    "resolution bandwidth": r"rbw|res(?:olution)? ?b(?:w|andwidth)",
    "video bandwidth": r"vbw|video ?b(?:w|andwidth)",
    "average type": r"av(?:g|erage|eraging) ?(?:type|mode)",
    "average count": r"(?:av(?:g|erage|eraging)|sweep) ?(?:count|times|number)|averages",
    "trace mode": r"trace ?(?:mode|type)",
    "detector": r"(?:trace )?detector(?: type)?",
    "centre frequency": r"cent(?:er|re) ?freq(?:uency)?",
    "span": r"span",
    "unit": r"y[- ]?(?:axis )?units?",
    "axis unit": r"x[- ]?(?:axis )?units?",
}
_SETTING = {key: re.compile(rf"\W*(?:{name})\"?\s*(?:[;,|:=\t]|\s(?=\d))(.*)") for key, name in _KEYS.items()}
_UNIT = r"db[a-zμ]*(?:/hz)?|[kmg]?hz|[mμun]?[svw]|vrms|snu"
_WITH_UNIT = re.compile(rf"(.*\d)?\s*({_UNIT})", re.I)
# Keysight fills the points and traces that it did not measure with this level.
_BLANK = -1000
_WIDEST, _LONGEST_HEAD = 1 << 20, 300
FEWEST_POINTS = 8
"""The scatter of fewer points gives no error bar."""


@dataclass(frozen=True)
class Sweep:
    """One trace: its `values` (P,) against the `axis` (P,), if it has one, in the units that the file states."""

    name: str
    values: Array
    axis: Array | None
    unit: str | None
    axis_unit: str | None
    label: str
    stated: dict[str, str]


@dataclass
class _Block:
    """Rows of numbers, from `line` on. units: by column. above: the lines that may name the columns."""

    stated: dict[str, str]
    above: list[str]
    units: dict[int, str]
    rows: list[list[float]]
    line: int


def read_sweeps(lines: Lines, reading: Reading) -> list[Sweep]:
    """Every trace in the text. Each column beside the axis is one, in each block of rows."""
    next(header.preamble(lines, reading), None)
    text: list[str] = []
    for piece in lines.rest(reading.skip_lines or 0):
        text += piece.removesuffix("\n").split("\n")
        if len(text) > MAX_POINTS:
            raise DataError(f"{lines.name}: has more than the limit of {MAX_POINTS:,} lines for an analyser's trace")
    delimiter = _delimiter(text, reading)
    blocks = _blocks(text, lines.name, delimiter, reading)
    if not (found := [sweep for block in blocks for sweep in _sweeps(block, lines.name, delimiter, reading)]):
        raise DataError(f"{lines.name}: holds no trace; expected rows of numbers such as 0.001,-74.2")
    return found


def refuse_decibels(lines: Lines, reading: Reading) -> None:
    """Refuse text whose quadratures would come from a column in dB. It waits for no more of a pipe than one line."""
    first = reading.skip_lines or 0
    above: list[str] = []
    lines.peek(first)
    head = [line[:2000] for line in lines.at_hand(first, _LONGEST_HEAD)]
    for number, line in enumerate(head if "db" in "".join(head).lower() else (), first + 1):
        numbers = sum(cells.is_number(cell.strip()) for cell in re.split(r"[\t,;|]", line))
        if cells.starts_as_number(line.strip()) and (numbers > 1 or cells.is_numeric(line)):
            return check_not_decibels(_unit_of_x(above[-2:], line, reading), lines.name)
        check_not_decibels(unit_of(_setting(line).get("unit", "")), f"{lines.name}, line {number}")
        above += [line] * (not cells.is_blank(line))


def _unit_of_x(above: list[str], row: str, reading: Reading) -> str | None:
    """The unit that a row or its heading gives the quadrature; or if none is known to be that, any in dB."""
    delimiter = _delimiter([row], reading)
    names, units = _heading(above, delimiter, len(cells.trimmed(cells.split(row, delimiter))))
    layout = Layout.from_option(reading.columns) if reading.columns else Layout.from_header(names)
    # Some analysers write the unit after every value.
    inline = [unit_of(unit) for unit in re.findall(rf"(?i)(?<![a-z])({_UNIT})\b", row)]
    possible = [units.get(layout.used["x"])] if "x" in layout.used else list(units.values())
    return next(filter(is_decibels, inline + possible), None)


def _setting(line: str) -> dict[str, str]:
    """The setting that a line states, if it is one that matters here."""
    text = fold(line[:200])
    found = ((key, pattern.match(text)) for key, pattern in _SETTING.items())
    return {key: match[1].strip(' \t;,|"') for key, match in found if match}


def _delimiter(text: list[str], reading: Reading) -> str:
    """The first of the delimiters that most rows hold. A comma between digits may be a decimal mark."""
    rows = [line for line in text[:: len(text) // 200 + 1] if cells.starts_as_number(line.strip(" \t;,|"))]
    decimal = reading.decimal == "," or all(
        re.fullmatch(r"(\s*[-+]?\d+(,\d+)?([eE][-+]?\d+)?(?!\S))+\s*", r) for r in rows
    )
    marks = [mark for mark in header.delimiters(reading) if not (mark == "," and decimal)]
    return next((mark for mark in marks if 2 * sum(mark in row.strip() for row in rows) > len(rows)), SPACE)


def _blocks(text: list[str], name: str, delimiter: str, reading: Reading) -> list[_Block]:
    """Each run of lines that start with a number and have their numbers in the same columns."""
    blocks: list[_Block] = []
    stated: dict[str, str] = {}
    above: list[str] = []
    # The lines that are no rows, with their numbers. Among rows, one that starts like a row is surely damaged.
    others: list[tuple[int, str, list[float]]] = []
    pattern: list[bool] = []
    numbers, block = Numbers(reading.decimal), None
    for number, line in enumerate(text, (reading.skip_lines or 0) + 1):
        is_row = cells.starts_as_number(line.strip().lstrip(delimiter))
        row, units = _row(line, delimiter, numbers if is_row else Numbers(numbers.decimal))
        numeric = [math.isfinite(value) for value in row]
        if is_row and block and numeric == pattern:
            block.rows.append(row)
        elif is_row and any(numeric) and not (block and len(block.rows) > 1):
            others += [(number - 1, text[number - 2 - (reading.skip_lines or 0)], block.rows[0])] if block else []
            blocks.append(block := _Block(stated, above[-2:], units, [row], number))
            pattern = numeric
        elif is_row and block and len(block.rows) > 1:
            others.append((number, line, []))
        else:
            stated = stated | _setting(line)
            above += [line] * (not cells.is_blank(line))
            if cells.holds_data(line):
                others += [(number, line, row)] * bool(row)
                block = block if block and _is_like(row, block) else None
    numbers.check_settled(name)
    # Instruments list their options and dates among the settings, and so few lines of numbers are no trace.
    longest = max((len(block.rows) for block in blocks), default=0)
    blocks = [block for block in blocks if len(block.rows) >= min(longest, FEWEST_POINTS)]
    for number, line, row in () if reading.drop_invalid else others:
        if not row or any(-1 <= number - block.line <= len(block.rows) and _is_like(row, block) for block in blocks):
            raise BadValue(f"{name}, line {number}: {shown(line)} is not a whole row of numbers; {DROP_HINT}")
    if len(blocks) == 1:
        # What follows the rows is the file's too, but for the settings of other traces.
        blocks[0].stated = {k: v for k, v in stated.items() if k not in ("detector", "trace mode")} | blocks[0].stated
    return blocks


def _is_like(row: list[float], block: _Block) -> bool:
    """Whether a line that is no whole row is a damaged one of the block's: a number in it is one that could be."""
    first = np.array(block.rows[:FEWEST_POINTS])[:, : len(row)]
    near = np.abs(row[: first.shape[1]] - first.mean(axis=0)) <= 2 * np.ptp(first, axis=0)
    return bool(near.any()) and len(row) <= len(block.rows[0])


def _row(line: str, delimiter: str, numbers: Numbers) -> tuple[list[float], dict[int, str]]:
    """A line's cells as numbers, or NaN, and the units that stand after them."""
    row: list[float] = []
    units = {}
    for cell in cells.trimmed(cells.split(cells.without_remark(line[:_WIDEST]), delimiter)):
        match = None if cell[-1:].isdigit() else _WITH_UNIT.fullmatch(cell[:80])
        if match is None or match[1]:
            row.append(_number(cell if match is None else match[1], numbers))
        if match:
            units[len(row) - 1] = match[2]
    return row, units


def _number(cell: str, numbers: Numbers) -> float:
    """The cell's value, or NaN. Words are kept from `numbers`, which would learn a decimal mark from them."""
    try:
        return math.nan if re.search(r"[^\W\deEdD]", cell) else numbers.real(cell)
    except CellError:
        return math.nan


def _heading(above: list[str], delimiter: str, width: int) -> tuple[list[str], dict[int, str]]:
    """The names of the columns, and their units, from a line of either or both."""
    names: list[str] = []
    units: dict[int, str] = {}
    for line in above:
        text = cells.comment_text(line) or line
        found = (header.labels(text.strip(), mark) for mark in (delimiter, *cells.DELIMITERS))
        labels = next((labels for labels in found if len(labels) == width), [])
        if labels and not any(map(cells.is_number, labels)):
            bare = [unit_of(label) if re.fullmatch(_UNIT, unit_of(label) or "", re.I) else None for label in labels]
            names = names if any(bare) else labels
            units |= {i: unit for i, label in enumerate(labels) if (unit := bare[i] or recognise(label).unit)}
    return names, units


def _sweeps(block: _Block, name: str, delimiter: str, reading: Reading) -> Iterator[Sweep]:
    table, stated = np.array(block.rows), block.stated
    width = table.shape[1]
    labels, units = _heading(block.above, delimiter, width)
    labels, units = labels or [""] * width, units | block.units
    numeric = np.flatnonzero(np.isfinite(table[0])).tolist()
    ramps = [k for k in numeric if is_axis(table[:, k])]
    at = numeric[0] if len(_restarts(table[:, numeric[0]])) <= len(table) // 20 else next(iter(ramps), None)
    at = None if at is None or len(numeric) == 1 or listed_family(labels[at]) else at
    columns = [k for k in numeric if k != at and k not in ramps]
    if reading.columns:
        if len(reading.columns) != width:
            raise DataError(f"{name}: its rows have {width} number(s), but --columns names {len(reading.columns)}")
        columns = [Layout.from_option(reading.columns).used["x"]]
    elif "auto" in stated.get("detector", "") and len(columns) == 2:
        # The rows of an auto-peak detector hold the maximum and the minimum of one trace.
        table[:, columns[0]], columns = table[:, columns].mean(axis=1), columns[:1]
    axis_unit = None
    if at is not None:
        axis_unit = unit_of(units.get(at) or stated.get("axis unit", "hz" * ("freq" in fold(labels[at]))))
    for rows in np.split(table, [] if at is None else _restarts(table[:, at])):
        for k in columns:
            if (measured := rows[:, k] > _BLANK).any():
                unit = unit_of(units.get(k) or re.split(r"[,;]", stated.get("unit", ""))[0])
                axis = None if at is None else rows[measured, at]
                yield Sweep(name, rows[measured, k], axis, unit, axis_unit, labels[k], stated)


def _restarts(axis: Array) -> Array:
    """Where the values step against their usual direction, as an axis does when one trace follows another."""
    steps = np.diff(axis)
    return np.flatnonzero(min(steps < 0, steps > 0, key=np.count_nonzero)) + 1

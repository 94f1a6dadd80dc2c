"""A spectrum analyser's export, by one rule for all makers: blocks of numbers, with stated settings around them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.columns import Layout, listed_family, recognise
from mmtomo_cli.importers.common.labels import is_axis
from mmtomo_cli.importers.common.reading import BadValue, Reading
from mmtomo_cli.importers.tables import cells, header
from mmtomo_cli.importers.tables.cells import SPACE, CellError, Numbers
from mmtomo_cli.importers.tables.lines import Lines
from mmtomo_cli.limits import MAX_POINTS
from mmtomo_cli.storage.units import check_not_decibels, fold, is_decibels, unit_of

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
    """Rows of numbers. units: by column. above: the lines that may name the columns."""

    stated: dict[str, str]
    above: list[str]
    units: dict[int, str] = field(default_factory=dict)
    rows: list[list[float]] = field(default_factory=list)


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
    # A lone line of numbers among the settings is no trace.
    blocks = [block for block in blocks if len(block.rows) > 1] or blocks
    if not (found := [sweep for block in blocks for sweep in _sweeps(block, lines.name, delimiter, reading)]):
        raise DataError(f"{lines.name}: holds no trace; expected rows of numbers such as 0.001,-74.2")
    return found


def refuse_decibels(lines: Lines, reading: Reading) -> None:
    """Refuse text whose quadratures would come from a column in dB. It never looks past the first row."""
    above: list[str] = []
    for index, line in header.preamble(lines, reading):
        is_row = cells.starts_as_number(line.strip()) and cells.is_numeric(
            re.sub(rf"(?i)\b({_UNIT})\b", "", line[:300])
        )
        if is_row:
            return check_not_decibels(_unit_of_x([*above[-2:], line], reading), lines.name)
        check_not_decibels(unit_of(_setting(line).get("unit", "")), f"{lines.name}, line {index + 1}")
        above += [line] * (not cells.is_blank(line))


def _unit_of_x(lines: list[str], reading: Reading) -> str | None:
    """The unit that a row or its heading gives the quadrature; or if none is known to be that, any in dB."""
    if not any("db" in line[:2000].lower() for line in lines):
        return None
    *above, row = (line[:2000] for line in lines)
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
    rows = [line for line in text[:: len(text) // 200 + 1] if cells.starts_as_number(line.strip())]
    decimal = reading.decimal == "," or all(
        re.fullmatch(r"(\s*[-+]?\d+(,\d+)?([eE][-+]?\d+)?(?!\S))+\s*", r) for r in rows
    )
    marks = [mark for mark in header.delimiters(reading) if not (mark == "," and decimal)]
    return next((mark for mark in marks if 2 * sum(mark in row.strip() for row in rows) > len(rows)), SPACE)


def _blocks(text: list[str], name: str, delimiter: str, reading: Reading) -> list[_Block]:
    blocks: list[_Block] = []
    stated: dict[str, str] = {}
    above: list[str] = []
    numbers, block = Numbers(reading.decimal), None
    for number, line in enumerate(text, (reading.skip_lines or 0) + 1):
        first = line.strip().split(delimiter)[0].strip('"')
        if not (cells.starts_as_number(first) or (block and cells.holds_data(line) and cells.is_missing(first))):
            stated = stated | _setting(line)
            above += [line] * (not cells.is_blank(line))
            block = None if cells.holds_data(line) else block
            continue
        try:
            row, units = _row(line, delimiter, numbers)
            if block and len(row) != len(block.rows[0]):
                raise CellError(f"{cells.shown(line)} has {len(row)} of {len(block.rows[0])} values")
        except CellError as error:
            if block and len(block.rows) > 1 and reading.drop_invalid:
                continue
            if block and len(block.rows) > 1:
                raise BadValue(f"{name}, line {number}: {error}") from None
            # Instruments list their options and dates among the settings.
            block = None
            continue
        if block is None:
            blocks.append(block := _Block(stated, above[-2:], units))
        block.rows.append(row)
    try:
        numbers.check_settled()
    except CellError as error:
        raise DataError(f"{name}: {error}") from None
    if len(blocks) == 1:
        # What follows the rows is the file's too, but for the settings of other traces.
        blocks[0].stated = {k: v for k, v in stated.items() if k not in ("detector", "trace mode")} | blocks[0].stated
    return blocks


def _row(line: str, delimiter: str, numbers: Numbers) -> tuple[list[float], dict[int, str]]:
    """A row's numbers, and the units that stand after them."""
    row: list[float] = []
    units = {}
    for cell in cells.trimmed(cells.split(cells.without_remark(line), delimiter)):
        match = None if cell[-1:].isdigit() else _WITH_UNIT.fullmatch(cell)
        if value := cell if match is None else match[1]:
            row.append(numbers.real(value))
            if not np.isfinite(row[-1]):
                raise CellError(f"{cells.shown(cell)} is not a finite number; correct it, or add --drop-invalid")
        if match:
            units[len(row) - 1] = match[2]
    return row, units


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
    steps = np.diff(table[:, 0])
    # An axis only rises or only falls, but starts again where one trace follows another.
    back = min(steps < 0, steps > 0, key=np.count_nonzero)
    has_axis = width > 1 and back.sum() <= len(table) // 20 and not listed_family(labels[0])
    columns = [k for k in range(has_axis, width) if not (has_axis and k < width - 1 and is_axis(table[:, k]))]
    if reading.columns:
        if len(reading.columns) != width:
            raise DataError(f"{name}: its rows have {width} number(s), but --columns names {len(reading.columns)}")
        columns = [Layout.from_option(reading.columns).used["x"]]
    elif "auto" in stated.get("detector", "") and width == 3:
        # The rows of an auto-peak detector hold the maximum and the minimum of one trace.
        table, columns = np.column_stack([table[:, 0], table[:, 1:].mean(axis=1)]), [1]
    for rows in np.split(table, np.flatnonzero(back & has_axis) + 1):
        for k in columns:
            if (measured := rows[:, k] > _BLANK).any():
                unit = unit_of(units.get(k) or re.split(r"[,;]", stated.get("unit", ""))[0])
                axis_unit = unit_of(units.get(0) or stated.get("axis unit", "hz" * ("freq" in fold(labels[0]))))
                axis = rows[measured, 0] if has_axis else None
                yield Sweep(name, rows[measured, k], axis, unit, axis_unit, labels[k], stated)

"""Text as a matrix of numbers, with the names of its columns: how oscilloscopes and scripts save traces."""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import groupby, product
from typing import Any

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.columns import MOST_INPUTS, Column, is_bookkeeping, is_channel, is_time, recognise
from mmtomo_cli.importers.common.labels import is_axis
from mmtomo_cli.importers.common.matrix import RawMatrix
from mmtomo_cli.importers.common.reading import Reading
from mmtomo_cli.importers.common.segments import Segments
from mmtomo_cli.importers.tables import cells, header, headless
from mmtomo_cli.importers.tables.headless import floats
from mmtomo_cli.importers.tables.lines import Lines
from mmtomo_cli.importers.tables.reader import text_lines
from mmtomo_cli.importers.tables.table import Grid, Table, values_by_line
from mmtomo_cli.storage.streams import spool
from mmtomo_cli.storage.units import is_known, unit_of, without_prefix

_HEADING_LINES, _GLANCE = 5, 4096
# As a column's unit, or as a spectrum analyser's setting.
_IN_DECIBELS = re.compile(r"[(\[]dB[mvu]?[)\]]|\bunits?\W+dB", re.I)


def read_table(
    stream: Any, name: str, kind: str, reading: Reading, stack: ExitStack
) -> tuple[Segments, list[Column] | None]:
    """The numbers as they stand, in a scratch file, and their columns if a header names them."""
    lines, reading = text_lines(stream, name, reading, kind)
    notes = tuple(lines.notes)
    if not any(cells.holds_data(line) and re.search(r"\d", line) for _, line in header.preamble(lines, reading)):
        raise DataError(f"{name}: holds no traces; it is empty or truncated")
    start, first = _start(lines, reading)
    if any(_IN_DECIBELS.search(line) for line in lines.at_hand(0, start.index)):
        raise DataError(f"{name}: holds powers in dB, not a detector's samples; use mmtomo import --noise-powers")
    if len(first) > MOST_INPUTS and not first[0] and is_axis(floats(first[1:_GLANCE])):
        # The times, above a matrix whose rows are numbered.
        start = replace(start, index=start.index + 1)
    # A header may name a last column that is empty.
    columns = _columns(lines, start, start.width) or _columns(lines, start, len(first))
    width = len(columns) if columns else start.width
    if width <= MOST_INPUTS:
        # Remarks are not read, nor the first columns where Tektronix keeps its settings.
        used = [at for at in range(width) if cells.is_number(first[at]) or cells.is_missing(first[at])]
        used = used[3:] if "Tektronix's form" in notes else used
        table = Table(lines, replace(start, width=width, used={f"x{at}": at for at in used}), reading)
        columns, widths = columns and [columns[at] for at in used], [len(used)]
        pieces: Iterator[Array] = (np.column_stack(list(rows.values())) for rows, _ in table)
    else:
        pieces = _wide_rows(lines, start, reading, widths := [0])
    path = spool((piece.tobytes() for piece in pieces), name, stack)
    matrix = RawMatrix(path, name, 0, (path.stat().st_size // (8 * widths[0]), widths[0]), np.dtype(float))
    if columns and len(columns) != matrix.shape[1]:
        raise DataError(
            f"{name}: its header names {len(columns):,} columns, but its rows have {matrix.shape[1]:,} values"
        )
    top = matrix.columns(0, 1).rows(0, min(matrix.shape[0], _GLANCE))[:, 0]
    if matrix.shape[1] == 1 and not columns and is_axis(top) and (top[1:] > top[:-1]).all():
        raise DataError(f"{name}: its only column of numbers rises as a time axis does; the values are missing")
    return Segments(name, notes, matrix, is_array=True), columns


def _start(lines: Lines, reading: Reading) -> tuple[Grid, list[str]]:
    """The first row and its cells. Right below a header that names the time, columns of remarks may stand in it."""

    def row(index: int, delimiter: str) -> list[str]:
        return cells.split(cells.without_remark(lines.text(index)), delimiter)

    try:
        start = headless.find_start(lines, reading, None)
    except DataError as error:
        for (index, _), delimiter in product(header.preamble(lines, reading), header.delimiters(reading)):
            labels, first, second = (row(index + k, delimiter) for k in range(3))
            numeric = list(map(cells.is_number, first))
            if any(map(is_time, labels)) and sum(numeric) > 1 and numeric == list(map(cells.is_number, second)):
                return Grid(index + 1, delimiter, len(first)), first
        raise DataError(re.sub(r"--columns and |; name the columns with --columns.*", "", error.message)) from None
    return start, row(start.index, start.delimiter)


def _columns(lines: Lines, start: Grid, width: int) -> list[Column] | None:
    """From the nearest line above the numbers that has `width` names, and a row of units below it."""
    units: list[str | None] = [None] * width
    for index in reversed(range(max(start.index - _HEADING_LINES, 0), start.index)):
        line = lines.text(index)
        text = cells.comment_text(line) or line
        mark = next((it for it in (start.delimiter, ",") if it in text), cells.SPACE)
        labels = header.labels(text, mark)
        is_setting = len(labels) == 2 and cells.starts_as_number(labels[1]) and not any(units)
        if len(labels) != width or cells.is_numeric(line) or is_setting:
            continue
        stated = [unit_of(label) for label in labels]
        # Of "t" and "seconds", only the second is a unit.
        names_time = any(is_time(label) and without_prefix(unit_of(label))[0] != "s" for label in labels)
        if not any(units) and not names_time and any(is_known(it) or without_prefix(it)[0] == "s" for it in stated):
            units = stated
        # A comment may have the right number of words by chance.
        elif text == line or mark != cells.SPACE or any(is_bookkeeping(it) or is_channel(it) for it in labels):
            return [replace(it, unit=it.unit or unit) for it, unit in zip(map(recognise, labels), units, strict=True)]
    return [Column("", unit=unit) for unit in units] if any(units) else None


def _wide_rows(lines: Lines, start: Grid, reading: Reading, widths: list[int]) -> Iterator[Array]:
    """The values, line by line. The first line's length is put in `widths`, since it may be too long to look at."""
    for line, parts in groupby(values_by_line(lines, start, reading), lambda part: part[0]):
        width = 0
        for _, values in parts:
            yield values
            width += len(values)
        widths[0] = width if line == start.index + 1 else widths[0]
        if width != widths[0]:
            raise DataError(
                f"{lines.name}, line {line}: has {width:,} values, but the first line has {widths[0]:,}; "
                "correct or remove it"
            )

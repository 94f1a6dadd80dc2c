"""Text as a matrix of numbers, with the names of its columns: how oscilloscopes and scripts save traces."""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.channels import MOST_INPUTS
from mmtomo_cli.importers.common.columns import Column, is_bookkeeping, is_channel, is_time, recognise
from mmtomo_cli.importers.common.labels import is_axis
from mmtomo_cli.importers.common.matrix import RawMatrix
from mmtomo_cli.importers.common.reading import Reading
from mmtomo_cli.importers.common.segments import Segments
from mmtomo_cli.importers.tables import cells, header, headless, long_lines
from mmtomo_cli.importers.tables.cells import CellError, Numbers
from mmtomo_cli.importers.tables.headless import Start
from mmtomo_cli.importers.tables.lines import Lines
from mmtomo_cli.importers.tables.reader import text_lines
from mmtomo_cli.importers.tables.table import Grid, Table
from mmtomo_cli.storage.streams import spool
from mmtomo_cli.storage.units import is_known, unit_of, without_prefix

_HEADING_LINES = 5


def read_table(
    stream: Any, name: str, kind: str, reading: Reading, stack: ExitStack
) -> tuple[Segments, list[Column] | None]:
    """The numbers as they stand, in a scratch file, and their columns if a header names them."""
    notes = [kind]
    lines, reading = text_lines(stream, name, reading, notes)
    if not any(cells.holds_data(line) and re.search(r"\d", line) for _, line in header.preamble(lines, reading)):
        raise DataError(f"{name}: holds no traces; it is empty or truncated")
    start = headless.find_start(lines, reading, None)
    first = cells.split(cells.without_remark(lines.peek(start.index) or ""), start.delimiter)
    # Some oscilloscopes keep the first columns for their settings.
    empty = next(at for at, cell in enumerate(first) if cell) if "Tektronix's form" in notes else 0
    columns, widths = _columns(lines, start), [start.width - empty]
    if start.width <= MOST_INPUTS:
        table = Table(
            lines,
            Grid(start.index, start.delimiter, start.width, {f"x{i}": i for i in range(empty, start.width)}),
            reading,
        )
        pieces: Iterator[Array] = (np.column_stack(list(rows.values())) for rows, _ in table)
    else:
        pieces = _wide_rows(lines, start, reading, widths)
    path = spool((piece.tobytes() for piece in pieces), name, stack)
    matrix = RawMatrix(path, name, 0, (path.stat().st_size // (8 * widths[0]), widths[0]), np.dtype(float))
    if matrix.shape[1] == 1 and is_axis(matrix.rows(0, min(matrix.shape[0], 1 << 16))[:, 0]):
        raise DataError(f"{name}: its only column of numbers rises as a time axis does; the values are missing")
    return Segments(name, tuple(notes), matrix, key=""), columns and columns[empty:]


def _columns(lines: Lines, start: Start) -> list[Column] | None:
    """From the nearest line above the numbers that has a name for each column, and a row of units below it."""
    units: list[str | None] = [None] * start.width
    for index in reversed(range(max(start.index - _HEADING_LINES, 0), start.index)):
        line = lines.peek(index) or ""
        text = cells.comment_text(line) or line
        mark = next((it for it in (start.delimiter, ",") if it in text), cells.SPACE)
        labels = header.labels(text, mark)
        is_setting = len(labels) == 2 and cells.starts_as_number(labels[1]) and not any(units)
        if len(labels) != start.width or cells.is_numeric(line) or is_setting:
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


def _wide_rows(lines: Lines, start: Start, reading: Reading, widths: list[int]) -> Iterator[Array]:
    """The values, line by line. The first line's length is put in `widths`, since it may be too long to look at."""
    numbers, line = Numbers(reading.decimal), start.index + 1
    try:
        for line, parts in groupby(long_lines.parts(lines, start), lambda part: part[0]):
            width = 0
            for _, text in parts:
                yield (values := long_lines.values_in(text, start.delimiter, numbers))
                width += len(values)
            widths[0] = width if line == start.index + 1 else widths[0]
            if width != widths[0]:
                raise CellError(f"has {width:,} values, but the first line has {widths[0]:,}; correct or remove it")
        numbers.check_settled()
    except CellError as error:
        raise DataError(f"{lines.name}, line {line}: {error}") from None

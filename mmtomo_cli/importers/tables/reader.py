"""Opening text: a table with or without a header, the values of one phase, or a matrix."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np

from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.columns import Layout
from mmtomo_cli.importers.common.matrix import RawMatrix
from mmtomo_cli.importers.common.reading import BadValue, Block, Opened, Reading
from mmtomo_cli.importers.common.shots import given, matrix_blocks, table_blocks
from mmtomo_cli.importers.tables import headless
from mmtomo_cli.importers.tables.analysers import refuse_decibels
from mmtomo_cli.importers.tables.cells import DELIMITERS
from mmtomo_cli.importers.tables.dialects import as_table
from mmtomo_cli.importers.tables.header import find_header
from mmtomo_cli.importers.tables.lines import Lines, decoded
from mmtomo_cli.importers.tables.table import Grid, Table, line_blocks
from mmtomo_cli.storage.streams import spool
from mmtomo_cli.storage.unwritten import DROP_HINT


def open_text(stream: Any, name: str, reading: Reading, *, headed: bool = False, kind: str = "text") -> Opened:
    """The records in a binary stream of text. With `headed`, nothing but a header may say what they are."""
    lines, reading = text_lines(stream, name, reading, kind)
    if reading.columns is not None:
        names = Layout.from_option(reading.columns)
        return _without_header(lines, headless.find_start(lines, reading, names), names, reading)
    found = find_header(lines, reading)
    if not isinstance(found, DataError):
        return _table(lines, *found, reading)
    if headed or reading.needs_phases:
        raise found
    return _bare_numbers(lines, reading)


def text_lines(stream: Any, name: str, reading: Reading, kind: str = "text") -> tuple[Lines, Reading]:
    """The lines of a binary stream as those of an ordinary table, and the way to read them."""
    notes = [kind]
    lines, reading = as_table(Lines(decoded(stream, name, reading.encoding, notes), name, notes), reading)
    if not reading.listed:
        refuse_decibels(lines, reading)
    return lines, reading


def _without_header(lines: Lines, start: Grid, names: Layout, reading: Reading) -> Opened:
    layout = reading.layout(headless.with_heading(names, lines, start, reading))
    return _table(lines, layout, Grid(start.index, start.delimiter, len(names.columns), layout.used), reading)


def _table(lines: Lines, layout: Layout, grid: Grid, reading: Reading) -> Opened:
    lines.notes += [DELIMITERS[grid.delimiter]] * (grid.width > 1)
    lines.notes += [f"records from line {grid.index + 1}", f"columns {layout.describe()}"]
    blocks = table_blocks(Table(lines, grid, reading), f"{lines.name}:", "line {}", reading)
    return Opened(layout, blocks, lines.notes, lines.warnings)


def _bare_numbers(lines: Lines, reading: Reading) -> Opened:
    start = headless.without_axis(lines, headless.find_start(lines, reading, None), reading)
    phases, skipped = reading.phase_count, start.skipped
    lines.notes += ["column 1 skipped as labels"] * skipped
    if start.width == phases == 1:
        return _without_header(lines, start, Layout.from_option(["-"] * skipped + ["x"]), reading)
    lines.notes += [DELIMITERS[start.delimiter], f"records from line {start.index + 1}"]
    layout = reading.layout(Layout.from_option(["x"]))
    if _phases_are_columns(lines, start, phases, reading):
        lines.notes.append("one column for each phase")
        grid = Grid(start.index, start.delimiter, phases + skipped, {f"x{i}": i + skipped for i in range(phases)})
        blocks = _column_blocks(Table(lines, grid, reading), lines.name, reading)
    else:
        lines.notes.append("one line for each phase" if phases > 1 else "one line of quadratures")
        blocks = line_blocks(lines, start, reading)
    square = reading.square(phases) if start.width == phases else None
    return Opened(layout, blocks, lines.notes, lines.warnings, square=square)


def _phases_are_columns(lines: Lines, start: Grid, phases: int, reading: Reading) -> bool:
    if phases == 1 or reading.transpose is not None:
        return phases > 1 and bool(reading.transpose)
    if start.width != phases:
        return False
    found = len(headless.following(lines, start.index, phases + 1))
    if found == phases or (found < phases and not lines.ended):
        raise DataError(
            f"{lines.name}: both its lines and its columns may be the {phases} phases; add --no-transpose "
            "if each line is a phase, or --transpose if each column is"
        )
    return True


def _column_blocks(table: Table, name: str, reading: Reading) -> Iterator[Block]:
    """The matrix goes through a scratch file, so that each phase comes out whole."""

    def values() -> Iterator[bytes]:
        for rows, numbers in table:
            matrix = np.column_stack(list(rows.values()))
            if not reading.drop_invalid and not np.isfinite(matrix).all():
                row, column = np.argwhere(~np.isfinite(matrix))[0]
                raise BadValue(
                    f"{name}, line {numbers[row]}: x in column {column + 1} is missing or not finite; {DROP_HINT}"
                )
            yield matrix.tobytes()

    with ExitStack() as stack:
        path, phases = spool(values(), name, stack), reading.phase_count
        matrix = RawMatrix(path, name, 0, (path.stat().st_size // (8 * phases), phases), np.dtype(float))
        yield from matrix_blocks(matrix.transposed(), given(reading.phases))

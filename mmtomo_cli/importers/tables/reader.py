"""Opening text: a table with or without a header, the values of one phase, or a matrix."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.columns import Layout
from mmtomo_cli.importers.common.matrix import RawMatrix
from mmtomo_cli.importers.common.reading import BadValue, Block, Opened, Reading, table_block
from mmtomo_cli.importers.common.shots import matrix_blocks
from mmtomo_cli.importers.tables import headless
from mmtomo_cli.importers.tables.analysers import refuse_decibels
from mmtomo_cli.importers.tables.cells import DELIMITERS, Numbers
from mmtomo_cli.importers.tables.dialects import as_table
from mmtomo_cli.importers.tables.header import find_header
from mmtomo_cli.importers.tables.lines import Lines, decoded
from mmtomo_cli.importers.tables.table import Grid, Table, line_blocks
from mmtomo_cli.storage.streams import spool
from mmtomo_cli.storage.unwritten import DROP_HINT


def open_text(stream: Any, name: str, reading: Reading, *, headed: bool = False, kind: str = "text") -> Opened:
    """The records in a binary stream of text. With `headed`, nothing but a header may say what they are."""
    notes = [kind]
    lines, reading = text_lines(stream, name, reading, notes)
    if reading.columns is not None:
        names = Layout.from_option(reading.columns)
        start = headless.find_start(lines, reading, names)
        layout = reading.layout(headless.with_heading(names, lines, start, reading))
        return _table(lines, replace(start, used=layout.used), layout, reading, notes)
    found = find_header(lines, reading)
    if isinstance(found, DataError):
        if headed or reading.needs_phases:
            raise found
        return _bare_numbers(lines, reading, notes)
    header, layout, grid = found
    notes.append(f"header on line {header.index + 1}" + (f" in {header.code_page}" if header.code_page else ""))
    return _table(lines, grid, layout, reading, notes)


def text_lines(stream: Any, name: str, reading: Reading, notes: list[str]) -> tuple[Lines, Reading]:
    """The lines of a binary stream as those of an ordinary table, and the way to read them."""
    lines = Lines(decoded(stream, name, reading.encoding, notes), name)
    lines, reading = as_table(lines, _with_declared_delimiter(lines, reading), notes)
    if not reading.listed:
        refuse_decibels(lines, reading)
    return lines, reading


def _with_declared_delimiter(lines: Lines, reading: Reading) -> Reading:
    """Excel's `sep=;` on the first line."""
    first = (lines.peek(0) or "").strip(' "')
    declared = len(first) == 5 and first.lower().startswith("sep=") and first[4] in DELIMITERS
    return replace(reading, delimiter=first[4]) if declared and not reading.delimiter else reading


def _table(lines: Lines, grid: Grid, layout: Layout, reading: Reading, notes: list[str]) -> Opened:
    if reading.phases and len(reading.phases) > 1:
        raise DataError(
            f"{lines.name}: holds one column of quadratures, but --phases lists {len(reading.phases)}; "
            "give one phase for each file"
        )
    notes += [DELIMITERS[grid.delimiter]] * (grid.width > 1)
    notes += [f"records from line {grid.index + 1}", f"columns {layout.describe()}"]
    table, opened = Table(lines, grid, reading), Opened(layout, (), notes)
    opened.blocks = _with_account(_table_blocks(table, reading), opened, table.numbers, table)
    return opened


def _table_blocks(table: Table, reading: Reading) -> Iterator[Block]:
    for part, (rows, numbers) in enumerate(table):
        x = np.ones(len(numbers)) if reading.listed else rows.pop("x")
        yield table_block(rows, x, reading.phases, "line {}", numbers, continues=part > 0)


def _with_account(blocks: Iterator[Block], opened: Opened, numbers: Numbers, table: Table | None) -> Iterator[Block]:
    """The blocks, and then what only the whole text shows."""
    yield from blocks
    if numbers.decimal == ",":
        opened.notes.insert(1, "decimal commas")
    if table:
        opened.notes += table.summaries.notes()
        opened.warnings += table.summaries.warnings()


def _bare_numbers(lines: Lines, reading: Reading, notes: list[str]) -> Opened:
    start = headless.without_axis(lines, headless.find_start(lines, reading, None), reading)
    phases, skipped = len(reading.phases) if reading.phases else 1, start.skipped
    notes += ["column 1 skipped as labels"] * skipped
    if start.width == phases == 1:
        names = Layout.from_option(["-"] * skipped + ["x"])
        layout = reading.layout(headless.with_heading(names, lines, start, reading))
        return _table(lines, Grid(start.index, start.delimiter, 1 + skipped, layout.used), layout, reading, notes)
    notes += [DELIMITERS[start.delimiter], f"records from line {start.index + 1}"]
    opened = Opened(reading.layout(Layout.from_option(["x"])), (), notes)
    opened.square = reading.square(phases) if start.width == phases else None
    if _phases_are_columns(lines, start, phases, reading):
        notes.append("one column for each phase")
        grid = Grid(start.index, start.delimiter, phases + skipped, {f"x{i}": i + skipped for i in range(phases)})
        table = Table(lines, grid, reading)
        opened.blocks = _with_account(_column_blocks(table, lines.name, reading), opened, table.numbers, table)
    else:
        notes.append("one line for each phase" if phases > 1 else "one line of quadratures")
        numbers = Numbers(reading.decimal)
        opened.blocks = _with_account(line_blocks(lines, start, reading, numbers), opened, numbers, None)
    return opened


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
    assert reading.phases is not None
    phases = len(reading.phases)

    def values() -> Iterator[bytes]:
        for rows, numbers in table:
            matrix = np.column_stack([rows[f"x{i}"] for i in range(phases)])
            if not reading.drop_invalid and not np.isfinite(matrix).all():
                row, column = np.argwhere(~np.isfinite(matrix))[0]
                raise BadValue(
                    f"{name}, line {numbers[row]}: x in column {column + 1} is missing or not finite; {DROP_HINT}"
                )
            yield matrix.tobytes()

    with ExitStack() as stack:
        path = spool(values(), name, stack)
        matrix = RawMatrix(path, name, 0, (path.stat().st_size // (8 * phases), phases), np.dtype(float))
        yield from matrix_blocks(matrix.transposed(), reading.phases)

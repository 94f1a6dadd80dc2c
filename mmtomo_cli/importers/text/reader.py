"""Opening text: a table with or without a header, the values of one phase, or a matrix."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.binary.matrix import RawMatrix
from mmtomo_cli.importers.binary.shots import matrix_blocks
from mmtomo_cli.importers.columns import Layout
from mmtomo_cli.importers.reading import BadValue, Block, Opened, Reading, one_setting
from mmtomo_cli.importers.text import headless
from mmtomo_cli.importers.text.cells import DELIMITERS, Numbers
from mmtomo_cli.importers.text.decoding import decoded
from mmtomo_cli.importers.text.header import find_header
from mmtomo_cli.importers.text.headless import Start
from mmtomo_cli.importers.text.lines import Lines
from mmtomo_cli.importers.text.long_lines import line_blocks
from mmtomo_cli.importers.text.table import Grid, Table
from mmtomo_cli.storage.records import DROP_HINT
from mmtomo_cli.storage.streams import spool


def open_text(stream: Any, name: str, reading: Reading, *, headed: bool = False) -> Opened:
    """The records in a binary stream of text. With `headed`, nothing but a header may say what they are."""
    notes = ["text"]
    lines = Lines(decoded(stream, name, reading.encoding, notes), name)
    reading = _with_declared_delimiter(lines, reading)
    if reading.columns is not None:
        names = Layout.from_option(reading.columns)
        start = headless.find_start(lines, reading, names)
        layout = reading.layout(headless.with_heading(names, lines, start, reading))
        return _table(lines, Grid(start.index, start.delimiter, start.width, layout.used), layout, reading, notes)
    found = find_header(lines, reading)
    if isinstance(found, DataError):
        if headed or reading.needs_phases:
            raise found
        return _bare_numbers(lines, reading, notes)
    header, layout, grid = found
    notes.append(f"header on line {header.index + 1}" + (f" in {header.code_page}" if header.code_page else ""))
    return _table(lines, grid, layout, reading, notes)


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
    notes += [f"records from line {grid.start + 1}", f"columns {layout.describe()}"]
    table = Table(lines, grid, reading)
    return Opened(layout, _noting_commas(_table_blocks(table, grid, reading), table.numbers, notes), notes)


def _table_blocks(table: Table, grid: Grid, reading: Reading) -> Iterator[Block]:
    for part, (rows, numbers) in enumerate(table):
        if reading.phases:

            def by_shot(row: int, index: int, numbers: Sequence[int] = numbers) -> str:
                return f"line {numbers[index]}"

            yield one_setting(rows["x"], reading.phases, 0, by_shot, continues=part > 0)
        else:

            def by_row(row: int, index: int, numbers: Sequence[int] = numbers) -> str:
                return f"line {numbers[row]}"

            yield Block({role: rows[role] for role in grid.used if role != "x"}, rows["x"], by_row)


def _noting_commas(blocks: Iterator[Block], numbers: Numbers, notes: list[str]) -> Iterator[Block]:
    yield from blocks
    if numbers.decimal == ",":
        notes.insert(1, "decimal commas")


def _bare_numbers(lines: Lines, reading: Reading, notes: list[str]) -> Opened:
    start = headless.find_start(lines, reading, None)
    phases = len(reading.phases) if reading.phases else 1
    names = Layout.from_option(["x"])
    if start.width == phases == 1:
        layout = reading.layout(headless.with_heading(names, lines, start, reading))
        return _table(lines, Grid(start.index, start.delimiter, 1, layout.used), layout, reading, notes)
    notes += [DELIMITERS[start.delimiter], f"records from line {start.index + 1}"]
    if _phases_are_columns(lines, start, phases, reading):
        notes.append("one column for each phase")
        grid = Grid(start.index, start.delimiter, phases, {f"x{i}": i for i in range(phases)})
        table = Table(lines, grid, reading)
        numbers, blocks = table.numbers, _column_blocks(table, lines.name, reading)
    else:
        notes.append("one line for each phase" if phases > 1 else "one line of quadratures")
        numbers = Numbers(reading.decimal)
        blocks = line_blocks(lines, start, reading, numbers)
    return Opened(reading.layout(names), _noting_commas(blocks, numbers, notes), notes)


def _phases_are_columns(lines: Lines, start: Start, phases: int, reading: Reading) -> bool:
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

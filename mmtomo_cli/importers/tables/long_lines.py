"""Lines that each hold the shots of one phase, read in parts so that their length does not matter."""

from collections.abc import Iterator

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.reading import BadValue, Block, Reading, one_setting
from mmtomo_cli.importers.tables import cells
from mmtomo_cli.importers.tables.cells import SPACE, CellError, Numbers
from mmtomo_cli.importers.tables.headless import Start
from mmtomo_cli.importers.tables.lines import LONG_LINE, Lines
from mmtomo_cli.importers.tables.table import parse_fast


def line_blocks(lines: Lines, start: Start, reading: Reading, numbers: Numbers) -> Iterator[Block]:
    """One row for each line, which must be as many as the phases."""
    expected = len(reading.phases) if reading.phases else 1
    row, current, done = -1, 0, 0
    try:
        for number, text in parts(lines, start):
            if number != current:
                row, current, done = row + 1, number, 0
            if row == expected:
                raise _mismatch(lines.name, start, reading, f"more than {expected}")
            values = values_in(text, start.delimiter, numbers)
            x = values if done else values[start.skipped :]

            before = done + len(values) - len(x)

            def place(_: int, index: int, number: int = number, done: int = before) -> str:
                return f"line {number}, value {done + index + 1}"

            if len(x):
                yield one_setting(x, reading.phases, row, place, continues=done > start.skipped)
            done += len(values)
        current = start.index + 1
        numbers.check_settled()
    except CellError as error:
        raise BadValue(f"{lines.name}, line {current}: {error}") from None
    if row + 1 < expected:
        raise _mismatch(lines.name, start, reading, str(row + 1))


def _mismatch(name: str, start: Start, reading: Reading, found: str) -> DataError:
    shape = f"{found} line(s) of numbers, the first with {start.width:,} cells{' after an index' * start.skipped}"
    if reading.phases and len(reading.phases) > 1:
        return DataError(
            f"{name}: has {shape}, but --phases lists {len(reading.phases)}; give one phase for each file, "
            "or for each line or column of a matrix (see --transpose)"
        )
    return DataError(
        f"{name}: has {shape}, where one column or one line was expected; "
        "name its columns in order with --columns (x, psi for a phase, - for one to skip), or for an "
        "oscilloscope's traces, use mmtomo extract"
    )


def parts(lines: Lines, start: Start) -> Iterator[tuple[int, str]]:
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


def values_in(text: str, delimiter: str, numbers: Numbers) -> Array:
    """The numbers in a line, or in a part of one."""
    if numbers.decimal is None:
        for cell in cells.split(text[:200], delimiter)[:-1]:
            numbers.real(cell)
    values = parse_fast([text], delimiter, np.dtype(float), numbers)
    return np.array([numbers.real(cell) for cell in cells.split(text, delimiter)]) if values is None else values

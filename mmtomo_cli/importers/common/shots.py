"""Blocks from arrays of quadratures, beside arrays of their settings."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.matrix import Matrix, as_numbers
from mmtomo_cli.importers.common.reading import BLOCK, Block, Phases, Reading, one_setting
from mmtomo_cli.storage.unwritten import COUNTING

SettingsReader = Callable[[int, int], Mapping[str, Array]]
# Some rows of a table: the values of each role, and the rows' numbers.
Piece = tuple[dict[str, Array], Sequence[int]]

# Rows that are columns in the file cost a pass over it for each group, so groups are large.
_GROUP = 16 * BLOCK


def given(phases: Phases | None) -> SettingsReader:
    """Settings that come from outside the file."""
    values = np.array(phases.values if phases else ())
    return lambda first, stop: {"psi1": values[first:stop]} if phases else {}


def _windows(rows: int, shots: int, group: int) -> Iterator[tuple[slice, slice]]:
    """Whole rows of about `group` values in all, or the parts of one row that is too long for that."""
    step = min(max(group // shots, 1), BLOCK)
    span = shots if step > 1 else BLOCK
    for first in range(0, rows, step):
        for start in range(0, shots, span):
            yield slice(first, min(first + step, rows)), slice(start, min(start + span, shots))


def table_blocks(table: Iterable[Piece], what: str, form: str, reading: Reading) -> Iterator[Block]:
    """Rows of a table, with their own settings or all at the phase given. Its number, put in `form`, names a row."""
    phases = reading.phases
    if reading.phase_count > 1:
        raise DataError(
            f"{what} holds one column of quadratures, but --phases lists {reading.phase_count}; "
            "give one phase for each file"
        )

    def block(columns: dict[str, Array], numbers: Sequence[int], continues: bool) -> Block:
        def place(row: int, index: int) -> str:
            return form.format(numbers[index])

        x = np.ones(len(numbers)) if reading.listed else columns.pop("x")
        if phases and not columns:
            return one_setting(x, phases, 0, place, continues)
        return Block(columns | ({"psi1": np.full(len(x), phases.values[0])} if phases else {}), x, place)

    return (block(*piece, part > 0) for part, piece in enumerate(table))


def matrix_blocks(x: Matrix, settings: SettingsReader) -> Iterator[Block]:
    """One row for each row of `x`, which is (settings, shots)."""
    size, shots = x.shape
    for rows, columns in _windows(size, shots, _GROUP):
        width = columns.stop - columns.start

        def place(row: int, index: int, first: int = rows.start, start: int = columns.start, width: int = width) -> str:
            parts = [f"row {first + row}"] * (size > 1 or shots == 1)
            parts += [f"shot {start + index % width}"] * (shots > 1)
            return ", ".join(parts) + COUNTING

        count = None if shots == 1 else np.full(rows.stop - rows.start, width)
        values = as_numbers(x.read(rows, columns)).ravel()
        yield Block(settings(rows.start, rows.stop), values, place, count, continues=columns.start > 0)


def paired_blocks(x: Matrix, settings: Mapping[str, Matrix]) -> Iterator[Block]:
    """One row for each value of `x`, whose settings are matrices like it. Time runs along the longer axis."""
    turned = x.shape[0] > x.shape[1]
    x = x.transposed() if turned else x
    # A square one is taken to lie as x does.
    aligned = {role: m.transposed() if m.shape != x.shape else m for role, m in settings.items()}
    for rows, columns in _windows(*x.shape, _GROUP // 2):

        def place(row: int, index: int, rows: slice = rows, columns: slice = columns) -> str:
            at = np.add(divmod(index, columns.stop - columns.start), (rows.start, columns.start))
            return "row {}, column {}".format(*(at[::-1] if turned else at)) + COUNTING

        values = {role: as_numbers(matrix.read(rows, columns)).ravel() for role, matrix in aligned.items()}
        yield Block(values, as_numbers(x.read(rows, columns)).ravel(), place)


def counted_blocks(x: Matrix, count: Array, settings: SettingsReader) -> Iterator[Block]:
    """One row for each count. `x` is one column, row after row."""
    ends = np.cumsum(count)
    for start in range(0, x.size, BLOCK):
        stop = min(start + BLOCK, x.size)
        first, last = np.searchsorted(ends, [start, stop - 1], side="right").tolist()
        inside = np.diff(ends[first : last + 1].clip(max=stop), prepend=start)

        def place(row: int, index: int, first: int = first, start: int = start) -> str:
            return f"row {first + row}, x[{start + index}] (counting from 0)"

        continues = bool(ends[first] - count[first] < start)
        yield Block(settings(first, last + 1), x.rows(start, stop)[:, 0], place, inside, continues)

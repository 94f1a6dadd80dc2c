"""Blocks from arrays of quadratures, beside arrays of their settings."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.importers.binary.matrix import Matrix, as_numbers
from mmtomo_cli.importers.reading import BLOCK, Block, Phases

SettingsReader = Callable[[int, int], Mapping[str, Array]]

# Rows that are columns in the file cost a pass over it for each group, so groups are large.
_GROUP = 16 * BLOCK


def given(phases: Phases | None) -> SettingsReader:
    """Settings that come from outside the file."""
    values = np.array(phases.values if phases else ())
    return lambda first, stop: {"psi1": values[first:stop]} if phases else {}


def matrix_blocks(x: Matrix, settings: SettingsReader | Phases | None) -> Iterator[Block]:
    """One row for each row of `x`, which is (settings, shots)."""
    read = settings if callable(settings) else given(settings)
    rows, shots = x.shape
    step = min(max(_GROUP // shots, 1), BLOCK)
    span = shots if step > 1 else BLOCK
    for first in range(0, rows, step):
        stop = min(first + step, rows)
        for start in range(0, shots, span):
            width = min(span, shots - start)
            values = as_numbers(x.read(slice(first, stop), slice(start, start + width))).ravel()

            def place(row: int, index: int, first: int = first, start: int = start, width: int = width) -> str:
                parts = [f"row {first + row}"] * (rows > 1 or shots == 1)
                parts += [f"shot {start + index % width}"] * (shots > 1)
                return f"{', '.join(parts)} (counting from 0)"

            count = None if shots == 1 else np.full(stop - first, width)
            yield Block(read(first, stop), values, place, count, continues=start > 0)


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

"""The margins of a matrix in text: a first line or column that counts the shots or gives their times.

Only what cannot be a phase is passed over. Labels that may be phases are refused later, among the values.
"""

from itertools import takewhile

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.importers.axes import is_axis
from mmtomo_cli.importers.reading import Reading
from mmtomo_cli.importers.text import cells
from mmtomo_cli.importers.text.cells import CellError, Numbers

_SURELY_COUNTING = 8


def labels_rows(rows: list[list[str]], width: int, reading: Reading) -> bool:
    """Whether the first column is an index, or a time axis beside a column for each phase."""
    # Summaries below the records have words there.
    rows = list(takewhile(lambda row: cells.is_number(row[0]), rows))
    first, phases = [row[0] for row in rows], len(reading.phases) if reading.phases else 1
    is_time = width - 1 == phases > 1 and len(first) > phases and is_axis(_floats(first))
    return is_time or _is_counter(first, [cell for row in rows[:20] for cell in row[1:20]])


def labels_columns(rows: list[list[str]], width: int, reading: Reading) -> bool:
    """Whether the first line numbers the columns, as pandas does, or gives the times of a line's shots."""
    first, *rest = rows
    below, phases = [cell for row in rest for cell in row[1:]], len(reading.phases) if reading.phases else 1
    if not below:
        return False
    if not first[0]:
        return first[1:] == [str(column) for column in range(len(first) - 1)]
    is_time = width != phases > 1 and is_axis(_floats(first))
    return is_time or (len(first) > 3 and _is_counter(first, below))


def _is_counter(found: list[str], others: list[str]) -> bool:
    """Whether cells count up from 0 or 1, and are too many or too unlike the `others` to be shots that happen to."""
    values = _floats(found)
    if len(values) < 2 or values[0] not in (0, 1) or (values != values[0] + np.arange(len(values))).any():
        return False
    return len(values) >= _SURELY_COUNTING or (len(others) >= 8 and bool(np.mean(_floats(others) % 1 > 0) > 0.9))


def _floats(found: list[str]) -> Array:
    numbers = Numbers(None)
    try:
        values = np.array([numbers.complex(cell).real for cell in found])
    except CellError:
        return np.full(len(found), np.nan)
    return np.where(np.isfinite(values), values, np.nan)

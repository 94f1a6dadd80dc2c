"""The margins of a matrix in text: a first line or column that counts, or gives times or phases.

Labels that may be phases are passed over only if they are the phases given. Others are refused later, among the values.
"""

from itertools import takewhile

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.importers.common.labels import are_the_phases, is_axis, is_count
from mmtomo_cli.importers.common.reading import Reading
from mmtomo_cli.importers.tables import cells
from mmtomo_cli.importers.tables.cells import CellError, Numbers

_SURELY_COUNTING = 8


def labels_rows(rows: list[list[str]], width: int, reading: Reading) -> bool:
    """Whether the first column is an index, or a time axis beside a column for each phase."""
    # Summaries below the records have words there.
    rows = list(takewhile(lambda row: cells.is_number(row[0]), rows))
    first, phases = [row[0] for row in rows], len(reading.phases) if reading.phases else 1
    is_time = width - 1 == phases > 1 and len(first) > phases and is_axis(floats(first))
    return is_time or _are_labels(first, [cell for row in rows[:20] for cell in row[1:20]], reading)


def labels_columns(rows: list[list[str]], width: int, reading: Reading) -> bool:
    """Whether the first line numbers the columns, as pandas does, or gives the times of a line's shots."""
    first, *rest = rows
    below, phases = [cell for row in rest for cell in row[1:]], len(reading.phases) if reading.phases else 1
    if not below:
        return False
    if not first[0]:
        return first[1:] == [str(column) for column in range(len(first) - 1)] or _are_labels(first[1:], below, reading)
    is_time = width != phases > 1 and is_axis(floats(first))
    return is_time or (len(first) > 3 and _are_labels(first, below, reading))


def _are_labels(found: list[str], others: list[str], reading: Reading) -> bool:
    """Whether cells count up or are the phases, and are too many or too unlike the `others` to be shots."""
    values = floats(found)
    if len(values) < 2 or not (is_count(values) or are_the_phases(values, reading.phases)):
        return False
    return len(values) >= _SURELY_COUNTING or (len(others) >= 8 and bool(np.mean(floats(others) % 1 > 0) > 0.9))


def floats(found: list[str]) -> Array:
    """The cells' values; NaN where they have none."""
    numbers = Numbers(None)
    try:
        values = np.array([numbers.complex(cell).real for cell in found])
    except CellError:
        return np.full(len(found), np.nan)
    return np.where(np.isfinite(values), values, np.nan)

"""Nullifier files: text with a row of numbers for each nullifier, or for each node of a graph."""

import re
from contextlib import ExitStack
from itertools import count

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.reading import Reading
from mmtomo_cli.importers.tables import cells
from mmtomo_cli.importers.tables.reader import text_lines
from mmtomo_cli.limits import MAX_NULLIFIERS
from mmtomo_cli.storage.atomic import PathName
from mmtomo_cli.storage.streams import as_input


def read_rows(path: PathName) -> tuple[list[Array], list[str]]:
    """The rows, and where each stands. Only the first line may be a header, so no row is passed over as a title."""
    with ExitStack() as stack:
        file = as_input(path, stack)
        lines, reading = text_lines(stack.enter_context(file.path.open("rb")), file.name, Reading())
        texts = enumerate(iter(map(lines.peek, count()).__next__, None), 1)
        found = {f"{file.name}, line {at}": cells.without_remark(text) for at, text in texts if cells.holds_data(text)}
    if not lines.ended or len(found) > MAX_NULLIFIERS + 1:
        raise DataError(f"{file.name}: is longer than the limit of {MAX_NULLIFIERS:,} nullifiers")
    delimiter = reading.delimiter or next((mark for mark in ";\t," if mark in "".join(found.values())), cells.SPACE)
    numbers, rows, places = cells.Numbers(reading.decimal), [], []
    for index, (place, text) in enumerate(found.items()):
        row = cells.trimmed(cells.split(text, delimiter))
        if not index and not any(map(cells.is_number, row)):
            # Columns that are named as quadratures must stand in the order in which they are read.
            named = [re.fullmatch(r"([xqp])_?(\d{1,3})", label.strip().lower()) for label in row]
            order = [(name[1] == "p", int(name[2])) for name in named if name]
            if order != sorted(order):
                raise DataError(f"{place}: the columns must be in the order x1,…,xN,p1,…,pN")
            continue
        try:
            rows.append(np.array([numbers.real(cell) for cell in row]))
        except cells.CellError as error:
            raise DataError(f"{place}: {str(error).partition('; ')[0]}") from None
        places.append(place)
    if not rows:
        raise DataError(f"{file.name}: holds no row of numbers")
    return rows, places

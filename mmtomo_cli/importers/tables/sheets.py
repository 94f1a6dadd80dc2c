"""A sheet of an Excel workbook, read as the text table that it shows. A line's number is that of its row."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from mmtomo_cli.errors import DataError, MmtomoError
from mmtomo_cli.importers.common.reading import Opened, Reading
from mmtomo_cli.importers.tables.reader import open_text
from mmtomo_cli.storage.atomic import reason
from mmtomo_cli.storage.streams import spool
from mmtomo_cli.storage.unpacking import Allowance

# As many as Excel has.
_MOST_ROWS = 1 << 20


def is_workbook(path: Path) -> bool:
    """Whether a zip archive is an .xlsx or .xlsm file."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except Exception:
        # The reader of NumPy's archives says what is wrong with it.
        return False


def open_sheet(
    path: Path, name: str, reading: Reading, stack: ExitStack, allowance: Allowance, *, headed: bool
) -> Opened:
    """The records on the sheet that `reading` names, or on the only one that holds numbers."""
    with _reading(name), zipfile.ZipFile(path) as archive, open(path, "rb") as file:
        import openpyxl

        allowance.take(sum(member.file_size for member in archive.infolist()), text=True)
        sheet = _chosen(openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False), name, reading)
        text = spool(allowance.counted(_lines(sheet)), name, stack)
    kind = f"Excel sheet '{sheet.title}'"
    return open_text(stack.enter_context(open(text, "rb")), name, reading, headed=headed, kind=kind)


@contextmanager
def _reading(name: str) -> Iterator[None]:
    # Damage surfaces as almost any exception, and openpyxl warns of every style that it does not know.
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except MmtomoError:
        raise
    except ImportError as error:
        raise DataError(f"{name}: reading a workbook needs openpyxl; pip install openpyxl") from error
    except Exception as error:
        raise DataError(f"{name}: damaged Excel file: {reason(error)[:200]}") from error


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    # Some programs state a wrong size, which would cut the sheet short.
    sheet.reset_dimensions()
    return islice(sheet.iter_rows(values_only=True), _MOST_ROWS)


def _chosen(book: Any, name: str, reading: Reading) -> Any:
    filled = [s for s in book.worksheets if any(cell is not None for row in _rows(s) for cell in row)]
    title = reading.datasets.get("x", reading.sheet)
    with_numbers = [s for s in filled if any(isinstance(cell, int | float) for row in _rows(s) for cell in row)]
    wanted = [sheet for sheet in filled if sheet.title == title] if title else with_numbers or filled
    if not filled:
        raise DataError(f"{name}: holds no records")
    if len(wanted) != 1:
        titles = ", ".join(f"'{sheet.title}'" for sheet in filled[:8])
        raise DataError(f"{name}: has values on the sheet(s) {titles}; name one of them with --sheet")
    return wanted[0]


def _lines(sheet: Any) -> Iterator[bytes]:
    width = 0
    for row in _rows(sheet):
        found = ["" if cell is None else " ".join(str(cell).replace('"', "'").split()) for cell in row]
        while found and not found[-1]:
            found.pop()
        width = max(width, len(found))
        yield ("\t".join(found and found + [""] * (width - len(found))) + "\n").encode("utf-8", "replace")

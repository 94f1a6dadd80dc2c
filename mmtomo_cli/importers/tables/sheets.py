"""A sheet of an Excel workbook, read as the text table that it shows. A line's number is that of its row."""

import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import islice, takewhile
from pathlib import Path
from typing import Any, BinaryIO

from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.columns import listing
from mmtomo_cli.importers.common.reading import Opened, Reading, as_damage
from mmtomo_cli.importers.tables.cells import trimmed
from mmtomo_cli.importers.tables.reader import open_text
from mmtomo_cli.storage.streams import spool
from mmtomo_cli.storage.unpacking import Allowance

# As many as Excel has.
_MOST_ROWS = 1 << 20
_CELL = r"(?P<column>[A-Z]{1,3})(?P<row>\d+)"
_GAPS = (
    (
        re.compile(rf'<c r="({_CELL})"(?![^>]*t="str")[^>]*><f\b[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>'),
        "cell {} has a formula but no stored value; open the workbook in a spreadsheet program and save it",
    ),
    (
        re.compile(rf'<mergeCell ref="([A-Z]+\d+:{_CELL})"'),
        "the cells {} are merged, so only the first has a value; unmerge them and fill each",
    ),
)


def is_workbook(path: Path) -> bool:
    """Whether a zip archive is an .xlsx or .xlsm file."""
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except Exception:
        # The reader of NumPy's archives says what is wrong with it.
        return False


@dataclass(frozen=True)
class Sheet:
    """A sheet as text. gaps: by column from 0, why it has cells below the heading that show a value and store none."""

    name: str
    stream: BinaryIO
    kind: str
    gaps: dict[int, str]

    def require_stored(self, columns: Collection[int] | None = None) -> None:
        """Refuse gaps in these columns, or in any."""
        for column, cause in self.gaps.items():
            if columns is None or column in columns:
                raise DataError(f"{self.name}: {cause}")


def as_text(path: Path, name: str, title: str | None, stack: ExitStack, allowance: Allowance) -> Sheet:
    """The sheet with this title, or the only one that holds numbers."""
    try:
        import openpyxl
    except ImportError as error:
        raise DataError(f"{name}: reading a workbook needs openpyxl; run pip install openpyxl") from error

    with as_damage(name, "Excel"), warnings.catch_warnings(), zipfile.ZipFile(path) as archive, path.open("rb") as file:
        # openpyxl warns of every style that it does not know.
        warnings.simplefilter("ignore")
        allowance.take(sum(member.file_size for member in archive.infolist()), text=True)
        if b"purl.oclc.org/ooxml" in archive.read("xl/workbook.xml"):
            raise DataError(f"{name}: is Strict Open XML, which cannot be read; save it as an Excel Workbook or as CSV")
        sheet = _chosen(openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False), name, title)
        text = spool(allowance.counted(_lines(sheet)), name, stack)
        return Sheet(name, stack.enter_context(text.open("rb")), f"Excel sheet '{sheet.title}'", _gaps(sheet))


def open_sheet(sheet: Sheet, reading: Reading, *, headed: bool) -> Opened:
    """The records on the sheet. A file of text is a sheet without gaps."""
    try:
        opened = open_text(sheet.stream, sheet.name, reading, headed=headed, kind=sheet.kind)
    except DataError:
        sheet.require_stored()
        raise
    if reading.drop_invalid:
        opened.warnings += list(sheet.gaps.values())[:1]
    else:
        sheet.require_stored(opened.layout.used.values() if len(opened.layout.columns) > 1 else None)
    return opened


def _gaps(sheet: Any) -> dict[int, str]:
    """openpyxl gives None for a formula that was never calculated and for a merged cell, so this looks at the XML."""
    from openpyxl.utils import column_index_from_string

    # The rows of records start below the last row of text that precedes the numbers.
    above = takewhile(lambda row: not any(isinstance(cell, int | float) for cell in row), _rows(sheet))
    first = 1 + max((number for number, row in enumerate(above, 1) if any(row)), default=0)
    found: dict[int, str] = {}
    with sheet._get_source() as source:
        text = ""
        while piece := source.read(1 << 20):
            text = text[-(1 << 14) :] + piece.decode("latin-1")
            for pattern, cause in _GAPS:
                for match in pattern.finditer(text):
                    if int(match["row"]) >= first:
                        found.setdefault(column_index_from_string(match["column"]) - 1, cause.format(match[1]))
    return found


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    # Some programs state a wrong size, which would cut the sheet short.
    sheet.reset_dimensions()
    return islice(sheet.iter_rows(values_only=True), _MOST_ROWS)


def _chosen(book: Any, name: str, title: str | None) -> Any:
    filled = [s for s in book.worksheets if any(cell is not None for row in _rows(s) for cell in row)]
    with_numbers = [s for s in filled if any(isinstance(cell, int | float) for row in _rows(s) for cell in row)]
    wanted = [sheet for sheet in filled if sheet.title == title] if title else with_numbers or filled
    if not filled and (gaps := [cause for sheet in book.worksheets for cause in _gaps(sheet).values()]):
        raise DataError(f"{name}: {gaps[0]}")
    if not filled:
        raise DataError(f"{name}: holds no records")
    if len(wanted) != 1:
        titles = listing(sheet.title for sheet in filled)
        raise DataError(f"{name}: has values on the sheet(s) {titles}; name one of them with --sheet")
    return wanted[0]


def _lines(sheet: Any) -> Iterator[bytes]:
    width = 0
    for row in _rows(sheet):
        found = trimmed(["" if cell is None else " ".join(str(cell).replace('"', "'").split()) for cell in row])
        width = max(width, len(found))
        yield ("\t".join(found and found + [""] * (width - len(found))) + "\n").encode("utf-8", "replace")

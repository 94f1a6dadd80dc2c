"""Workbooks whose cells show what they do not store."""

import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose

from mmtomo_cli import DataError
from tests.importers.instruments.files import values_of
from tests.references import raises

ROWS = np.random.default_rng(0).uniform(size=(20, 2)).tolist()


def workbook(lab, rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path := lab.path(suffix=".xlsx"))
    return path


@pytest.mark.parametrize(
    "rows, merged, cause",
    [
        ([["psi", "x"], *ROWS, ["=A2", "=B2"], *ROWS], [], "cell A22 has a formula"),
        ([["psi", "x"], ["=1", "=2"], *ROWS], [], "cell A2 has a formula"),
        ([["psi", "x"], *[["=1", "=2"]] * 5], [], "cell A2 has a formula"),
        ([["=1", "=2"]] * 5, [], "cell A1 has a formula"),
        ([["psi", "x"], *ROWS], ["A2:A11", "A12:A21"], "A1?2:A[12]1 are merged"),
        ([["psi", "x"], *ROWS], ["A5:B6"], "A5:B6 are merged"),
    ],
)
def test_cells_without_a_value_are_named(rows, merged, cause, lab):
    with raises(DataError, cause):
        lab.run(workbook(lab, rows, merged))


def test_titles_and_unused_columns_may_have_them(lab):
    rows = [["Run 5"], ["psi", "x", "twice"], *([*row, "=2*B3"] for row in ROWS)]
    assert_allclose(lab.run(workbook(lab, rows, ["A1:C1"])).x, np.array(ROWS)[:, 1])


def test_strict_open_xml_is_named(lab):
    usual, strict = b"schemas.openxmlformats.org/spreadsheetml/2006", b"purl.oclc.org/ooxml/spreadsheetml"
    with zipfile.ZipFile(workbook(lab, ROWS)) as source, zipfile.ZipFile(path := lab.path("a.xlsx"), "w") as target:
        for member in source.namelist():
            target.writestr(member, source.read(member).replace(usual, strict))
    with raises(DataError, "Strict Open XML"):
        lab.run(path)


def test_a_filtered_sheet_of_traces(lab):
    book = openpyxl.load_workbook(path := workbook(lab, [["Time (ns)", "CH1"], *enumerate(row[0] for row in ROWS)]))
    book.active.auto_filter.ref = "A1:B21"
    book.save(path)
    assert_allclose(values_of(path)[0], np.array(ROWS).T[:1])

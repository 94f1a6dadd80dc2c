import gzip

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mmtomo_cli import limits
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.tables import lines
from tests.references import raises

PSI, X = [0.0, 1.5, 3.0], [2.0, -0.25, 1.125]
BODY = "0,2\n1.5,-0.25\n3.0,1.125\n"

FORMS = {
    "plain": lambda t: t,
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.encode("utf-16"),
    "utf-16 unmarked": lambda t: t.encode("utf-16-be"),
    "utf-32": lambda t: t.encode("utf-32"),
    "gzip": lambda t: gzip.compress(t.encode("utf-16")),
    "gzip members": lambda t: gzip.compress(t[:9].encode()) + gzip.compress(t[9:].encode()) + bytes(9),
    "crlf": lambda t: t.replace("\n", "\r\n"),
    "cr": lambda t: t.replace("\n", "\r"),
    "doubled returns": lambda t: t.replace("\n", "\r\r\n"),
    "no last newline": lambda t: t.rstrip(),
    "dos end": lambda t: t + "\x1a",
    "tabs": lambda t: t.replace(",", "\t"),
    "aligned tabs": lambda t: t.replace(",", "\t\t").replace("psi\t\t", "psi\t"),
    "spaces": lambda t: "  " + t.replace(",", "   ").replace("\n", " \n "),
    "padded": lambda t: t.replace(",", " , "),
    "decimal commas": lambda t: t.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": lambda t: t.replace(",", " ").replace(".", ","),
    "quoted decimal commas": lambda t: '"' + t.replace(",", '","').replace(".", ",").replace("\n", '"\n"')[:-1],
    "trailing separator": lambda t: t.replace("\n", ",\n") + ",,\n",
    "title": lambda t: "Phase and quadrature, run 5\n\nPoints,3\n" + t,
    "legacy title": lambda t: ("Messung bei 20 °C\n" + t).encode("cp1252"),
    "comments": lambda t: "% 1,2\n" + t.replace("-0.25\n", "-0.25  # relocked\n\n# 7,8\n"),
    "declared separator": lambda t: "sep=;\n" + t.replace(",", ";"),
    "fortran": lambda t: t.replace("1.5", "0.15D+01").replace("-0.25", "-0.25+000"),
    "typographic minus": lambda t: t.replace("-", "−"),
}


@pytest.mark.parametrize("piece", [1 << 16, 3])
@pytest.mark.parametrize("headed", [True, False])
@pytest.mark.parametrize("form", FORMS)
def test_every_way_of_saving_a_table_gives_its_values(lab, monkeypatch, form, headed, piece):
    monkeypatch.setattr(lines, "PIECE", piece)
    found = lab.run(lab.text(FORMS[form]("psi,x\n" * headed + BODY)), columns=None if headed else "psi,x")
    assert (found.psi[:, 0].tolist(), found.x.tolist(), found.warnings) == (PSI, X, "")


@pytest.mark.parametrize(
    ("header", "factor"),
    [
        ("Phase,Quadrature", 1),
        ("# psi x", 1),
        ("# quadrature against phase\n# Columns: LO phase, X(θ)", 1),
        ("φ [rad],x", 1),
        ("Phase (deg),X", np.pi / 180),
        ("# Phase (deg)  X", np.pi / 180),
        ("phase_deg,value", np.pi / 180),
        ("ψ₁ / °,x", np.pi / 180),
        ("phase,x\ndeg,-", np.pi / 180),
        ("psi/π,x", np.pi),
        ("Phase (°),x".encode("cp1252"), np.pi / 180),
        ("Phase (°),x".encode("cp437"), np.pi / 180),
        ("ψ,x".encode("cp1253"), 1),
    ],
)
def test_headers_and_their_units(lab, header, factor):
    found = lab.run(lab.text((header if isinstance(header, bytes) else header.encode()) + b"\n" + BODY.encode()))
    assert_allclose(found.psi[:, 0], factor * np.array(PSI), rtol=1e-15)
    assert found.x.tolist() == X


def test_columns_are_found_by_name_and_a_table_has_no_count(lab):
    text = 'note,X,psi1,time,theta0,psi0,weight\n"a, b",1,2,10:00,3,4,5\n#b,9,9,9,9,9,9\nc,6,7,10:01,8,9,10\n'
    found = lab.run(lab.text(text))
    assert (found.x.tolist(), found.weight.tolist()) == ([1, 6], [5, 10])
    assert (found.theta.tolist(), found.psi.tolist()) == ([[3], [8]], [[4, 2], [9, 7]])
    with h5py.File(found.path) as file:
        assert set(file) == {"theta", "psi", "x", "weight"}
    assert found.path.stat().st_size < 10_000


def test_columns_option_keeps_the_units_of_a_header(lab):
    found = lab.run(lab.text("n,piezo (deg),ch1\n1,90,0.5\n"), columns="-,psi,x")
    assert_allclose(found.psi, [[np.pi / 2]])


def test_settings_of_the_instrument_are_not_records(lab):
    found = lab.run(lab.text("Points,1000\nGain,20\n" + BODY), columns="-,x", phases=[0])
    assert found.x.tolist() == X


def test_files_joined_end_to_end(lab):
    assert lab.run(lab.text(("psi,x\n" + BODY).encode("utf-8-sig") * 2)).x.tolist() == X * 2


def test_a_stray_quote_swallows_no_rows(lab):
    assert lab.run(lab.text('psi,x,note\n0.5,1,"open\n1.5,2,b\n2.5,3,c"\n')).x.tolist() == [1, 2, 3]


def test_a_lone_theta_is_the_phase_with_a_warning(lab):
    path = lab.text("theta,x\n" + BODY)
    found = lab.run(path)
    assert found.psi[:, 0].tolist() == PSI and "--phase-averaged" in found.warnings
    averaged = lab.run(path, phase_averaged=True)
    assert averaged.theta[:, 0].tolist() == PSI and averaged.psi is None


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (BODY, {}, "no header.*--columns"),
        ("", {}, "no records"),
        ("psi,x\n", {}, "no records"),
        ("a,b,c\n0.5,1.5,locked\n", {"phases": "0,1"}, "line 2.*not a row of numbers alone"),
        ("psi,x\n1,2\n\n3,nan\n", {}, "line 4: x is missing or NaN.*--drop-invalid"),
        ("psi,x\n#N/A,2\n3,4\n", {}, "line 2: psi1 is missing"),
        ("psi,x\n1,2\n1e999,4\n", {}, "line 3: psi1 is infinite"),
        ("psi,x\n1,2\n3\n", {}, "line 3.*1 of 2 cells"),
        ("psi,x,t\n1,2,3\n4,5\n", {}, "line 3.*2 of 3 cells"),
        ("psi,x\n1,2\n3,4,5\n", {"drop_invalid": True}, "line 3.*3 cells"),
        ("psi,x\n1,2,\n3,4,5\n", {}, "line 3.*3 cells"),
        ("psi,x\n1,5,0,25\n", {}, "line 2.*does not fit"),
        ("psi,x\n1.5rad,2V\n1,2\n", {}, "line 2.*does not fit"),
        ("psi,x\n1,2\n3,1_0\n", {"drop_invalid": True}, "line 3: '1_0' is not a number"),
        ("psi,x\n1,2\n3,10²\n", {}, "not a number"),
        ("psi,x\n1,2\nx,psi\n3,4\n", {}, "line 3"),
        ("1,2\npsi,x\n3,4\n", {}, "line 1.*--skip-lines"),
        ("psi;x\n0,5;1.234\n", {}, "line 2.*decimal"),
        ("psi\tx\n1\t1,234\n2\t-2,345\n", {}, "--decimal"),
        ("psi,x,x\n1,2,3\n", {}, "more than one"),
        ("psi1,psi2,x\n1,2,3\n", {}, "N−1 thetas"),
        ("theta1,psi1,psi3,x\n1,2,3,4\n", {}, "numbered"),
        ("psi,x,counts\n1,2,3\n", {}, "histogram.*4 or more bins"),
        ("psi,x,weight\n1,2,-3\n", {}, "line 2.*negative"),
        ("phase (V),x\n1,2\n", {}, "not a known unit"),
        ("phase (rad),x\n1,2\n", {"degrees": True}, "contradicts --degrees"),
        ("psi,x\n" + BODY, {"phases": "0,1"}, "has its own 'psi'"),
        (BODY, {"phases": "0"}, "--columns"),
        ("Quadrature data\n" + BODY, {"phases": "0"}, "--columns"),
        ("X,CH1\n" + BODY, {"phases": "0"}, "time axis"),
        (BODY, {"columns": "-,psi,x"}, "line 1: has 2 cell"),
        ("ca. 1.5,2.5\n" + BODY, {"columns": "psi,x"}, "line 1.*--skip-lines"),
        ("0,1\n" + "0.5,1.5\n" * 4, {"columns": "psi,x"}, "line 1.*heading"),
        ("4000\n" + "0.5\n" * 4, {"phases": "0"}, "line 1.*heading"),
        ("1,25\n2,17\n", {"phases": "0"}, "--delimiter comma or --decimal comma"),
        ("1,05\n2,17\n", {"columns": "psi,x"}, "--delimiter comma or --decimal comma"),
        ("1 2\n3 4\n", {"phases": "0,1"}, "--no-transpose"),
        ("1 2 3 4\n3 4 5 6\n", {"phases": "0,1,2"}, "has 2 line"),
        ("0 30\n.1 .2\n.3 .4\n", {"phases": "0,30", "skip_lines": 0}, "that phase itself"),
        ("1 2 nan 4", {"phases": "0"}, "line 1, value 3"),
        (gzip.compress(b"psi,x\n1,2\n")[:-6], {}, "truncated gzip"),
        (b"\x00\x00\x00\x07binary\n", {}, "not text"),
    ],
)
def test_doubtful_text_is_refused_with_its_cause(lab, text, options, message):
    path = lab.text(text)
    with raises(DataError, match=message) as caught:
        lab.run(path, **options)
    assert str(path) in str(caught.value)
    assert list(lab.folder.iterdir()) == [path]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("psi\tx\n1\t1,234\n", {"decimal": "comma"}, [1.234]),
        ("psi\tx\n1\t1,234\n", {"decimal": "point"}, [1234]),
        ("psi;x\n1;1,234\n0,5;2\n", {}, [1.234, 2]),
        ("1,25\n2,17\n", {"phases": "0", "decimal": "comma"}, [1.25, 2.17]),
        ("1,25\n-0,17\n", {"phases": "0"}, [1.25, -0.17]),
        ("x\n1,25\n2,17\n", {"phases": "0"}, [1.25, 2.17]),
        ("1 2\n3 4\n", {"phases": "0,1", "transpose": True}, [1, 3, 2, 4]),
        ("1 2\n3 4\n", {"phases": "0,1", "transpose": False}, [1, 2, 3, 4]),
        ("1,2\npsi,x\n3,4\n", {"skip_lines": 1}, [4]),
        ("time,voltage\n1,0.5\n", {"phase_averaged": True}, [0.5]),
        ("psi,x\n1,2\n".encode("cp500"), {"encoding": "cp500"}, [2]),
    ],
)
def test_options_and_evidence_settle_doubts(lab, text, options, expected):
    assert lab.run(lab.text(text), **options).x.tolist() == expected


def test_invalid_records_are_dropped_and_counted(lab):
    text = "psi,x\n1,nan\n1,2\n,3\n#DIV/0!,4\n5,-inf\n6,1.#QNAN\n3,7\n8"
    found = lab.run(lab.text(text), drop_invalid=True)
    assert (found.x.tolist(), found.report.dropped_invalid) == ([2, 7], 6)


@pytest.mark.parametrize("separator", ["\n", ",", ", ", " ", "\t", ";"])
def test_one_phase_in_a_column_or_on_a_long_line(lab, monkeypatch, separator):
    monkeypatch.setattr(lines, "LONG_LINE", 300)
    monkeypatch.setattr(lines, "PIECE", 97)
    x = np.random.default_rng(0).normal(size=500)
    text = "Trace 1\n" + separator.join(map(repr, x.tolist())) + separator
    found = lab.run(lab.text(text, "quad_45deg.txt"), phase_from_name=True)
    assert_array_equal(found.x, x)
    assert found.count == [500] and found.psi[0, 0] == np.pi / 4


def test_matrices_with_unequal_shots(lab):
    by_line = lab.run(lab.text(".1,.2,.3,.4\n.5,.6,,\n"), phases="0,1")
    by_column = lab.run(lab.text("a,b\n.1,.5\n.2,.6\n.3,\n.4,\n"), phases="0,1", drop_invalid=True)
    for found in (by_line, by_column):
        assert (found.x.tolist(), found.count) == ([0.1, 0.2, 0.3, 0.4, 0.5, 0.6], [4, 2])


def test_a_line_past_the_limit_is_refused(lab, monkeypatch):
    monkeypatch.setattr(limits, "MAX_LINE_BYTES", 100)
    with raises(DataError, match="limit of 100 bytes"):
        lab.run(lab.text("0.5 " * 30 + "\n"), phases=[0])

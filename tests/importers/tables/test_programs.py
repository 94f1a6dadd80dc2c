"""Files as other programs and instruments write them."""

import io

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.tables import lines as text_lines
from tests.references import raises

X = np.append(np.random.default_rng(5).normal(size=29).round(4), 2.5e-07)
DEGREES = np.arange(30) % 4 * 45.0
PSI = np.radians(DEGREES)


def rows(form, *columns):
    return "".join(form.format(*row) for row in zip(*(np.asarray(c).tolist() for c in columns), strict=True))


def labview(times="{:.6f}", part=slice(None)):
    return (
        "Channels\t2\t\nSamples\t30\t30\nDate\t2025/01/02\t2025/01/02\nY_Unit_Label\tVolts\tdeg\t\n"
        "Delta_X\t0.001\t0.001\n***End_of_Header***\t\t\nX_Value\tVoltage_0\tLO phase\tComment\n"
    ) + rows(
        times + "\t{x}\t{p}\n".replace("{x}", "{1}").replace("{p}", "{2}"),
        np.arange(30)[part] / 1e3,
        X[part],
        DEGREES[part],
    )


LVM = "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\n***End_of_Header***\t\n\t\n"
BRACES = (
    "{"
    + ", ".join(f"{{{p!r}`, {x!r}}}" for p, x in zip(PSI.tolist(), X.tolist(), strict=True)).replace("e-0", "*^-")
    + "}"
)
WITH_PHASES = {
    "lvm": LVM + labview("{0:.6f}"),
    "lvm without times": LVM + labview(""),
    "lvm with commas": (LVM + labview("{0}")).replace("\t", ","),
    "lvm with decimal commas": (LVM + labview("{0}")).replace(".", ","),
    "lvm in segments": LVM + labview("{0}", slice(9)).rstrip() + "\trelocked\n\t\n" + labview("{0}", slice(9, 30)),
    "igor": "IGOR\rWAVES/D/O\t'quadrature'\tphi\rBEGIN\r"
    + rows("\t{}\t{}\r", X, PSI)
    + 'END\rX SetScale/P x 0,1,"", phi\r',
    "mathematica csv": '"x","phase"\n' + rows("{},{}\n", X, PSI).replace("e-0", "*^-"),
    "mathematica rows": '{"psi", "x"}\n' + rows("{{{}, {}}}\n", PSI, X),
    "mathematica put": '(* Created with the Wolfram Language *)\n{{"psi", "x"}, '
    + BRACES[1:].replace("`, -", "`, \n -"),
    "complex savetxt": "# x psi\n" + rows(" ({}+0j)  ({}+0.0e+00j)\n", X, PSI),
}
TIMES = np.arange(30) * 1e-6 - 1e-5
ONE_PHASE = {
    "lecroy": "LECROYHDO,1,Waveform\nSegments,1,SegmentSize,30\n#1,2-Jan-2025 9:00:00,0\nTime,Ampl\n"
    + rows("{},{}\n", TIMES, X),
    "rigol": "X,CH2,Start,Increment,\nSequence,Volt,-1e-05,1e-06\n" + rows("{},{},\n", range(30), X),
    "older rigol": "X,CH1,\nSecond,Volt,\n" + rows("{},{},\n", TIMES, X),
    "keysight": "x-axis,1\nsecond,Volt\n" + rows("{:+e},{:+e}\n", TIMES, X),
    "tektronix mso": "Model,MSO54\nRecord Length,30\n\nTIME,CH3\n" + rows("{},{}\n", TIMES, X),
    "tektronix tds": rows("{},,{},  {},\n", ["Record Length,3e1", "Mode,Average", "Source,CH1"] + [","] * 27, TIMES, X),
    "mathematica list": "{" + ", ".join(map(str, X)) + "}",
}


@pytest.mark.parametrize("piece", [1 << 16, 11])
@pytest.mark.parametrize("form", WITH_PHASES)
def test_tables_of_other_programs(lab, monkeypatch, form, piece):
    monkeypatch.setattr(text_lines, "PIECE", piece)
    found = lab.run(lab.text(WITH_PHASES[form]))
    assert_array_equal(found.x, X)
    assert_allclose(found.psi[:, 0], PSI)


@pytest.mark.parametrize("form", ONE_PHASE)
def test_an_oscilloscope_s_text_is_one_phase(lab, form):
    path = lab.text(ONE_PHASE[form].replace("\n", "\r\n"), "scope_20deg.csv")
    assert_array_equal(lab.run(path, phase_from_name=True).x, X)
    with raises(DataError, match="--phases lists 2"):
        lab.run(path, phases="0,90")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LVM + labview("{0}").replace(f"\t{X[2]}\t", "\toops\t"), "line 15: 'oops'"),
        ("IGOR\nWAVES phase\nBEGIN\n\t1\nEND\nWAVES x\nBEGIN\n\t2\nEND\n", "separate blocks"),
        ("# psi x\n(0+0j) (1+0j)\n(1+0j) (1+2j)\n", "line 3: x has an imaginary part"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "old or encrypted Excel"),
        (b"\xfd7zXZ\0" + bytes(99), "unpack it"),
    ],
)
def test_what_they_get_wrong_is_named(lab, text, message):
    with raises(DataError, match=message):
        lab.run(lab.text(text))


def workbook(lab, **sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, table in sheets.items():
        sheet = book.create_sheet(title)
        for row in table:
            sheet.append(row)
    book.save(file)
    return lab.text(file.getvalue())


def test_workbooks(lab):
    table = [
        ["Run 5"],
        [],
        [None, "shot", "X", "Phase (°)"],
        *([None, i, *row] for i, row in enumerate(zip(X, DEGREES, strict=True))),
    ]
    found = lab.run(workbook(lab, notes=[["Read me"]], run=[*table, [None, "Mean", 0.1, 60]]))
    assert_array_equal(found.x, X)
    assert_allclose(found.psi[:, 0], PSI)
    path = workbook(lab, run=[*table, [None, 30, "=1/0", 0]], ragged=[[0.1, 0.5], [0.2, 0.6], [0.3]])
    with raises(DataError, match="'run', 'ragged'.*--sheet"):
        lab.run(path)
    with raises(DataError, match="cell C34 has a formula but no stored value"):
        lab.run(path, sheet="run")
    assert lab.run(path, sheet="ragged", phases="0,1", drop_invalid=True).x.tolist() == [0.1, 0.2, 0.3, 0.5, 0.6]
    both = workbook(lab, run=table, blocked=[[value] for value in 2 * X])
    found = lab.run(both, sheet="run", vacuum=both, dataset="vacuum=blocked")
    assert found.report.scale == pytest.approx(0.5**0.5 / 2 / X.std(ddof=1))
    with raises(DataError, match="damaged"):
        lab.run(lab.text(path.read_bytes().replace(b"xl/worksheets/sheet2.xml", b"xl/worksheets/sheet2.xmL", 1)))


@pytest.mark.parametrize("kind", ["npz", "mat7", "mat73"])
@pytest.mark.parametrize("shape", [(200, 3), (2, 45), (40, 40)])
def test_phases_shaped_like_the_quadratures(lab, random, kind, shape):
    x, psi, other, theta = random.uniform(0.1, 1.5, (4, *shape))

    def in_time(values):
        return (values.T if shape[0] > shape[1] else values).ravel()

    for name in ("theta", "phase"):
        path = lab.arrays(kind, X=x, **{name: psi})
        found = lab.run(path)
        assert_array_equal([found.x, found.psi[:, 0]], [in_time(x), in_time(psi)])
        assert lab.run(path, phase_averaged=True).report.modes == 1
    found = lab.run(lab.arrays(kind, x=x, psi1=psi, psi2=other, theta1=theta))
    assert_array_equal([*found.theta.T, *found.psi.T], [in_time(theta), in_time(psi), in_time(other)])


def test_as_many_shots_as_modes_are_not_sweeps(lab, random):
    x, psi, theta = random.uniform(0.1, 1.5, (3, 9, 2))
    for settings in ({"psi": psi, "theta": theta[:, 0]}, {"z": np.exp(1j * psi) / 2**0.5}):
        assert lab.run(lab.arrays("npz", x=x, **settings), transpose=False).count == [2] * 9


@pytest.mark.parametrize(("x", "phase"), [("X{}", "theta{}"), ("ch{}_volts", "phi_{}")])
def test_one_channel_of_several(lab, random, x, phase):
    arrays = {form.format(k): random.uniform(0, 3, 10 * k) for form in (x, phase) for k in (1, 2, 3)}
    path = lab.arrays("mat7", **arrays)
    for k in (1, 3):
        for named in ({}, {"psi": phase.format(k)}):
            found = lab.run(path, dataset={"x": x.format(k), **named})
            assert_array_equal([found.x, found.psi[:, 0]], [arrays[x.format(k)], arrays[phase.format(k)]])


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (np.array([(X, 0.0), (X, 1.0)], [("x", object), ("phase", object)]), "struct array"),
        (np.array([X, X[:9]], object), "cell array"),
        (scipy.sparse.csc_matrix(X), "sparse matrix"),
    ],
)
def test_matlab_s_containers_are_named(lab, value, cause):
    for options in ({}, {"dataset": "runs"}, {"dataset": "runs.x"}):
        with raises(DataError, match=f"'runs' is a .*{cause}"):
            lab.run(lab.arrays("mat7", runs=value), **options)
    assert_array_equal(lab.run(lab.arrays("mat7", runs=value, volts=X, psi=PSI)).x, X)


def test_a_struct_array_in_the_newer_matlab_format(lab):
    path = lab.arrays("mat73")
    with h5py.File(path, "r+") as file:
        file["#refs#/a"] = X
        file.create_dataset("runs/x", data=[[file["#refs#/a"].ref] * 2], dtype=h5py.ref_dtype)
    with raises(DataError, match="struct array"):
        lab.run(path)

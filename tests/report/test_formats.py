"""CSV and JSON carry every digit, in the right place."""

import csv
import io
import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from mmtomo_cli import Provenance
from mmtomo_cli.report.formats import plain, write_csv, write_json
from tests.report.examples import EVERY_KIND, bare, density, moments, plane


def written(write, result):
    stream = io.StringIO()
    write(result, stream)
    return stream.getvalue()


def rows(result):
    return list(csv.DictReader(io.StringIO(written(write_csv, result))))


def document(result):
    text = written(write_json, result)
    assert text.isascii() and text.count("\n") == 1 and text.endswith("\n")
    return json.loads(text, parse_constant=pytest.fail)


COMPLEX = "value_real,value_imag,stderr_real,stderr_imag"
ALPHA = "alpha1_real,alpha1_imag,alpha2_real,alpha2_imag"


@pytest.mark.parametrize(
    ("kind", "header"),
    {
        "plane": f"re,im,{ALPHA},value,stderr,exact",
        "wigner": f"re,im,{ALPHA},value,stderr",
        "points": f"{ALPHA},value,stderr,exact",
        "rho": f"m1,m2,n1,n2,{COMPLEX},exact_real,exact_imag,noise",
        "ml": f"m1,m2,n1,n2,{COMPLEX},noise",
        "diagonal": "n1,n2,value,stderr,exact,noise",
        "moments": f"m1,m2,n1,n2,{COMPLEX},exact_real,exact_imag",
        "no moments": f"m1,m2,n1,n2,{COMPLEX},exact_real,exact_imag",
    }.items(),
)
def test_csv_is_one_table(kind, header):
    lines = written(write_csv, EVERY_KIND[kind]).splitlines()
    assert lines[0] == header
    assert len(lines) == 1 + EVERY_KIND[kind].value.size
    assert {line.count(",") for line in lines} == {header.count(",")}


def test_csv_of_a_large_plane_keeps_every_digit():
    result = plane(201, 101)
    found = np.loadtxt(io.StringIO(written(write_csv, result)), delimiter=",", skiprows=1).reshape(101, 201, -1)
    assert found[3, 7, :2].tolist() == [result.re[7], result.im[3]]
    np.testing.assert_array_equal(found[..., 4] + 1j * found[..., 5], result.alpha[..., 1])
    np.testing.assert_array_equal(found[..., 6:], np.stack([result.value, result.stderr, result.exact], -1))


def test_csv_rows_of_rho_are_bra_then_ket():
    result = density()
    for row in rows(result):
        at = 3 * int(row["m1"]) + int(row["m2"]), 3 * int(row["n1"]) + int(row["n2"])
        assert complex(float(row["value_real"]), float(row["value_imag"])) == result.value[at]
        assert float(row["stderr_imag"]) == result.stderr_imag[at]
        assert row["noise"] == str(int(result.noise[at]))


def test_csv_rows_of_moments():
    result = moments()
    for row in rows(result):
        at = result.index([int(row["m1"]), int(row["m2"])], [int(row["n1"]), int(row["n2"])])
        assert float(row["exact_imag"]) == result.exact[at].imag


def test_unknown_errors_are_empty_or_null():
    assert {row["stderr"] for row in rows(bare(plane()))} == {""}
    assert {row["stderr_real"] + row["noise"] for row in rows(bare(density()))} == {""}
    assert document(bare(plane()))["stderr"][0][0] is None


@pytest.mark.parametrize("kind", EVERY_KIND)
def test_json_holds_the_values(kind):
    found = document(EVERY_KIND[kind])
    value = found["value"] if "value" in found else found["value_real"] + 1j * np.array(found["value_imag"])
    np.testing.assert_array_equal(value, EVERY_KIND[kind].value)


def test_json_fields():
    result = moments()
    found = document(result)
    assert (found["format"], found["format_version"], found["s"]) == ("mmtomo-moments", 1, 1.0)
    assert found["m"] == result.m.tolist() and found["exact_imag"] == result.exact.imag.tolist()
    assert found["provenance"]["eta"] == 0.8 and found["provenance"]["warnings"] == ["a warning"]
    assert found["derived"]["mandel_q"] == {
        "value": [None, 0.25],
        "stderr": [None, 0.005],
        "exact": None,
        "dims": ["mode"],
        "note": "mode 1 is too dim",
    }


def test_undecodable_names_become_valid_text():
    found = document(replace(plane(), provenance=Provenance(inputs=("caf\udce9\n.h5",))))
    assert found["provenance"]["inputs"] == ["caf\\udce9\n.h5"]


def test_plain():
    given = {1: (np.float32(0.5), np.inf, np.array(np.nan), np.int8(3), np.True_), "z": np.array([1 + 2j])}
    expected = '{"1": [0.5, null, null, 3, true], "z": [{"real": 1.0, "imag": 2.0}], "path": "a"}'
    assert json.dumps(plain(given | {"path": Path("a")})) == expected


def test_formats_load_no_drawing_library():
    code = "import sys, mmtomo_cli.report.formats, mmtomo_cli.report.presenters;"
    code += "sys.exit(bool({'rich', 'matplotlib'} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", code], check=True)

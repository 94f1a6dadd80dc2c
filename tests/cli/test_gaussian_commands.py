import json

import numpy as np
import pytest

from mmtomo_cli import load
from tests.shell import mmtomo, refusal


@pytest.fixture
def comb(here):
    mmtomo(
        "simulate", "comb:modes=3", "--design", "pairs", "--shots", 20_000, "--eta", 0.8, "--seed", 1, "-o", "comb.h5"
    )
    return ["reconstruct-gaussian", "comb.h5", "--bootstrap", 10, "--jobs", 1, "--strict"]


def test_the_table_names_the_assumption_and_the_weakest_cut(comb):
    text = " ".join(mmtomo(*comb, "--assume", "no-xp", "--format", "table", "-o", "state.h5").out.split())
    derived = load("state.h5").derived
    (alone,) = np.flatnonzero(derived["cuts"].value[derived["cut_entangled_p"].value.argmax()])
    assert "x–p block assumed zero" in text and "significant for all 3 bipartitions" in text
    assert f"Weakest bipartition {alone + 1} |" in text


def test_csv_and_json_hold_the_covariance(comb):
    document = json.loads(mmtomo(*comb, "--format", "json").out)
    header, *rows = (line.split(",") for line in mmtomo(*comb).out.splitlines())
    assert document["format"] == "mmtomo-gaussian" and header[:4] == [
        "quadrature",
        "other_quadrature",
        "value",
        "stderr",
    ]
    assert rows[3][:2] == ["x1", "p1"] and [float(row[2]) for row in rows] == np.ravel(document["value"]).tolist()
    assert "--bootstrap" in refusal(*comb, "--bootstrap", 1, code=2)


def test_the_json_of_a_plan():
    document = json.loads(
        mmtomo("plan", "squeezed", "--target", "covariance", "--records", "1e4", "--format", "json").out
    )
    assert document["records"] == 10_000 and document["error"] == np.max(document["stderr"]) > 0
    np.testing.assert_allclose(document["value"], np.diag(np.exp([-1, 1])) / 2)

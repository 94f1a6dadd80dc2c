"""A saved result, given again."""

import csv
import io

import numpy as np

from mmtomo_cli import load, save
from tests.report.examples import moments
from tests.shell import mmtomo, refusal


def test_values_and_derived_quantities_as_csv(here):
    result = moments()
    save(result, "m.h5")
    save(result, "direct.csv")
    assert mmtomo("export", "m.h5").out == (here / "direct.csv").read_text()
    mmtomo("export", "m.h5", "--derived", "-o", "derived.csv")
    rows = list(csv.DictReader(io.StringIO((here / "derived.csv").read_text("utf-8"))))
    assert len(rows) == sum(np.size(quantity.value) for quantity in result.derived.values())
    (row,) = (row for row in rows if row["index"] == "quadrature=x1 other_quadrature=p2")
    covariance = result.derived["covariance"]
    assert (float(row["value"]), float(row["stderr"]), row["systematic"]) == (covariance.value[0, 3], 1.2e-3, "")
    assert [row["note"] for row in rows if row["name"] == "mandel_q"] == ["mode 1 is too dim"] * 2
    assert "--derived gives CSV" in refusal("export", "m.h5", "--derived", "-o", "d.json", code=2)


def test_a_results_warnings_come_with_it_and_its_modes_can_be_chosen(here):
    save(moments(), "m.h5")
    assert "m.h5: a warning" in mmtomo("export", "m.h5", "--modes", "2", "-o", "second.h5").err
    assert load("second.h5").provenance.options["modes"] == [2]
    assert "from 1 to 2" in refusal("export", "m.h5", "--modes", "3", code=2)


def test_nullifiers_of_a_density_matrix_are_refused(here):
    mmtomo("simulate", "squeezed", "--shots", 200, "--seed", 1, "-o", "data.h5")
    mmtomo("reconstruct-rho", "data.h5", "--cutoff", 2, "-o", "rho.h5")
    (here / "n.csv").write_text("1,0\n")
    assert "--nullifiers needs a covariance" in refusal("export", "rho.h5", "--nullifiers", "n.csv", code=2)

"""Files of every released format version still open, whole. Never remake them."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from mmtomo_cli import load, merge, moments
from tests.references import Heard, assert_same, quiet

V1 = Path(__file__).parent / "v1"
# The release left in these the bias that noise gives eigenvalues, and overstated their errors.
CORRECTED = {"squeezing_db", "antisqueezing_db", "supermodes", "symplectic_eigenvalues", "ppt_eigenvalue"}


def as_released(result, released):
    assert result.derived.keys() >= released.derived.keys()
    return replace(result, derived={key: result.derived[key] for key in released.derived.keys() - CORRECTED})


@pytest.mark.parametrize("name", ["quasi", "rho", "moments"])
def test_results_and_parts_of_version_1(name):
    result = load(V1 / f"{name}.h5")
    with h5py.File(V1 / f"{name}.h5") as file:
        assert np.array_equal(result.value, file["value"][()]) and np.array_equal(result.exact, file["exact"][()])
        assert result.derived.keys() <= file["derived"].keys() and result.derived
    assert (result.provenance.records, result.provenance.efficiency) == (1500, 0.8)
    merged = merge([V1 / f"{name}-part.h5"], observer=Heard())
    assert_same(*(as_released(each, result) for each in (merged, result)))


def test_records_of_version_1():
    result = moments(V1 / "records.h5", order=2, **quiet())
    assert result.provenance.efficiency == 0.8
    assert result.exact[result.index([0, 0], [1, 0])] == pytest.approx(0.5 + 0.2j)
    released = load(V1 / "moments.h5")
    assert_same(as_released(result, released), as_released(released, released), 1e-2)

"""The first files of reconstruct-gaussian still open, whole. Never remake them."""

from pathlib import Path

import h5py
import numpy as np

from mmtomo_cli import load, merge
from tests.references import Heard

HERE = Path(__file__).parent


def test_a_result_and_the_part_that_it_came_from():
    result = load(HERE / "v1" / "gaussian.h5")
    with h5py.File(HERE / "v1" / "gaussian.h5") as file:
        assert all(np.array_equal(array, file[key][()]) for key, (array, _) in result.arrays().items())
        assert np.array_equal(result.derived["entangled_p"].value, file["derived/entangled_p"][()])
    assert result.assumption == "no-xp" and result.systematic is not None and result.reduced([1]).modes == 1
    merged = merge([HERE / "v2" / "gaussian-part.h5"], observer=Heard())
    assert (np.abs(merged.value - result.value) <= 1e-3 * result.stderr).all()
    assert (np.abs(merged.estimate.covariance - result.estimate.covariance) <= 1e-3 * result.stderr).all()

import numpy as np
import pytest

from mmtomo_cli.covariance import packing, regression
from mmtomo_cli.covariance.measurement import Measurement
from mmtomo_cli.detector import Detector
from tests.optics import directions, pixels_and_pairs

R = directions(pixels_and_pairs(14))
WEIGHT = np.random.default_rng(0).uniform(1, 10, len(R))


def noise():
    return regression.Regression.of_settings(Measurement(Detector(), 14), R, WEIGHT, 0 * WEIGHT).noise()


def test_sparse_algebra_gives_the_same_draws(monkeypatch):
    dense = noise()
    monkeypatch.setattr(packing, "DENSE_UP_TO", 10)
    np.testing.assert_allclose(noise(), dense, atol=1e-6)


@pytest.mark.parametrize("written_out", [True, False])
def test_the_draws_have_the_covariance_of_least_squares(written_out, monkeypatch):
    monkeypatch.setattr(packing, "DENSE_UP_TO", 10)
    monkeypatch.setattr(regression, "_WRITTEN_OUT", 1000 * written_out)
    # Whitened by the design, each of the 406 entries adds 1 to χ², and no setting gets more than its own noise.
    squares = np.mean(WEIGHT * np.einsum("si,bij,sj->bs", R, noise(), R, optimize=True) ** 2, axis=0)
    assert squares.sum() == pytest.approx(406, rel=0.02) and squares.max() < 1.4

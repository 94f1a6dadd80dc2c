import numpy as np
import pytest

from mmtomo_cli.covariance import packing, regression
from mmtomo_cli.covariance.determined import free_entries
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


@pytest.mark.parametrize("assume", [None, "no-xp"])
@pytest.mark.parametrize("left_out", [0, 5], ids=["pairs suffice", "the wide settings are needed"])
def test_a_few_wide_settings_are_kept_apart_and_give_the_dense_fit(left_out, assume, monkeypatch):
    rng = np.random.default_rng(1)
    wide = rng.standard_normal((40, 28))
    r = np.concatenate([R[left_out:], wide / np.linalg.norm(wide, axis=1, keepdims=True)])
    weight, excess = np.append(WEIGHT[left_out:], np.full(40, 1e4)), rng.standard_normal(len(r))
    measurement = Measurement(Detector(tuple(np.linspace(0.6, 0.9, 14)), phase_jitter=0.1), 14)

    def fitted():
        return regression.Regression.of_settings(measurement, r, weight, excess).restricted(free_entries(14, assume))

    dense = fitted()
    expected = np.linalg.solve(dense.information, dense.response)
    monkeypatch.setattr(packing, "DENSE_UP_TO", 10)
    apart = fitted()
    assert isinstance(apart.information, packing.NearlySparse)
    np.testing.assert_allclose(packing.dense(apart.information), dense.information, atol=1e-9)
    np.testing.assert_allclose(apart.linear, expected, atol=1e-7 * np.abs(expected).max())
    # Whitened by F, the errors have unit variance: in all, and along what the wide settings measure best.
    values, vectors = np.linalg.eigh(dense.information)
    white = apart.errors(400, rng) @ vectors * np.sqrt(values)
    assert (white.var(), white[:, -30:].var()) == pytest.approx((1, 1), rel=0.05)

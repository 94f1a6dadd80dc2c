from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from mmtomo_cli.covariance.spectra import overlap, purity, spectral_quantities, spectral_values, squeezing
from mmtomo_cli.detector import Detector
from mmtomo_cli.states.gaussian import GaussianState
from mmtomo_cli.states.gaussian_fidelity import fidelities
from tests.combs import comb
from tests.covariance.estimates import estimates
from tests.optics import pixels_and_pairs, variances
from tests.random_combs import KINDS, miss, pure_target, random_design, true_values


def test_plain_values_are_those_of_their_definitions():
    covariance = KINDS["general"](np.random.default_rng(0), 4)
    found, true = spectral_values(covariance), true_values(covariance)
    np.testing.assert_allclose(np.abs(found.pop("supermodes") @ true["supermodes"].T), np.eye(4), atol=1e-9)
    for name, value in found.items():
        np.testing.assert_allclose(value, true[name], err_msg=name)
    assert np.isnan(spectral_values(covariance - np.eye(8))["squeezing_db"]).all()


@pytest.mark.parametrize("kind", ["falling gains", "equal squeezers", "cluster", "thermal", "classical noise"])
def test_errors_cover_on_random_states_and_designs(kind):
    rng, scores = np.random.default_rng(1), []
    for modes in (2, 3, 4, 6) * 10:
        covariance = KINDS[kind](rng, modes)
        (estimate,), true = estimates(covariance, 1, rng, *random_design(rng, modes)), true_values(covariance)
        found = spectral_quantities(estimate, estimate.covariance) | {"purity": purity(estimate)}
        target = pure_target(covariance)
        found["fidelity"] = overlap(estimate, partial(fidelities, target=GaussianState(np.zeros(2 * modes), target)))
        true["fidelity"] = np.linalg.det(covariance + target) ** -0.5
        del found["supermodes"]
        scores.append(
            [miss(found[name], true[name]) for name in found] + [miss(found["squeezing_db"], true["squeezing_db"], 1)]
        )
    inside = (np.abs(scores) < 1).mean(axis=0)
    assert 0.62 < inside.mean() < 0.85 and inside.min() > 0.45 and (np.abs(scores) > 3).mean() < 0.02
    assert np.abs(np.mean(scores, axis=0)[:, 0]).max() < 0.9


def test_equal_squeezers_are_not_overstated():
    covariance = comb(8, [-6] * 8, loss=0.4)
    runs = estimates(covariance, 40, np.random.default_rng(0), shots=10_000)
    true = true_values(covariance)["squeezing_db"][0]
    plain = np.array([spectral_values(run.covariance)["squeezing_db"][0] for run in runs]) - true
    away, error = np.transpose([(found.value[0] - true, found.stderr[0]) for found in map(squeezing, runs)])
    assert plain.mean() < -0.8 and abs(away.mean()) < 0.15 and 0.7 < np.sqrt(np.mean(away**2)) / np.median(error) < 1.2


def test_noise_in_many_directions_does_not_hide_the_one_that_a_plan_measures():
    covariance, rng = comb(16, 6 * -(0.8 ** np.arange(16))), np.random.default_rng(0)
    (best, *others), tilt = np.linalg.eigh(covariance)[1].T, 0.3 * np.array([1, -1])[:, None, None]
    aimed = np.vstack([best, others, *(best + tilt * others) / np.hypot(1, 0.3)])
    z = np.vstack([aimed[:, :16] - 1j * aimed[:, 16:], pixels_and_pairs(16)])
    shots = np.concatenate([[200_000], np.full(len(aimed) - 1, 6000), np.full(768, 250)])
    found = [squeezing(run).take(0) for run in estimates(covariance, 10, rng, z, shots)]
    away, error = np.transpose([(each.value + 6, each.stderr) for each in found])
    assert np.sqrt(np.mean(away**2)) < 1.5 * np.median(error) < 0.2


def test_supermodes_that_cannot_be_told_apart_get_no_shape():
    covariance, scores, shaped = comb(4, (-7, -3, -3, 0), loss=0.2), [], []
    true = true_values(covariance)["supermodes"][0]
    for run in estimates(covariance, 20, np.random.default_rng(0), shots=15_000):
        found = spectral_quantities(run, run.covariance)["supermodes"]
        shaped.append(np.isfinite(found.value[1:, 0]))
        assert "cannot tell" in found.note
        np.testing.assert_allclose(found.fitted @ found.fitted.T, np.eye(4), atol=1e-9)
        scores.append((found.value[0] * np.sign(found.value[0] @ true) - true) / found.stderr[0])
    assert 0.8 < np.std(scores) < 1.25 and np.mean(shaped) < 0.03


def test_values_and_intervals_stay_in_the_physical_range():
    for run in estimates(comb(3, (-14, -12, 0)), 10, np.random.default_rng(0), shots=200):
        found = spectral_quantities(run, run.covariance) | {"purity": purity(run)}
        for name in found.keys() - {"supermodes"}:
            assert (found[name].low <= found[name].value).all() and (found[name].value <= found[name].high).all()
            assert (found[name].low < found[name].high).all(), name
        assert found["symplectic_eigenvalues"].low.min() >= 0.5 and found["purity"].high <= 1
        assert found["antisqueezing_db"].low.min() >= 0 and found["squeezing_db"].low[0] > -18


def test_a_systematic_error_is_the_change_with_the_calibration():
    (estimate,) = estimates(variances(-3, 6), 1, np.random.default_rng(0), shots=10**6)
    found = squeezing(estimate.calibrated(Detector(0.8, eta_error=0.01)))
    vacuum = np.eye(2) / 2
    other = replace(estimate, covariance=(estimate.covariance - vacuum) * 0.8 / 0.81 + vacuum)
    assert found.systematic == pytest.approx(squeezing(other).value - found.value, rel=0.03)

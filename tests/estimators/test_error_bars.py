"""Error bars against the scatter over experiments, where a shortcut that suits Gaussian data or many shots fails."""

import re

import numpy as np
import pytest

from mmtomo_cli import Records, moments, reconstruct_q, reconstruct_rho
from tests.references import Gaussian, assert_honest, product_grid, quiet, scores, uniform_settings

PHASES = np.arange(7)[:, None] * np.pi / 7


def photon(shots, rng, phases=PHASES):
    """|1⟩, whose X² has a gamma distribution of shape 3/2."""
    shape = (len(phases), shots)
    return Records(x=rng.choice([-1, 1], shape) * np.sqrt(rng.gamma(1.5, size=shape)), psi=phases, efficiency=1.0)


def test_a_photons_moments_need_the_covariance_between_orders():
    runs = []
    for seed in range(60):
        result = moments(photon(1000, np.random.default_rng(seed)), order=6, **quiet())
        runs.append(scores(result, (result.m[:, 0] == 1) & (result.n[:, 0] == 1)))
    assert_honest(runs)


def test_lone_shots_scatter_about_the_fit_and_not_about_the_gaussian_model():
    rng = np.random.default_rng(0)
    alone, stepped = photon(1, rng, rng.uniform(0, np.pi, (35_000, 1))), photon(5000, rng)
    errors = [moments(records, moment=["2:2"], **quiet()).stderr_real for records in (alone, stepped)]
    # Each error rests on an eighth moment, and so is itself noisy. About the model it would be a third larger.
    assert errors[0] == pytest.approx(errors[1], rel=0.15)


@pytest.mark.parametrize("shots", [1, 2])
@pytest.mark.parametrize("method", ["fit", "analytic"])
def test_moments_with_one_or_two_shots_a_setting(method, shots):
    state, runs, derived = Gaussian(1, 0.5, 2.0), [], []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        settings = product_grid([], [np.arange(400) * np.pi / 400])
        result = moments(state.draw(*settings, shots, 1.0, rng), order=2, method=method, **quiet())
        runs.append(scores(result, state.moments(result.m, result.n)))
        derived.append((result.derived["mean"].value - state.mean) / result.derived["mean"].stderr)
    assert np.sqrt(np.mean(np.square(runs))) == pytest.approx(1, abs=0.15)
    assert np.sqrt(np.mean(np.square(derived))) == pytest.approx(1, abs=0.2)


def test_few_random_settings_add_their_own_scatter_to_the_error():
    state, runs, points = Gaussian(2, 0.6, 0.8), [], np.array([[0, 0], [0.6 + 0.5j, -0.4], [0.3j, 0.5]])
    for seed in range(60):
        rng = np.random.default_rng(seed)
        result = reconstruct_q(state.draw(*uniform_settings(2, 200, rng), 200, 1.0, rng), at=points, **quiet())
        runs.append(scores(result, state.quasi(points)))
    assert np.sqrt(np.mean(np.square(runs), axis=0)) == pytest.approx(1, abs=0.25)


def test_the_bound_on_the_error_of_a_pattern_functions_fidelity_is_neither_broken_nor_idle():
    found = [
        reconstruct_rho(photon(200, np.random.default_rng(seed)), cutoff=3, compare="fock:n=1", **quiet())
        for seed in range(40)
    ]
    bound = float(re.search(r"at most ([\d.]+)", found[0].derived["fidelity"].note)[1])
    # For a Fock state the fidelity is one element, so the bound is reached.
    assert bound == pytest.approx(np.std([result.derived["fidelity"].value for result in found]), rel=0.3)

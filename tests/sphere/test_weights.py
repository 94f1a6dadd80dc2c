"""Weights are right if they integrate a known, lopsided function of the setting."""

import numpy as np
import pytest

from mmtomo_cli import DataError
from mmtomo_cli.sphere.coordinates import angles
from mmtomo_cli.sphere.designs import make_design, pixels_and_pairs
from mmtomo_cli.sphere.rows import Settings
from mmtomo_cli.sphere.weights import SettingsView, find_weights
from tests.references import Gaussian, coefficients, product_grid, sampling_function, sphere_area, uniform_settings

PI = np.pi


def steps(count, span, start=0.0):
    return start + span * np.arange(count) / count


def found(theta, psi, count=None):
    count = np.full(len(psi), 10) if count is None else count
    settings = Settings(np.asarray(theta, float), np.asarray(psi, float), count)
    weighting = find_weights(SettingsView(settings, True, len(psi), int(count.sum()), lambda: [settings]))
    return weighting, weighting.per_record(settings, count) * count


def bias(theta, psi, count=None):
    """The error in Q, relative to its peak, with infinitely many shots."""
    state, share = Gaussian(psi.shape[1], 0.15, 0.4), found(theta, psi, count)[1]
    z = coefficients(np.asarray(theta, float), np.asarray(psi, float))
    r = np.hstack([z.real, -z.imag])
    widened = -1 - 2 * np.einsum("si,ij,sj->s", r, state.cov, r)
    mean = sampling_function(r @ state.mean, widened, state.modes)
    exact = state.quasi(np.zeros(state.modes, complex))
    return abs(share @ mean / share.sum() * sphere_area(state.modes) / exact - 1)


QUARTER, FULL, HALF = np.linspace(0, PI / 2, 7), steps(11, 2 * PI), steps(8, PI)
GRIDS = {
    "paper-q": ([steps(10, PI / 2, PI / 20)] * 2, [steps(10, 2 * PI, PI / 5)] * 3),
    "paper-moments": ([steps(10, PI, PI / 10)] * 2, [steps(10, PI, PI / 10)] * 3),
    "one phase over half a turn": ([QUARTER], [HALF, FULL]),
    "the last phase over half a turn": ([QUARTER] * 2, [FULL, FULL, HALF]),
    "theta over half a turn, shifted": ([steps(14, PI, 0.1)], [HALF, HALF]),
    "theta about zero": ([np.linspace(-PI / 2, PI / 2, 13)] * 2, [HALF] * 3),
    "theta over a full turn": ([QUARTER, steps(24, 2 * PI)], [HALF, HALF, HALF]),
    "the second theta gives the missing sign": ([QUARTER, steps(12, PI, PI / 12)], [HALF, HALF, FULL]),
    "theta in the second quarter": ([QUARTER + PI / 2], [FULL, FULL]),
    "both ends of the turn": ([QUARTER], [np.linspace(0, 2 * PI, 12), np.linspace(-PI, PI, 12)]),
    "both ends of half turns": ([np.linspace(0, PI, 13)], [np.linspace(0, PI, 9)] * 2),
    "uneven nodes": ([[0.1, 0.3, 0.55, 0.7, 1.0, 1.2, 1.5]], [FULL + 0.12 * np.sin(7 * FULL), FULL]),
    "one and a half half-turns": ([QUARTER], [steps(12, 1.5 * PI), FULL]),
    "one mode, half a turn": ([], [steps(12, PI, -PI / 2)]),
    "one mode, uneven": ([], [PI / 2 * (1 + np.sin(np.linspace(-PI / 2, PI / 2, 25)))]),
    "one mode, many turns": ([], [steps(130, 20 * PI)]),
}


@pytest.mark.parametrize("name", GRIDS)
def test_grids_that_cover_the_sphere_are_unbiased(name):
    theta, psi = product_grid(*GRIDS[name])
    assert found(theta, psi)[0].kind == "grid"
    assert bias(theta, psi) < 2e-5


@pytest.mark.parametrize("name", ["paper-q", "both ends of the turn", "one mode, uneven"])
def test_order_precision_and_shots_do_not_move_a_grids_weights(name):
    theta, psi = product_grid(*GRIDS[name])
    rng = np.random.default_rng(0)
    order = rng.permutation(len(psi))
    count = rng.integers(20, 2000, len(psi))
    assert bias(theta[order].astype("f4"), psi[order].astype("f4"), count) < 2e-5


def test_read_back_angles_still_form_a_grid():
    theta, psi = product_grid([QUARTER], [FULL, FULL])
    rng = np.random.default_rng(0)
    theta, psi = theta + rng.normal(0, 1e-3, theta.shape), psi + rng.normal(0, 1e-3, psi.shape)
    assert found(theta, psi)[0].description == "grid of 7 angles and 11 x 11 phases"
    assert bias(theta, psi) < 1e-4


@pytest.mark.parametrize("modes", [2, 3, 4, 5, 6])
def test_the_default_design_is_recognised(modes):
    design = make_design("gauss", modes)
    settings = design.settings(0, design.size)
    assert bias(settings.theta, settings.psi) < 2e-3


@pytest.mark.parametrize("span", [PI, 1.3 * PI, 2 * PI])
def test_a_sinusoidal_sweep_is_unbiased(span):
    psi = span / 2 * (1 + np.sin(0.0137 * np.arange(30_000)))[:, None]
    assert bias(np.empty((len(psi), 0)), psi, np.ones(len(psi), int)) < 1e-6


@pytest.mark.parametrize("modes", [2, 3, 5])
@pytest.mark.parametrize("kind", ["uniform on the sphere", "uniform in each theta", "in steps of theta1"])
def test_scattered_settings_are_recognised(modes, kind):
    rng = np.random.default_rng(modes)
    theta, psi = uniform_settings(modes, 60_000, rng)
    if "each" in kind:
        theta = rng.uniform(0, PI / 2, theta.shape)
    if "steps" in kind:
        theta[:, 0] = rng.choice(np.linspace(0.1, 1.5, 8), len(theta))
    assert kind in found(theta, psi)[0].description
    assert bias(theta, psi) < 0.006


def test_scattered_settings_over_the_ranges_of_the_papers_moment_run():
    rng = np.random.default_rng(0)
    assert bias(rng.uniform(0, PI, (60_000, 2)), rng.uniform(0, PI, (60_000, 3))) < 0.006


def test_more_shots_in_one_region_give_scattered_settings_no_more_weight():
    theta, psi = uniform_settings(2, 40_000, np.random.default_rng(0))
    assert bias(theta, psi, np.where(theta[:, 0] < 0.6, 500, 5)) < 0.006


def test_uniform_settings_are_never_refused():
    for seed in range(60):
        theta, psi = uniform_settings(2 + seed % 3, [150, 3000][seed % 2], np.random.default_rng(seed))
        weighting = found(theta, psi)[0]
        assert (weighting.description, weighting.randomness) == ("scattered, uniform on the sphere", 1)


def scattered(change):
    theta, psi = uniform_settings(2, 20_000, np.random.default_rng(0))
    return change(theta, psi)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (product_grid([[PI / 4]], [FULL, FULL]), "theta1 is fixed"),
        (product_grid([QUARTER], [HALF, HALF]), "psi1 and psi2 span only half a turn"),
        (product_grid([QUARTER / 2], [FULL, FULL]), "theta1 is never between 0.785 and 1.57"),
        (product_grid([QUARTER], [FULL, [0.3]]), "psi2 is fixed"),
        (product_grid([[0, PI / 2]], [FULL, FULL]), "theta1 is never between"),
        (product_grid([], [np.linspace(0, 2, 40)]), "psi is never between 2 and 3.14"),
        (product_grid([], [[0, PI / 2]]), "only two values"),
        (scattered(lambda theta, psi: (0 * theta + 0.7, psi)), "theta1 is fixed"),
        (scattered(lambda theta, psi: (theta, psi / 2)), "span only half a turn"),
        (scattered(lambda theta, psi: (theta, psi[:, [0, 0]])), "uniform neither"),
        (scattered(lambda theta, psi: (theta, PI + PI * np.sin(psi))), "uniform neither"),
        (scattered(lambda theta, psi: (theta**2 / (PI / 2), psi)), "uniform neither"),
        (uniform_settings(2, 30, np.random.default_rng(0)), "too few"),
    ],
)
def test_settings_that_leave_a_gap_are_refused(settings, words):
    with pytest.raises(DataError, match=words):
        found(*settings)


@pytest.mark.parametrize("modes", [3, 5, 6, 12, 32])
@pytest.mark.parametrize("balanced", [False, True])
def test_pairs_of_modes_are_not_taken_for_scattered_settings(modes, balanced):
    with pytest.raises(DataError, match="do not reach every phase and superposition"):
        found(*angles(pixels_and_pairs(modes, balanced=balanced)))


def uneven(kind, modes, count, rng):
    z = rng.normal(size=(count, modes)) + 1j * rng.normal(size=(count, modes))
    if kind == "theta below one":
        return rng.uniform(0, 1, (count, modes - 1)), rng.uniform(0, 2 * PI, (count, modes))
    dark = rng.random(z.shape).argsort(axis=1) >= (3 if kind == "three modes at a time" else 2)
    dark[:5] &= kind != "pairs and five wider settings"
    return angles(z * np.where(dark, 0.01 * (kind == "pairs that leak"), 1))


@pytest.mark.parametrize("modes", [8, 12])
@pytest.mark.parametrize(
    "kind", ["pairs that leak", "pairs and five wider settings", "three modes at a time", "theta below one"]
)
def test_settings_too_uneven_to_be_tested_are_refused(kind, modes):
    """Taken as uniform in each theta, they would give a Q that is off by up to a half."""
    for seed in range(4):
        with pytest.raises(DataError, match="do not reach every phase and superposition"):
            found(*uneven(kind, modes, 300, np.random.default_rng(seed)))


@pytest.mark.parametrize(("modes", "count"), [(2, 100), (3, 100), (4, 200), (6, 1500)])
def test_few_settings_that_are_uniform_in_each_theta_are_not_refused(modes, count):
    for rng in map(np.random.default_rng, range(20)):
        weighting = found(rng.uniform(0, PI / 2, (count, modes - 1)), rng.uniform(0, 2 * PI, (count, modes)))[0]
        assert weighting.description == "scattered, uniform in each theta"

import numpy as np
import pytest
import qutip

from mmtomo_cli import (
    UsageError,
    moments,
    reconstruct_gaussian,
    reconstruct_q,
    reconstruct_rho,
    save,
    simulate,
    to_state,
)
from mmtomo_cli.api.plan import plan
from mmtomo_cli.planning.grids import q_aliasing, rho_aliasing
from mmtomo_cli.sphere.designs import Grid
from mmtomo_cli.states.gaussian import GaussianState
from tests.combs import comb
from tests.optics import marginals, pixels_and_pairs, records_at
from tests.references import quiet, raises


def guess(covariance):
    return GaussianState(np.zeros(len(covariance)), covariance)


def bound(z, shots, covariance):
    """The Cramér–Rao covariance of the flat V at η = 0.8, straight from its definition."""
    r = np.hstack([z.real, -z.imag])
    terms = (r[:, :, None] * r[:, None]).reshape(len(r), -1)
    variance = terms @ covariance.ravel() + 0.125
    return np.linalg.pinv((terms.T * shots / (2 * variance**2)) @ terms, 1e-11)


def test_a_plan_for_squeezing_beats_pairs_and_determines_the_rest():
    truth = comb(3)
    found = plan(guess(truth), target="squeezing", records=54_000, efficiency=0.8, jobs=1)
    levels, axes = np.linalg.eigh(truth)
    slope = np.outer(axes[:, 0], axes[:, 0]).ravel() * 10 / np.log(10) / levels[0]
    planned, usual = bound(found.settings, found.shots, truth), bound(pixels_and_pairs(3), 2000, truth)
    assert found.records == 54_000 and np.linalg.matrix_rank(planned, 1e-9) == 21
    # The bound is that of a known direction. Finding the direction costs some more.
    assert 1 < found.error / np.sqrt(slope @ planned @ slope) < 1.6 and found.linear.stderr == found.error
    assert found.error < np.sqrt(slope @ usual @ slope) / 4


def test_a_plan_for_the_covariance_beats_pairs():
    truth = comb(3, excess=0.5)
    found = plan(guess(truth), target="covariance", records=270_000, efficiency=0.8, jobs=1)
    planned = np.diag(bound(found.settings, found.shots, truth))
    np.testing.assert_allclose(found.linear.stderr.ravel(), np.sqrt(planned), rtol=1e-4)
    np.testing.assert_allclose(found.expected.stderr, found.linear.stderr, rtol=0.15)
    assert planned.sum() < 0.7 * np.trace(bound(pixels_and_pairs(3), 10_000, truth))


@pytest.mark.parametrize(
    ("target", "options", "gain"), [("2,0:2,0", {"moment": "2,0:2,0"}, 0.6), ("order=3", {"order": 3}, 1.0)]
)
def test_a_plan_for_moments_beats_random_settings(target, options, gain):
    state = "squeezed-coherent:alpha=1,0.5j,r=0.6,0.2"
    found = plan(state, target=target, records=100_000, jobs=1)
    random = moments(simulate(state, design="random", settings=1000, shots=100, seed=1), **quiet(**options))
    assert 0.1 < np.linalg.norm(found.expected.stderr) / np.linalg.norm(random.errors()) < gain


def test_aliasing_is_what_the_sampling_functions_give_on_that_grid():
    grid, name = Grid(2, 2, 5), "squeezed-coherent:alpha=0.6+0.5j,-0.4j,r=0.5,0.2,phi=1,2"
    records, alpha = simulate(name, angles=2, phases=5, shots=16_000, seed=1), np.array([[1 + 0.5j, 0.3], [-1j, 1j]])
    state, q = to_state(name), reconstruct_q(records, at=alpha, **quiet(compare=name))
    bias = q_aliasing(state, grid, alpha)
    assert (np.abs(q.value - q.exact - bias) < 4 * q.stderr).all() and np.abs(bias / q.stderr).max() > 8
    rho, bias = reconstruct_rho(records, cutoff=2, **quiet(compare=name)), rho_aliasing(state, grid, 2)
    error = np.hypot(*rho.errors())
    assert np.linalg.norm((rho.value - rho.exact - bias) / error) < 6 and np.linalg.norm(bias / error) > 8
    modes = [
        qutip.displace(14, a) * qutip.squeeze(14, r) * qutip.basis(14, 0)
        for a, r in ((0.6 + 0.5j, 0.5 * np.exp(1j)), (-0.4j, 0.2 * np.exp(2j)))
    ]
    np.testing.assert_allclose(rho_aliasing(to_state(qutip.tensor(modes)), grid, 2), bias, atol=2e-3)


def test_the_grid_is_the_smallest_that_hardly_aliases(here):
    found = plan("squeezed:r=0.8", target="rho", cutoff=4, records=50_000, output="plan.csv", jobs=1)
    stderr = np.hypot(*found.expected.stderr)
    worst = [
        np.abs(rho_aliasing(to_state("squeezed:r=0.8"), Grid(1, 1, len(found.shots) - less), 4) / stderr).max()
        for less in (0, 1)
    ]
    assert worst[0] < 1 / 3 and worst[1] > 0.25
    result = reconstruct_rho(simulate("squeezed:r=0.8", settings_file="plan.csv", seed=5), cutoff=4, **quiet())
    np.testing.assert_allclose(np.hypot(*result.errors()), stderr, rtol=0.05)
    assert not result.provenance.warnings


def test_a_pilot_gives_the_guess_and_the_detector_and_an_error_gives_the_records(here):
    z, truth = pixels_and_pairs(2), comb(2)
    pilot = records_at(z, marginals(z, 2000, truth, np.random.default_rng(0), eta=0.7), efficiency=0.7)
    save(reconstruct_gaussian(pilot, bootstrap=2, **quiet()), "pilot.h5")
    found = plan("pilot.h5", target="squeezing", error=0.05, output="plan.csv", jobs=1)
    table = np.genfromtxt("plan.csv", delimiter=",", names=True)
    assert (
        table.dtype.names[:5] == ("z1_re", "z1_im", "z2_re", "z2_im", "shots") and table["shots"].sum() == found.records
    )
    records = simulate(guess(truth), settings_file="plan.csv", efficiency=0.7, seed=1)
    seen = [part.var() for part in np.split(records.x, np.cumsum(records.count)[:-1])]
    np.testing.assert_allclose(seen, table["expected_variance"], rtol=0.15)
    assert 0.0475 <= found.error <= 0.05
    assert reconstruct_gaussian(records, **quiet()).derived["squeezing_db"].stderr[0] == pytest.approx(0.05, rel=0.2)


@pytest.mark.parametrize(
    ("state", "options", "cause"),
    [
        ("vacuum", {"target": "purity", "records": 1000}, "--target must be"),
        ("vacuum", {"target": "1,0:0,1", "records": 1000}, "--target '1,0:0,1' needs 1"),
        ("vacuum", {"target": "order=0", "records": 1000}, "order of --target"),
        ("vacuum", {"target": "q"}, "either --records or --error"),
        ("vacuum", {"target": "q", "error": -1}, "positive"),
        ("vacuum", {"target": "rho", "records": 1000}, "--cutoff"),
        ("vacuum", {"target": "rho", "cutoff": 2, "records": 1000, "efficiency": 0.4}, "would refuse.*above 0.5"),
        ("comb", {"target": "rho", "cutoff": 2, "records": 1000}, "--design random"),
        ("comb:modes=2", {"target": "squeezing", "records": 50}, r"need --records \d+ or more"),
        ("squeezed", {"target": "squeezing", "error": 1e-9}, "more than 1e"),
    ],
)
def test_senseless_plans_are_refused(state, options, cause, here):
    with raises(UsageError, cause):
        plan(state, output="plan.csv", **quiet(**options))
    assert not (here / "plan.csv").exists()

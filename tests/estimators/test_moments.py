import math

import numpy as np
import pytest
import qutip

from mmtomo_cli import DataError, UsageError, moments, simulate, watch_moments
from mmtomo_cli.estimators.moments.derived import Derived
from mmtomo_cli.estimators.moments.estimator import MomentsEstimator
from tests.references import Gaussian, assert_honest, product_grid, quiet, raises, scores, uniform_settings


def half_turns(modes, count, theta_span=np.pi):
    steps = np.arange(1, count + 1) / count
    return lambda rng: product_grid([theta_span * steps] * (modes - 1), [np.pi * steps] * modes)


def scattered(modes, count):
    return lambda rng: uniform_settings(modes, count, rng)


def skip_derived_quantities(monkeypatch):
    """They take a quarter of a small run, and no moment or error depends on them."""
    monkeypatch.setattr(MomentsEstimator, "_derived", lambda self, estimates: Derived({}))


@pytest.mark.parametrize(
    ("modes", "settings", "shots", "method", "eta", "s", "amplitude", "seeds"),
    [
        (1, half_turns(1, 6), 2000, "fit", 1.0, 1.0, 0.5, 150),
        (1, half_turns(1, 6), 2000, "analytic", 0.8, -1.0, 0.5, 150),
        (1, scattered(1, 5000), 1, "fit", 0.8, 0.0, 30.0, 200),
        (1, half_turns(1, 6), 1000, "analytic", 0.3, 1.0, 30.0, 200),
        (2, half_turns(2, 5), 100, "fit", 0.3, 1.0, 0.5, 40),
        (2, half_turns(2, 5), 100, "fit", 0.8, 1.0, 30.0, 100),
        (2, half_turns(2, 5), 100, "analytic", 1.0, 0.4, 0.5, 40),
        (2, half_turns(2, 6, np.pi / 2), 60, "analytic", 0.8, 1.0, 0.5, 40),
        (2, scattered(2, 10_000), 1, "fit", 1.0, -2.5, 0.5, 40),
        (3, half_turns(3, 6), 4, "fit", 0.8, 1.0, 0.5, 15),
        (3, half_turns(3, 5), 10, "analytic", 0.8, 0.0, 0.5, 15),
        (3, scattered(3, 300), 100, "fit", 1.0, 1.0, 0.5, 15),
    ],
)
def test_moments_agree_with_wicks_theorem_and_cover_68_percent(
    modes, settings, shots, method, eta, s, amplitude, seeds, monkeypatch
):
    state, runs, exact = Gaussian(modes, amplitude=amplitude), [], None
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        result = moments(state.draw(*settings(rng), shots, eta, rng), order=4, ordering=s, method=method, **quiet())
        exact = state.moments(result.m, result.n, s) if exact is None else exact
        runs.append(scores(result, exact))
        skip_derived_quantities(monkeypatch)
    assert len(result.value) == math.comb(2 * modes + 4, 4) - 1
    assert_honest(runs)


def qutip_moments(ket, m, n):
    dims = ket.dims[0]
    words = [
        qutip.tensor(
            [qutip.create(d) ** int(a) * qutip.destroy(d) ** int(b) for d, a, b in zip(dims, up, down, strict=True)]
        )
        for up, down in zip(m, n, strict=True)
    ]
    return np.array([qutip.expect(word, ket) for word in words], complex)


def test_the_reference_moments_are_qutips():
    state = Gaussian(1)
    m, n = np.array([[0], [2], [1]]), np.array([[1], [1], [3]])
    np.testing.assert_allclose(state.moments(m, n), qutip_moments(qutip.Qobj(state.density(40)), m, n), atol=1e-8)


@pytest.mark.parametrize(
    "design",
    [
        {"angles": 6, "phases": 7, "shots": 30},
        {"design": "random", "settings": 6000},
        {"design": "minimal", "order": 4, "shots": 400},
    ],
)
def test_a_non_gaussian_state(design, monkeypatch):
    ket, runs, exact = ((qutip.basis([3, 3], [2, 0]) + np.exp(0.7j) * qutip.basis([3, 3], [0, 2])).unit(), [], None)
    for seed in range(30):
        result = moments(simulate("noon:n=2,phi=0.7", efficiency=0.7, seed=seed, **design), order=4, **quiet())
        exact = qutip_moments(ket, result.m, result.n) if exact is None else exact
        runs.append(scores(result, exact))
        skip_derived_quantities(monkeypatch)
    assert len(result.value) == 69
    assert_honest(runs)


def test_derived_quantities_have_honest_errors():
    from thewalrus.decompositions import williamson

    state, runs = Gaussian(2, 0.6, 0.8), []
    state.cov = state.cov + np.diag([0.1, 0.4, 0.1, 0.4])
    unit, flip = np.eye(2, dtype=int), np.diag([1, 1, -1, 1])
    photons = state.moments(unit, unit).real
    pairs = np.array([state.moments(unit + row, unit + row).real for row in unit])
    exact = {
        "mean_photons": photons,
        "mandel_q": np.diag(pairs) / photons - photons,
        "g2": pairs / np.outer(photons, photons),
        "mean": state.mean,
        "covariance": state.cov,
        "symplectic_eigenvalues": np.sort(np.diag(williamson(state.cov)[0])[:2]),
        "ppt_eigenvalue": np.diag(williamson(flip @ state.cov @ flip)[0]).min(),
    }
    values, vectors = np.linalg.eigh(state.cov)
    for seed in range(80):
        rng = np.random.default_rng(seed)
        derived = moments(state.draw(*half_turns(2, 5)(rng), 300, 0.8, rng), ordering="antinormal", **quiet()).derived
        squeezing = (derived["squeezing_db"].value[0] - 10 * np.log10(2 * values[0])) / derived["squeezing_db"].stderr[
            0
        ]
        runs.append(
            np.concatenate(
                [[squeezing], *(np.ravel((derived[k].value - v) / derived[k].stderr) for k, v in exact.items())]
            )
        )
    assert_honest(runs)
    assert abs(derived["supermodes"].value[0] @ vectors[:, 0]) > 0.99


@pytest.mark.parametrize("method", ["fit", "analytic"])
def test_phase_averaged_data_give_photon_number_correlations(method):
    runs, n = [], np.sinh(0.6) ** 2
    for seed in range(150):
        records = simulate(
            "two-mode-squeezed:r=0.6", phase_averaged=True, angles=4, shots=2000, efficiency=0.8, seed=seed
        )
        result = moments(records, order=4, method=method, **quiet())
        runs.append(scores(result, np.array([n, n, 2 * n * n, 2 * n * n + n, 2 * n * n])))
    assert_honest(runs)
    assert "covariance" not in result.derived
    with raises(DataError, match="depends on the phases"):
        moments(records, moment=["1,0:0,1"], method=method)


def test_the_fit_beats_the_analytic_functions_on_the_papers_grid():
    records = simulate("split-squeezed", design="paper-moments", shots=20, efficiency=0.8, seed=1)
    fit, analytic = (moments(records, order=6, method=method, **quiet(jobs=2)) for method in ("fit", "analytic"))
    gain = np.hypot(analytic.stderr_real, analytic.stderr_imag) / np.hypot(fit.stderr_real, fit.stderr_imag)
    assert gain[fit.index([0, 0, 0], [6, 0, 0])] > 5
    assert gain[fit.index([1, 1, 1], [1, 1, 1])] > 5
    assert gain.min() > 1
    for m, n, exact in [
        ([1, 0, 0], [1, 0, 0], 0.460366),
        ([0, 0, 0], [6, 0, 0], 3.313066),
        ([1, 1, 1], [1, 1, 1], 2.099338),
    ]:
        assert abs(fit.value[fit.index(m, n)].real - exact) < 4 * fit.stderr_real[fit.index(m, n)]


@pytest.mark.parametrize("method", ["fit", "analytic"])
def test_moments_that_would_alias_are_never_numbers(method):
    records, heard = simulate("squeezed", phases=5, shots=20_000, seed=1), quiet(method=method)
    result = moments(records, order=6, **heard)
    assert set(result.undetermined) == {"5:0", "0:5", "6:0", "0:6", "5:1", "1:5"}
    assert len(result.value) == 21 and np.maximum(result.m, result.n).max() == 4
    assert "6 of 27 moments are left out" in heard["observer"].warnings[0]
    with raises(DataError, match=r"do not determine moment 0:5: .*6 distinct"):
        moments(records, moment=["0:5"], **quiet(method=method))


def test_fixed_theta_gives_its_own_mode_and_nothing_else():
    rng, state = np.random.default_rng(0), Gaussian(2)
    result = moments(state.draw(*product_grid([[0.0]], [np.arange(5) * 0.6] * 2), 500, 1.0, rng), order=2, **quiet())
    assert len(result.value) == 5 and not result.m[:, 1].any() and not result.n[:, 1].any()
    assert np.abs(scores(result, state.moments(result.m, result.n))).max() < 4
    assert np.isnan(result.derived["mean_photons"].value).tolist() == [False, True]
    assert np.isnan(result.derived["squeezing_db"].value).all()


@pytest.mark.parametrize(("modes", "order"), [(1, 6), (2, 4), (3, 3)])
def test_the_minimal_design_is_nearly_as_good_as_many_settings(modes, order):
    size = math.comb(order + 2 * modes - 1, order)
    few = simulate(f"vacuum:modes={modes}", design="minimal", order=order, shots=100_000 // size, seed=1)
    many = simulate(f"vacuum:modes={modes}", design="random", settings=10_000, shots=10, seed=1)
    assert len(few.psi) == size
    assert (
        moments(few, order=order, **quiet()).stderr_real / moments(many, order=order, **quiet()).stderr_real
    ).max() < 3


def test_ratios_are_undefined_for_a_dark_mode():
    derived = moments(simulate("coherent:alpha=1,0", shots=20, seed=1), **quiet()).derived
    assert np.isnan(derived["g2"].value).tolist() == [[False, True], [True, True]]
    assert "within 3 errors of zero" in derived["mandel_q"].note


def test_measured_gkp_data(gkp):
    equal, fitted = (moments(gkp, order=2, method=m, **quiet()).derived["mean_photons"] for m in ("analytic", "fit"))
    assert (equal.value[0], equal.stderr[0]) == pytest.approx((1.3227, 0.0062), abs=6e-5)
    assert fitted.value[0] == pytest.approx(1.3227, abs=0.0062)


def test_refusals():
    records = simulate("vacuum:modes=3", design="random", settings=500, seed=1)
    with raises(DataError, match="use --method fit"):
        moments(records, method="analytic", **quiet())
    with raises(UsageError, match=r"would need about .* GB"):
        moments(records, order=24)
    for name in ("1,0:0,1", "1,0,0", "0,0,0:0,0,0", "-1,0,0:2,0,0", "a,0,0:0,0,0"):
        with raises(UsageError, match="--moment"):
            moments(records, moment=[name])


@pytest.mark.parametrize("modes", [2, 4])
def test_noise_does_not_make_the_vacuum_squeezed_or_entangled(modes):
    runs = []
    for seed in range(25):
        records = simulate(f"vacuum:modes={modes}", design="random", settings=1000, shots=20, seed=seed)
        derived = moments(records, order=2, **quiet()).derived
        vacuum = {"squeezing_db": 0, "symplectic_eigenvalues": 0.5, "ppt_eigenvalue": 0.5}
        runs.append([(derived[name].value[0] - exact) / derived[name].stderr[0] for name, exact in vacuum.items()])
    squeezing, _, ppt = np.sqrt(np.mean(np.square(runs), axis=0))
    assert 0.6 < squeezing < 1.6 and 0.6 < ppt < 1.6 and np.abs(runs).max() < 3.5
    assert np.min(runs, axis=0)[1] == 0, "the lowest symplectic eigenvalue stops at 1/2"


def test_the_analytic_method_takes_rounded_phases():
    rng, state = np.random.default_rng(0), Gaussian(1, amplitude=30.0)
    records = state.draw(*product_grid([], [np.round(np.arange(7) * np.pi / 7, 2)]), 20_000, 1.0, rng)
    result = moments(records, order=3, method="analytic", **quiet())
    assert np.abs(scores(result, state.moments(result.m, result.n))).max() < 4


@pytest.mark.parametrize(
    ("design", "every"), [({"phases": 6, "shots": 5000}, 5000), ({"phases": 20_001, "shots": 1}, 500)]
)
def test_live_errors_reach_those_of_an_ordinary_run_during_a_slow_scan(design, every):
    records, heard = simulate("squeezed-coherent:alpha=5j,r=1", seed=1, **design), quiet(order=2)
    *_, live = watch_moments(records, every=every, **heard)
    live, whole = (result.derived["squeezing_db"] for result in (live, moments(records, **quiet(order=2))))
    assert live.stderr == pytest.approx(whole.stderr, rel=0.1)
    assert live.value == pytest.approx(whole.value, abs=0.5 * whole.stderr[0])
    assert heard["observer"].warnings == []

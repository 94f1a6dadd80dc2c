from dataclasses import replace

import numpy as np
import pytest

from mmtomo_cli import DataError, Records, UsageError, reconstruct_q, simulate
from tests.references import (
    Gaussian,
    assert_honest,
    assert_same,
    direct_quasi,
    product_grid,
    quiet,
    raises,
    scores,
    uniform_settings,
)


def grid(modes, angles, phases):
    """A grid with its midpoint-rule weights."""
    theta, psi = product_grid(
        [(np.arange(angles) + 0.5) * np.pi / 2 / angles] * (modes - 1), [np.arange(phases) * 2 * np.pi / phases] * modes
    )
    return theta, psi, np.prod(np.cos(theta) * np.sin(theta) ** (2 * np.arange(modes - 1, 0, -1) - 1), axis=1)


def scattered(modes, count):
    return *uniform_settings(modes, count, np.random.default_rng(5)), np.ones(count)


@pytest.mark.parametrize(
    ("settings", "shots", "s", "amplitude"),
    [
        (grid(1, 1, 9), 3000, -1.0, 0.5),
        (grid(1, 1, 9), 3000, -0.251, 0.5),
        (grid(1, 1, 200), 100, -1.0, 10.0),
        (grid(2, 5, 9), 60, -1.0, 0.5),
        (grid(2, 12, 19), 8, -0.3, 0.5),
        (grid(2, 12, 19), 8, -1.0, 10.0),
        (grid(3, 4, 7), 6, -1.0, 0.5),
        (grid(3, 4, 7), 6, -9.0, 0.5),
        (scattered(1, 30_000), 1, -1.0, 10.0),
        (scattered(1, 30_000), 1, -0.26, 0.5),
        (scattered(2, 30_000), 1, -1.0, 10.0),
        (scattered(3, 30_000), 1, -1.0, 0.5),
        (scattered(3, 30_000), 1, -0.5, 0.5),
        ((*scattered(2, 30_000)[:2], np.random.default_rng(0).uniform(0.5, 1.5, 30_000)), 1, -4.0, 0.5),
    ],
)
def test_fast_routes_agree_with_the_direct_sum(settings, shots, s, amplitude):
    theta, psi, share = settings
    state = Gaussian(psi.shape[1], amplitude=amplitude)
    records = state.draw(theta, psi, shots, 0.8, np.random.default_rng(1))
    window = {"center": state.alpha, "re": (-1.5, 2, 9), "im": (-2, 1, 7)}
    result = reconstruct_q(replace(records, weight=share), ordering=s, **window, **quiet())
    some = np.s_[::3, ::2]
    value, stderr = direct_quasi(records, share, result.alpha[some].reshape(-1, state.modes), s)
    assert np.abs((result.value[some].ravel() - value) / stderr).max() < 0.02
    np.testing.assert_allclose(result.stderr[some].ravel(), stderr, rtol=0.03)


def sweep(count, rng):
    return np.empty((count, 0)), np.pi / 2 * (1 + np.sin(rng.uniform(0, 2 * np.pi, (count, 1))))


def flat_theta(count, rng):
    return rng.uniform(0, np.pi / 2, (count, 1)), rng.uniform(0, 2 * np.pi, (count, 2))


def sobol(count, rng):
    records = simulate("vacuum:modes=2", design="sobol", settings=count, seed=int(rng.integers(1 << 30)))
    return records.theta, records.psi


@pytest.mark.parametrize(
    ("settings", "shots"),
    [
        (lambda rng: grid(1, 1, 25)[:2], 200),
        (lambda rng: grid(2, 7, 13)[:2], 5),
        (lambda rng: uniform_settings(1, 5000, rng), 1),
        (lambda rng: sweep(5000, rng), 1),
        (lambda rng: uniform_settings(2, 3000, rng), 1),
        (lambda rng: uniform_settings(2, 300, rng), 40),
        (lambda rng: flat_theta(3000, rng), 1),
        (lambda rng: sobol(1024, rng), 20),
    ],
    ids=["one mode", "grid", "random phase", "sweep", "scattered", "scattered shots", "flat theta", "sobol"],
)
def test_errors_cover_68_percent(settings, shots):
    runs = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        theta, psi = settings(rng)
        state = Gaussian(psi.shape[1])
        points = state.alpha + np.random.default_rng(0).normal(0, 0.7, (20, state.modes, 2)) @ [1, 1j]
        result = reconstruct_q(state.draw(theta, psi, shots, 0.9, rng), at=points, **quiet())
        runs.append(scores(result, state.quasi(points)))
    assert_honest(runs)


@pytest.mark.parametrize("modes", [1, 2, 3, 4, 5, 6])
def test_any_number_of_modes(modes):
    state, rng = Gaussian(modes, 0.2), np.random.default_rng(modes)
    records = state.draw(*uniform_settings(modes, 100_000, rng), 1, 0.95, rng)
    result = reconstruct_q(records, ordering=-3, center=state.alpha, plane=f"im1,re{modes}", **quiet())
    assert result.value.max() > 10 * result.stderr.max()
    assert np.abs(scores(result, state.quasi(result.alpha, -3))).max() < 4.5


def test_axes_are_im_then_re_and_the_cut_scales_each_mode():
    records = simulate("coherent:alpha=1+0.5j,-0.5+1j", seed=1)
    result = reconstruct_q(records, cut=[1, 1j], re=(-1, 2, 7), im=(-1, 1, 5), **quiet())
    row, column = np.unravel_index(result.value.argmax(), (5, 7))
    assert (result.re[column], result.im[row]) == (1, 0.5)
    assert result.value.max() == pytest.approx(1 / np.pi**2, abs=4 * result.stderr.max())


def test_the_default_window_finds_a_bright_state():
    result = reconstruct_q(simulate("coherent:alpha=6-8j", design="random", settings=100_000, seed=1), **quiet())
    step = result.re[1] - result.re[0]
    assert result.value.shape == (41, 41)
    assert result.alpha.reshape(-1)[result.value.argmax()] == pytest.approx(6 - 8j, abs=2 * step)
    assert result.value.sum() * step * (result.im[1] - result.im[0]) == pytest.approx(1, abs=0.02)


def test_the_papers_run_agrees_with_its_closed_form():
    heard = quiet(jobs=2)
    result = reconstruct_q(simulate("split-squeezed", design="paper-q", efficiency=0.8, seed=3), **heard)
    beta = np.sqrt(3) * result.alpha[..., 0]
    deviations = scores(result, np.exp(-(np.abs(beta) ** 2) + np.tanh(1) * (beta**2).real) / (np.pi**3 * np.cosh(1)))
    assert 0.75 < deviations.std() < 1.25
    assert np.abs(deviations).max() < 4.5
    assert result.stderr[20, 20] == pytest.approx(2.0e-4, rel=0.05)
    assert heard["observer"].warnings == []


def test_measured_gkp_data(gkp):
    result = reconstruct_q(gkp, at=[0, 1, 1j, -0.5 + 0.5j], **quiet())
    np.testing.assert_allclose(result.value, [0.12428, 0.07225, 0.08735, 0.10113], atol=6e-6)
    np.testing.assert_allclose(result.stderr, [0.00084, 0.00074, 0.00076, 0.00080], atol=6e-6)


@pytest.mark.parametrize("design", [{"shots": 2000}, {"design": "random", "settings": 20_000}])
def test_phase_averaged_data_give_the_ring_of_a_coherent_state(design):
    from scipy.special import i0

    runs, sizes = [], np.array([1.0, 0.5])
    points = np.random.default_rng(0).normal(0, 0.8, (14, 2, 2)) @ [1, 1j]
    exact = np.prod(np.exp(-(np.abs(points) ** 2) - sizes**2) * i0(2 * np.abs(points) * sizes) / np.pi, axis=1)
    for seed in range(40):
        records = simulate("coherent:alpha=1j,0.5", phase_averaged=True, efficiency=0.9, seed=seed, **design)
        runs.append(scores(reconstruct_q(records, at=points, **quiet()), exact))
    assert_honest(runs)


def test_one_wild_value_is_left_out_and_reported():
    records, heard = simulate("vacuum", shots=300, seed=1), quiet(at=[0])
    clean = reconstruct_q(records, **quiet(at=[0]))
    records.x[3, 7] = 1e300
    assert reconstruct_q(records, **heard).value == pytest.approx(clean.value, abs=0.05 * clean.stderr[0])
    assert "1 outlier" in heard["observer"].warnings[0]


def test_an_s_beyond_the_bound_is_refused_with_one_that_works():
    records = simulate("vacuum", efficiency=0.4, shots=100, seed=1)
    with raises(DataError, match=r"below -1.5, such as --s -1.7"):
        reconstruct_q(records)
    assert np.isfinite(reconstruct_q(records, ordering=-1.7, **quiet()).value).all()


@pytest.mark.parametrize(
    "options",
    [
        {"at": [[0, 0]]},
        {"cut": [0]},
        {"plane": "re1,re1"},
        {"plane": "re1,im2"},
        {"re": (1, 0, 5)},
        {"re": (0, 1, 10**9)},
        {"at": [np.nan]},
        {"at": [0], "cut": [1]},
    ],
)
def test_senseless_windows_are_refused(options):
    with pytest.raises(UsageError):
        reconstruct_q(Records(x=np.zeros(3), psi=np.zeros(3)), **options)


@pytest.mark.parametrize(("phases", "jitter"), [(8, 1e-4), (8, 1e-3), (30, 0.003)])
def test_read_back_phases_cost_no_precision(phases, jitter):
    rng, state = np.random.default_rng(0), Gaussian(1)
    psi = np.repeat(np.arange(phases) * np.pi / phases, 40_000 // phases)[:, None]
    steady, shaky = (
        reconstruct_q(
            state.draw(psi[:, :0], psi + rng.normal(0, size, psi.shape), 1, 1.0, rng), at=[0, 0.5j], **quiet()
        )
        for size in (0, jitter)
    )
    np.testing.assert_allclose(shaky.stderr, steady.stderr, rtol=0.03)
    assert np.abs(scores(shaky, state.quasi(shaky.alpha))).max() < 3.5


@pytest.mark.parametrize("scale", [1e-200, 1e200])
@pytest.mark.parametrize("settings", [grid(2, 5, 7), scattered(2, 500)])
def test_weights_may_have_any_scale(settings, scale):
    theta, psi, share = settings
    records = Gaussian(2).draw(theta, psi, 5, 1.0, np.random.default_rng(0))
    assert_same(*(reconstruct_q(replace(records, weight=share * k), at=[[0, 0]], **quiet()) for k in (scale, 1)))


def test_a_result_that_is_all_noise_says_so():
    records = simulate("vacuum:modes=2", design="random", settings=2000, seed=1)
    assert "are noise" in reconstruct_q(records, ordering=-0.02, at=[[0, 0]], **quiet()).provenance.warnings[0]

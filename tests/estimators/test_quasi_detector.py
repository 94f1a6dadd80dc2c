import numpy as np
import pytest

from mmtomo_cli import DataError, Records, merge, reconstruct_q, run_shard, simulate
from mmtomo_cli.sphere.designs import make_design
from tests import optics
from tests.references import (
    Gaussian,
    Heard,
    assert_honest,
    assert_same,
    coefficients,
    quiet,
    raises,
    sampling_function,
    scores,
    sphere_area,
    uniform_settings,
)

ETA = np.array([0.9, 0.6, 0.75])


def direct_sum(records, alpha, s):
    """From the mode that each setting measures: its own efficiency, ordering and Jacobian."""
    eta, modes = np.array(records.efficiency), alpha.shape[1]
    z = coefficients(records.theta, records.psi)
    total = np.abs(z) ** 2 @ eta
    expected = np.sqrt(2) * (z * np.sqrt(eta / total[:, None]) @ alpha.T).real
    xi = (records.x / np.sqrt(total)[:, None])[:, None] - expected[..., None]
    f = sampling_function(xi, (s + (1 - total) / total)[:, None, None], modes).mean(axis=2)
    f *= sphere_area(modes) * (eta.prod() / total**modes)[:, None]
    return f.mean(axis=0), f.std(axis=0) / np.sqrt(len(f))


@pytest.mark.parametrize(
    ("modes", "settings", "shots", "s", "plane"),
    [(2, 8000, 1, -1.0, True), (2, 8000, 1, -0.7, False), (3, 4000, 5, -0.8, True), (2, 150, 200, -3.0, False)],
)
def test_unlike_modes_agree_with_the_direct_sum(modes, settings, shots, s, plane):
    state, rng = Gaussian(modes), np.random.default_rng(0)
    z = optics.random_settings(modes, settings, rng)
    records = optics.measure(z, shots, state.cov, rng, mean=state.mean, eta=ETA[:modes])
    window = {"re": (-1.5, 2, 9), "im": (-2, 1, 7)} if plane else {"re": (-1, 1, 4), "im": (-1, 1, 4)}
    result = reconstruct_q(records, ordering=s, center=state.alpha, **window, **quiet())
    some = np.s_[::3, ::3]
    value, stderr = direct_sum(records, result.alpha[some].reshape(-1, modes), s)
    assert np.abs((result.value[some].ravel() - value) / stderr).max() < 0.02
    np.testing.assert_allclose(result.stderr[some].ravel(), stderr, rtol=0.03)


def gauss(modes, angles, phases):
    design = make_design("gauss", modes, angles=angles, phases=phases)
    settings = design.settings(0, design.size)
    return coefficients(settings.theta, settings.psi)


@pytest.mark.parametrize("modes", [2, 3])
def test_unlike_modes_and_electronic_noise_are_undone(modes):
    state, runs = Gaussian(modes), []
    points = state.alpha + np.random.default_rng(0).normal(0, 0.6, (16, modes, 2)) @ [1, 1j]
    for seed in range(40):
        rng = np.random.default_rng(seed)
        z, shots = (gauss(2, 6, 11), 12) if modes == 2 else (optics.random_settings(3, 6000, rng), 1)
        records = optics.measure(z, shots, state.cov, rng, mean=state.mean, eta=ETA[:modes], clearance=12)
        result = reconstruct_q(records, ordering=-1.5, at=points, **quiet())
        assert not any("aliasing" in warning for warning in result.provenance.warnings)
        runs.append(scores(result, state.quasi(points, -1.5)))
    assert_honest(runs)


def test_the_aliasing_of_unlike_modes_is_reported_at_its_true_size():
    state = Gaussian(2, squeezing=0.8, amplitude=1.2)
    records = optics.measure(gauss(2, 3, 5), 6000, state.cov, np.random.default_rng(0), mean=state.mean, eta=ETA[:2])
    result = reconstruct_q(records, ordering=-1.6, re=(-2, 2, 9), im=(-2, 2, 9), **quiet())
    (warning,) = (warning for warning in result.provenance.warnings if warning.startswith("aliasing"))
    worst = np.abs(scores(result, state.quasi(result.alpha, -1.6))).max()
    assert worst > 15 and float(warning.split(", ")[1].split()[0]) == pytest.approx(worst, abs=3)


@pytest.mark.parametrize("many_angles", [False, True])
def test_phase_averaged_unlike_modes_need_no_word_on_jitter(many_angles):
    photons, rng = np.array([0.2, 0.9]), np.random.default_rng(0)
    theta = uniform_settings(2, 40_000, rng)[0] if many_angles else (np.arange(20)[:, None] + 0.5) * np.pi / 40
    z, thermal = coefficients(theta, np.zeros((len(theta), 2))), np.diag(np.tile(photons + 0.5, 2))
    x = optics.measure(z, 1 if many_angles else 4000, thermal, rng, eta=ETA[:2]).x
    result = reconstruct_q(
        Records(x=x, theta=theta, psi=None),
        efficiency=ETA[:2],
        phase_jitter=0.3,
        **quiet(re=(0, 2, 5), im=(0, 0, 1)),
    )
    exact = np.prod(np.exp(-(np.abs(result.alpha) ** 2) / (1 + photons)) / (np.pi * (1 + photons)), axis=-1)
    assert result.value.max() > 8 * result.stderr.max() and np.abs(scores(result, exact)).max() < 3
    assert result.provenance.warnings == ()


def test_refusals_come_before_any_record_is_read_and_name_the_method_that_works():
    unread = Records(x=np.full(3, np.nan), psi=np.zeros((3, 2)), theta=np.zeros((3, 1)))
    with raises(DataError, "jitter of 0.1 rad; use --method ml"):
        reconstruct_q(unread, phase_jitter=0.1)
    with raises(DataError, r"total efficiency of 0.54 in the lossiest mode.*below -0.8518.*--method ml --s -0.8$"):
        reconstruct_q(unread, ordering=-0.8, efficiency=[0.9, 0.6], clearance=10)
    with raises(DataError, "within its uncertainty: s must be below -0.0204"):
        reconstruct_q(unread, ordering=-0.01, eta_error=0.04)


def test_shards_give_the_same_systematic_errors_and_verdict(tmp_path):
    records = simulate("fock:n=1", efficiency=0.95, shots=500, seed=1)
    options = {"ordering": -0.3, "re": (-1, 1, 5), "im": (-1, 1, 5), "eta_error": 0.02, "vacuum_error": 0.02}
    whole = reconstruct_q(records, **options, **quiet())
    parts = [tmp_path / f"{k}.h5" for k in range(3)]
    for k, part in enumerate(parts):
        run_shard("reconstruct-q", records, part, shard=(k, 3), **options, **quiet())
    merged = merge(parts, observer=Heard())
    assert_same(merged, whole)
    np.testing.assert_allclose(merged.systematic, whole.systematic, rtol=1e-7)
    assert whole.derived["negative_witness"].systematic == whole.systematic[2, 2] > whole.stderr[2, 2] / 2

"""The verdicts and checks of `moments`, on records that `simulate` did not make. benchmarks/honesty has more seeds."""

import re

import numpy as np
import pytest

from mmtomo_cli import DataError, inspect, load, merge, moments, reconstruct_q, run_shard, save
from mmtomo_cli.diagnostics.consistency.sums import ConsistencySums
from mmtomo_cli.engine import survey
from mmtomo_cli.estimators.moments import estimator
from tests import optics
from tests.optics import marginals, measure, mixed, pixels_and_pairs, records_at, steps, variances
from tests.references import Heard, assert_same, quiet, raises

PAIRS = pixels_and_pairs(2, (0, 45, 90, 135))
TWO_MODE_SQUEEZED = mixed(variances(-4, 4, 4, -4))


def analysed(z, shots, covariance, seed=0, eta=1.0, mean=0.0, **options):
    x = marginals(z, shots, covariance, np.random.default_rng(seed), mean=mean, eta=eta)
    return moments(records_at(z, x, efficiency=eta), **quiet(**{"order": 2} | options))


def findings(records):
    return {finding.check: finding.message for finding in inspect(records, observer=Heard())[0].findings}


def test_products_are_not_called_entangled_and_the_fit_is_judged_fairly():
    runs = [analysed(PAIRS, 600, variances(-6, 6, 6, -6), seed, 0.8) for seed in range(60)]
    assert not any(result.provenance.warnings for result in runs)
    p = np.array([result.derived["entangled_p"].value[0] for result in runs])
    assert np.mean(p < 0.05) <= 0.1 and np.nanmin(p) < 0.4
    reduced = [result.derived["chi_square"].value / result.derived["chi_square_dof"].value for result in runs]
    assert 0.8 < np.mean(reduced) < 1.1


def test_entanglement_is_shown_but_not_beyond_the_calibration():
    assert (analysed(PAIRS, 1000, TWO_MODE_SQUEEZED, eta=0.8).derived["entangled_p"].value < 1e-12).all()
    weak = mixed(variances(-0.3, 0.3, 0.3, -0.3))
    sure, unsure = (analysed(PAIRS, 30_000, weak, vacuum_error=error).derived["entangled_p"] for error in (0, 0.05))
    assert sure.value[0] < 1e-6 and unsure.value[0] > 0.01


def test_unequal_loss_taken_for_equal_gets_a_warning_and_no_verdict():
    records = measure(PAIRS, 30_000, variances(-6, 0.79, 6, 0.79), np.random.default_rng(0), eta=(0.84, 0.76))
    wrong, right = (moments(records, **quiet(order=2, efficiency=eta)) for eta in (0.8, None))
    assert "uncertainty relation" in wrong.provenance.warnings[0] and "E1,E2" in wrong.provenance.warnings[0]
    assert np.isnan(wrong.derived["entangled_p"].value).all()
    assert right.provenance.warnings == () and (right.derived["entangled_p"].value > 0.01).all()
    assert right.derived["ppt_eigenvalue"].value == pytest.approx(0.5, abs=0.012)
    assert moments(records, **quiet(order=2, efficiency=0.8, eta_error=0.03)).provenance.warnings == ()


def faulty(fault, size):
    rng, ramp = np.random.default_rng(0), np.tile(np.arange(50) * 2 * np.pi / 50, 800)[:, None]
    time = np.linspace(-0.5, 0.5, len(ramp))[:, None]
    psi = {"scale": ramp * (1 + size), "phase": ramp + size * time, "bent": ramp + size * np.sin(5 * ramp)}
    x = marginals(np.exp(-1j * psi.get(fault, ramp)), 1, variances(-6, 6), rng, eta=0.8)
    x = {"offset": x + size, "gain": x * (1 + size * time / 2)}.get(fault, x)
    return records_at(np.exp(-1j * ramp), x, efficiency=0.8)


@pytest.mark.parametrize(
    ("fault", "size", "check", "pattern"),
    [
        ("scale", 0.1, "phase-scale", r"about (9\.\d|1[01])% off \(the true steps are larger"),
        ("scale", -0.02, "phase-scale", r"about (1\.[6-9]|2\.[0-4])% off \(the true steps are smaller"),
        ("offset", 0.05, "offset", r"offset of 0\.0[45]"),
        ("phase", 0.3, "drift", r"phase drifts over the run, by 0\.(2[6-9]|3)"),
        ("gain", 0.3, "drift", r"variance of X drifts over the run, by 0\.(2[5-9]|3)"),
        ("bent", 0.2, "fit", "no offset, phase scale or steady drift explains it"),
    ],
)
def test_a_misfit_is_named_with_its_size_by_every_command(fault, size, check, pattern):
    records = faulty(fault, size)
    result = moments(records, **quiet(order=2))
    (warning,) = result.provenance.warnings
    assert re.search(pattern, warning) and result.doubt
    assert list(findings(records)) == [check] and re.search(pattern, findings(records)[check])
    sampled = reconstruct_q(records, ordering=-0.6, at=[0], **quiet())
    assert re.search(pattern, sampled.provenance.warnings[0]) and np.isnan(sampled.derived["negative_p"].value)
    assert (result.derived["fit_p_value"].value < 1e-4) == (check != "drift" and size > 0)


def test_inspect_and_moments_see_what_the_sample_cannot(monkeypatch):
    monkeypatch.setattr(survey, "_WHOLE_UP_TO", 1000)
    monkeypatch.setattr(survey, "_SAMPLE_RECORDS", 4000)
    z = steps(12, 2 * np.pi)
    records = records_at(z, marginals(z, 20_000, variances(0, 0), np.random.default_rng(0)) + 0.012)
    assert reconstruct_q(records, at=[0], **quiet()).provenance.warnings == ()
    assert moments(records, **quiet(order=2)).provenance.warnings == (findings(records)["offset"],)


@pytest.mark.parametrize(("quiet_db", "loud_db"), [(-15, 21), (-20, 20)])
def test_strong_squeezing_reaches_the_cramer_rao_bound(quiet_db, loud_db):
    covariance, z = variances(quiet_db, loud_db), steps(300)
    runs = [analysed(z, 200, covariance, seed) for seed in range(30)]
    assert not any(result.provenance.warnings for result in runs)
    value, error = np.transpose([(q.value[0], q.stderr[0]) for q in (r.derived["squeezing_db"] for r in runs)])
    bound = 10 / np.log(10) * optics.squeezing_bound(z, 200, covariance) / covariance[0, 0]
    # The uncertainty relation takes half of a pure state's scatter away.
    assert 0.7 < np.sqrt(np.mean((value - quiet_db) ** 2) * (2 if quiet_db == -loud_db else 1)) / bound < 1.3
    assert np.median(error) == pytest.approx(bound, rel=0.1)


def test_errors_cover_the_turn_of_the_axis_that_few_phases_leave_open():
    runs = [analysed(steps(12), 1000, variances(-15, 21), seed).derived["squeezing_db"] for seed in range(40)]
    miss, error = np.transpose([(quantity.value[0] + 15, quantity.stderr[0]) for quantity in runs])
    assert 0.7 < np.sqrt(np.mean(miss**2)) / np.median(error) < 1.4


def test_a_mixed_squeezed_state_gets_no_advice_to_rescale_and_a_thermal_one_is_named_as_innocent():
    assert analysed(steps(12), 5000, variances(-6, 12)).provenance.warnings == ()
    assert "thermal light" in analysed(steps(12), 5000, variances(3.01, 3.01)).provenance.warnings[0]


def test_sixteen_modes_have_their_squeezing_without_the_bias_of_noise():
    runs = [analysed(pixels_and_pairs(16), 1500, optics.comb(16), seed, 0.85) for seed in range(3)]
    for result in runs:
        squeezing = result.derived["squeezing_db"]
        # The error is normal in the variance, of which it is 23% for each decibel.
        assert abs(10 ** ((-4 - squeezing.value[0]) / 10) - 1) < 3 * 0.23 * squeezing.stderr[0] < 1
        assert result.provenance.warnings == ()
    plain = [10 * np.log10(2 * np.linalg.eigvalsh(result.derived["covariance"].value)[0]) for result in runs]
    assert np.mean(plain) < np.mean([result.derived["squeezing_db"].value[0] for result in runs]) - 1


def test_errors_allow_for_slow_noise():
    z, scores = steps(6), []
    for seed in range(50):
        rng = np.random.default_rng(seed)
        x = marginals(z, 5000, variances(0, 0), rng, mean=np.array([1.0, 0]))
        result = moments(records_at(z, x + optics.slow_noise(x.shape, 0.02, 60, rng)), **quiet(order=1))
        scores += [*(result.derived["mean"].value - [1, 0]) / result.derived["mean"].stderr]
    assert 0.8 < np.std(scores) < 1.3 and "wanders slowly" in result.provenance.warnings[-1]


def test_bursts_are_kept_on_request_and_high_moments_that_rest_on_few_records_are_flagged():
    rng, z = np.random.default_rng(0), steps(12)
    photons = np.where(rng.random((12, 10_000)) < 3e-4, 1000, 0.05)
    records = records_at(z, rng.normal(0, np.sqrt(0.5 + photons)))
    dropped, kept, high = (
        moments(records, **quiet(order=o, keep_wild=k)) for o, k in ((2, False), (2, True), (4, True))
    )
    assert "--keep-wild" in dropped.provenance.warnings[0] and dropped.derived["mean_photons"].value < 0.1
    assert kept.derived["mean_photons"].value == pytest.approx(np.mean(records.x**2) - 0.5, abs=0.02)
    assert kept.provenance.warnings == () and "dominate them" in high.provenance.warnings[0]
    few = [analysed(z, 100, 1.5 * np.eye(2), order=order).provenance.warnings for order in (4, 10)]
    assert few[0] == () and "order 5 and above" in few[1][0]
    records.x[0, 0] = 1e8
    with raises(DataError, match="too far out to be light"):
        moments(records, **quiet(keep_wild=True))


@pytest.mark.parametrize(
    ("degrees", "unknown", "first"), [((0, 90), 32, "e₁ at 45°"), ((0, 45, 90), 24, "(e₁ + i e₂)/√2 at 0°")]
)
def test_what_the_settings_determine_is_given_and_the_named_settings_supply_the_rest(degrees, unknown, first):
    covariance, z = mixed(variances(-4, 3, 0, 1, 5, -2, 0, 1)), pixels_and_pairs(4, degrees, (1,))
    result = analysed(z, 3000, covariance)
    found = result.derived["covariance"]
    assert np.isnan(found.value).sum() == unknown and np.nanmax(np.abs(found.value - covariance) / found.stderr) < 4
    assert (
        np.isfinite(result.derived["mean_photons"].value).all() and np.isnan(result.derived["entangled_p"].value).all()
    )
    assert result.wanted_settings[0] == first and first in result.provenance.warnings[0]
    added = []
    for name in result.wanted_settings:
        shape, phases = name.split(" at ")
        pixels = ["₁₂₃₄".index(digit) for digit in re.findall("e(.)", shape)]
        setting = np.zeros(4, complex)
        setting[pixels] = np.array([1, 1j if "i e" in shape else 1][: len(pixels)]) / len(pixels) ** 0.5
        added += [setting * np.exp(-1j * np.radians(int(phase))) for phase in re.findall(r"\d+", phases)]
    assert len(added) == 36 - len(z)
    assert analysed(np.vstack([z, added]), 3000, covariance).wanted_settings == ()


def test_a_reduced_state_is_the_same_from_the_records_and_from_the_file(here):
    covariance, rows = mixed(variances(-5, 0, 2, 5, 0, 2)), [2, 0, 5, 3]
    options = {"eta": 0.8, "eta_error": 0.01}
    save(analysed(pixels_and_pairs(3), 4000, covariance, **options), "all.h5")
    direct, stored = (
        analysed(pixels_and_pairs(3), 4000, covariance, modes=[3, 1], **options),
        load("all.h5", modes=[3, 1]),
    )
    assert_same(direct, stored)
    exact, squeezing = covariance[np.ix_(rows, rows)], stored.derived["squeezing_db"]
    assert np.abs((stored.derived["covariance"].value - exact) / stored.derived["covariance"].stderr).max() < 4
    assert abs(squeezing.value[0] - 10 * np.log10(2 * np.linalg.eigvalsh(exact)[0])) < 3 * squeezing.stderr[0] < 1
    assert (
        stored.value[stored.index([1, 0], [1, 0])] == load("all.h5").value[load("all.h5").index([0, 0, 1], [0, 0, 1])]
    )
    assert squeezing.systematic[0] > 0 and stored.derived["entangled_p"].value.shape == (2,)


@pytest.mark.parametrize("decibels", [3, 12, 30])
def test_the_check_is_the_same_with_the_fits_gram_matrices_as_with_its_own(decibels, here, monkeypatch):
    """Parts up to summary version 4 hold its own. At ±12 dB the whitenings differ; at ±30 the weights are capped."""
    rng, z = np.random.default_rng(0), np.exp(-1j * np.linspace(0, np.pi, 61)[:-1, None])
    x = marginals(z, 1000, variances(-decibels, decibels), rng)
    x = x * np.repeat(1 + 0.1 * rng.standard_normal(200), 300).reshape(x.shape)
    records = records_at(z, x, efficiency=1.0)
    shared = moments(records, **quiet(order=4))
    assert any("slow" in warning for warning in shared.provenance.warnings)

    with monkeypatch.context() as patch:
        patch.setattr(estimator, "ConsistencySums", lambda facts, terms, _=None: ConsistencySums(facts, terms))
        run_shard("moments", records, "own.h5", shard=(0, 1), **quiet(order=4))
    own = merge(["own.h5"], observer=Heard())
    assert own.provenance.warnings == shared.provenance.warnings
    assert_same(own, shared, 1e-7)

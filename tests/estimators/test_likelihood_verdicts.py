"""Verdicts, intervals and checks of maximum likelihood, on records that `simulate` did not draw."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from mmtomo_cli import load, reconstruct_q, reconstruct_rho, save
from mmtomo_cli.estimators.density import witnesses
from mmtomo_cli.estimators.likelihood import replicas
from tests import optics
from tests.fock_optics import Table, mixture
from tests.references import quiet

PLANE = {"re": (-2, 4, 25), "im": (-3, 3, 25)}
EMPTY, ONE = np.eye(2)
SETTINGS = optics.random_settings(2, 60, np.random.default_rng(0))


def ml(records, **options):
    return reconstruct_rho(records, method="ml", **quiet(**options))


def negative_p(rho, **window):
    return reconstruct_q(rho, ordering="wigner", **quiet(**window or PLANE)).derived["negative_p"]


def photon(share, shots, seed):
    table = Table(mixture((1 - share, EMPTY), (share, ONE)), optics.steps(8), eta=0.8)
    return table.measure(shots, np.random.default_rng(seed))


@pytest.fixture(scope="module")
def coherent():
    mean = np.array([1.5 * 2**0.5, 0])
    return optics.measure(optics.steps(24), 4000, optics.variances(0, 0), np.random.default_rng(0), mean=mean, eta=0.8)


def test_a_coherent_state_is_not_negative_at_the_cutoff_that_the_likelihood_chooses(coherent):
    rho = ml(coherent, bootstrap=20)
    assert 11 <= rho.cutoff <= 14 and rho.provenance.options["cutoff"] == rho.cutoff
    assert negative_p(rho).value > 0.05
    assert rho.provenance.warnings == ml(coherent, cutoff=rho.cutoff).provenance.warnings == ()


def test_the_ripple_of_a_short_cutoff_gets_a_warning_and_no_verdict(coherent):
    rho = ml(coherent, cutoff=8, bootstrap=20)
    wigner = reconstruct_q(rho, ordering=0, **quiet(**PLANE)).derived
    assert wigner["minimum"].value < -5 * wigner["minimum"].stderr
    assert np.isnan(wigner["negative_p"].value) and "larger cutoff" in wigner["negative_p"].note
    assert "raise --cutoff" in rho.provenance.warnings[0]


def test_negativity_is_shown_through_a_file_in_the_windows_that_hold_it(tmp_path):
    rho = ml(photon(0.6, 6000, 1), bootstrap=20)
    save(rho, tmp_path / "rho.h5")
    assert negative_p(tmp_path / "rho.h5").value == negative_p(rho).value < 1e-3
    assert negative_p(tmp_path / "rho.h5", at=[0]).value < 1e-3
    assert negative_p(tmp_path / "rho.h5", at=[1, 1j, 6]).value > 0.05


def test_half_a_photon_is_seldom_negative_and_its_intervals_cover():
    found = [
        reconstruct_q(photon(0.5, 600, seed), method="ml", ordering=0, cutoff=3, bootstrap=16, at=[0], **quiet())
        for seed in range(40)
    ]
    assert np.mean([result.derived["negative_p"].value < 0.05 for result in found]) <= 0.05
    assert 0.55 <= np.mean([result.low[0] <= 0 <= result.high[0] for result in found]) <= 0.85


def test_a_product_is_not_entangled_and_a_split_photon_is():
    mean = np.array([0.5, 0.5, 0, 0])
    product = optics.measure(SETTINGS, 500, np.eye(4) / 2, np.random.default_rng(1), mean=mean, eta=0.8)
    rho = ml(product, cutoff=4, bootstrap=20)
    innocent = rho.derived
    # The state is pure, so positivity lowers its largest element by more than the scatter. The error holds that too.
    assert 1.5 < rho.stderr_real[0, 0] / rho.replicas[:, 0, 0].real.std(ddof=1) < 3
    assert abs(rho.value[0, 0] - np.exp(-0.25)) < 2 * rho.stderr_real[0, 0]
    assert (innocent["log_negativity"].value > 3 * innocent["log_negativity"].stderr).all()
    assert (innocent["entangled_p"].value > 0.05).all() and (innocent["log_negativity"].low == 0).all()
    state = mixture((0.7, np.outer(ONE, EMPTY) + np.outer(EMPTY, ONE)), (0.3, np.outer(EMPTY, EMPTY)))
    split = ml(Table(state, SETTINGS, eta=0.8).measure(500, np.random.default_rng(1)), bootstrap=20).derived
    assert (split["entangled_p"].value < 1e-3).all() and (split["log_negativity"].low > 0.4).all()


def test_a_bound_on_the_total_does_not_entangle_weak_beams():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        beams = optics.measure(SETTINGS, 1000, np.eye(4) / 2, rng, mean=np.array([0.2, 0.2, 0, 0]))
        assert not (ml(beams, max_photons=1, bootstrap=20).derived["entangled_p"].value < 0.05).any()


def test_the_interval_of_a_nearly_pure_state_allows_for_the_bias():
    state = mixture((0.95, np.outer(ONE, EMPTY) + np.outer(EMPTY, ONE)), (0.05, np.outer(EMPTY, EMPTY)))
    table = Table(state, SETTINGS, eta=0.8)
    found = [
        ml(table.measure(400, np.random.default_rng(seed)), cutoff=3, bootstrap=12).derived["purity"]
        for seed in range(8)
    ]
    exact, error = 0.95**2 + 0.05**2, np.mean([purity.stderr for purity in found])
    assert np.mean([purity.value for purity in found]) < exact - 1.5 * error
    assert np.mean([(purity.low + purity.high) / 2 for purity in found]) == pytest.approx(exact, abs=error)


def test_replicas_from_the_quadratic_model_agree_with_true_refits(monkeypatch):
    records = photon(0.6, 3000, 2)
    quick = ml(records, cutoff=4, bootstrap=60)
    monkeypatch.setattr(replicas, "_FEWEST_FOR_QUADRATIC", np.inf)
    slow = ml(records, cutoff=4, bootstrap=60)
    assert np.mean(quick.stderr_real / slow.stderr_real) == pytest.approx(1, abs=0.12)
    shifts = [(rho.replicas + rho.complements).mean(axis=0) / 2 - rho.value for rho in (quick, slow)]
    assert np.abs(shifts[0] - shifts[1]).max() < 0.3 * np.abs(shifts[1]).max()


def test_few_replicas_give_a_weak_verdict():
    values = {"value": np.full(4, -5.0), "wider": np.full(4, -5.0), "replicas": -5 + np.outer([0.5, -0.5], np.ones(4))}
    found = witnesses.split_witness(values | {"complements": -10 - values["replicas"]}, 0.0)
    # Student's t of 5 with one degree of freedom.
    assert witnesses.judged("negative", found)["negative_p"].value == pytest.approx(0.063, abs=0.02)


@pytest.mark.parametrize("noise", [0, 1e-3, 5e-3])
def test_noise_on_a_fixed_angle_hides_nothing(noise):
    rng = np.random.default_rng(3)
    z = np.exp(2j * np.pi * rng.random((60, 2))) / 2**0.5
    records = Table(mixture((0.7, np.outer(ONE, EMPTY)), (0.3, np.outer(EMPTY, EMPTY))), z, eta=0.8).measure(500, rng)
    rho = ml(replace(records, theta=records.theta + rng.normal(0, noise, (60, 1))), cutoff=2, bootstrap=4)
    assert "undetermined" in rho.provenance.warnings[0]
    assert np.isnan(rho.derived["mean_photons"].value).all() and "not determined" in rho.derived["mean_photons"].note
    assert rho.derived["total_photon_distribution"].value[1] == pytest.approx(0.7, abs=0.05)
    assert "do not determine" in rho.derived["entangled_p"].note and np.isnan(negative_p(rho).value)


@pytest.mark.parametrize("step", [0.08, 0.3])
def test_a_digitisers_steps_are_no_misfit_but_a_wrong_efficiency_still_is(step):
    def digitised(records, **detector):
        return optics.records_at(optics.steps(8), step * np.round(records.x / step), **detector)

    assert ml(digitised(photon(0, 50_000, 1)), cutoff=4).derived["fit_p_value"].value > 0.01
    wrong = ml(digitised(photon(1, 20_000, 1), efficiency=0.65), cutoff=4, bootstrap=4)
    assert "fits the data poorly" in negative_p(wrong).note and np.isnan(negative_p(wrong).value)


def test_results_without_the_fits_that_test_them_give_no_verdict():
    records = photon(1, 500, 1)
    with_errors = ml(records, cutoff=2, bootstrap=20)
    assert negative_p(with_errors).value < 1e-3
    reasons = {
        "pattern functions": reconstruct_rho(records, cutoff=2, **quiet()),
        "needs errors": ml(records, cutoff=2),
        "make it again": replace(with_errors, complements=None, wider=None, wider_fock=None),
        "bootstrap": load(Path(__file__).parents[1] / "formats" / "v1" / "rho.h5"),
    }
    for reason, rho in reasons.items():
        assert np.isnan((p := negative_p(rho)).value) and reason in p.note


def test_the_interval_of_w_is_flagged_where_the_state_fades_into_the_cutoff():
    thermal = optics.measure(optics.steps(10), 2000, 0.8 * np.eye(2), np.random.default_rng(0), eta=0.8)
    options = quiet(method="ml", ordering=0, bootstrap=8, at=[0])
    assert "may not cover" in reconstruct_q(thermal, **options).derived["minimum"].note
    assert reconstruct_q(photon(0.6, 2000, 0), cutoff=3, **options).derived["minimum"].note == ""

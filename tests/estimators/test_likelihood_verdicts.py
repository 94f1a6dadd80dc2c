"""Verdicts and checks of maximum likelihood, on records that `simulate` did not draw."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

from mmtomo_cli import load, reconstruct_q, reconstruct_rho, save
from mmtomo_cli.estimators.density.estimate import CHOOSING, Estimate
from tests import optics
from tests.fock_optics import Table, mixture
from tests.photons import measure_photon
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
    rho = ml(coherent)
    assert 11 <= rho.cutoff <= 14 and rho.provenance.options["cutoff"] == rho.cutoff
    assert negative_p(rho).value > 0.05
    assert rho.provenance.warnings == ml(coherent, cutoff=rho.cutoff).provenance.warnings == ()


def test_the_ripple_of_a_short_cutoff_gets_a_warning_and_no_verdict(coherent):
    rho = ml(coherent, cutoff=8)
    wigner = reconstruct_q(rho, ordering=0, **quiet(**PLANE)).derived
    assert wigner["minimum"].fitted < -2 * wigner["minimum"].stderr
    assert np.isnan(wigner["negative_p"].value) and "raise --cutoff" in wigner["negative_p"].note
    assert "raise --cutoff" in rho.provenance.warnings[0]


def test_negativity_is_shown_through_a_file_in_the_windows_that_hold_it(tmp_path):
    rho = ml(photon(0.6, 6000, 1))
    save(rho, tmp_path / "rho.h5")
    assert negative_p(tmp_path / "rho.h5").value == negative_p(rho).value < 1e-3
    assert negative_p(tmp_path / "rho.h5", at=[0]).value < 1e-3
    assert negative_p(tmp_path / "rho.h5", at=[1, 1j, 6]).value > 0.05


def test_half_a_photon_is_seldom_negative():
    """Its W(0) is zero, so the witness is pure noise, and has the error of a single split: √2 of its own scatter."""
    found = [reconstruct_q(photon(0.5, 600, seed), method="ml", ordering=0, at=[0], **quiet()) for seed in range(40)]
    scores = norm.ppf([result.derived["negative_p"].value for result in found])
    assert abs(scores.mean()) < 0.25 and 0.45 < scores.std() < 0.8


def test_the_lowest_point_of_thermal_light_is_no_witness_on_the_noise_that_chose_it():
    witnesses, lowest = [], []
    for seed in range(8):
        rho = ml(optics.measure(optics.steps(16), 400, 1.5 * np.eye(2), np.random.default_rng(seed), eta=0.7))
        derived = reconstruct_q(rho, ordering=0, re=(-3, 3, 25), im=(-3, 3, 25), **quiet()).derived
        witnesses.append(derived["negative_witness"].value / derived["negative_witness"].stderr)
        lowest.append(derived["minimum"].fitted)
    assert np.median(lowest) < -0.002 and min(witnesses) > -1 and np.mean(witnesses) > 0


def test_a_witness_that_is_held_out_has_no_optimism():
    """A hundred values that are all zero, with unit noise. The lowest is about −2.5."""
    rng, found = np.random.default_rng(0), []
    for _ in range(200):
        measured, draws = rng.normal(size=100), rng.normal(size=(64, 100))
        estimate = Estimate(np.arange(100)[:, None], measured, measured, draws, draws[:CHOOSING])
        chosen = estimate.expectations(np.eye(100)[estimate.choosers().argmin(axis=1)])
        found.append((chosen.held_out().value, chosen.held_out().stderr, chosen.bracketed().value))
    held_out, error, middle = np.transpose(found)
    assert abs(held_out.mean()) < 0.06 and held_out.std() < 1 and error.mean() == pytest.approx(2**0.5, rel=0.06)
    assert middle.mean() == pytest.approx(-2.51 / 2**0.5 / 2, abs=0.06)


def test_a_product_is_not_entangled_and_a_split_photon_is():
    mean = np.array([0.5, 0.5, 0, 0])
    product = ml(optics.measure(SETTINGS, 500, np.eye(4) / 2, np.random.default_rng(1), mean=mean, eta=0.8)).derived
    negativity = product["log_negativity"]
    assert (negativity.fitted > negativity.value).all() and (negativity.value < 2 * negativity.stderr).all()
    assert (product["entangled_p"].value > 0.05).all()
    state = mixture((0.7, np.outer(ONE, EMPTY) + np.outer(EMPTY, ONE)), (0.3, np.outer(EMPTY, EMPTY)))
    split = ml(Table(state, SETTINGS, eta=0.8).measure(500, np.random.default_rng(1))).derived
    assert (split["entangled_p"].value < 1e-3).all() and (split["log_negativity"].low > 0.4).all()


def test_the_choice_of_a_mode_counts_against_the_verdict():
    rng = np.random.default_rng(0)
    records = measure_photon(optics.random_settings(3, 150, rng), 60, 0.9, rng, mode=np.ones(3) / 3**0.5)
    derived = ml(records, max_photons=1).derived
    witness = derived["entangled_witness"]
    np.testing.assert_allclose(derived["entangled_p"].value, 3 * norm.cdf(witness.value / witness.stderr), rtol=1e-6)


def test_a_bound_on_the_total_does_not_entangle_weak_beams():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        beams = optics.measure(SETTINGS, 1000, np.eye(4) / 2, rng, mean=np.array([0.2, 0.2, 0, 0]))
        assert not (ml(beams, max_photons=1).derived["entangled_p"].value < 0.05).any()


@pytest.mark.parametrize("noise", [0, 1e-3, 5e-3])
def test_noise_on_a_fixed_angle_hides_nothing(noise):
    rng = np.random.default_rng(3)
    z = np.exp(2j * np.pi * rng.random((60, 2))) / 2**0.5
    records = Table(mixture((0.7, np.outer(ONE, EMPTY)), (0.3, np.outer(EMPTY, EMPTY))), z, eta=0.8).measure(500, rng)
    rho = ml(replace(records, theta=records.theta + rng.normal(0, noise, (60, 1))), cutoff=2)
    assert "undetermined" in rho.provenance.warnings[0]
    photons = rho.derived["mean_photons"]
    assert (np.abs(photons.value - [0.7, 0]) < 1.5 * photons.stderr).all() and photons.stderr.min() > 0.3
    assert rho.derived["total_photon_distribution"].value[1] == pytest.approx(0.7, abs=0.05)
    assert "do not determine" in rho.derived["entangled_p"].note and np.isnan(negative_p(rho).value)


@pytest.mark.parametrize("step", [0.08, 0.3])
def test_a_digitisers_steps_are_no_misfit_but_a_wrong_efficiency_still_is(step):
    def digitised(records, **detector):
        return optics.records_at(optics.steps(8), step * np.round(records.x / step), **detector)

    assert ml(digitised(photon(0, 50_000, 1)), cutoff=4).derived["fit_p_value"].value > 0.01
    wrong = ml(digitised(photon(1, 20_000, 1), efficiency=0.65), cutoff=4)
    assert "fits the data poorly" in negative_p(wrong).note and np.isnan(negative_p(wrong).value)


def test_results_without_errors_give_no_verdict():
    records = photon(1, 500, 1)
    assert negative_p(ml(records, cutoff=2)).value < 1e-3
    reasons = {
        "pattern functions": reconstruct_rho(records, cutoff=2, **quiet()),
        "needs errors": ml(records, cutoff=2, errors=False),
        "--method ml": load(Path(__file__).parents[1] / "formats" / "v1" / "rho.h5"),
    }
    for reason, rho in reasons.items():
        assert np.isnan((p := negative_p(rho)).value) and reason in p.note

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from mmtomo_cli.covariance.witnesses import Witnesses
from mmtomo_cli.detector import Detector
from tests.combs import comb, product
from tests.covariance.estimates import estimates
from tests.optics import mixed, variances


def test_the_p_value_of_one_pure_mode_is_twice_a_normal_tail():
    p = np.array([Witnesses(run).physical_p for run in estimates(variances(-4, 4), 400, np.random.default_rng(0))])
    assert 0.12 < np.mean(p < 0.5) < 0.3 and 0.04 < np.mean(p < 0.2) < 0.14


@pytest.mark.parametrize("covariance", [np.eye(8) / 2, product(4), comb(4)], ids=["vacuum", "product", "comb"])
def test_pure_states_keep_the_uncertainty_relation(covariance):
    p = np.array([Witnesses(run).physical_p for run in estimates(covariance, 100, np.random.default_rng(0))])
    assert 0.03 < np.mean(p < 0.5) < 0.3 and p.min() > 0.005


def test_the_witness_of_a_product_owes_nothing_to_the_search():
    found = [Witnesses(run).entanglement() for run in estimates(product(3), 100, np.random.default_rng(0))]
    scores = np.array([each["entangled_witness"].value / each["entangled_witness"].stderr for each in found])
    assert 0 < scores.mean() < 1 and 0.4 < scores.std() < 1.05
    assert np.mean([each["entangled_p"].value.min() < 0.05 for each in found]) <= 0.05


def test_a_p_value_allows_for_every_cut_tried_and_for_the_calibration():
    (estimate,) = estimates(comb(4, (-2.5, -1.5, -1), loss=0.3), 1, np.random.default_rng(0))
    found = Witnesses(estimate.calibrated(Detector(0.8, vacuum_error=0.02))).entanglement(all_cuts=True)
    for claim, cuts in (("entangled", 4), ("cut_entangled", 7)):
        witness = found[f"{claim}_witness"]
        plain = np.sort(stats.norm.cdf(witness.value / np.hypot(witness.stderr, witness.systematic)))
        holm = np.maximum.accumulate(plain * np.arange(cuts, 0, -1))
        np.testing.assert_allclose(np.sort(found[f"{claim}_p"].value), np.minimum(2 * holm, 1))
        # The witness has a trace of 1, and X's variance is near the vacuum's 1/2.
        np.testing.assert_allclose(witness.systematic, 0.02 * 0.5 / 0.8, rtol=0.2)
        assert 1e-9 < plain[0] < 0.05


def test_the_error_of_a_clear_witness_is_its_scatter():
    runs = estimates(mixed(variances(-3, 4, 5, -2)), 100, np.random.default_rng(0))
    found = [Witnesses(run).entanglement()["entangled_witness"] for run in runs]
    assert 0.8 < np.std([each.value[0] for each in found]) / np.median([each.stderr[0] for each in found]) < 1.1


def test_too_little_noise_in_every_mode_is_not_taken_for_entanglement():
    runs = [Witnesses(run) for run in estimates(0.975 * product(2), 60, np.random.default_rng(0), shots=10_000)]
    p = np.array([run.entanglement()["entangled_p"].value[0] for run in runs])
    assert 0.05 < np.isnan(p).mean() < 0.7 and np.mean(p < 0.05) <= 0.05
    np.testing.assert_array_equal(np.isnan(p), [run.physical_p < 1e-3 for run in runs])


def test_all_511_cuts_of_ten_modes_are_shown():
    (estimate,) = estimates(comb(10), 1, np.random.default_rng(0), shots=5000)
    p = Witnesses(estimate).entanglement(all_cuts=True)["cut_entangled_p"].value
    assert len(p) == 511 and p.max() < 1e-6


def test_with_undetermined_entries_each_known_mode_is_judged_alone():
    (estimate,) = estimates(variances(-3, 0, 1, 0), 1, np.random.default_rng(0))
    tests = Witnesses(replace(estimate, covariance=np.where(np.tile(np.eye(2), (2, 2)), estimate.covariance, np.nan)))
    assert [finding.check for finding in tests.findings(Detector(0.8))] == ["uncertainty"]
    assert "do not determine" in tests.entanglement()["entangled_p"].note

"""The errors of maximum likelihood, on random states and designs that `simulate` did not draw."""

from dataclasses import replace

import numpy as np
import pytest

from mmtomo_cli import UsageError, load, reconstruct_q, reconstruct_rho, save
from mmtomo_cli.estimators.likelihood import debiasing
from mmtomo_cli.estimators.likelihood.search import Likelihood
from mmtomo_cli.kernels import conjugate
from tests import optics
from tests.fock_optics import Table, coherent, mixture, waves
from tests.random_states import FAMILIES, as_qobj, matrix
from tests.references import assert_same, quiet, raises

EMPTY, ONE = np.eye(2)
SETTINGS = optics.random_settings(2, 60, np.random.default_rng(0))


def ml(records, **options):
    return reconstruct_rho(records, method="ml", **quiet(**options))


def origin(rho):
    return reconstruct_q(rho, ordering=0, at=[[0] * rho.modes], **quiet(compare="none"))


def photon(share, shots, seed):
    table = Table(mixture((1 - share, EMPTY), (share, ONE)), optics.steps(8), eta=0.8)
    return table.measure(shots, np.random.default_rng(seed))


def assert_honest(scores):
    """For about a hundred misses in units of their errors."""
    assert 0.58 < np.mean(np.abs(scores) < 1) < 0.88
    assert np.mean(np.abs(scores) > 3) < 0.03 and abs(np.mean(scores)) < 0.45


@pytest.mark.parametrize("family", ["heralded", "broad"])
def test_values_and_errors_of_random_states(family):
    derived, stored = [], []
    for run in range(20):
        experiment = FAMILIES[family](np.random.default_rng([run, *family.encode()]))
        rho, truth = ml(experiment.records, compare=as_qobj(experiment.target)), experiment.truth()
        wigner = origin(rho)
        for name, found in (rho.derived | {"W(0)": wigner.derived["minimum"]}).items():
            if name in truth:
                derived.append(((found.value - truth[name]) / found.stderr).item())
                assert found.low <= found.value <= found.high and found.low < found.high
        true, errors = np.diag(matrix(experiment.rho)).real[:3], rho.stderr_real
        found, errors = (rho.value, errors) if rho.diagonal else (np.diag(rho.value).real, np.diag(errors))
        stored += [*((found[:3] - true) / errors[:3]), ((wigner.value - truth["W(0)"]) / wigner.stderr).item()]
    assert_honest(derived)
    assert_honest(stored)


def test_the_bias_of_a_pure_pair_is_removed():
    """The fit loses several errors of fidelity to positivity, and one damped step alone leaves more than one."""
    ket = np.outer(ONE, EMPTY) + 1j * np.outer(EMPTY, ONE)
    table, scores, fitted = Table(mixture((1, ket)), SETTINGS, eta=0.8), [], []
    for seed in range(24):
        rho = ml(table.measure(400, np.random.default_rng(seed)), cutoff=3)
        target = np.array([ket[m, n] if max(m, n) < 2 else 0 for m, n in rho.wider_fock]) / 2**0.5
        error = np.std((target.conj() @ rho.deviations @ target).real)
        scores.append(((target.conj() @ rho.debiased @ target).real - 1) / error)
        fitted.append(((target.conj() @ rho.wider @ target).real - 1) / error)
    assert np.mean(fitted) < -1.5 and abs(np.mean(scores)) < 0.4 and 0.55 < np.std(scores) < 1.3


def test_the_negativity_and_the_reduced_states_of_random_pairs():
    scores = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        ket, share = np.tril(rng.normal(size=(2, 2, 2)) @ [1, 1j])[:, ::-1][::-1].T, rng.uniform(0.6, 0.95)
        state = mixture((share, ket), (1 - share, np.outer(EMPTY, EMPTY)))
        records = Table(state, optics.random_settings(2, 40, rng), eta=(0.9, 0.7)).measure(600, rng)
        found, true = ml(records, cutoff=2).derived, as_qobj(state)
        transposed = np.linalg.eigvalsh(matrix(state.swapaxes(0, 2)))
        truth = {"log_negativity": np.log2(np.abs(transposed).sum()), "purity": true.purity()}
        truth["reduced_purity"] = np.array([true.ptrace(mode).purity() for mode in (0, 1)])
        scores += [each for name in truth for each in np.ravel((found[name].value - truth[name]) / found[name].stderr)]
    assert_honest(scores)


@pytest.mark.parametrize("diagonal", [False, True])
def test_the_fidelity_to_a_mixed_state_is_uhlmanns(diagonal):
    target = np.array([[0.2, 0.3j], [-0.3j, 0.8]])
    found = [
        ml(photon(0.4, 3000, seed), compare=as_qobj(target), diagonal=diagonal).derived["fidelity"]
        for seed in range(16)
    ]
    # For two levels it is tr ρσ + 2 √(det ρ det σ).
    exact = 0.6 * 0.2 + 0.4 * 0.8 + 2 * np.sqrt(0.24 * (0.16 if diagonal else 0.07))
    scores = [(each.value - exact) / each.stderr for each in found]
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.5


def test_the_fidelity_of_a_mixed_state_to_itself_reaches_one():
    """Every faint level of the fit lowers it, so the fit's own always falls short."""
    found = []
    for seed in range(8):
        records = optics.measure(optics.steps(12), 1500, np.eye(2), np.random.default_rng(seed), eta=0.8)
        found.append(ml(records, compare="thermal:nbar=0.5").derived["fidelity"])
    assert sum(each.high == 1 for each in found) >= 6 and max(each.stderr for each in found) < 0.04
    assert np.mean([1 - each.value for each in found]) < 0.3 * np.mean([1 - each.fitted for each in found])


@pytest.mark.parametrize("seed", range(3))
def test_a_laser_of_three_photons_is_not_negative(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(np.sqrt(2 * 0.8 * 3) * np.cos(rng.uniform(0, 2 * np.pi, 50_000)), 0.5**0.5)
    rho = ml(replace(optics.records_at(optics.steps(1), x[None], efficiency=0.8), psi=None))
    wigner, exact = origin(rho), 2 / np.pi * np.exp(-6)
    assert abs(wigner.value - exact) < 3 * wigner.stderr < 1 and wigner.derived["negative_p"].value > 0.01
    assert rho.cutoff > 8 and rho.derived["mean_photons"].value == pytest.approx(3, abs=0.04)


def test_the_purity_of_a_nearly_pure_cat_has_an_interval():
    state = mixture((0.985, coherent(0.8, 10) + coherent(-0.8, 10)), (0.015, coherent(0.8, 10) - coherent(-0.8, 10)))
    table = Table(state, optics.steps(12), eta=0.8)
    found = [ml(table.measure(1000, np.random.default_rng(seed))).derived["purity"] for seed in range(20)]
    assert min(each.high - each.low for each in found) > 0.01 and max(each.high for each in found) == 1
    assert 0.55 <= np.mean([each.low < 0.985**2 + 0.015**2 < each.high for each in found]) <= 0.95


def test_the_error_is_the_cramer_rao_bound_where_the_state_is_well_inside():
    """A thermal state's mean X is its best estimate of the displacement, with the variance v/n for each quadrature."""
    rho = ml(optics.measure(optics.steps(12), 4000, 0.8 * np.eye(2), np.random.default_rng(0), eta=0.8), bootstrap=2000)
    lowering = np.diag(np.sqrt(np.arange(1, len(rho.wider))), 1)
    x = np.einsum("ab,kba->k", lowering + lowering.T, rho.deviations).real / 2**0.5
    assert x.std() == pytest.approx(np.sqrt(2 * (0.8 + 0.2 / 1.6) / 48_000), rel=0.05)


@pytest.mark.parametrize("modes", [1, 2])
def test_iterating_gives_what_the_factors_give(modes, monkeypatch):
    rng = np.random.default_rng(modes)
    records = optics.measure(optics.random_settings(modes, 30, rng), 500, 0.55 * np.eye(2 * modes), rng, eta=0.8)
    factored = ml(records, cutoff=5 - modes, eta_error=0.02)
    monkeypatch.setattr(Likelihood, "hessian_fits", False)
    iterated = ml(records, cutoff=5 - modes, eta_error=0.02)
    errors = [rho.deviations.std(axis=0) for rho in (factored, iterated)]
    assert len(iterated.deviations) < len(factored.deviations)
    assert np.mean(errors[1] / errors[0]) == pytest.approx(1, abs=0.05)
    # β is a mean over the draws, so the two differ by its noise.
    apart = np.abs(iterated.debiased - factored.debiased) / errors[0]
    assert np.sqrt(np.mean(apart**2)) < 2 / np.sqrt(len(iterated.deviations))
    np.testing.assert_allclose(iterated.shifts, factored.shifts, atol=0.05 * np.abs(factored.shifts).max())


def test_a_sample_of_many_settings_stands_for_them_all(monkeypatch):
    rng = np.random.default_rng(0)
    records = optics.measure(optics.random_settings(1, 4000, rng), 1, optics.variances(-1, 2), rng, eta=0.8)
    sampled = ml(records, cutoff=5)
    monkeypatch.setattr(debiasing, "ROWS_PER_PARAMETER", 10**4)
    whole = ml(records, cutoff=5)
    error = whole.deviations.std(axis=0)
    assert 0 < np.max(np.abs(sampled.debiased - whole.debiased) / error) < 0.25
    np.testing.assert_allclose(sampled.deviations.std(axis=0), error, rtol=0.1)


def test_every_trial_cutoff_is_fitted_to_its_optimum():
    """A new level starts nearly empty and grows slowly at first, which must not pass for convergence."""
    rng = np.random.default_rng(0)
    grid, p = np.linspace(-8, 8, 3201), 0.6 ** np.arange(30)
    x = rng.choice(grid, (1, 10_000), p=(density := p @ waves(grid, 30) ** 2) / density.sum())
    records = replace(optics.records_at(optics.steps(1), x + rng.uniform(-1, 1, x.shape) / 400), psi=None)
    chosen, large = (ml(records, cutoff=cutoff, errors=False).derived["log_likelihood"].value for cutoff in (None, 30))
    assert large - 8 < chosen <= large + 0.1


def test_no_errors_and_a_bootstrap_change_only_what_they_name(tmp_path):
    records = photon(0.6, 1000, 0)
    plain, bare, stored = ml(records), ml(records, errors=False), ml(records, bootstrap=200)
    assert np.array_equal(plain.value, bare.value) and bare.stderr_real is None and plain.replicas is None
    assert bare.derived["purity"].value == plain.derived["purity"].fitted != plain.derived["purity"].value
    assert np.array_equal(stored.stderr_real, plain.stderr_real)
    assert not np.array_equal(ml(records, seed=1).stderr_real, plain.stderr_real)
    assert stored.replicas.shape == stored.complements.shape == (200, *plain.value.shape)
    assert np.linalg.eigvalsh(stored.replicas).min() > -1e-12
    scatter = np.std([ml(photon(0.6, 1000, seed), cutoff=plain.cutoff, errors=False).value[1, 1] for seed in range(30)])
    assert stored.replicas[:, 1, 1].std() == pytest.approx(scatter, rel=0.35)
    save(plain, tmp_path / "rho.h5")
    assert_same(origin(load(tmp_path / "rho.h5")), origin(plain))
    with raises(UsageError, match="--no-errors"):
        ml(records, errors=False, bootstrap=5)
    with raises(UsageError, match="--no-errors belongs to --method ml"):
        reconstruct_rho(records, errors=False)


def test_no_interval_has_zero_width():
    records = optics.measure(SETTINGS, 300, np.eye(4) / 2, np.random.default_rng(0))
    derived = ml(records, cutoff=5, max_photons=1, compare="vacuum:modes=2").derived
    intervals = {name: quantity for name, quantity in derived.items() if quantity.low is not None}
    assert {"purity", "fidelity", "log_negativity", "photon_distribution", "mean_photons"} <= intervals.keys()
    for name, quantity in intervals.items():
        assert (quantity.low >= 0).all() and (quantity.low < quantity.high).all(), name


def test_exact_values_count_the_levels_beyond_the_cutoff_as_the_estimates_do():
    records = optics.measure(optics.steps(12), 1000, 0.8 * np.eye(2), np.random.default_rng(0))
    derived = ml(records, cutoff=4, compare="thermal:nbar=0.3").derived
    assert derived["mean_photons"].exact == pytest.approx(0.3, abs=0.002)
    assert derived["trace"].exact == pytest.approx(1 - (0.3 / 1.3) ** 4)
    assert derived["photon_distribution"].exact.shape == (1, 4)


@pytest.fixture(scope="module")
def thermal():
    """Loss and six phases leave it a wide range of information, and many directions with none."""
    return optics.measure(optics.steps(6), 50_000, 2 * np.eye(2), np.random.default_rng(0), eta=0.6)


def parity_error(rho):
    return np.std(np.einsum("kii->ki", rho.deviations).real @ (-1.0) ** rho.wider_fock.sum(axis=1))


def test_iterating_resolves_what_the_records_say_least_about(thermal, monkeypatch):
    factored = ml(thermal, cutoff=18)
    monkeypatch.setattr(Likelihood, "hessian_fits", False)
    iterated = ml(thermal, cutoff=18)
    assert not any("cut short" in note for note in iterated.provenance.notes)
    assert parity_error(iterated) == pytest.approx(parity_error(factored), rel=0.25)
    assert iterated.derived["purity"].stderr == pytest.approx(factored.derived["purity"].stderr, rel=0.25)


def test_a_search_that_is_cut_short_says_so_and_errs_high(thermal, monkeypatch):
    monkeypatch.setattr(Likelihood, "hessian_fits", False)
    whole = ml(thermal, cutoff=18)
    monkeypatch.setattr(conjugate, "_MOST_STEPS", 3)
    short = ml(thermal, cutoff=18)
    assert any("cut short" in note for note in short.provenance.notes)
    assert parity_error(short) > parity_error(whole)
    assert (short.deviations.std(axis=0) > 0.9 * whole.deviations.std(axis=0)).all()

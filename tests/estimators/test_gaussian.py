import itertools
from dataclasses import replace

import numpy as np
import pytest
import qutip
from scipy import optimize, stats
from thewalrus import decompositions, quantum

from mmtomo_cli import DataError, load, merge, moments, plan, run_shard, save, simulate, to_state
from mmtomo_cli.api.reconstruct_gaussian import reconstruct_gaussian
from mmtomo_cli.covariance import packing
from mmtomo_cli.covariance.witnesses import cuts_of
from mmtomo_cli.estimators.gaussian import fit
from mmtomo_cli.states.gaussian import GaussianState
from tests.combs import comb, product
from tests.optics import marginals, measure, pixels_and_pairs, random_settings, records_at, steps, variances
from tests.random_combs import KINDS
from tests.references import assert_same, one_row_each, quiet, raises, write

DETECTOR = {"eta": (0.9, 0.6), "clearance": 12, "jitter": 0.15}
MEAN = np.array([1.0, -0.5, 0.3, 2.0])


def data(covariance, shots, seed=0, z=None):
    z = pixels_and_pairs(len(covariance) // 2) if z is None else z
    return records_at(z, marginals(z, shots, covariance, np.random.default_rng(seed), eta=0.8), efficiency=0.8)


def fitted(records, **options):
    return reconstruct_gaussian(records, **quiet(**{"bootstrap": 20, **options}))


def test_it_is_the_maximum_that_a_general_search_finds():
    z, truth = pixels_and_pairs(2), comb(2)
    records = measure(z, 300, truth, np.random.default_rng(3), mean=MEAN, eta=0.8)
    r, form = np.hstack([z.real, -z.imag]), np.kron([[0, 0.5j], [-0.5j, 0]], np.eye(2))

    def state(numbers):
        """Any pure state, plus any noise."""
        t, x, noise = numbers[4:8].reshape(2, 2), numbers[8:12].reshape(2, 2), numbers[12:].reshape(4, 4)
        root = np.block([[t, 0 * t], [(x + x.T) @ t, np.linalg.inv(t).T]])
        return numbers[:4], root @ root.T / 2 + noise @ noise.T

    def cost(mean, covariance):
        variance = 0.8 * ((r @ covariance) * r).sum(axis=1) + 0.1
        return (np.log(variance) + ((records.x.T - 0.8**0.5 * r @ mean) ** 2).mean(axis=0) / variance).sum() * 150

    start = np.concatenate([MEAN, [1, 0, 0, 1], np.zeros(4), 0.3 * np.eye(4).ravel()])
    best = optimize.minimize(lambda numbers: cost(*state(numbers)), start)
    result = fitted(records)
    assert -1e-12 < np.linalg.eigvalsh(result.value + form)[0] < 1e-5
    assert cost(result.mean, result.value) == pytest.approx(best.fun, abs=2e-3)
    assert (np.abs(result.value - state(best.x)[1]) < 0.05 * result.stderr).all()


def test_fitted_values_are_those_of_the_walrus():
    z, truth = pixels_and_pairs(3), comb(3, excess=0.2)
    other = GaussianState(np.linspace(0, 0.5, 6), comb(3, (-5, -4, 0), 0.1))
    result = fitted(measure(z, 1000, truth, np.random.default_rng(0), mean=0.4), compare=other)
    mean, covariance, value = result.mean, result.value, {name: q.fitted for name, q in result.derived.items()}
    thermal = np.sort(np.diag(decompositions.williamson(covariance)[0]))[::2]
    np.testing.assert_allclose(value["symplectic_eigenvalues"], thermal)
    np.testing.assert_allclose(value["mean_photons"], quantum.photon_number_mean_vector(mean, covariance, hbar=1))
    assert value["purity"] == pytest.approx(np.linalg.det(2 * covariance) ** -0.5)
    assert value["fidelity"] == pytest.approx(quantum.fidelity(mean, covariance, other.mean, other.covariance, hbar=1))
    assert value["squeezing_db"][0] == pytest.approx(10 * np.log10(2 * np.linalg.eigvalsh(covariance)[0]))
    for mode in range(3):
        flip = 1 - 2 * np.eye(6)[3 + mode]
        transposed = decompositions.williamson(covariance * np.outer(flip, flip))[0]
        assert value["ppt_eigenvalue"][mode] == pytest.approx(np.diag(transposed).min())


def test_comparison_with_a_state_in_the_fock_basis():
    ket = qutip.displace(20, 0.5 + 0.3j) * qutip.squeeze(20, 0.2j) * qutip.basis(20, 0)
    result = fitted(simulate(ket, phases=6, shots=2000, seed=1), compare=ket)
    twin = to_state("squeezed-coherent:alpha=0.5+0.3j,r=0.2,phi=1.5707963268")
    np.testing.assert_allclose(result.exact, twin.covariance, atol=1e-7)
    np.testing.assert_allclose(result.derived["mean"].exact, twin.mean, atol=1e-7)
    expected = quantum.fidelity(result.mean, result.value, twin.mean, twin.covariance, hbar=1)
    fidelity = result.derived["fidelity"]
    assert fidelity.fitted == pytest.approx(expected, abs=1e-6) and 1 - 3 * fidelity.stderr < fidelity.value <= 1


@pytest.mark.parametrize("listed", [True, False], ids=["pairs", "scattered"])
def test_errors_cover_with_the_whole_detector(listed, monkeypatch):
    monkeypatch.setattr(fit, "MOST_SETTINGS", 1000)
    rng, truth, scores = np.random.default_rng(1), comb(2, excess=0.3), []
    for _ in range(16):
        z, shots = (pixels_and_pairs(2), 1000) if listed else (random_settings(2, 8000, rng), 1)
        result = fitted(measure(z, shots, truth, rng, mean=MEAN, **DETECTOR), bootstrap=40)
        assert not result.provenance.warnings
        entries = ((result.value - truth) / result.stderr)[np.triu_indices(4)]
        scores.append([*entries, *((result.mean - MEAN) / result.derived["mean"].stderr)])
    assert 0.6 < (np.abs(scores) < 1).mean() < 0.77 and np.abs(np.mean(scores, axis=0)).max() < 0.85


@pytest.mark.parametrize("kind", ["three squeezers", "equal squeezers", "pure", "classical noise"])
def test_moments_gives_the_same_spectrum(kind):
    records = data(KINDS[kind](np.random.default_rng(0), 5), 3000)
    ours, other = fitted(records, bootstrap=2).derived, moments(records, **quiet(order=2)).derived
    for name in ("squeezing_db", "antisqueezing_db", "symplectic_eigenvalues", "ppt_eigenvalue", "mean_photons"):
        assert (np.abs(ours[name].value - other[name].value) < ours[name].stderr / 3).all(), name
        np.testing.assert_allclose(ours[name].stderr, other[name].stderr, rtol=0.2, err_msg=name)


def test_pure_modes_from_few_records_get_no_warning():
    rng, truth = np.random.default_rng(0), comb(4, [-6] * 4)
    runs = [fitted(data(truth, 1, seed, random_settings(4, 2000, rng)), bootstrap=2) for seed in range(20)]
    assert not any(run.provenance.warnings for run in runs)
    assert min(run.derived["physical_p_value"].value for run in runs) > 0.005


def test_a_planned_run_of_many_modes_is_right_and_gets_no_warning():
    found = plan("comb:modes=12", target="squeezing", records=10**6, efficiency=0.8, jobs=1)
    rng, truth = np.random.default_rng(0), to_state("comb:modes=12").covariance
    x = [marginals(z[None], n, truth, rng, eta=0.8)[0] for z, n in zip(found.settings, found.shots, strict=True)]
    result = fitted(replace(records_at(found.settings, np.concatenate(x), efficiency=0.8), count=found.shots))
    best = result.derived["squeezing_db"].take(0)
    assert abs(best.value - found.expected.value) < 2.5 * best.stderr < 0.15 and not result.provenance.warnings


def test_the_partial_transpose_of_a_product_is_not_put_far_below_a_half():
    found = [fitted(data(product(5, seed), 1000, seed)).derived["ppt_eigenvalue"] for seed in range(4)]
    below = np.array([(0.5 - each.value) / each.stderr for each in found])
    assert 0.5 < below.mean() < 1.2 and below.max() < 3


@pytest.mark.parametrize("replicas", [2, 20])
def test_the_error_of_the_mean_does_not_depend_on_the_replicas(replicas):
    # Each quadrature has half of the 3 × 2000 records' information, at a variance of 1/2η.
    found = fitted(data(np.eye(2) / 2, 2000), bootstrap=replicas).derived["mean"]
    np.testing.assert_allclose(found.stderr, np.sqrt(1 / 1.6 / 3000), rtol=0.03)


def test_a_hot_mode_beside_a_vacuum():
    truth = np.diag([500, 3, 0.5] * 2)
    results = [fitted(data(truth, 2000, seed)) for seed in range(8)]
    assert 0.6 < np.mean([np.abs(result.value - truth) < result.stderr for result in results]) < 0.85


def test_many_modes_by_sparse_and_by_dense_algebra(monkeypatch):
    truth = comb(13)
    records = data(truth, 400)
    sparse = fitted(records, efficiency=np.linspace(0.8, 0.801, 13), phase_jitter=0.01)
    assert 0.62 < (np.abs(sparse.value - truth) < sparse.stderr).mean() < 0.78 and not sparse.provenance.warnings
    assert np.linalg.norm(sparse.halves.mean(axis=0) - truth) > 1.3 * np.linalg.norm(sparse.value - truth)
    monkeypatch.setattr(packing, "DENSE_UP_TO", 1000)
    dense = fitted(records, efficiency=np.linspace(0.8, 0.801, 13), phase_jitter=0.01, bootstrap=2)
    assert (np.abs(dense.value - sparse.value) < 0.02 * sparse.stderr).all()


@pytest.mark.parametrize("modes", [2, 3, 6, 13])
def test_the_cuts(modes):
    found = [frozenset(np.flatnonzero(side == side[0])) for side in cuts_of(modes)]
    sizes = range(modes - 1)
    expected = {frozenset([0, *rest]) for size in sizes for rest in itertools.combinations(range(1, modes), size)}
    if modes > 12:
        expected = {side for side in expected if len(side) in (1, modes - 1) or max(side) == len(side) - 1}
    assert len(found) == len(expected) and set(found) == expected


def test_products_are_not_called_entangled_and_the_right_cut_is_weakest():
    lowest = [fitted(data(product(3, seed), 500, seed), bootstrap=2).derived["cut_entangled_p"] for seed in range(15)]
    assert sum(p.value.min() < 0.05 for p in lowest) <= 2 and min(p.value.min() for p in lowest) > 1e-3
    two_pairs = np.zeros((8, 8))
    for rows in ([0, 2, 4, 6], [1, 3, 5, 7]):
        two_pairs[np.ix_(rows, rows)] = to_state("two-mode-squeezed:r=0.6").covariance
    result = fitted(data(two_pairs, 2000))
    weakest, p = int(result.derived["weakest_cut"].value), result.derived["cut_entangled_p"].value
    assert result.derived["cuts"].value[weakest].tolist() == [1, 0, 1, 0]
    assert p[weakest] > 0.01 and np.delete(p, weakest).max() < 1e-6
    assert result.reduced([0, 2]).derived["entangled_p"].value.max() < 1e-6
    assert result.reduced([0, 1]).derived["entangled_p"].value.min() > 0.01


def test_open_entries_are_refused_unless_assumed():
    truth, z = to_state("comb:modes=3").covariance, pixels_and_pairs(3, (0, 90), (1,))
    noisy = z * np.exp(1e-3j * np.random.default_rng(0).normal(size=z.shape))
    for settings in (z, noisy):
        with raises(DataError, "do not determine 9 of the 21 entries.* e₁ at 45°.*--assume no-xp"):
            fitted(data(truth, 2000, z=settings))
    with raises(DataError, r"6 of the 21 entries.*\(e₁ \+ i e₂\)/√2"):
        fitted(data(truth, 2000, z=pixels_and_pairs(3, (0, 45, 90), (1,))))
    result = fitted(data(truth, 2000, z=z), assume="no-xp")
    assert result.assumption == "no-xp" and not result.value[:3, 3:].any() and not result.provenance.warnings
    assert (np.abs(result.value - truth) <= 4 * result.stderr).all()
    assert "untested" in result.derived["assumption_p_value"].note


def test_the_test_of_an_assumption_is_fair():
    truth, z = variances(-3, 2, 5, 3), pixels_and_pairs(2, (0, 45, 90), (1,))
    runs = [fitted(data(truth, 400, seed, z), assume="no-xp", bootstrap=2).derived for seed in range(100, 125)]
    for name in ("assumption_p_value", "fit_p_value"):
        assert stats.kstest([run[name].value for run in runs], "uniform").pvalue > 0.01


def flawed(kind):
    rng, z = np.random.default_rng(0), pixels_and_pairs(2, (0, 45, 90, 135))
    if kind == "mixture":
        return records_at(
            z, rng.normal(0, 0.5**0.5, (16, 5000)) + rng.choice([-1, 1], (16, 5000)) * z.sum(1).real[:, None]
        )
    covariance = comb(2, excess=0.3 * (kind == "phases"))
    turned = np.abs(z) * np.exp(1.2j * np.angle(z)) if kind == "phases" else z
    return records_at(z, marginals(turned, 5000, covariance, rng, eta=0.8), efficiency=0.6 if kind == "eta" else 0.8)


@pytest.mark.parametrize(
    ("kind", "options", "cause"),
    [
        ("mixture", {}, "not Gaussian"),
        ("phases", {}, "no one state"),
        ("eta", {}, "uncertainty relation"),
        ("clean", {"assume": "no-xp"}, "contradict"),
    ],
)
def test_a_flaw_is_named_and_verdicts_are_withheld(kind, options, cause):
    result = fitted(flawed(kind), **options)
    assert any(cause in warning for warning in result.provenance.warnings)
    for derived in (result.derived, result.reduced([1, 0]).derived):
        assert np.isnan(derived["entangled_p"].value).all() and cause in derived["entangled_p"].note


def test_a_single_photon_at_random_phases_is_not_gaussian():
    rng = np.random.default_rng(0)
    x = np.sqrt(rng.chisquare(3, 3000) / 2) * rng.choice([-1, 1], 3000)
    assert "not Gaussian" in fitted(records_at(random_settings(1, 3000, rng), x)).provenance.warnings[-1]


def test_systematic_errors_are_the_change_with_the_calibration():
    records = measure(pixels_and_pairs(2), 3000, comb(2, excess=0.3), np.random.default_rng(0), mean=MEAN, **DETECTOR)
    result = fitted(records, eta_error=0.002, vacuum_error=0.004, modes=[2])
    lossier = fitted(records, efficiency=(0.902, 0.602), modes=[2])
    scaled = fitted(type(records)(**vars(records) | {"x": records.x / 1.004**0.5}), modes=[2])
    for name in ("covariance", "mean", "mean_photons", "squeezing_db", "purity"):
        own, *others = (run.derived[name] for run in (result, lossier, scaled))
        expected = np.hypot(*(other.value - own.value for other in others))
        np.testing.assert_allclose(own.systematic, expected, rtol=0.06)
    points = np.array([[0.5j]])
    (own, _, systematic), *others = (run.quasi(points, 0) for run in (result, lossier, scaled))
    assert systematic == pytest.approx(np.hypot(*(other[0] - own for other in others)), rel=0.06)


def test_a_stated_uncertainty_excuses_unphysical_data_and_weakens_verdicts():
    records = measure(pixels_and_pairs(2), 20_000, product(2), np.random.default_rng(0), vacuum_level=0.95)
    assert fitted(records).derived["physical_p_value"].value < 1e-9
    derived = fitted(records, vacuum_error=0.04).derived
    assert derived["physical_p_value"].value > 0.01 and derived["entangled_p"].value.min() > 0.05


@pytest.mark.parametrize("most", [1000, 11], ids=["listed", "normal equations"])
def test_shards_and_single_shots_give_the_same(most, here, monkeypatch):
    monkeypatch.setattr(fit, "MOST_SETTINGS", most)
    records = data(comb(2), 501)
    write("data.h5", records)
    whole = fitted("data.h5", efficiency=0.8, eta_error=0.01)
    for index in range(3):
        options = quiet(efficiency=0.8, eta_error=0.01, bootstrap=20)
        run_shard("reconstruct-gaussian", "data.h5", f"{index}.h5", shard=(index, 3), **options)
    assert_same(merge([f"{index}.h5" for index in range(3)]), whole, 1e-6)
    assert (np.abs(fitted(one_row_each(records)).value - whole.value) < 0.02 * whole.stderr).all()


def test_the_result_is_a_state_with_a_wigner_function(here):
    result = fitted(measure(steps(6), 2000, variances(-3, 5), np.random.default_rng(0), mean=np.array([1.0, 0])))
    save(result, "state.h5")
    assert_same(load("state.h5"), result, 0)
    np.testing.assert_array_equal(to_state("state.h5").covariance, result.value)
    alpha = np.linspace(0, 1.5, 7)[:, None] + 0.2j
    value, stderr, systematic = load("state.h5").quasi(alpha, 0)
    places = 2**0.5 * np.hstack([alpha.real, alpha.imag])
    np.testing.assert_allclose(value, 2 * stats.multivariate_normal(result.mean, result.value).pdf(places))
    scores = (value - 2 * stats.multivariate_normal([1, 0], variances(-3, 5)).pdf(places)) / stderr
    assert systematic is None and 0.2 < np.abs(scores).max() < 3.5


def test_phase_averaged_data_are_refused():
    with raises(DataError, "phase-averaged"):
        fitted(data(comb(2), 100), phase_averaged=True)

from dataclasses import replace

import numpy as np
import pytest

from mmtomo_cli import DataError, merge, reconstruct_rho, run_shard, simulate
from mmtomo_cli.estimators.density import pattern_sums, scattered_sums
from tests import optics
from tests.estimators.test_quasi_detector import ETA, gauss
from tests.references import Gaussian, Heard, assert_honest, quiet, raises, scores

DETECTOR = {"clearance": 12, "jitter": 0.15}


@pytest.mark.parametrize(
    ("modes", "cutoff", "settings", "shots"),
    [(2, 3, gauss(2, 7, 11), 12), (2, 3, 400, 25), (3, 2, 8000, 1)],
    ids=["grid", "scattered shots", "scattered"],
)
def test_unlike_modes_noise_and_jitter_are_undone(modes, cutoff, settings, shots):
    state, runs = Gaussian(modes), []
    exact = state.density(cutoff)
    for seed in range(25):
        rng = np.random.default_rng(seed)
        z = optics.random_settings(modes, settings, rng) if np.isscalar(settings) else settings
        records = optics.measure(z, shots, state.cov, rng, mean=state.mean, eta=ETA[:modes], **DETECTOR)
        result = reconstruct_rho(records, cutoff=cutoff, **quiet())
        assert not any("aliasing" in warning for warning in result.provenance.warnings)
        runs.append(scores(result, exact))
    assert_honest(runs)


def test_strong_jitter_is_undone_and_its_noise_is_reported():
    state = Gaussian(1, amplitude=1.0)
    records = optics.measure(optics.steps(16), 4000, state.cov, np.random.default_rng(0), mean=state.mean, jitter=0.6)
    low, high, chosen = (reconstruct_rho(records, cutoff=cutoff, **quiet()) for cutoff in (4, 9, None))
    assert np.abs(scores(low, state.density(4))).max() < 3.5
    assert np.abs(scores(reconstruct_rho(records, cutoff=4, phase_jitter=0, **quiet()), state.density(4))).max() > 20
    assert not any("jitter" in warning for warning in low.provenance.warnings + chosen.provenance.warnings)
    assert any("differ by 6 or more" in warning for warning in high.provenance.warnings)
    with raises(DataError, "jitter of 0.6 rad .* beyond any use"):
        reconstruct_rho(records, cutoff=30, **quiet())


def test_the_bound_on_eta_is_on_the_total_of_the_lossiest_mode():
    records = simulate("vacuum:modes=2", design="random", settings=200, seed=1)
    with raises(DataError, "not for a total efficiency of 0.495 in the lossiest mode.*--method ml"):
        reconstruct_rho(records, efficiency=[0.9, 0.55], clearance=10)


def test_shards_give_the_same_systematic_errors(tmp_path):
    records = simulate("two-mode-squeezed", efficiency=0.8, shots=10, seed=1)
    options = {"cutoff": 2, "eta_error": 0.02, "vacuum_error": 0.01}
    parts = [tmp_path / f"{k}.h5" for k in range(2)]
    for k, part in enumerate(parts):
        run_shard("reconstruct-rho", records, part, shard=(k, 2), **options, **quiet())
    whole, merged = reconstruct_rho(records, **options, **quiet()), merge(parts, observer=Heard())
    assert whole.systematic_real[0, 0] > 1e-3
    np.testing.assert_allclose(merged.errors("systematic"), whole.errors("systematic"), atol=1e-10)


@pytest.mark.parametrize(("cutoff", "diagonal"), [(3, False), (9, True)])
def test_every_route_gives_the_same_sums(cutoff, diagonal, monkeypatch):
    """Unlike modes and unequal shots, by a table for each θ, by each setting's radial part, and record by record."""
    state, rng = Gaussian(2), np.random.default_rng(0)
    full = optics.measure(gauss(2, 4, 5), 30, state.cov, rng, mean=state.mean, eta=np.array([0.95, 0.8]), jitter=0.1)
    count = rng.integers(20, 31, len(full.x))
    records = replace(full, x=full.x[np.arange(30) < count[:, None]], count=count)
    results = []
    for table, sharing in ((1, 1), (10**9, 1), (10**9, 10**9)):
        monkeypatch.setattr(pattern_sums, "_SHOTS_FOR_A_TABLE", table)
        monkeypatch.setattr(scattered_sums, "_SHOTS_FOR_SHARING", sharing)
        results.append(reconstruct_rho(records, cutoff=cutoff, diagonal=diagonal, **quiet()))
    for other in results[1:]:
        assert (np.abs(other.value - results[0].value) < 0.01 * results[0].stderr_real).all()
        np.testing.assert_allclose(other.errors(), results[0].errors(), rtol=0.01)
        np.testing.assert_allclose(other.derived["trace"].stderr, results[0].derived["trace"].stderr, rtol=0.01)

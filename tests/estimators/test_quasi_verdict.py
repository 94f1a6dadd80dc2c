from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from mmtomo_cli import Observer, reconstruct_q, reconstruct_rho
from tests import optics
from tests.photons import measure_photon
from tests.references import quiet

WINDOW = {"re": (-1, 1, 5), "im": (-1, 1, 5)}


def negative_p(records, **options):
    return reconstruct_q(records, **quiet(**options)).derived["negative_p"]


def photon(chance, shots=1000, seed=0, phases=12, **options):
    return measure_photon(optics.steps(phases), shots, chance, np.random.default_rng(seed), **options)


def test_p_is_uniform_where_the_value_is_just_zero():
    """At s = −0.2, a 60% photon has W_s(0) = 0."""
    p = np.array([negative_p(photon(0.6, 400, seed), ordering=-0.2, at=[0]).value for seed in range(100)])
    assert 0.01 <= np.mean(p < 0.05) <= 0.09 and 0.38 < np.mean(p < 0.5) < 0.62


def test_the_search_is_allowed_for():
    """A vacuum's window is mostly empty, so its lowest value is often two errors below zero."""
    runs = [
        reconstruct_q(photon(0, 300, seed, 24), ordering=-0.2, re=(-3, 3, 13), im=(-3, 3, 13), **quiet())
        for seed in range(25)
    ]
    assert np.mean([(run.value / run.stderr).min() < -2 for run in runs]) > 0.5
    assert sum(run.derived["negative_p"].value < 0.05 for run in runs) <= 3
    assert all(run.derived["negative_trials"].value == 169 and not run.provenance.warnings for run in runs)


def test_a_photon_is_shown_negative_in_one_mode_and_split_over_unlike_ones():
    assert negative_p(photon(0.95, eta=0.9), ordering=-0.3, **WINDOW).value < 1e-20
    rng = np.random.default_rng(0)
    split = measure_photon(optics.random_settings(2, 400, rng), 100, 1, rng, mode=0.5**0.5, eta=np.array([0.95, 0.85]))
    assert negative_p(split, ordering=-0.4, **WINDOW).value < 1e-6


def test_the_verdict_holds_across_the_systematic_range():
    records = photon(0.7, 20_000, eta=0.9)
    assert negative_p(records, ordering=-0.2, at=[0]).value < 1e-6
    assert negative_p(records, ordering=-0.2, at=[0], eta_error=0.08).value > 0.01


@pytest.mark.parametrize(
    ("records", "options", "reason"),
    [
        (photon(1, 10), {"ordering": -0.2}, "too few records"),
        (photon(0, 100), {"ordering": -0.001}, "only noise"),
        (photon(0, 20_000, phases=5, alpha=2.0), {"ordering": -0.2}, "aliasing"),
    ],
)
def test_the_verdict_is_withheld(records, options, reason):
    p = negative_p(records, **options, **WINDOW)
    assert np.isnan(p.value) and reason in p.note


def test_a_negative_q_is_a_fault_and_no_discovery():
    result = reconstruct_q(replace(photon(1), efficiency=0.8), **quiet(**WINDOW))
    assert np.isnan(result.derived["negative_p"].value)
    assert any("no state is negative at s = -1" in warning for warning in result.provenance.warnings)
    assert negative_p(photon(1), **WINDOW).value > 0.05


def test_noise_is_foretold_at_its_true_size_before_the_main_pass():
    class Events(Observer):
        seen = ()

        def warn(self, message):
            self.seen += (message,)

        def progress(self, what, done, total):
            self.seen += (what,)

    rng, events = np.random.default_rng(0), Events()
    records = optics.measure(optics.random_settings(2, 20_000, rng), 1, np.eye(4) / 2, rng, eta=0.8)
    result = reconstruct_q(records, ordering=-0.26, at=[[0, 0]], observer=events, jobs=1)
    assert result.provenance.warnings == events.seen[:1]
    assert float(events.seen[0].split("about ")[1].split()[0]) == pytest.approx(result.stderr[0], rel=0.15)


@pytest.mark.parametrize("name", ["cat.h5", "two_mode.h5"])
def test_the_defaults_are_quiet_and_sensible_on_the_samples(name):
    path = Path(__file__).parents[2] / "sample_data" / name
    quasi, rho = reconstruct_q(path, **quiet()), reconstruct_rho(path, **quiet())
    assert quasi.provenance.warnings == rho.provenance.warnings == ()
    assert quasi.exact[[0, -1]].max() < 0.01 * quasi.exact.max() > quasi.exact[:, [0, -1]].max()
    assert rho.stderr_real.max() < 0.1 and np.trace(rho.exact).real > 0.9

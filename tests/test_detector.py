"""Unlike losses, electronic noise, jitter and systematic errors, from the flag to the result."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

from mmtomo_cli import load, merge, moments, run_shard, simulate, watch_moments
from mmtomo_cli.states.gaussian import GaussianState
from tests import optics
from tests.references import Gaussian, Heard, assert_honest, assert_same, coefficients, product_grid, quiet, scores
from tests.shell import ROOT, mmtomo, refusal

DETECTOR = {"eta": (0.9, 0.6), "clearance": 12, "jitter": 0.15}
THETA, PSI = product_grid([np.arange(1, 5) * np.pi / 4 - 0.1], [np.arange(4) * np.pi / 4] * 2)


@pytest.mark.parametrize(("method", "ordering"), [("fit", 1.0), ("fit", -0.5), ("analytic", 0.0)])
def test_moments_undo_all_three(method, ordering):
    state, runs = Gaussian(2, amplitude=1.5), []
    for seed in range(20):
        records = optics.measure(
            coefficients(THETA, PSI), 300, state.cov, np.random.default_rng(seed), mean=state.mean, **DETECTOR
        )
        records = replace(records, theta=THETA, psi=PSI)
        result = moments(records, order=3, method=method, ordering=ordering, **quiet())
        runs.append(scores(result, state.moments(result.m, result.n, ordering)))
    assert_honest(runs)


def test_simulate_makes_what_the_optical_table_does():
    state = Gaussian(2, 0.8, 1.5)
    options = {"efficiency": (0.9, 0.5), "clearance": 6, "phase_jitter": 0.3}
    ours = simulate(
        GaussianState(state.mean, state.cov),
        design="paper-moments",
        angles=3,
        phases=2,
        shots=20_000,
        seed=1,
        **options,
    )
    z = coefficients(ours.theta, ours.psi)
    theirs = optics.measure(
        z, 20_000, state.cov, np.random.default_rng(0), mean=state.mean, eta=(0.9, 0.5), clearance=6, jitter=0.3
    )
    for power in (1, 2, 3):
        a, b = ours.x**power, theirs.x**power
        assert np.abs((a - b).mean(axis=1) / (a - b).std(axis=1)).max() * 20_000**0.5 < 4


def test_systematic_errors_are_the_closed_forms():
    z, eta = optics.steps(6), 0.8
    records = optics.measure(z, 20_000, optics.variances(-6, 8), np.random.default_rng(0), eta=eta)
    plain = moments(records, **quiet(order=2))
    photons, quiet_variance = (
        plain.derived["mean_photons"].value[0],
        10 ** (plain.derived["squeezing_db"].value[0] / 10) / 2,
    )
    of_eta, of_vacuum = photons * 0.004 / eta, (photons + 0.5 / eta) * 0.006
    result = moments(records, **quiet(order=2, eta_error=0.004, vacuum_error=0.006))
    assert np.array_equal([result.value, result.stderr_real], [plain.value, plain.stderr_real])
    assert result.derived["mean_photons"].systematic[0] == pytest.approx(np.hypot(of_eta, of_vacuum), rel=0.01)
    assert result.systematic_real[result.index([1], [1])] == pytest.approx(np.hypot(of_eta, of_vacuum), rel=0.01)
    shifts = (0.5 - quiet_variance) * 0.004 / eta, (quiet_variance + (1 - eta) / (2 * eta)) * 0.006
    assert result.derived["squeezing_db"].systematic[0] == pytest.approx(
        4.343 * np.hypot(*shifts) / quiet_variance, rel=0.02
    )
    *_, live = watch_moments(records, every=60_000, **quiet(order=2, eta_error=0.004, vacuum_error=0.006))
    assert live.derived["mean_photons"].systematic == pytest.approx(result.derived["mean_photons"].systematic, rel=0.01)


def test_files_keep_the_detector_flags_override_it_and_shards_agree(here):
    detector = ["--eta", "0.9,0.6", "--clearance", 12, "--phase-jitter", 0.15]
    mmtomo(
        "simulate",
        "two-mode-squeezed",
        "--angles",
        3,
        "--phases",
        5,
        "--shots",
        100,
        *detector,
        "--seed",
        1,
        "-o",
        "d.h5",
    )
    mmtomo("simulate", "vacuum", "--shots", 100, "--eta", 0.8, "-o", "plain.h5")
    with h5py.File("d.h5") as new, h5py.File("plain.h5") as old:
        assert (new.attrs["format_version"], old.attrs["format_version"]) == (2, 1)
    run = mmtomo(
        "moments", "d.h5", "--order", 2, "--clearance", 15, "--eta-error", 0.01, "-o", "m.h5", "--format", "csv"
    )
    for words in (
        "eta = 0.9,0.6, from the data",
        "clearance = 15 dB, as given (the data state 12)",
        "jitter = 0.15 rad",
    ):
        assert words in run.err
    assert run.out.splitlines()[0].endswith(",systematic_real,systematic_imag")
    whole = load("m.h5")
    assert whole.provenance.detector == {"eta": [0.9, 0.6], "clearance": 15, "phase_jitter": 0.15, "eta_error": 0.01}
    for index in range(2):
        run_shard("moments", "d.h5", f"{index}.h5", shard=(index, 2), **quiet(order=2, clearance=15, eta_error=0.01))
    assert_same(merge(["0.h5", "1.h5"], observer=Heard()), whole)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--eta", "0.9,0.8,0.7"], "--eta lists 3 values for 2 mode(s)"),
        (["--eta", "0.9,80"], "--eta must be in (0, 1]"),
        (["--clearance", "0"], "--clearance must be"),
        (["--clearance", "nan"], "--clearance must be"),
        (["--phase-jitter", "9"], "--phase-jitter must be"),
        (["--eta-error", "-0.1"], "--eta-error must be"),
        (["--vacuum-error", "2"], "--vacuum-error must be"),
    ],
)
def test_values_out_of_range(options, words):
    assert words in refusal("moments", ROOT / "sample_data" / "two_mode.h5", *options, code=2)


def test_jitter_that_amplifies_noise_beyond_use_is_a_warning():
    records = simulate("vacuum", shots=200, phase_jitter=0.8, seed=1)
    assert moments(records, **quiet(order=2)).provenance.warnings == ()
    assert "|m| - |n| of 4 or more" in moments(records, **quiet(order=4)).provenance.warnings[0]

"""`--mode find` finds the light's mode, and nothing in noise."""

import numpy as np
import pytest
from scipy.signal import butter, lfilter

from mmtomo_cli import extract
from mmtomo_cli.importers.pipeline import extraction
from mmtomo_cli.importers.traces.finding import find_mode
from tests.importers.scanned.scans import gaussian
from tests.importers.traces.captures import Scope, photon, two_sided, unit
from tests.importers.traces.test_extract import stored
from tests.shell import ROOT

MODE = two_sided(48, 22, 5)
pytestmark = pytest.mark.usefixtures("here")


def find(signals, vacuum, **options):
    names = [f"signal{number}.npy" for number in range(len(signals))]
    for name, codes in zip([*names, "vacuum.npy"], [*signals, vacuum], strict=True):
        np.save(name, codes)
    options = {"phase_averaged": "phases" not in options, **options}
    return extract(names, "out.h5", mode="find", vacuum="vacuum.npy", force=True, **options)


def test_a_photon_has_its_mode_and_its_share():
    rng = np.random.default_rng(1)
    scope, x = Scope(rng, samples=48, lag=0.8, gain=25, baseline=40), photon(20_000, rng)
    np.save("dark.npy", scope.dark(3000))
    report = find([scope.capture(20_000, (MODE, x))], scope.capture(20_000), dark="dark.npy")
    assert report.picture.response @ unit(scope.filtered(MODE)) > 0.995 and report.mode @ MODE > 0.98
    assert not report.warnings
    share = (stored().var() - 0.5) / (1 - 10 ** (-report.clearance / 10))
    assert share == pytest.approx(0.7, abs=0.04) and abs(stored().mean()) < 0.03
    assert np.corrcoef(stored(), x)[0, 1] > 0.96
    assert report.eigenvalues[0] == pytest.approx(1.3, abs=0.1) and abs(report.eigenvalues[1]) < 0.12


def test_vacuum_gives_no_photons_and_is_flagged():
    scores = []
    for seed in range(12):
        scope = Scope(np.random.default_rng(seed), samples=48, baseline=25, gain=40)
        (warning,) = find([scope.capture(2000)], scope.capture(2000)).warnings
        assert "no mode stands out" in warning
        scores.append((2 * stored().var() - 1) / np.sqrt(4 / 2000))
    # A mode fitted to the same segments is several standard errors off every time.
    assert abs(np.mean(scores)) < 1.0 and 0.6 < np.std(scores) < 1.7


def test_one_sign_serves_all_files_and_a_displacement_shows_the_mode():
    rng, psi = np.random.default_rng(2), np.arange(6) * np.pi / 3
    scope = Scope(rng, samples=48, lag=0.5, gain=25, noise=1)
    files = [scope.capture(1001, (MODE, gaussian(np.full(1001, it), rng, alpha=1 + 0.5j))) for it in psi]
    assert not find(files, scope.capture(6000), phases=psi).warnings
    expected = np.sqrt(2) * (np.cos(psi) + 0.5 * np.sin(psi))
    assert stored().reshape(6, -1).mean(axis=1) == pytest.approx(expected, abs=0.08)


def test_a_squeezed_mode_is_found_by_its_lack_of_noise():
    rng = np.random.default_rng(3)
    scope = Scope(rng, samples=48, lag=0.5, gain=30, noise=1)
    report = find([scope.capture(12_000, (MODE, rng.normal(0, np.sqrt(0.125), 12_000)))], scope.capture(12_000))
    assert report.mode @ MODE > 0.97 and stored().var() == pytest.approx(0.135, abs=0.015) and not report.warnings


def test_a_second_mode_a_changed_level_and_a_noisy_mode_are_told():
    rng = np.random.default_rng(4)
    scope, odd = Scope(rng, samples=48, lag=0.8, gain=30), unit(MODE * (np.arange(48) - 22))
    odd, vacuum = unit(odd - (odd @ MODE) * MODE), scope.capture(8000)
    (warning,) = find([scope.capture(8000, (MODE, photon(8000, rng)), (odd, photon(8000, rng, 0.2)))], vacuum).warnings
    assert "second mode" in warning
    (warning,) = find([scope.capture(8000, (MODE, photon(8000, rng))) * 1.03], vacuum).warnings
    assert "outside the mode its variance is 1.0" in warning
    (warning,) = find([scope.capture(600, (MODE, photon(600, rng, 0.35)))], vacuum).warnings
    assert "so noisy" in warning


def behind(detector, mode, x, rng, hum=0.0):
    """Segments with x in the mode, behind a filter (b, a), with electronic noise and a baseline that hum moves."""
    field = rng.normal(0, np.sqrt(0.5), (len(x), 40 + len(mode)))
    field[:, 40:] += np.outer(x - field[:, 40:] @ mode, mode)
    volts = lfilter(*detector, field)[:, 40:]
    return volts + rng.normal(0, 0.05, volts.shape) + hum * np.sin(rng.uniform(0, 7, (len(x), 1)))


@pytest.mark.parametrize(
    "detector, samples, hum",
    [(([1], [1, -1.5, 0.8]), 70, 0), (butter(1, [0.04, 0.5], "bandpass"), 40, 0), (butter(3, 0.3), 56, 1.5)],
    ids=["ringing", "AC-coupled", "low-pass with hum"],
)
def test_the_weights_are_as_good_as_the_matched_filter(detector, samples, hum):
    rng, mode = np.random.default_rng(6), two_sided(samples, 0.4 * samples, 3)
    signal, vacuum = (behind(detector, mode, x, rng, hum) for x in (photon(5000, rng), photon(5000, rng, 0)))
    report = find([signal], vacuum)
    response = lfilter(*detector, np.eye(40 + samples))[:, 40:]
    covariance, pulse = response.T @ response / 2 + 0.05**2 * np.eye(samples) + hum**2 / 2, mode @ response[40:]
    best = pulse @ np.linalg.solve(covariance, pulse)
    found, by_hand = ((it @ pulse) ** 2 / (it @ covariance @ it) / best for it in (report.mode, mode))
    assert found > 0.97 > by_hand and not report.warnings
    assert stored().var() - 0.5 == pytest.approx(0.7 * best / 2, abs=0.08)


@pytest.mark.parametrize("labels", ["files", "runs", "shuffled"])
def test_weak_squeezing_is_found_though_it_cancels_over_the_phases(labels):
    rng, degrees = np.random.default_rng(7), np.array([200.0, 65, 110, 335])
    each = rng.permutation(degrees.repeat(2000)) if labels == "shuffled" else degrees.repeat(2000)
    scope = Scope(rng, samples=48, lag=0.5, gain=25, noise=1)
    codes = scope.capture(8000, (MODE, gaussian(np.radians(each - 20), rng, -1.2, 1.2)))
    files = np.split(codes, 4) if labels == "files" else [codes]
    report = find(files, scope.capture(8000), phases=each if labels == "shuffled" else degrees, degrees=True)
    assert report.mode @ MODE > 0.95 and not any("mode" in warning for warning in report.warnings)
    assert 10 * np.log10(2 * stored()[each == 200].var()) == pytest.approx(-1.2, abs=0.4)


@pytest.mark.parametrize("detector, hum", [(([1], [1]), 0.0), (butter(1, [0.02, 0.6], "bandpass"), 0.3)])
def test_a_steady_background_is_named_and_not_taken_for_the_mode(detector, hum):
    rng = np.random.default_rng(8)
    signal, vacuum = (behind(detector, MODE, photon(6000, rng, share), rng) for share in (0.8, 0))
    narrowband = lfilter([0.1], [1, -0.9], rng.normal(size=(6000, 88)))[:, 40:]
    report = find([signal + (hum * rng.normal(size=(6000, 1)) if hum else narrowband)], vacuum)
    (warning,) = report.warnings
    assert "squeezed background" in warning and report.picture.response @ unit(lfilter(*detector, MODE)) > 0.98


def test_a_coarser_range_for_the_signal_does_not_attract_the_weights():
    rng = np.random.default_rng(10)
    signal, vacuum = (behind(butter(4, 0.25), MODE, photon(5000, rng, it), rng) for it in (0.7, 0))
    report = find([np.rint(signal * 5) / 5], vacuum)
    assert stored().var() == pytest.approx(1.2, abs=0.08) and not report.warnings


def test_faint_light_under_a_pulsed_oscillator_lies_in_its_pulse():
    rng, pulse = np.random.default_rng(11), two_sided(100, 40, 4)
    signal, vacuum = (np.outer(photon(3000, rng, it), pulse) + rng.normal(0, 0.1, (3000, 100)) for it in (0.2, 0))
    assert find([signal], vacuum).mode @ pulse > 0.9
    assert np.corrcoef(stored(), signal @ pulse)[0, 1] > 0.99


def test_long_segments_are_searched_coarsely_or_in_a_window():
    rng, mode = np.random.default_rng(5), two_sided(601, 450, 12)
    scope = Scope(rng, samples=601, lag=0.5, gain=15, noise=1)
    traces = [scope.capture(1000, (mode, rng.normal(0, 4, 1000)))], scope.capture(1000)
    coarse, fine = find(*traces), find(*traces, window="400:500")
    assert 0.98 < coarse.mode @ mode < fine.mode @ mode and not fine.mode[:400].any()
    assert np.linalg.norm(coarse.mode) == pytest.approx(1) and coarse.mode[450] == coarse.mode[451]


@pytest.mark.parametrize("share, passes", [(0.9, 1), (0.04, 2)])
def test_a_long_capture_is_searched_in_full_only_for_faint_light(share, passes, monkeypatch):
    rng, mode, searched = np.random.default_rng(9), two_sided(16, 7, 2), []
    monkeypatch.setattr(extraction, "_ENOUGH", 10_000)
    monkeypatch.setattr(extraction, "find_mode", lambda *it: searched.append(it[0].segments) or find_mode(*it))
    scope = Scope(rng, samples=16, lag=0.3, gain=25, noise=1)
    files = np.split(scope.capture(40_000, (mode, photon(40_000, rng, share))), 8)
    assert find(files, scope.capture(15_000)).records == 40_000 and searched == [10_000, 40_000][:passes]


def test_the_sample_capture_holds_its_photon():
    signal, vacuum, dark = (ROOT / "sample_data" / f"photon_{kind}.npz" for kind in ("signal", "vacuum", "dark"))
    report = extract(signal, "out.h5", mode="find", vacuum=vacuum, dark=dark, phase_averaged=True, strict=True)
    assert (stored().var() - 0.5) / (1 - 10 ** (-report.clearance / 10)) == pytest.approx(0.75, abs=0.04)

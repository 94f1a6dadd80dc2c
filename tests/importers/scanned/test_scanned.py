"""`--scanned` recovers a swept phase, says how well, and refuses what has none."""

import numpy as np
import pytest
from scipy.signal import butter, lfilter

from mmtomo_cli import DataError, extract, import_records
from tests.importers.scanned.scans import SQUEEZED, drive, gaussian, moments, odd_cat, phase_error, places
from tests.importers.traces.captures import Scope, two_sided
from tests.importers.traces.test_extract import stored
from tests.references import raises
from tests.shell import mmtomo, refusal

RECORDS = 60_000
pytestmark = pytest.mark.usefixtures("here")


def scan(*parts, **options):
    """The report, the recovered phases, and which of the records they belong to."""
    names = [f"x{number}.npy" for number in range(len(parts))]
    for name, x in zip(names, parts, strict=True):
        np.save(name, x)
    report = import_records(names, "out.h5", scanned=True, force=True, **options)
    return report, stored("psi").ravel(), places(stored(), np.concatenate(parts))


@pytest.mark.parametrize(
    "kind, breaks", [("ramp", (0, 2)), ("sawtooth", (0, 2)), ("triangle", (2, 0)), ("sine", (3, 0))]
)
def test_squeezing_over_each_kind_of_sweep(kind, breaks):
    psi = drive(kind, RECORDS, sweeps=3, turns=1.6)
    report, found, kept = scan(gaussian(psi, np.random.default_rng(1), **SQUEEZED))
    error = phase_error(found, psi, kept, np.pi)
    assert error < 0.025 and 0.5 < report.phase_error / error < 2 and not report.warnings
    assert report.dropped_turning == RECORDS - len(kept) < 0.3 * RECORDS
    assert "{} turning point(s), {} fly-back(s)".format(*breaks) in "".join(report.understood)
    expected = (10**-0.5 * np.cos(found) ** 2 + 10**0.8 * np.sin(found) ** 2) / 2
    near_zero = np.abs(np.sin(found)) < 0.2
    assert np.mean((stored() ** 2 / expected)[near_zero]) == pytest.approx(1, abs=0.06)


def test_a_coherent_state_in_two_files_and_the_sign_of_the_phase():
    psi = np.concatenate([drive("ramp", 15_000, 1, 2.2, start) for start in (0.4, 3.0)])
    x = gaussian(psi, np.random.default_rng(2), alpha=1.2)
    _, found, kept = scan(*np.split(x, 2))
    assert np.sqrt(np.mean(np.angle(np.exp(1j * (found - psi[kept]))) ** 2)) < 0.025
    assert np.allclose(np.exp(1j * scan(*np.split(x, 2), phase_sign=-1)[1]), np.exp(-1j * found))


def test_a_cat_needs_no_gaussian_shape():
    psi = drive("triangle", RECORDS, sweeps=2, turns=1.6)
    _, found, kept = scan(odd_cat(psi, np.random.default_rng(3)))
    assert phase_error(found, psi, kept, np.pi) < 0.02


def test_a_state_without_symmetry_orients_every_sweep():
    # This triangle turns exactly at a crest of the variance, so only the mean shows that it does.
    psi = drive("triangle", RECORDS, sweeps=3, turns=1.5, start=0)
    _, found, kept = scan(gaussian(psi, np.random.default_rng(4), alpha=0.3 + 0.4j, **SQUEEZED))
    assert phase_error(found, psi, kept, 2 * np.pi) < 0.025


def test_a_record_has_almost_no_say_in_its_own_phase():
    psi = drive("ramp", 40_000, sweeps=1, turns=1.5)
    x = gaussian(psi, np.random.default_rng(5), **SQUEEZED)
    _, before, kept = scan(x)
    # Every eighth record, on one slope of the fringe, now pulls the phase one way.
    pulling = (np.arange(len(x)) % 8 == 0) & (np.abs(psi - 3.6) < 0.2)
    _, after, kept_after = scan(np.where(pulling, 1.2 * x, x))
    shift = np.angle(np.exp(1j * (after[np.isin(kept_after, kept)] - before[np.isin(kept, kept_after)])))
    both = np.intersect1d(kept, kept_after)
    own, others = shift[pulling[both]].mean(), shift[np.roll(pulling, 1)[both]].mean()
    assert others - own > 0.003 and abs(own) < (others - own) / 2


def test_jitter_enters_the_error_and_is_told():
    rng = np.random.default_rng(6)
    psi = drive("ramp", RECORDS, sweeps=1, turns=2) + rng.normal(0, 0.1, RECORDS // 200).repeat(200)
    report, _, _ = scan(gaussian(psi, rng, **SQUEEZED))
    assert report.phase_error == pytest.approx(0.1, abs=0.03) and "jitters" in report.warnings[0]


def test_sweeps_that_may_turn_short_of_the_crests_are_doubted():
    psi = drive("triangle", 100_000, sweeps=8, turns=0.4, start=0.3)
    assert "does not quite follow" in scan(gaussian(psi, np.random.default_rng(7), **SQUEEZED))[0].warnings[0]
    psi = drive("triangle", 20_000, sweeps=2, turns=0.7, start=1.0)
    assert "pass for an extremum" in scan(gaussian(psi, np.random.default_rng(7), **SQUEEZED))[0].warnings[0]


@pytest.mark.parametrize("kind, turns, start", [("sine", 1.668, 1.796), ("ramp", 1.819, 0.297)])
def test_a_slow_turn_near_a_crest_and_a_jump_that_resembles_a_turn(kind, turns, start):
    psi = drive(kind, RECORDS, sweeps=3, turns=turns, start=start)
    _, found, kept = scan(gaussian(psi, np.random.default_rng(10), alpha=2.5))
    assert phase_error(found, psi, kept, 2 * np.pi) < 0.015


@pytest.mark.parametrize("decibels", [0, 6])
def test_vacuum_and_thermal_light_are_refused(decibels):
    for seed in range(6):
        with raises(DataError, "--phase-averaged"):
            scan(gaussian(np.zeros(20_000), np.random.default_rng(seed), decibels, decibels))


def test_what_cannot_be_scanned():
    rng = np.random.default_rng(8)
    for x, cause in [
        (rng.normal(size=500), "too few"),
        (gaussian(drive("ramp", 20_000, 1, 0.3, 0.2), rng, **SQUEEZED), "whole cycle"),
        (gaussian(drive("ramp", 20_000, 1, 100), rng, **SQUEEZED), "sweep more slowly"),
    ]:
        with raises(DataError, cause):
            scan(x)
    assert "exclude each other" in refusal(*["import", "x0.npy", "--scanned", "--phase-averaged", "-o", "a.h5"], code=2)
    mmtomo(*["simulate", "two-mode-squeezed", "--angles", "2", "--phases", "3", "--shots", "99", "-o", "two.h5"])
    assert "2 modes" in refusal(*["import", "two.h5", "--scanned", "-o", "a.h5"])


def imported(x):
    """The report, and the least variance, the greatest and the mean's amplitude of what was stored."""
    np.save("x.npy", x)
    report = import_records("x.npy", "out.h5", scanned=True, force=True)
    return report, moments(stored("psi").ravel(), stored())


@pytest.mark.parametrize(
    "state, kind, sweeps, cycles, size",
    [
        ({"low": -3, "high": 5}, "ramp", 1, 0.8, 0.2),
        ({"low": -1.5, "high": 2}, "ramp", 1, 130, 0.35),
        ({"low": -4, "high": 6}, "triangle", 2, 23, 0.6),
        ({"low": -3, "high": 4, "alpha": 0.4j}, "ramp", 2, 41, 0.9),
        ({"alpha": 1.5}, "ramp", 1, 60, 0.25),
    ],
)
def test_hum_and_a_wandering_zero_are_told_from_the_fringe_and_taken_off(state, kind, sweeps, cycles, size):
    psi = drive(kind, RECORDS, sweeps, turns=3.4)
    light = gaussian(psi, np.random.default_rng(11), **state)
    report, found = imported(light + size * np.sin(2 * np.pi * cycles * np.arange(RECORDS) / RECORDS + 1))
    assert found == pytest.approx(moments(psi, light), rel=0.02, abs=0.025) and report.records > 0.9 * RECORDS
    (warning,) = report.warnings
    assert "hum or a wandering zero" in warning and (cycles < 1 or f"{RECORDS / cycles:,.0f} records" in warning)


def test_hum_that_is_faster_than_the_bins_is_told():
    light = gaussian(drive("ramp", RECORDS, 1), np.random.default_rng(12), **SQUEEZED)
    assert (
        "hum with a period of about 9 records"
        in imported(light + 0.3 * np.sin(0.7 * np.arange(RECORDS)))[0].warnings[0]
    )


@pytest.mark.parametrize("order, band, floor, length", [(1, 0.2, 0, 5), (4, 0.1, 0, 10), (3, 0.03, 0.1, 30)])
def test_correlated_records_are_named_and_not_taken_for_jitter(order, band, floor, length):
    rng, psi = np.random.default_rng(13), drive("ramp", 200_000, 1, 2.5)
    noise = lfilter(*butter(order, band), rng.normal(size=len(psi)))
    x = noise / noise.std() * np.sqrt(0.2 * np.cos(psi) ** 2 + 2 * np.sin(psi) ** 2) + rng.normal(0, floor, len(psi))
    report, found, kept = scan(x)
    (warning,) = report.warnings
    assert 0.6 < int(warning.split("correlated, over about ")[1].split()[0]) / length < 1.6
    assert 0.4 < report.phase_error / phase_error(found, psi, kept, np.pi) < 2.5 and len(kept) > 0.9 * len(x)


@pytest.mark.parametrize(
    "state, kind, turns",
    [
        (SQUEEZED, "ramp", 1500),
        (SQUEEZED, "sine", 4000),
        ({"alpha": 2}, "triangle", 3000),
        ({"alpha": 1.4}, "sawtooth", 240),
        ({"low": -1, "high": 1}, "triangle", 70),
    ],
)
def test_a_sweep_that_is_too_fast_is_refused_for_that(state, kind, turns):
    with raises(DataError, "the sweep is too fast: a cycle"):
        scan(gaussian(drive(kind, RECORDS, 2, turns), np.random.default_rng(14), **state))


def test_from_traces_with_a_found_mode():
    rng, mode, psi = np.random.default_rng(9), two_sided(16, 7, 2), drive("ramp", 30_000, 1, 2)
    scope = Scope(rng, samples=16, lag=0.3, gain=18, noise=0.5)
    np.save("signal.npy", scope.capture(30_000, (mode, gaussian(psi, rng, **SQUEEZED))))
    np.save("vacuum.npy", scope.capture(20_000))
    report = extract("signal.npy", "out.h5", mode="find", vacuum="vacuum.npy", scanned=True)
    quiet = stored()[np.abs(np.sin(stored("psi").ravel())) < 0.08]
    assert 10 * np.log10(2 * quiet.var()) == pytest.approx(-4.8, abs=0.5) and not report.warnings

"""`--period` finds each pulse of a continuous trace."""

import numpy as np
import pytest

from mmtomo_cli import DataError, extract
from tests.importers.scanned.scans import gaussian
from tests.importers.traces.captures import Scope, photon, steady_train
from tests.importers.traces.test_extract import stored
from tests.references import raises

PULSES = 6000
pytestmark = pytest.mark.usefixtures("here")


def cut(**options):
    options = {"mode": "find", "vacuum": "vacuum.npy", "period": 25, **options}
    return extract("signal.npy", "out.h5", phase_averaged=True, force=True, **options)


def agreement(x):
    """The correlation of the records with the pulses' heights. The first pulse may have been incomplete."""
    return max(abs(np.corrcoef(stored()[:5000], x[skip : 5000 + skip])[0, 1]) for skip in (0, 1))


@pytest.mark.parametrize("period, imbalance", [(25.0, 0.0), (24.8731, 1.5), (25.3107, 0.0)])
def test_period_and_start_are_refined_for_each_trace(period, imbalance):
    rng = np.random.default_rng(1)
    scope, x = Scope(rng, gain=22, noise=2), photon(PULSES, rng)
    np.save("signal.npy", scope.train(x, period, 14.3, 2.0, imbalance))
    np.save("vacuum.npy", scope.train(rng.normal(0, np.sqrt(0.5), PULSES), period, 3.9, 2.0, imbalance))
    np.save("dark.npy", scope.digitised(np.zeros(60_000)))
    report = cut(dark="dark.npy", period="12.5ns", step=0.5e-9)
    assert abs(report.period - period) * PULSES < 0.1 and report.records >= PULSES - 2 and not report.warnings
    assert agreement(x) > 0.997 and np.abs(report.mode).argmax() == 12
    assert stored().var() == pytest.approx(1.2, abs=0.08) and abs(stored().mean()) < 0.05
    # The mode gathers √π · width of each pulse's square.
    assert report.clearance == pytest.approx(10 * np.log10(1 + 22**2 * np.sqrt(np.pi) / (4 + 1 / 12)), abs=0.4)


def test_a_given_start_cuts_exactly():
    trace = np.random.default_rng(2).normal(size=1010)
    np.save("signal.npy", trace)
    cut(mode="box", vacuum=None, start=7)
    assert np.allclose(stored(), trace[7:1007].reshape(40, 25).sum(axis=1) / 5)


def test_squeezed_pulses_under_a_steady_oscillator_are_dips():
    rng, mode = np.random.default_rng(3), np.exp(-((np.arange(25) - 5) ** 2) / 8) / np.sqrt(2 * np.sqrt(np.pi))
    field, x = rng.normal(size=(3 * PULSES, 25)), rng.normal(0, 0.5, 3 * PULSES)
    np.save("signal.npy", (field + np.outer(x - field @ mode, mode)).ravel())
    np.save("vacuum.npy", rng.normal(size=3 * PULSES * 25))
    assert cut(mode="gaussian:sigma=2").period == pytest.approx(25, abs=1e-4)
    assert stored().var() == pytest.approx(0.125, abs=0.015)


def test_a_wrong_period_is_refused_and_a_wandering_one_is_told():
    rng = np.random.default_rng(4)
    trace = Scope(rng, gain=22, noise=2).train(rng.normal(size=PULSES), 25, 10, 2.0)
    np.save("signal.npy", trace)
    for wrong in (20, 26.5):
        with raises(DataError, "no pulses within 2% of --period"):
            cut(mode="box", vacuum=None, period=wrong)
    time = np.arange(len(trace))
    np.save("signal.npy", np.interp(time + 12 * (time / len(time)) ** 2, time, trace))
    assert "stray from a steady period" in cut(mode="box", vacuum=None).warnings[0]


def trains(degrees, period, width, seed, mean=None, level=1.0, pulses=PULSES, **state):
    """The report, and for each phase the mean of X and its variance over the light's."""
    rng, names = np.random.default_rng(seed), [f"run_{it}deg.npy" for it in degrees]
    light = [gaussian(np.full(pulses, np.radians(it)), rng, **state) for it in degrees]
    for name, x in zip(names, light, strict=True):
        np.save(name, steady_train(x, rng, period, width, mean))
    np.save("vacuum.npy", level**0.5 * steady_train(gaussian(np.zeros(2 * pulses), rng), rng, period, width, mean))
    options = {"mode": f"gaussian:sigma={width}", "period": round(period), "phase_from_name": True, "force": True}
    report = extract(names, "out.h5", vacuum="vacuum.npy", **options)
    found = np.split(stored(), np.cumsum(stored("count"))[:-1])
    return report, [it.mean() for it in found], [it.var() / x.var() for it, x in zip(found, light, strict=True)]


@pytest.mark.parametrize("degrees, period, width, level", [((0, 60), 40.3, 3, 0.97), ((100, 175, 5), 17.9, 1.8, 1.015)])
def test_dips_and_peaks_line_up_though_the_vacuum_has_another_level(degrees, period, width, level):
    _, _, ratios = trains(degrees, period, width, 5, level=level, low=-4, high=7)
    assert np.array(ratios) * level == pytest.approx(1, abs=0.06)


def test_a_file_whose_pulses_equal_the_vacuum_is_read():
    report, _, ratios = trains((20, 0, 90), 24.2, 2, 6, low=-5, high=8)
    (warning,) = report.warnings
    assert "run_20deg.npy: shows no pulses" in warning and ratios == pytest.approx([1, 1, 1], abs=0.07)


@pytest.mark.parametrize(
    "mean, period",
    [
        (lambda t: 46 * t * np.exp(-(t**2) / 2), 30.3),
        (lambda t: -20 * np.exp(-((t - 1) ** 2) / 3), 25.0),
        (lambda t: 3 * np.sin(2 * np.pi * t * 2.5 / 19.8), 19.8),
    ],
)
def test_a_mean_pulse_gives_the_timing_and_keeps_a_displacement(mean, period):
    report, means, ratios = trains((0, 90, 180), period, 2.5, 7, mean, low=-4, high=6, alpha=0.7)
    assert ratios == pytest.approx([1, 1, 1], abs=0.05) and not report.warnings
    assert means == pytest.approx([0.99, 0, -0.99], abs=0.1)

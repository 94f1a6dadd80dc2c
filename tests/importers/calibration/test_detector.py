"""What an import records of the detector."""

import h5py
import numpy as np
import pytest
from scipy.signal import lfilter

from mmtomo_cli import moments
from mmtomo_cli.errors import DataError, UsageError
from mmtomo_cli.importers.calibration.detectors import Detectors
from mmtomo_cli.importers.calibration.levels import Vacuum
from mmtomo_cli.importers.pipeline.convert import convert
from mmtomo_cli.storage.streams import Input
from tests.references import quiet, raises

TWO_MODES = "theta1,psi1,psi2,x\n0.5,1,2,{}\n"
ALL = {"efficiency": (0.9, 0.6), "clearance": 12.0, "phase_jitter": 0.15, "eta_error": 0.01, "vacuum_error": 0.02}


def recorded(found):
    values = {key: found.attributes.get("eta" if key == "efficiency" else key) for key in ALL}
    return {key: tuple(value) if isinstance(value, list) else value for key, value in values.items()}


@pytest.mark.parametrize("key", ALL)
def test_only_what_an_older_release_would_misread_needs_version_2(lab, key):
    found = lab.run(lab.text(TWO_MODES.format(1)), **{key: ALL[key]})
    assert recorded(found)[key] == getattr(found.report, key) == ALL[key]
    assert found.attributes["format_version"] == (1 if key.endswith("error") else 2)
    assert lab.run(lab.text(TWO_MODES.format(1)), efficiency=[0.8]).attributes["format_version"] == 1


def test_the_detector_survives_every_copy(lab):
    first, second = (lab.run(lab.text(TWO_MODES.format(x)), **ALL).path for x in (1, 2))
    copy = lab.text("")
    convert(Input(first, "in"), copy, drop_invalid=True, phase_averaged=False)
    for found in (lab.run(first), lab.run([first, second]), lab.read(copy), lab.run(first, dataset="x")):
        assert (recorded(found), found.attributes["format_version"]) == (ALL, 2)
    assert recorded(lab.run(first, clearance=20)) == ALL | {"clearance": 20}


@pytest.mark.parametrize(
    "change", [{"efficiency": (0.9, 0.7)}, {"efficiency": 0.9}, {"clearance": None}, {"phase_jitter": 0.1}]
)
def test_sources_must_agree_on_the_detector(lab, change):
    paths = [lab.run(lab.text(TWO_MODES.format(x)), **options).path for x, options in ((1, ALL), (2, ALL | change))]
    with raises(DataError, match="import them apart"):
        lab.run(paths)
    assert recorded(lab.run(paths, **ALL)) == ALL


def test_of_unlike_uncertainties_the_largest_is_kept(lab):
    paths = [lab.run(lab.text(TWO_MODES.format(error)), vacuum_error=error).path for error in (0.01, 0.03, 0.02)]
    assert lab.run(paths).attributes["vacuum_error"] == 0.03


def test_the_detector_in_a_lab_s_own_arrays(lab):
    path = lab.arrays("h5", x=[1.0], z=[[0.6, 0.8]], eta=[0.9, 0.6])
    with h5py.File(path, "r+") as file:
        file.attrs["clearance"] = 12.0
    assert (lab.run(path).report.efficiency, lab.run(path).report.clearance) == ((0.9, 0.6), 12)
    with raises(DataError, match=r"its eta is 0.9,0.6, not .* 1 mode"):
        lab.run(lab.arrays("npz", x=[1.0], psi=[0.0], eta=[0.9, 0.6]))


@pytest.mark.parametrize("inside", [False, True])
def test_a_dark_trace_gives_back_the_squeezing_before_the_electronics(lab, inside):
    random, psi, noise = np.random.default_rng(0), np.arange(6) * np.pi / 6, 0.5 / 9
    variance = (10**-0.6 * np.cos(psi) ** 2 + 10**0.6 * np.sin(psi) ** 2) / 2

    def volts(variance, size):
        return 0.3 + 0.02 * (random.normal(0, variance**0.5, size) + random.normal(0, noise**0.5, size))

    arrays = {"x": volts(variance[:, None], (6, 30_000)), "vacuum": volts(0.5, 100_000), "dark": volts(0.0, 100_000)}
    if inside:
        path = lab.arrays("npz", **arrays)
        options = {"vacuum": path, "dark": path, "dataset": ["vacuum=vacuum", "dark=dark"]}
    else:
        path, options = lab.npy(arrays.pop("x")), {kind: lab.npy(trace) for kind, trace in arrays.items()}
    found = lab.run(path, phases=psi, **options)
    assert found.report.clearance == pytest.approx(10, abs=0.08)
    assert found.report.vacuum_error == pytest.approx((2 / 99_999) ** 0.5)
    result = moments(found.path, **quiet(order=2))
    square, photons = (result.value[result.index([m], [2 - m])].real for m in (0, 1))
    assert 10 * np.log10(1 + 2 * (photons + square)) == pytest.approx(-6, abs=0.35)


def test_the_uncertainty_of_the_clearance_enters_eta_error_where_it_matters(lab):
    random, source = np.random.default_rng(1), lab.text("psi,x\n0,1\n")
    noisy, still = (lab.npy(random.normal(0, size, 2001)) for size in (0.5, 0.01))
    found = lab.run(source, vacuum_variance=1, dark=noisy, efficiency=0.8, eta_error=0.005)
    assert found.report.eta_error == pytest.approx(np.hypot(0.005, 0.8 / 3 * 1e-3**0.5), rel=0.1)
    assert "with the uncertainty of the clearance" in found.attributes["understood"]
    assert lab.run(source, vacuum_variance=1, dark=still, eta_error=0.005).report.eta_error == 0.005


@pytest.mark.parametrize("memory", [0.0, 0.7])
def test_the_stated_uncertainties_are_the_real_scatter(memory):
    noise = lfilter([np.sqrt(1 - memory**2)], [1, -memory], np.random.default_rng(2).normal(size=(2, 400, 1500)))
    pulls = []
    for bright, dim in zip(*noise, strict=True):
        vacuum, dark = Vacuum.measure([bright], "v"), Vacuum.measure([0.4 * dim], "d")
        ratio_error = np.hypot(dark.variance_error, vacuum.variance_error)
        detectors = Detectors()
        detectors.take_clearance(dark.variance / vacuum.variance, ratio_error, "d")
        clearance, error = detectors.chosen["clearance"], detectors.clearance_error
        pulls.append(
            [(vacuum.variance - 1) / vacuum.variance_error, ((1 - 10 ** (-clearance / 10)) / 0.84 - 1) / error]
        )
    assert np.std(pulls, axis=0) == pytest.approx([1, 1], abs=0.1)


@pytest.mark.parametrize("size", [0.99, 1.0, 3.0])
def test_a_dark_trace_as_noisy_as_the_vacuum(lab, size):
    vacuum, dark = np.random.default_rng(3).normal(size=(2, 5000))
    with raises(DataError, match="not clearly below the vacuum"):
        lab.run(lab.text("psi,x\n0,1\n"), vacuum=lab.npy(vacuum), dark=lab.npy(size * dark))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"efficiency": [0.9, 0.8, 0.7]}, "3 values for 2 mode"),
        ({"clearance": -3}, "--clearance"),
        ({"phase_jitter": 9}, "--phase-jitter"),
        ({"dark": "dark.npy"}, "--vacuum FILE"),
        ({"dark": "dark.npy", "vacuum_variance": 1, "clearance": 10}, "exclude"),
        ({"dataset": "dark=a"}, "--dark FILE"),
    ],
)
def test_senseless_detectors(lab, options, message):
    with raises(UsageError, match=message):
        lab.run(lab.text(TWO_MODES.format(1)), **options)


def test_strict_makes_a_warning_fatal_and_writes_nothing(lab):
    path = lab.text("psi,x\n90,1\n")
    with raises(DataError, match="degrees.*--strict"):
        lab.run(path, strict=True)
    assert list(lab.folder.iterdir()) == [path]
    assert lab.run(path, strict=True, degrees=True).x.tolist() == [1]

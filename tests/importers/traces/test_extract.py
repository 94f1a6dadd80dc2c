"""Given modes, calibration, phases, clipping and refusals."""

from pathlib import Path

import h5py
import numpy as np
import pytest

import mmtomo_cli
from mmtomo_cli import DataError, extract
from tests.importers.instruments.files import write_lecroy
from tests.importers.traces.captures import Scope, unit
from tests.references import raises
from tests.shell import mmtomo, refusal

TIME = np.arange(40)
FALLING = unit(np.exp(-(TIME - 10) / 4) * (TIME >= 10))


def stored(key="x", path="out.h5"):
    with h5py.File(path) as file:
        return file[key][()]


@pytest.fixture
def codes(here):
    scope = Scope(np.random.default_rng(1), samples=40)
    found = {"signal": scope.capture(1200), "vacuum": scope.capture(3000), "dark": scope.dark(2000)}
    for name, values in found.items():
        np.save(name, values)
    return found


@pytest.mark.parametrize(
    "shape, expected",
    [
        ("box", np.ones(40)),
        ("box:start=10ns,stop=3e-8", 1.0 * ((TIME >= 5) & (TIME < 15))),
        ("gaussian:center=20,sigma=6ns", np.exp(-((TIME - 20) ** 2) / 18)),
        ("exponential:start=0.02us,tau=4samples", FALLING),
        ("exponential:start=29,tau=-4", FALLING[::-1]),
        ("two-sided:tau=3", np.exp(-np.abs(TIME - 19.5) / 3)),
    ],
)
def test_a_shape_gives_the_dot_product(shape, expected, codes):
    report = extract("signal.npy", "out.h5", mode=shape, step="2ns", phase_averaged=True)
    assert np.allclose(stored("mode"), unit(expected)) and np.array_equal(report.mode, stored("mode"))
    assert np.allclose(stored(), codes["signal"] @ unit(expected), rtol=1e-12, atol=1e-11)


def test_a_mode_from_samples_a_file_or_earlier_records(codes):
    np.save("mode.npy", -7 * FALLING)
    np.savetxt("mode.txt", -FALLING)
    extract("signal.npy", "first.h5", mode=list(-FALLING), phase_averaged=True)
    for source in ("mode.npy", Path("mode.txt"), "first.h5"):
        extract("signal.npy", "out.h5", mode=source, phase_averaged=True, force=True)
        assert np.allclose(stored(), codes["signal"] @ -FALLING)


def test_vacuum_and_dark_go_through_the_mode_at_their_own_gains(codes):
    for name, factor, offset in (("signal", 1, 0.5), ("vacuum", 4, -0.25), ("dark", 16, 0.0)):
        write_lecroy(
            f"{name}.trc",
            factor * codes[name].astype(np.int16) + int(offset * 64 * factor),
            1 / 64 / factor,
            offset,
            1e-9,
        )
    report = extract("signal.trc", "out.h5", mode=FALLING, vacuum="vacuum.trc", dark="dark.trc", phase_averaged=True)
    signal, vacuum, dark = (values @ FALLING for values in codes.values())
    assert np.allclose(stored(), (signal - vacuum.mean()) / np.sqrt(2 * vacuum.var(ddof=1)))
    assert report.clearance == pytest.approx(10 * np.log10(vacuum.var(ddof=1) / dark.var(ddof=1)))
    assert report.vacuum_error == pytest.approx(np.sqrt(2 / 2999)) and not report.warnings


def test_traces_inside_one_file_and_a_vacuum_in_several(codes):
    np.savez("all.npz", a=codes["signal"], b=codes["vacuum"], phase_deg=np.arange(1200) * 0.3)
    extract("all.npz", "one.h5", mode="box", vacuum="all.npz", dataset=["x=a", "vacuum=b"])
    assert np.allclose(stored("psi", "one.h5").ravel(), np.radians(np.arange(1200) * 0.3))
    for number in range(3):
        np.save(f"vac{number}.npy", codes["vacuum"][number::3])
    extract("signal.npy", "out.h5", mode="box", vacuum="vac?.npy", phase_averaged=True)
    assert np.allclose(stored(), stored("x", "one.h5"))
    said = mmtomo(
        *[
            "extract",
            "signal.npy",
            "--vacuum",
            "vac0.npy",
            "vac1.npy",
            "--mode",
            "box",
            "--phase-averaged",
            "-o",
            "stray.h5",
        ]
    ).err
    assert "warning: vac1.npy is read as signal" in said


def test_phases_of_files_and_of_runs(codes):
    names = [f"q_{angle}deg.npy" for angle in (0, 60, 120)]
    for name, part in zip(names, np.split(codes["signal"], 3), strict=True):
        np.save(name, part)
    extract(names, "out.h5", mode="box", phase_from_name=True, phase_sign=-1)
    assert np.allclose(stored("psi").ravel(), -np.radians([0, 60, 120])) and list(stored("count")) == [400] * 3
    report = extract("signal.npy", "runs.h5", mode="box", phases="0:120:3", degrees=True)
    assert np.allclose(stored("psi", "runs.h5").ravel(), np.radians([0, 60, 120]).repeat(400))
    assert np.allclose(stored("x", "runs.h5"), stored()) and "3 runs of 400" in report.warnings[0]


@pytest.mark.parametrize(
    "arguments, cause, code",
    [
        ("--mode box --vacuum short.npy", "short.npy: its segments have 39 samples", 1),
        ("--mode box --vacuum slow.npz --step 1ns", "slow.npz: its sampling step is 2e-09 s", 1),
        ("--mode box --vacuum signal.npy", "the same file", 1),
        ("--mode box --vacuum volts.trc", "holds raw digitiser codes", 1),
        ("--mode short.npy", "the mode has", 1),
        ("--mode gaussian:centre=90,sigma=2", "lies outside the segments", 1),
        ("--mode gaussian:sigma=2ns", "add --step", 2),
        ("--mode gaussian:sigma=wide", "is not a time", 2),
        ("--mode gaussian:sigma=-2", "give its width", 2),
        ("--mode lorentz", "no such file or shape", 2),
        ("--mode find", "add --vacuum", 2),
        ("--mode find --vacuum vacuum.npy --window 10:50", "must lie within", 1),
        ("--mode find --vacuum few.npy", "too few", 1),
        ("--mode find --vacuum flat.npy", "do not vary", 1),
        ("--mode box --period 8", "already has 1,200 segments", 1),
        ("--mode box --plot out.txt", "must end in", 2),
    ],
)
def test_refusals(arguments, cause, code, codes):
    np.save("short.npy", codes["vacuum"][:1, 1:])
    np.save("few.npy", codes["vacuum"][:50])
    np.save("flat.npy", np.full((300, 40), 3, np.int8))
    np.savez("slow.npz", traces=codes["vacuum"], dt=2e-9)
    write_lecroy("volts.trc", codes["vacuum"], 0.01, 0, 1e-9)
    assert cause in refusal("extract", "signal.npy", "--phase-averaged", "-o", "out.h5", *arguments.split(), code=code)
    assert not Path("out.h5").exists()


def test_a_bad_segment_is_named_or_dropped(codes):
    values = codes["signal"].astype(np.float32)
    values[700, 3] = np.nan
    np.save("signal.npy", values)
    with raises(DataError, "no phases are given"):
        extract("signal.npy", "out.h5", mode="box")
    with raises(DataError, "segment 700 .*--drop-invalid"):
        extract("signal.npy", "out.h5", mode="box", phase_averaged=True)
    report = extract("signal.npy", "out.h5", mode="find", vacuum="vacuum.npy", phase_averaged=True, drop_invalid=True)
    assert (report.records, report.dropped_invalid) == (1199, 1)


def test_segments_that_were_never_written_are_no_records(codes):
    np.save("signal.npy", np.vstack([codes["signal"], np.zeros((300, 40), np.int8)]))
    options = {"mode": "find", "vacuum": "vacuum.npy", "phase_averaged": True}
    with raises(DataError, "segment 1200"):
        extract("signal.npy", "out.h5", **options)
    report = extract("signal.npy", "out.h5", **options, drop_invalid=True)
    assert report.records == 1200 and "no mode stands out" in report.warnings[0] and len(report.warnings) == 1


@pytest.mark.parametrize("saved", [lambda c: c, lambda c: c.astype(np.int16) * 16, lambda c: c * 0.004 + 0.1])
def test_clipping_is_counted_and_only_clipping(saved, here):
    rng = np.random.default_rng(2)
    for gain in (2, 8, 40, 150):
        codes = Scope(rng, samples=40, gain=gain, noise=0.3).capture(3000)
        np.save("signal.npy", saved(codes))
        report = extract("signal.npy", "out.h5", mode="box", phase_averaged=True, force=True)
        assert report.clipped == np.isin(codes, [-128, 127]).sum()
        assert any("clipped" in warning for warning in report.warnings) == (gain == 150)


def test_the_plot_of_a_given_mode(codes):
    traces = ["signal.npy", "--vacuum", "vacuum.npy", "--dark", "dark.npy"]
    mmtomo("extract", *traces, "--mode", "box", "--phases", "0", "-o", "out.h5", "--plot", "a.svg")
    assert Path("a.svg").stat().st_size > 10_000
    report = extract("signal.npy", "out.h5", mode="box", phases="0", force=True, for_plot=True)
    assert np.allclose(report.picture.variances["x"], codes["signal"].var(axis=0, ddof=1), rtol=1e-5)
    assert np.allclose(report.picture.quadratures["x"], stored())
    with raises(mmtomo_cli.UsageError, "for_plot"):
        mmtomo_cli.plot(extract("signal.npy", "out.h5", mode="box", phases="0", force=True), "b.svg")

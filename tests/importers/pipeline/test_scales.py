"""Files on different ranges or in different units are brought to one scale, or are not pooled."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mmtomo_cli import DataError, extract
from tests.references import raises

CODES = np.random.default_rng(0).normal(0, 500, (3, 2000)).astype(np.int16)


def expected(signal, vacuum):
    return (signal - vacuum.mean()) / (vacuum.std(ddof=1) * 2**0.5)


def coded(lab, codes, where="run", **stated):
    if where in ("npz", "mat7"):
        return lab.arrays(where, volts=codes, **stated)
    path = lab.arrays("h5", volts=codes)
    with h5py.File(path, "a") as file:
        file[where].attrs.update(stated)
    return path


@pytest.mark.parametrize("where", ["run", "run/volts", "mat7"])
def test_keysight_ranges(where, lab):
    signal, vacuum = coded(lab, CODES[0], where, YInc=5e-5, YOrg=0.1), coded(lab, CODES[1], where, YInc=4e-5, YOrg=0.0)
    if where != "mat7":
        with h5py.File(vacuum, "a") as file:
            file["run/volts"].attrs["_FillValue"] = -32768
    found = lab.run(signal, vacuum=vacuum, phase_averaged=True)
    assert_allclose(found.x, expected(5e-5 * CODES[0] + 0.1, 4e-5 * CODES[1]))
    with raises(DataError, "raw digitiser codes"):
        lab.run(signal, vacuum=lab.npy(CODES[1]), phase_averaged=True)


@pytest.mark.parametrize("where, key", [("run", "vertical_gain"), ("/", "Range"), ("npz", "ymult"), ("mat7", "LSB")])
def test_codes_beside_a_gain_that_is_not_understood(where, key, lab):
    def files(shape, gains, dtype=np.int16):
        return [
            coded(lab, codes.reshape(shape).astype(dtype), where, **{key: gain}, timestamp=k + 0.5, run_number=k)
            for k, (codes, gain) in enumerate(zip(CODES, gains, strict=False))
        ]

    for signal, vacuum in (files(-1, (2, 2)), files(-1, (2, 5), float)):
        assert not lab.run(signal, vacuum=vacuum, phase_averaged=True).warnings
    with raises(DataError, f"{key} = 5.*has 2"):
        lab.run(files(-1, (2, 5)), phase_averaged=True)
    signal, vacuum = files((100, 20), (2, 5))
    with raises(DataError, f"{key} = 5.*has 2"):
        extract(signal, lab.path(), vacuum=vacuum, mode="box", phase_averaged=True)


def test_a_gain_under_any_name_is_at_least_doubted(lab):
    files = [coded(lab, codes, quantum=size) for codes, size in zip(CODES, (1e-4, 2e-4), strict=False)]
    assert "quantum = 0.0002" in lab.run(files, phase_averaged=True).warnings
    files = [coded(lab, CODES[0], gain=2), lab.npy(CODES[1])]
    assert "gain = none" in lab.run(files, phase_averaged=True).warnings


def test_gains_inside_one_file(lab):
    signal, vacuum = CODES[:2].reshape(2, 100, 20)
    options = {"mode": "box", "phase_averaged": True, "dataset": "vacuum=vacuum"}
    path = lab.arrays("npz", signal=signal, vacuum=vacuum, signal_gain=0.1, vacuum_gain=0.2)
    with raises(DataError, "gain = 0.2.*has 0.1"):
        extract(path, lab.path(), vacuum=path, **options)
    with raises(DataError, "'gain' varies"):
        extract(lab.arrays("npz", x=signal, gain=np.arange(100) // 50 + 1), lab.path(), mode="box", phase_averaged=True)


@pytest.mark.parametrize("units", [("mV", "V", "uV"), ("Volt", "mV", "mV"), ("nA", "µA", "mA")])
def test_units_that_differ_by_a_prefix(units, lab):
    def saved(values, unit):
        size = {"m": 1e3, "u": 1e6, "µ": 1e6, "n": 1e9}.get(unit[0], 1)
        return lab.text(f"x ({unit})\n" + "\n".join(map(str, values * size)))

    values = CODES * [[1e-4], [1e-4], [1e-5]]
    signal, vacuum, dark = map(saved, values, units)
    found = lab.run(signal, vacuum=vacuum, dark=dark, phase_averaged=True)
    assert_allclose(found.x, expected(values[0], values[1]))
    assert found.report.clearance == pytest.approx(10 * np.log10(values[1].var() / values[2].var()))
    with raises(DataError, "unit of --vacuum-variance"):
        lab.run([signal, vacuum], vacuum_variance=1, phase_averaged=True)
    with raises(DataError, "no stated unit"):
        lab.run([signal, lab.npy(values[2])], vacuum=vacuum, phase_averaged=True)


@pytest.mark.parametrize("label", ["Phase (cyc)", "phase_rev", "phi [turns]", "Phase (2π rad)"])
def test_phases_in_turns(label, lab):
    assert_allclose(lab.run(lab.text(f"% {label}, X\n0.25, 0.3\n0.5, 0.1\n")).psi[:, 0], [np.pi / 2, np.pi])

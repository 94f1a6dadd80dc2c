"""Every format gives its segments, whole and in volts, or one line of error."""

import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from mmtomo_cli import DataError, extract
from tests.importers.instruments.files import values_of, write_lecroy, write_tdms, write_tektronix
from tests.real_data import SCOPES
from tests.references import raises
from tests.shell import refusal

CODES = np.random.default_rng(0).integers(-100, 100, (7, 12)).astype(np.int8)
# Shape, step, first values and sum, as lecroyscope and tm_data_types give them.
REAL = {
    "pulse_sequence.trc": ((20, 502), 1e-9, [0.00803968, 0.0400384], 87.2781),
    "pulse.trc": ((1, 502), 1e-9, [], 3.52394),
    "FF5MhzX100From5Series.wfm": ((100, 2500), 0.16e-9, [0, 0.004, 0.008], -351.504),
}


def real_file(name):
    if not (SCOPES / name).exists():
        pytest.skip("the real oscilloscope files are absent")
    return SCOPES / name


def assert_refused_when_cut(path, folder, ends=(1, 9)):
    whole = Path(path).read_bytes()
    for size in (0, 5, 20, 100, len(whole) // 2, *(len(whole) - end for end in ends)):
        cut = folder / f"cut{Path(path).suffix}"
        cut.write_bytes(whole[:size])
        line = refusal("extract", cut, "--mode", "box", "--phase-averaged", "-o", folder / "out.h5")
        assert "cut." in line and "truncated" in line
        assert not (folder / "out.h5").exists()


@pytest.mark.parametrize("name", REAL)
def test_real_files_give_their_known_values(name, here):
    shape, step, first, total = REAL[name]
    values, found = values_of(real_file(name))
    assert values.shape == shape and found.step == pytest.approx(step) and found.unit == "V"
    assert values[0, : len(first)] == pytest.approx(first, rel=1e-5, abs=1e-9)
    report = extract(SCOPES / name, "out.h5", mode="box", phase_averaged=True)
    with h5py.File("out.h5") as file:
        assert report.records == shape[0] and not report.clipped
        assert file["x"][()].sum() * np.sqrt(shape[1]) == pytest.approx(total, rel=2e-6)


@pytest.mark.parametrize("name", REAL)
def test_real_files_cut_short_are_refused(name, here):
    assert_refused_when_cut(real_file(name), here)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("codes", [CODES, CODES.astype(np.int16) * 259], ids=["bytes", "words"])
def test_lecroy(codes, order, here):
    write_lecroy("a.trc", codes, 0.25, 3.0, 2e-9, order)
    values, found = values_of("a.trc")
    assert np.array_equal(values, 0.25 * codes - 3) and found.step == pytest.approx(2e-9)
    assert_refused_when_cut("a.trc", here)


def test_tektronix_under_any_name(here):
    pytest.importorskip("tm_data_types")
    write_tektronix("a.wfm", CODES.astype(np.int16), 0.25, 3.0, 2e-9)
    values, found = values_of(Path("a.wfm").rename("a.dat"))
    assert np.array_equal(values, 0.25 * CODES + 3) and found.step == pytest.approx(2e-9)


def test_tdms_keeps_its_waveforms_apart_and_scales_them(here):
    pytest.importorskip("nptdms")
    scaling = {"NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Linear", "NI_Scale[0]_Linear_Slope": 0.25}
    write_tdms("a.tdms", {"ai0": CODES}, wf_increment=2e-9, **scaling, **{"NI_Scale[0]_Linear_Y_Intercept": 3.0})
    values, found = values_of("a.tdms")
    assert np.array_equal(values, 0.25 * CODES + 3) and found.step == 2e-9
    assert np.array_equal(values_of("a.tdms", continuous=True)[0], values.reshape(1, -1))
    assert_refused_when_cut("a.tdms", here)
    write_tdms("b.tdms", {"ai0": CODES}, **scaling | {"NI_Scale[0]_Scale_Type": "Unheard of"})
    with raises(DataError, "scaling"):
        values_of("b.tdms")


def test_tdms_channels_are_chosen_or_are_segments(here):
    pytest.importorskip("nptdms")
    write_tdms("a.tdms", {f"shot {number + 8}": [row] for number, row in enumerate(CODES)})
    with raises(DataError, "'run/shot 8'.*--dataset GROUP"):
        values_of("a.tdms")
    assert np.array_equal(values_of("a.tdms", {"x": "run"})[0], CODES)
    assert np.array_equal(values_of("a.tdms", {"x": "run/shot 9"})[0], CODES[1:2])


def test_a_missing_library_says_how_to_install_it(here, monkeypatch):
    pytest.importorskip("nptdms")
    write_tdms("a.bin", {"ai0": CODES}, NI_Number_Of_Scales=1)
    monkeypatch.setitem(sys.modules, "nptdms.scaling", None)
    assert "pip install 'mmtomo[scopes]'" in refusal("extract", "a.bin", "--mode", "box", "--phases", "0", "-o", "o.h5")


def test_arrays_in_every_container(here):
    time = np.arange(12) * 2e-9
    np.save("c.npy", CODES)
    np.save("fortran.npy", np.asfortranarray(CODES))
    np.savez_compressed("a.npz", ch1=CODES, vacuum=CODES[::-1], time=time)
    savemat("a.mat", {"run": {"ch1": CODES, "dt": 2e-9}})
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("run/ch1", data=CODES, compression="gzip").attrs["dt"] = 2e-9
    for name in ("c.npy", "fortran.npy", "a.npz", "a.mat", "a.h5"):
        values, found = values_of(name)
        assert np.array_equal(values, CODES)
        assert found.step == (None if name.endswith("npy") else pytest.approx(2e-9))
    assert np.array_equal(values_of("a.mat", transpose=True)[0], CODES.T)


def test_two_arrays_need_a_name(here):
    np.savez("a.npz", ch1=CODES, ch2=-CODES)
    with raises(DataError, "'ch1'.*'ch2'.*--dataset x=NAME"):
        values_of("a.npz")
    assert np.array_equal(values_of("a.npz", {"x": "ch2"})[0], -CODES)

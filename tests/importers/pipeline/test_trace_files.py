"""Traces and modes as labs save them: text, time columns, channels, and rows that were never written."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from mmtomo_cli import DataError, MmtomoWarning, extract, import_records
from tests.importers.instruments.files import values_of
from tests.references import raises
from tests.shell import mmtomo

VOLTS = np.random.default_rng(0).normal(size=(50, 36)).round(4)
TIME = np.arange(36) * 2e-9 - 1e-8
MODE = np.exp(-np.abs(np.arange(36) - 35) / 9)


def text(head, *columns, mark=",", name="a.csv", start=""):
    rows = (start + mark.join(f"{value:.7g}" for value in row) for row in np.column_stack(columns))
    Path(name).write_text(head + "\n".join(rows) + "\n", "utf-8")
    return name


def stored(name="out.h5", key="x"):
    with h5py.File(name) as file:
        return file[key][()].ravel()


@pytest.mark.parametrize(
    "head, time, mark, start",
    [
        ("", TIME, " ", ""),
        ("Model,MSO54\nRecord Length,36\n\nTIME,MATH1\n", TIME, ",", ""),
        ("Time;Channel A\n(us);(mV)\n\n", TIME * 1e6, ";", ""),
        ("x-axis,1\nsecond,Volt\n", TIME, ",", ""),
        ("# time_ns volts\n", TIME * 1e9, "\t", ""),
        ("LECROYWR,1,Waveform\nSegments,1,SegmentSize,36\n#1,01-Jan-2020 10:00:00,0\nTime,Ampl\n", TIME, ",", ""),
        ('"Record Length",36,"Points",', TIME, ",", ",,,"),
    ],
)
def test_one_segment_beside_its_time(head, time, mark, start, here):
    text(head, time, VOLTS[0], mark=mark, start=start)
    Path("a.csv").write_text(Path("a.csv").read_text().replace('",,,,', '",'))
    values, found = values_of("a.csv")
    assert_array_equal(values, VOLTS[:1])
    assert found.step == pytest.approx(2e-9)


def test_a_file_for_each_segment_in_any_unit(here):
    units = [("V", 1), ("mV", 1e3), ("µV", 1e6)] * 17
    names = [
        text(f"Time (s),CH1 ({unit})\n", TIME, row * size, name=f"shot{k}.csv")
        for k, (row, (unit, size)) in enumerate(zip(VOLTS, units, strict=False))
    ]
    np.savetxt("vacuum.txt", np.c_[TIME, 2 * VOLTS.T[:, ::-1]], header="t " + " ".join(f"s{k}_V" for k in range(50)))
    mmtomo("extract", *names, "--mode", "box:stop=20ns", "--vacuum", "vacuum.txt", "--phase-averaged", "-o", "out.h5")
    x = VOLTS[:, :10].sum(1)
    assert_allclose(stored(), (x - 2 * x.mean()) / (2 * x.std(ddof=1) * 2**0.5))


@pytest.mark.parametrize(
    "head, columns, options",
    [
        ("", [VOLTS], {}),
        ("", [VOLTS.T], {"transpose": True}),
        ("", [TIME, VOLTS.T], {}),
        ("", [TIME * 1e9, VOLTS.T], {"transpose": True}),
        ("", [np.vstack([TIME, VOLTS])], {}),
        ("time," + ",".join(f"trace {k}" for k in range(50)) + "\n", [TIME * 1e9, VOLTS.T], {}),
        ("," + ",".join(map(str, range(36))) + "\n", [np.arange(50), VOLTS], {}),
        ("," + ",".join(map(str, TIME)) + "\n", [np.arange(50), VOLTS], {}),
        ("shot,phase," + ",".join(f"s{k}" for k in range(36)) + "\n", [np.arange(50), np.arange(50) % 3, VOLTS], {}),
        ("Time,Ampl\n", [np.tile(TIME, 50), VOLTS.ravel()], {}),
        ("", [(TIME + 1e-6 * np.arange(50)[:, None]).ravel(), VOLTS.ravel()], {}),
        ("segment,t,volts\n", [np.arange(1800) // 36, np.tile(TIME, 50), VOLTS.ravel()], {}),
    ],
)
def test_many_segments_in_one_table(head, columns, options, here):
    assert_array_equal(values_of(text(head, *columns), **options)[0], VOLTS)
    if not head:
        np.save("a.npy", np.column_stack(columns))
        assert_array_equal(values_of("a.npy", **options)[0], VOLTS)


@pytest.mark.parametrize(
    "head, columns, choice",
    [
        ("TIME,CH2,CH4\n", [TIME, -VOLTS[0], VOLTS[0]], {"channel": "4"}),
        ("TIME,CH1,CH2,CH3\n", [TIME, -VOLTS[0], VOLTS[0], VOLTS[1]], {"datasets": {"x": "ch2"}}),
        ("homodyne (V),trigger (V),t (s)\n", [VOLTS[0], VOLTS[1], TIME], {"channel": "homodyne"}),
        (",time,a,b\n", [np.arange(36), TIME, VOLTS[1], VOLTS[0]], {"channel": "2"}),
        ("CH1,CH2\n", [VOLTS[0], VOLTS[1]], {"channel": "CH1"}),
        ("", [TIME, VOLTS[0], np.linspace(0, 5, 36)], {"channel": "1"}),
    ],
)
def test_channels_are_chosen(head, columns, choice, here):
    with raises(DataError, "which channel.*--channel"):
        values_of(text(head, *columns))
    with raises(DataError, "no channel '7'"):
        values_of("a.csv", channel="7")
    assert_array_equal(values_of("a.csv", **choice)[0], VOLTS[:1])


@pytest.mark.parametrize(
    "head, columns, cause",
    [
        ("Frequency (Hz),Ampl\n", [np.arange(36) * 1e3, VOLTS[0]], "spectrum"),
        ("Time (s),Power (dBm)\n", [TIME, VOLTS[0]], "--noise-powers"),
        ("Y Axis Units,dBm\nDATA\n", [TIME, VOLTS[0]], "--noise-powers"),
        ("t,v\n", [np.tile(TIME, 3)[:-1], VOLTS.ravel()[:107]], "segments of one length"),
        ("", [np.linspace(0, 3, 50), VOLTS], "column 1 rises"),
        ("1.5," * 36 + "2.5\n", [VOLTS], "line 2: has 36 values"),
    ],
)
def test_tables_that_are_refused(head, columns, cause, here):
    with raises(DataError, cause):
        values_of(text(head, *columns))


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("kind", ["npy", "fortran", "npz", "mat7", "h5", "mat73"])
def test_an_axis_of_channels(kind, axis, lab):
    array = np.stack([-VOLTS, VOLTS, 2 * VOLTS], axis)
    array = np.asfortranarray(array) if kind == "fortran" else array
    path = lab.npy(array) if kind in ("npy", "fortran") else lab.arrays(kind, data=array)
    with raises(DataError, "'channel 1', 'channel 2', 'channel 3'.*--channel"):
        values_of(path)
    assert_array_equal(values_of(path, channel="2")[0], VOLTS)


@pytest.mark.parametrize("end, cause", [(",,checked", "NaN"), (",", "NaN"), (",1.5 V", "no channel")])
def test_columns_without_numbers_keep_their_place(end, cause, here):
    rows = "".join(f"{time},{value}{end}\n" for time, value in zip(TIME, VOLTS[0], strict=True))
    Path("a.csv").write_text("Time,CH1,CH2" + ",note" * ("checked" in end) + "\n" + rows)
    assert_array_equal(values_of("a.csv", channel="1")[0], VOLTS[:1])
    with raises(DataError, cause):
        extract("a.csv", "out.h5", mode="box", phase_averaged=True, channel=2)


def test_an_empty_first_cell_loses_no_row(here):
    Path("a.csv").write_text(Path(text("", VOLTS)).read_text().removeprefix(str(VOLTS[0, 0])))
    assert_array_equal(values_of("a.csv")[0].ravel(), [np.nan, *VOLTS.ravel()[1:]])


def test_a_lone_channel_is_not_taken_for_another(here):
    with raises(DataError, "no channel 'CH2'"):
        values_of(text("TIME,CH1\n", TIME, VOLTS[0]), channel="CH2")


def test_a_step_is_a_mode_and_no_time_axis(here):
    np.save("signal.npy", VOLTS)
    extract("signal.npy", "out.h5", mode=text("", np.arange(36) // 18), phase_averaged=True)
    assert_allclose(stored(), VOLTS[:, 18:].sum(1) / 18**0.5)


def test_segments_that_each_have_their_time(lab):
    path = lab.npy(np.stack([np.tile(TIME, (50, 1)), VOLTS], 2))
    assert_array_equal(values_of(path, channel="2")[0], VOLTS)


def test_matlab_4(lab):
    path = lab.path("a.mat")
    savemat(path, {"Tinterval": 2e-9, "note": "text", "A": VOLTS.astype("f4"), "B": VOLTS[0] * 1j}, format="4")
    values, found = values_of(path, channel="A")
    assert_array_equal(values, VOLTS.astype("f4"))
    assert found.step == 2e-9
    savemat(path, {"psi": VOLTS[0], "x": np.arange(36, dtype="i2") % 5}, format="4")
    assert_array_equal(lab.run(path).x, np.arange(36) % 5)
    with raises(DataError, "truncated"):
        lab.run(lab.text(path.read_bytes()[:-1]))


@pytest.mark.parametrize("first", ["phase", "shot"])
def test_named_dimensions(first, lab):
    netcdf, square = pytest.importorskip("h5netcdf"), VOLTS[:36]
    with netcdf.File(path := lab.path("a.nc"), "w") as file:
        file.dimensions = {"shot": 36, "phase": 36}
        file.create_variable("phase", ("phase",), data=np.arange(36) / 12)
        order = 1 if first == "phase" else -1
        file.create_variable("volts", ("phase", "shot")[::order], data=square.transpose((0, 1)[::order]))
    assert_array_equal(lab.run(path).x, square.ravel())
    with netcdf.File(path, "w") as file:
        file.dimensions = {"shot": 36, "time": 36}
        file.create_variable("time", ("time",), data=TIME * 1e9).attrs["units"] = "ns"
        file.create_variable("volts", ("shot", "time")[::order], data=square.transpose((0, 1)[::order]))
    values, found = values_of(path)
    assert_array_equal(values, square)
    assert found.step == pytest.approx(2e-9)


@pytest.mark.parametrize(
    "head, columns",
    [
        ("t,f\n", [np.arange(36), MODE]),
        ("time,mode\n", [TIME, MODE]),
        ("", [TIME * 1e9, MODE]),
        ("", [[TIME * 1e9, MODE]]),
        ("weight,Time (ns)\n", [MODE, TIME * 1e9]),
        ("mode\n", [MODE]),
        ("sample,f\n", [np.arange(36), MODE]),
        ("t,f\n", [TIME * 1e6, MODE]),
        ("", [[MODE]]),
    ],
)
def test_mode_files(head, columns, here):
    np.savez("signal.npz", x=VOLTS, dt=2e-9)
    extract("signal.npz", "out.h5", mode=text(head, *map(np.array, columns)), phase_averaged=True)
    assert_allclose(stored(), VOLTS @ MODE / np.linalg.norm(MODE), atol=1e-6)


@pytest.mark.parametrize(
    "content, cause",
    [
        ("t,f\n" + "".join(f"{k},\n" for k in range(36)), "values are missing"),
        ("".join(f"{k / 10};\n" for k in range(36)), "values are missing"),
        ("".join(f"{k},{value},{value}\n" for k, value in enumerate(MODE)), "one list"),
        ("".join(f"{k}e-9,{value}\n" for k, value in enumerate(MODE)), "sampling step"),
    ],
    ids=range(4),
)
def test_mode_files_that_are_refused(content, cause, here):
    np.savez("signal.npz", x=VOLTS, dt=2e-9)
    Path("mode.csv").write_text(content)
    with raises(DataError, f"mode.csv.*{cause}"):
        extract("signal.npz", "out.h5", mode="mode.csv", phase_averaged=True)


@pytest.mark.parametrize("fill, attributes", [(-1, {}), (0, {"add_offset": 0.3}), (7, {"YInc": 0.1, "YOrg": 0.3})])
@pytest.mark.parametrize("blank", [slice(20, 50), slice(0, 1), slice(31, 34)])
def test_rows_never_written(fill, attributes, blank, here):
    codes = (VOLTS * 300).astype("i2")
    codes[blank] = fill
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("traces", data=codes, fillvalue=fill).attrs.update(attributes)
    options = {"mode": "box", "phase_averaged": True, "force": True}
    with raises(DataError, f"segment {blank.start} to segment {blank.stop - 1} "):
        extract("a.h5", "out.h5", **options)
    assert extract("a.h5", "out.h5", **options, drop_invalid=True).dropped_invalid == blank.stop - blank.start
    assert extract("a.h5", "out.h5", **options, keep_zeros=True).records == 50


def test_quiet_codes_are_not_taken_for_unwritten(here):
    codes = np.random.default_rng(1).normal(0, 0.25, (3000, 16)).round().astype("i1")
    assert (~codes.any(axis=1)).sum() > 1000
    np.save("a.npy", codes)
    assert_array_equal(values_of("a.npy")[0], codes)


def test_python_issues_the_warnings_and_the_command_prints_them_once(here, recwarn):
    np.save("a.npy", (VOLTS * 100).clip(-128, 127).astype("i1"))
    assert mmtomo("extract", "a.npy", "--mode", "box", "--phase-averaged", "-o", "a.h5").err.count("clipped") == 1
    assert not recwarn
    with pytest.warns(MmtomoWarning, match="clipped"):
        extract("a.npy", "b.h5", mode="box", phase_averaged=True)
    with pytest.warns(MmtomoWarning, match="`vacuum`"):
        import_records(text("TIME,MATH1 (V)\n", TIME, VOLTS[0]), "c.h5", phase_averaged=True)


def test_a_row_of_text_that_was_cut_short_is_dropped_as_its_refusal_says(here):
    text("", VOLTS[:, :20])
    Path("a.csv").write_text(Path("a.csv").read_text() + "0.5,0.25\n")
    with raises(DataError, "line 51: .* has 2 of 20 cells; add --drop-invalid"):
        extract("a.csv", "out.h5", mode="box", phase_averaged=True)
    assert extract("a.csv", "out.h5", mode="box", phase_averaged=True, drop_invalid=True).dropped_invalid == 1
    assert_allclose(stored(), VOLTS[:, :20].sum(axis=1) / 20**0.5)

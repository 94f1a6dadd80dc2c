"""An instrument's file is what its header says: the kind of record, the valid segments, the gains and the inputs."""

import builtins
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mmtomo_cli import DataError
from tests.importers.instruments.files import patch, tdms_part, values_of, write_frames, write_lecroy, write_tdms
from tests.references import raises
from tests.shell import refusal

CODES = np.random.default_rng(0).integers(-90, 90, (40, 14)).astype(np.int16)


@pytest.mark.parametrize("acquired", [1, 13, 20, 39])
def test_a_sequence_that_was_stopped_early(acquired, here):
    write_lecroy("a.trc", CODES, 0.5, 1.0, 1e-9)
    patch("a.trc", 144, "i", acquired)
    patch("a.trc", 128, "i", acquired * 14 - 1)
    assert_array_equal(values_of("a.trc")[0], 0.5 * CODES[:acquired] - 1)
    write_lecroy("b.trc", CODES[:acquired], 0.5, 1.0, 1e-9)
    patch("b.trc", 174, "h", 40)
    assert_array_equal(values_of("b.trc")[0], 0.5 * CODES[:acquired] - 1)


def test_only_valid_points_are_read(here):
    write_lecroy("a.trc", CODES[:1], 1, 0, 1e-9)
    patch("a.trc", 124, "2i", 2, 10)
    assert_array_equal(values_of("a.trc")[0], CODES[:1, 2:11])
    write_lecroy("a.trc", CODES, 1, 0, 1e-9)
    patch("a.trc", 124, "2i", 2, 100)
    assert_array_equal(values_of("a.trc")[0], CODES[1:7])


@pytest.mark.parametrize(
    "name, field, cause",
    [
        ("a.trc", (316, "h", 2), "histogram"),
        ("a.trc", (316, "h", 1), "interleaved"),
        ("a.trc", (244, "3s", b"Hz"), "spectrum"),
        ("a.trc", (148, "i", 64), "average of 64"),
        ("a.trc", (16, "10s", b"LECROY_1_0"), "template 'LECROY_1_0'"),
        ("a.trc", (144, "i", 0), "before its first segment"),
        ("a.wfm", (244, "i", 1), "minimum and maximum"),
        ("a.wfm", (508, "3s", b"Hz"), "spectrum"),
        ("a.wfm", (122, "i", 6), "digital"),
        ("a.wfm", (134, "2I", 16, 16), "average"),
        ("a.wfm", (150, "I", 41), "states 41 frames, but holds 40"),
        ("a.wfm", (168, "d", 0), "damaged"),
    ],
)
def test_records_that_are_no_sweeps(name, field, cause, here):
    (write_lecroy if name == "a.trc" else write_frames)(name, CODES, 0.5, 1.0, 1e-9)
    patch(name, *field)
    with raises(DataError, cause):
        values_of(name)


@pytest.mark.parametrize("version, order, kind", [(1, ">", "i2"), (2, "<", "f4"), (3, "<", "i1"), (3, ">", "i2")])
def test_frames_of_every_version_are_opened_for_reading_only(version, order, kind, here, monkeypatch):
    write_frames("a.wfm", CODES.astype(kind), 0.25, 3.0, 2e-9, order, version)
    modes, plain = [], open
    monkeypatch.setattr(builtins, "open", lambda file, mode: modes.append(mode) or plain(file, mode))
    values, found = values_of("a.wfm")
    assert_array_equal(values, 0.25 * CODES + 3)
    assert found.step == 2e-9 and found.unit == "V" and set(modes) == {"rb"}


def test_frames_as_tektronix_reads_them(here):
    library = pytest.importorskip("tm_data_types")
    for version in (1, 2, 3):
        write_frames("a.wfm", CODES, 0.25, 3.0, 2e-9, version=version)
        if version > 1:
            patch("a.wfm", 154, "H", 1)
        theirs = [frame.normalized_vertical_values for _, frame in library.read_file("a.wfm").frames()]
        assert len(theirs) == 40 - (version > 1)
        assert_array_equal(values_of("a.wfm")[0], theirs)
    write_frames("a.wfm", CODES, 1, 0, 2e-9)
    patch("a.wfm", 150, "I", 25)
    assert_array_equal(values_of("a.wfm")[0], CODES[:25])


def test_a_file_of_i_and_q_is_refused(here):
    write_frames("a.wfm", CODES[:1], 1, 0, 2e-9)
    with open("a.wfm", "ab") as file:
        file.write(b"tekmeta!\1\0\0\0\7\0\0\0IQ_span\3" + bytes(8))
    with raises(DataError, "I and Q"):
        values_of("a.wfm")


def test_each_command_points_to_the_other(here):
    write_lecroy("a.trc", CODES, 1, 0, 1e-9)
    write_frames("a.wfm", CODES, 1, 0, 1e-9)
    Path("a.tdms").write_bytes(tdms_part([]))
    np.save("a.npy", CODES)
    np.save("b.npy", CODES.reshape(20, 2, 14))
    np.savetxt("a.txt", CODES)
    for name in ("a.trc", "a.wfm", "a.tdms", "a.npy", "b.npy", "a.txt"):
        assert "mmtomo extract" in refusal("import", name, "--phase-averaged", "-o", "o.h5")
    np.savetxt("a.csv", CODES[:, :2], header="Phase (deg),X", delimiter=",", comments="")
    assert "mmtomo import" in refusal("extract", "a.csv", "--mode", "box", "--phase-averaged", "-o", "o.h5")


@pytest.mark.parametrize("segmented", [False, True])
def test_keysight_codes_are_scaled_and_its_volts_are_not(segmented, here):
    with h5py.File("a.h5", "w") as file:
        for channel, values in (("Channel 1", CODES), ("Channel 3", CODES.astype("f4"))):
            group = file.create_group(f"Waveforms/{channel}")
            group.attrs.update(YInc=0.5, YOrg=-2.0, XInc=5e-11, XUnits=b"Second", YUnits=b"Volt", NumSegments=40)
            rows = {f"{channel} Seg{k + 1}Data": row for k, row in enumerate(values)}
            group.update(rows if segmented else {f"{channel}Data": values})
    values, found = values_of("a.h5", channel="1")
    assert_array_equal(values, 0.5 * CODES - 2)
    assert (found.step, found.unit) == (5e-11, "V")
    assert_array_equal(values_of("a.h5", channel="3")[0], CODES)
    with h5py.File("a.h5", "a") as file:
        file["Waveforms/Channel 1"].attrs["XUnits"] = "Hertz"
    with raises(DataError, "spectrum"):
        values_of("a.h5", channel="1")


class TestTdms:
    @pytest.fixture(autouse=True)
    def library(self, here):
        self.nptdms = pytest.importorskip("nptdms")

    def write(self, *parts):
        """Each part is a list of (group, channel, values, properties)."""
        with self.nptdms.TdmsWriter("a.tdms") as writer:
            for part in parts:
                writer.write_segment([self.nptdms.ChannelObject(*channel) for channel in part])

    @staticmethod
    def linear(slope, kind="Linear", number=0):
        stated = {"Scale_Type": kind, "Linear_Slope": slope, "Linear_Y_Intercept": 1.0}
        return {"NI_Number_Of_Scales": number + 1} | {f"NI_Scale[{number}]_{key}": it for key, it in stated.items()}

    @pytest.mark.parametrize(
        "names, wanted",
        [
            (lambda k, side: (f"Record {k}", f"ch{side}"), "ch1"),
            (lambda k, side: (f"Dev1/ai{side}", f"shot {k}"), "Dev1/ai1"),
            (lambda k, side: ("run", f"{'IQ'[side]}_{k}"), "*/Q_*"),
        ],
    )
    def test_inputs_are_not_pooled(self, names, wanted):
        self.write(*([(*names(k, side), row * side, {}) for side in (1, 0)] for k, row in enumerate(CODES)))
        for datasets in ({}, {"x": "*"}):
            with raises(DataError, "which channel"):
                values_of("a.tdms", datasets)
        assert_array_equal(values_of("a.tdms", {"x": wanted})[0], CODES)

    def test_a_group_of_inputs_is_not_pooled(self):
        write_tdms("a.tdms", {"ai0": CODES, "ai1": -CODES})
        with raises(DataError, "which channel"):
            values_of("a.tdms", {"x": "run"})
        assert_array_equal(values_of("a.tdms", channel="ai1")[0], -CODES)

    def test_each_record_has_its_own_scale_and_others_do_not_matter(self):
        odd = self.linear(1.0, "Unheard of")
        self.write(
            *([(f"r{k}", "x", row, self.linear(k + 1.0)), (f"r{k}", "y", row, odd)] for k, row in enumerate(CODES))
        )
        assert_array_equal(values_of("a.tdms", {"x": "x"})[0], CODES * np.arange(1, 41)[:, None] + 1)

    @pytest.mark.parametrize("key", ["wf_samples", "wf_increment", "NI_Scale[0]_Linear_Slope", "gain"])
    def test_a_change_midway_is_refused(self, key):
        stated = self.linear(2.0) | {"wf_samples": 14, "wf_increment": 1e-9}
        self.write(*([("g", "c", row, stated | {key: 7} if k > 30 else stated)] for k, row in enumerate(CODES)))
        with raises(DataError, "changes midway"):
            values_of("a.tdms")

    @pytest.mark.parametrize("cut, rows", [(0, 40), (3, 39), (28, 39), (60, 37)])
    def test_an_open_end(self, cut, rows):
        first = tdms_part([("/'g'/'c'", ("3IQ", 20, 2, 1, 14), {"wf_samples": 14})], CODES[:30].tobytes())
        whole = first + tdms_part([], CODES[30:].tobytes(), 0b1000, length=-1)
        Path("a.tdms").write_bytes(whole[: len(whole) - cut])
        values, found = values_of("a.tdms")
        assert_array_equal(values, CODES[:rows])
        assert "did not finish" in found.warnings[0]

    @pytest.mark.parametrize("order", "<>")
    @pytest.mark.parametrize("layout", ["contiguous", "interleaved", "daqmx"])
    def test_layouts_as_nptdms_reads_them(self, layout, order):
        both = np.stack([-CODES, CODES], 1 if layout == "contiguous" else 2).astype(order + "i2")
        flags, stated = 0b1000 | 32 * (layout != "contiguous"), {"wf_samples": 14}
        indices = [("3IQ", 20, 2, 1, 14)] * 2
        if layout == "daqmx":
            indices = [("3IQ8I", 0x1269, 0xFFFFFFFF, 1, 14, 1, 3, 0, byte, 0, 0, 1, 4) for byte in (0, 2)]
            stated |= self.linear(0.5, number=1) | {"NI_Scale[1]_Linear_Input_Source": 0}
        a, b = "/'it''s'/'a'", "/'it''s'/'b'"
        parts = [
            tdms_part([(a, indices[0], stated), (b, indices[1], stated)], both[:9].tobytes(), flags | 6, order),
            tdms_part([], both[9:20].tobytes(), flags, order),
            tdms_part([(a, ("I", 0xFFFFFFFF), {})], b"", 2, order),
            tdms_part([(a, ("I", 0), {"note": "on again"})], both[20:].tobytes(), flags | 2, order),
        ]
        Path("a.tdms").write_bytes(b"".join(parts))
        values = values_of("a.tdms", {"x": "it's/b"})[0]
        assert_allclose(values, 0.5 * CODES + 1 if layout == "daqmx" else CODES)
        assert_allclose(values.ravel(), self.nptdms.TdmsFile.read("a.tdms")["it's"]["b"][:])

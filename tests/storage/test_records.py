"""Bad records files get one line that names the file, the place and the cause, and leave no output."""

import contextlib
import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from mmtomo_cli import MmtomoError, Records, moments, simulate
from mmtomo_cli.storage.records import Source
from tests.references import quiet, write
from tests.shell import mmtomo, refusal

GOOD = simulate("two-mode-squeezed", angles=3, phases=5, shots=10, seed=1)


def put(key, value):
    def change(file):
        file.pop(key, None)
        if value is not None:
            file[key] = value

    return change


def poke(key, index, value):
    return lambda file: file[key].__setitem__(index, value)


def label(key, value):
    return lambda file: file.attrs.__setitem__(key, value)


def remade(**options):
    def change(file):
        del file["x"]
        dataset = file.create_dataset("x", (75, 10), float, **options)
        if "chunks" in options:
            dataset[:50] = GOOD.x[:50]

    return change


def virtual(file):
    layout = h5py.VirtualLayout((75, 10), float)
    layout[:] = h5py.VirtualSource("other.h5", "x", (75, 10))
    del file["x"]
    file.create_virtual_dataset("x", layout)


def hidden_link(file):
    file["elsewhere"] = h5py.ExternalLink("other.h5", "/")
    put("x", h5py.SoftLink("/elsewhere/x"))(file)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (poke("x", (41, 3), np.nan), "x is nan in row 41, shot 3"),
        (poke("psi", (7, 1), np.inf), "psi is inf in row 7"),
        (put("x", None), "no dataset 'x'"),
        (put("psi", None), "--phase-averaged"),
        (put("theta", None), "'theta' needs 1"),
        (put("x", GOOD.x.T), "one row for each setting"),
        (put("x", np.zeros((75, 2, 5))), "shape (75, 2, 5)"),
        (put("x", np.zeros((75, 0))), "no records"),
        (put("x", GOOD.x + 0j), "real numbers"),
        (put("x", np.zeros((75, 10))), "in every record"),
        (put("psi", np.zeros((75, 70))), "70 modes"),
        (put("count", np.full(75, 10)), "must be flat"),
        (put("weight", -np.ones(75)), "weight is -1 in row 0"),
        (put("weight", np.zeros(75)), "zero throughout"),
        (label("eta", 80), "eta is 80, outside (0, 1]"),
        (label("eta", "high"), "not a number"),
        (label("format_version", 4), "upgrade mmtomo"),
        (label("format", "mmtomo-moments"), "not records"),
        (put("x", h5py.ExternalLink("other.h5", "x")), "external link"),
        (hidden_link, "external link"),
        (remade(external=[("raw.bin", 0, 6000)]), "external storage"),
        (virtual, "virtual dataset"),
        (remade(chunks=(25, 10)), "1 of the 3 chunks of 'x' were never written"),
        (remade(), "never written"),
    ],
)
def test_bad_files(change, words, here):
    write("other.h5", GOOD)
    with h5py.File(write("bad.h5", GOOD), "r+") as file:
        change(file)
    line = refusal("reconstruct-q", "bad.h5", "-o", "out.h5", "--plot", "out.png")
    assert "bad.h5" in line and words in line
    assert sorted(path.name for path in here.iterdir()) == ["bad.h5", "other.h5", "tmp"]


@pytest.mark.parametrize(
    ("count", "words"), [([3, 3], "adds up to 6"), ([-1, 6], "count is -1"), ([2.5, 2.5], "count is 2.5")]
)
def test_bad_counts(count, words, here):
    assert words in refusal("moments", write("bad.h5", Records(x=np.arange(5.0), psi=[0, 1], count=count)))


def test_missing_empty_and_truncated_files(here):
    assert "nothing.h5: cannot read: No such file" in refusal("inspect", "nothing.h5")
    assert "is a folder" in refusal("moments", "tmp")
    whole = (here / write("data.h5", GOOD)).read_bytes()
    (here / "cut.h5").write_bytes(whole[:-100])
    assert "cut.h5: the HDF5 file is truncated" in refusal("moments", "cut.h5")
    (here / "empty.h5").touch()
    assert "empty.h5" in refusal("moments", "empty.h5")


def test_files_that_do_not_belong_together(here):
    write("a.h5", GOOD)
    other = simulate("two-mode-squeezed", angles=3, phases=5, shots=10, seed=2)
    assert "b.h5: has 1 mode(s), but a.h5 has 2" in refusal(
        "moments", "a.h5", write("b.h5", simulate("vacuum", shots=2))
    )
    assert "eta = " in refusal("moments", "a.h5", write("b.h5", replace(other, efficiency=0.5)))
    assert "b.h5 states none" in refusal("moments", "a.h5", write("b.h5", replace(other, efficiency=None)))
    assert "same records as a.h5" in refusal("moments", "a.h5", "./a.h5")
    assert "same records as a.h5" in refusal("moments", "a.h5", shutil.copy("a.h5", "copy.h5"), "--drop-invalid")


def test_invalid_records_can_be_dropped_and_are_counted(here):
    x = GOOD.x.copy()
    x[3, 4] = x[9, 0] = np.nan
    outcome = mmtomo("moments", write("data.h5", replace(GOOD, x=x)), "--drop-invalid", "--order", 1)
    assert "dropped 2 record" in outcome.err and "748 records" in outcome.err
    assert moments(replace(GOOD, x=x), drop_invalid=True, **quiet(order=1)).provenance.records == 748


@given(st.lists(st.integers(0, 5), min_size=1, max_size=9).filter(any), st.integers(1, 7))
def test_blocks_of_any_size_return_every_record_with_its_setting(count, size):
    columns = {"x": np.repeat(np.arange(len(count)), count), "psi": np.arange(len(count)), "count": np.array(count)}
    blocks = list(Source("arrays", columns | {"weight": np.ones(len(count))}, {}).blocks(size))
    assert np.concatenate([block.x for block in blocks]).tolist() == columns["x"].tolist()
    assert all((block.each_shot(block.settings.psi[:, 0]) == block.x).all() for block in blocks)
    assert sum(block.settings.weight.sum() for block in blocks) == pytest.approx(np.count_nonzero(count))


@settings(max_examples=120, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.tuples(st.floats(0, 1, exclude_max=True), st.integers(0, 255)), min_size=1, max_size=4), st.booleans()
)
def test_damaged_bytes_give_a_result_or_a_clear_error(here, damage, compressed):
    path = here / write("data.h5", GOOD, **({"compression": "gzip"} if compressed else {}))
    data, result = bytearray(path.read_bytes()), None
    for place, value in damage:
        data[int(place**2 * len(data))] = value
    path.write_bytes(data)
    with contextlib.suppress(MmtomoError):
        result = moments(path, **quiet(order=2))
    assert result is None or np.isfinite(result.value).all()

"""HDF5 files as acquisition programs leave them. `import` and the analyses must read each the same way."""

import subprocess
import sys

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mmtomo_cli import Records, moments
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.pipeline.inputs import open_data
from mmtomo_cli.storage.unwritten import find_unwritten, with_unwritten
from tests.references import Heard, quiet, raises

PSI = np.arange(20) * np.pi / 20
X = np.random.default_rng(0).normal(0, 0.7, (20, 50))


def written(lab, x=X, psi=PSI, attributes=None, **options):
    path = lab.path(suffix=".h5")
    with h5py.File(path, "w") as file:
        file.create_dataset("x", data=x, **options)
        file["psi"] = psi
        for key, stated in (attributes or {}).items():
            file[key].attrs.update(stated)
    return path


def readings(lab, path, **flags):
    """(x, psi of each shot, eta) as an analysis, an import, and an import by name see them."""
    with open_data(path, Heard(), **flags) as dataset:
        rows = dataset.read([(0, dataset.records)])
        yield rows.x, rows.each_shot(rows.settings.psi), dataset.sources[0].detector.get("eta")
    for found in (lab.run(path, **flags), lab.run(path, dataset="x", **flags)):
        yield found.x, found.psi, found.report.efficiency


def assert_read(lab, path, keep=True, eta=None, atol=1e-12, x=X, **flags):
    keep = np.broadcast_to(keep, x.shape)
    for found in readings(lab, path, **flags):
        assert_allclose(found[0], x[keep], atol=atol)
        assert_allclose(found[1][:, 0], np.broadcast_to(PSI[:, None], x.shape)[keep], atol=atol)
        assert found[2] == eta


def assert_refused(lab, path, message):
    for read in (lambda: moments(path, **quiet(order=2)), lambda: lab.run(path), lambda: lab.run(path, dataset="x")):
        with raises(DataError, match=message):
            read()


@pytest.mark.parametrize(
    ("unit", "size"), [("pi", np.pi), (np.bytes_("Degrees"), np.pi / 180), ("mrad", 1e-3), ("rad", 1)]
)
def test_units_and_a_dataset_eta(lab, unit, size):
    path = written(lab, psi=PSI / size, attributes={"psi": {"units": unit}})
    with h5py.File(path, "r+") as file:
        file["eta"] = [[0.75]]
    assert_read(lab, path, eta=0.75)
    assert_read(lab, path, eta=0.75, drop_invalid=True)
    with h5py.File(path, "r+") as file:
        file.attrs["eta"] = 0.9
    assert_refused(lab, path, "attribute eta is 0.9, but its dataset eta is 0.75")


def test_units_that_leave_a_doubt(lab):
    assert_refused(lab, written(lab, attributes={"psi": {"units": "V"}}), "not a known unit of angle")
    path = written(lab, psi=[-999, *np.degrees(PSI[1:])], attributes={"x": {"units": "mV"}, "psi": {"units": "deg"}})
    for heard in ("\n".join(moments(path, **quiet(order=2)).provenance.warnings), lab.run(path).warnings):
        assert "x is in mV" in heard and "placeholder" in heard


@pytest.mark.parametrize("options", [{}, {"compression": "gzip", "chunks": (3, 7)}])
def test_packed_values_and_their_fill(lab, options):
    packing = {
        "x": {"scale_factor": 2e-4, "add_offset": -5.0, "_FillValue": np.uint16(65535)},
        "psi": {"scale_factor": [1e-4]},
    }
    stored = np.round((X + 5) / 2e-4).astype("u2")
    psi = np.round(PSI / 1e-4).astype("i2")
    assert_read(lab, written(lab, stored, psi, packing, **options), atol=1.1e-4)
    stored[4, 9] = 65535
    path = written(lab, stored, psi, packing, **options)
    assert_refused(lab, path, "row 4, shot 9.*--drop-invalid")
    assert_read(lab, path, stored < 65535, atol=1.1e-4, drop_invalid=True)
    assert_refused(lab, written(lab, attributes={"x": {"scale_factor": "two"}}), "scale_factor")


@pytest.mark.parametrize(
    ("lost", "words"),
    [
        (np.s_[17:], "row 17, shot 0 to row 19, shot 49"),
        (np.s_[:1], "row 0, shot 0 to row 0, shot 49"),
        (np.s_[[3, 11]], "row 3, shot 49; from row 11"),
        (np.s_[19, 25:], "row 19, shot 25"),
        (np.s_[2::3, 20:], "and in 2 more stretch"),
    ],
)
@pytest.mark.parametrize(("fill", "step"), [(-999, 1e-9), (0, 0.02)])
def test_runs_of_the_fill_value_were_never_written(lab, lost, words, fill, step):
    x, keep = step * np.round(X / step), np.ones(X.shape, bool)
    x[lost], keep[lost] = fill, False
    path = written(lab, x, fillvalue=fill)
    assert_refused(lab, path, f"{words}.*never written; add --drop-invalid")
    assert_read(lab, path, keep, x=x, drop_invalid=True)


def test_unwritten_values_in_other_forms_and_keeping_them(lab):
    x = X.copy()
    x[18:] = 0
    text = lab.text("psi,x\n" + "".join(f"{p},{v}\n" for p, row in zip(PSI, x, strict=True) for v in row))
    with raises(DataError, match="line 902 to line 1001"):
        lab.run(text)
    with raises(DataError, match="row 18"):
        moments(Records(x=x, psi=PSI), **quiet())
    assert moments(Records(x=x, psi=PSI), drop_invalid=True, **quiet(order=1)).provenance.records == 900
    assert moments(lab.run(text, keep_zeros=True).path, **quiet(order=1)).provenance.records == 1000


@pytest.mark.parametrize(("lost", "words"), [(np.s_[13:], "rows 13 to 19"), (np.s_[:, 30:], "columns 30 to 49")])
def test_chunks_never_written_are_named_and_can_be_dropped(lab, lost, words):
    keep, path = np.ones(X.shape, bool), lab.path(suffix=".h5")
    keep[lost] = False
    part = np.s_[: keep.any(axis=1).sum(), : keep.any(axis=0).sum()]
    with h5py.File(path, "w") as file:
        file["psi"] = PSI
        file.create_dataset("x", X.shape, float, chunks=(4, 5))[part] = X[part]
    assert_refused(lab, path, f"{words} .*--drop-invalid")
    assert_read(lab, path, keep, drop_invalid=True)


@pytest.mark.parametrize("step", [0.05, 0.3, 0.7, 1.2])
@pytest.mark.parametrize("memory", [1, 10])
def test_a_coarse_digitiser_s_zeros_stay(random, step, memory):
    sigma = np.sqrt((0.1 * np.cos(PSI) ** 2 + 10 * np.sin(PSI) ** 2) / 2)
    for shots in (30, 1000, 10_000):
        noise = np.convolve(random.normal(size=20 * shots), np.ones(memory) / memory**0.5, "same").reshape(20, -1)
        assert find_unwritten(np.round(sigma[:, None] * noise / step).ravel(), (0.0,)) is None


@pytest.mark.parametrize("size", [37, 300, 5000])
def test_the_verdict_does_not_depend_on_how_a_stream_is_cut(random, size):
    x = random.normal(0, 3, 16_000).round()
    for start, length in ((0, 40), (290, 25), (1000, 9), (2000, 9000), (15_950, 50)):
        x[start : start + length] = 0
    whole = find_unwritten(x, (0.0,))
    pieces = with_unwritten(np.split(x, range(size, len(x), size)), lambda piece: piece, (0.0,))
    assert_array_equal(np.concatenate([np.zeros(len(p), bool) if m is None else m for p, m in pieces]), whole)
    assert whole[[0, 5000, -1]].all() and not whole[1000]


def test_unrelated_oddities_and_relative_links(lab):
    path = lab.path(suffix=".h5")
    with h5py.File(path, "w") as file:
        file.update({"raw/day/volts": X, "raw/x": h5py.SoftLink("./day/volts"), "raw/up": h5py.SoftLink("../raw/at")})
        file.update(x=h5py.SoftLink("./raw/x"), psi=h5py.SoftLink("raw/up"), notes=["a", "b"])
        file.update(loop=h5py.SoftLink("loop"), gone=h5py.SoftLink("./nowhere"), far=h5py.ExternalLink("other.h5", "x"))
        file["raw/at"] = PSI
        odd, space = h5py.h5t.UNIX_D32LE, h5py.h5s.create_simple((2,))
        for node in (file["/"], file["raw/day/volts"]):
            h5py.h5a.create(node.id, b"started", odd, space)
        h5py.h5d.create(file.id, b"clock", odd, space)
    assert_read(lab, path)


WRITER = """import h5py, os, sys
with h5py.File(sys.argv[1]) as old:
    file = h5py.File(sys.argv[2], "w", libver="latest")
    for key in old:
        file.create_dataset(key, data=old[key][()], maxshape=(None, *old[key].shape[1:]))
    plain = h5py.File(sys.argv[3], "w", libver="latest")
file.swmr_mode = True
file.flush(), plain.flush()
os._exit(0)
"""


def test_files_that_their_writer_has_not_closed(lab):
    swmr, plain = lab.path(suffix=".h5"), lab.path(suffix=".h5")
    subprocess.run([sys.executable, "-c", WRITER, written(lab), swmr, plain], check=True)
    assert_read(lab, swmr)
    assert_refused(lab, plain, "still open for writing.*h5clear")


@pytest.mark.parametrize("options", [{}, {"libver": "latest"}, {"userblock_size": 512}])
def test_truncation_is_told_from_damage(lab, options):
    path = lab.path(suffix=".h5")
    with h5py.File(path, "w", **options) as file:
        file.update(x=X, psi=PSI)
    assert_refused(lab, lab.text(path.read_bytes()[:-40]), "truncated; copy")


def test_compression_by_a_plugin(lab):
    plugin = pytest.importorskip("hdf5plugin")
    paths = [written(lab, **method()) for method in (plugin.Blosc, plugin.Zstd)]
    code = f"""import sys
from mmtomo_cli.errors import DataError
from mmtomo_cli.storage.records import Source
sys.modules["hdf5plugin"] = None
try:
    Source.open(sys.argv[1])
except DataError as error:
    print(error)
del sys.modules["hdf5plugin"]
print(*(Source.open(path).read([(0, {X.size})]).x.sum() for path in sys.argv[1:]))
"""
    refusal, sums = subprocess.check_output([sys.executable, "-c", code, *paths], text=True).splitlines()
    assert "Blosc" in refusal and "pip install hdf5plugin" in refusal
    assert_allclose(list(map(float, sums.split())), [X.sum()] * 2)


def test_a_trace_beside_the_records_is_not_mistaken_for_them(lab):
    path = written(lab)
    with h5py.File(path, "r+") as file:
        file["vacuum"] = 3 * X.ravel()
    assert lab.run(written(lab, X[::-1]), vacuum=path).report.scale == pytest.approx(0.5**0.5 / 3 / X.std(ddof=1))

"""Result files: the round trip, the layout that scripts rely on, and damaged files."""

import errno
import json
import os
from dataclasses import is_dataclass, replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from mmtomo_cli import Provenance, Quantity
from mmtomo_cli.errors import DataError
from mmtomo_cli.storage.result_files import file_format, read_result, write_result
from tests.report.examples import EVERY_KIND, density, moments, plane

RESULTS = EVERY_KIND | {
    "bootstrap": replace(density(), method="ml", replicas=np.arange(162).reshape(2, 9, 9) * (1 + 2j)),
    "undetermined": replace(moments(), undetermined=("1,0:0,2",), ordering=-0.5, method="analytic"),
    "labels": replace(plane(), labels=("Re α₁", "Im α₂"), provenance=Provenance(phase_averaged=True)),
    "unequal axes": replace(
        plane(), derived={name: Quantity(np.ones(len(name)), dims=("photons",)) for name in ("ab", "abc")}
    ),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.h5"


def assert_same(found, expected):
    if is_dataclass(expected):
        assert type(found) is type(expected)
        assert_same(vars(found), vars(expected))
    elif isinstance(expected, dict):
        assert list(found) == list(expected)
        for key in expected:
            assert_same(found[key], expected[key])
    elif isinstance(expected, np.ndarray):
        np.testing.assert_array_equal(found, expected, strict=True)
    else:
        assert found == expected


@pytest.mark.parametrize("kind", RESULTS)
def test_round_trip(kind, path):
    write_result(RESULTS[kind], path)
    assert_same(read_result(path), RESULTS[kind])


@pytest.mark.parametrize("kind", RESULTS)
def test_xarray_names_every_axis(kind, path):
    xarray = pytest.importorskip("xarray")
    write_result(RESULTS[kind], path)
    for group in (None, "derived"):
        with xarray.open_dataset(path, engine="h5netcdf", group=group) as data:
            assert not any("phony" in name for name in data.dims)
            assert set(data.dims) == set(data.coords)
            assert all(len(set(variable.dims)) == variable.ndim for variable in data.values())
            if group is None:
                np.testing.assert_array_equal(data["value"], RESULTS[kind].value)


def test_xarray_selects_by_coordinate(path):
    xarray = pytest.importorskip("xarray")
    result = plane()
    write_result(result, path)
    with xarray.open_dataset(path, engine="h5netcdf") as data:
        assert data["value"].dims == ("im", "re")
        assert data["alpha"].sel(re=2.8, im=-2, mode=2) == (2.8 - 2j) * 0.5j
    result = moments()
    write_result(result, path)
    with xarray.open_dataset(path, engine="h5netcdf", group="derived") as data:
        found = data["covariance"].sel(quadrature="x2", other_quadrature="p1")
        assert found == result.derived["covariance"].value[1, 2]


def test_attributes_are_plain(path):
    write_result(density(), path)
    with h5py.File(path) as file:
        found = dict(file.attrs)
    expected = {"format": "mmtomo-rho", "format_version": 1, "eta": 0.8, "records": 5_000_000, "cutoff": 3}
    assert expected.items() <= found.items()
    assert found["inputs"] == '["run 1.h5", "größe.h5"]'
    assert json.loads(found["options"])["jobs"] == 2


def test_complex_type_is_pinned(path):
    config, result = h5py.get_config(), density()
    config.complex_names = ("real", "imag")
    try:
        write_result(result, path)
        assert_same(read_result(path), result)
        with h5py.File(path) as file:
            assert file["value"].dtype.names == ("r", "i")
            np.testing.assert_array_equal(file["value"]["i"], result.value.imag)
    finally:
        config.complex_names = ("r", "i")


def test_many_and_undecodable_file_names(path):
    inputs = ("caf\udce9.h5", *(f"part{number}.h5" for number in range(20_000)))
    write_result(replace(plane(), provenance=Provenance(inputs=inputs, compared_with="\udcff\0.npz")), path)
    found = read_result(path).provenance
    assert found.inputs == inputs
    assert found.compared_with == r"\udcff\x00.npz"


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_full_disk_is_an_os_error():
    with pytest.raises(OSError) as caught:
        write_result(plane(), Path("/dev/full"))
    assert caught.value.errno == errno.ENOSPC


def test_file_format(path):
    write_result(moments(), path)
    assert file_format(path) == "mmtomo-moments"
    h5py.File(path, "w").close()
    assert file_format(path) is None
    path.write_text("psi,x\n")
    assert file_format(path) is None


@pytest.mark.parametrize(
    ("kind", "key", "value", "message"),
    [
        ("plane", "@format", "mmtomo-records", "not a result .* 'mmtomo-records'"),
        ("plane", "@format_version", 2, "newer than this release"),
        ("plane", "@s", None, "attribute s is missing"),
        ("plane", "@eta", "high", "attribute eta is damaged"),
        ("plane", "@options", "{", "attribute options is damaged"),
        *(
            ("moments", "@options", json.dumps(options), "the basis in its attribute options is damaged")
            for options in (
                {"basis": "rows"},
                {"basis": {"real": [[1, 0], [0, 1]]}},
                {"basis": {"real": [[1, 0], [0]], "imag": 0}},
                {"basis": {"real": [[1, 0], [0.1, 1]], "imag": 0}},
                {"basis": {"real": [[1, 0], [0, np.nan]], "imag": 0}},
                {"basis": {"real": [[1, 0]], "imag": 0}},
                {"basis": {"real": [[1, 0], [0, 1]], "imag": 0}, "modes": [1, 3]},
                {"basis": {"real": [[1, 0], [0, 1]], "imag": 0}, "modes": [0, 1]},
            )
        ),
        ("plane", "value", np.zeros((41, 31)), r"shape \(41, 31\), expected \(im = 31, re = 41\)"),
        ("plane", "value", np.zeros((31, 41), complex), "expected float"),
        ("plane", "stderr", None, "no dataset 'stderr'"),
        ("plane", "exact", h5py.ExternalLink("other.h5", "exact"), "external link"),
        ("rho", "derived", h5py.ExternalLink("other.h5", "derived"), "external link"),
        ("rho", "fock", density().fock[:, ::-1], "first mode slowest"),
        ("rho", "value", np.full((9, 9), np.nan), "NaN"),
        ("ml", "value", np.zeros((9, 4)), "square"),
        ("rho", "derived/mean_photons_stderr", np.ones(3), r"expected \(mode = 2\)"),
        ("moments", "n", np.zeros((14, 3), int), "mode = 2"),
    ],
)
def test_wrong_files_are_refused(kind, key, value, message, path):
    write_result(RESULTS[kind], path)
    with h5py.File(path, "r+") as file:
        holder, key = (file.attrs, key[1:]) if key.startswith("@") else (file, key)
        del holder[key]
        if value is not None:
            holder[key] = value
    with pytest.raises(DataError, match=f"^shown.h5: .*{message}"):
        read_result(path, "shown.h5")


def test_truncation_and_a_flipped_bit_are_noticed(path):
    result = density()
    write_result(result, path)
    image = bytearray(path.read_bytes())
    path.write_bytes(image[: len(image) // 2])
    with pytest.raises(DataError, match="truncated"):
        read_result(path)
    image[image.index(result.value[0, 1].tobytes()) + 6] ^= 1
    path.write_bytes(image)
    with pytest.raises(DataError, match="damaged"):
        read_result(path)

import pickle

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.arrays import own_format
from mmtomo_cli.importers.common import shots
from mmtomo_cli.sphere import coordinates
from mmtomo_cli.storage.hdf5 import write_state
from tests.references import raises

KINDS = ["npz", "mat6", "mat7", "mat.gz", "mat73", "h5"]
RANDOM = np.random.default_rng(3)
THETA, PSI = RANDOM.uniform(0.1, 1.4, (5, 2)), RANDOM.uniform(0.1, 6, (5, 3))
X = RANDOM.normal(size=(5, 7))
Z = coordinates.coefficients(THETA, PSI)


def check(found, x=X):
    repeats = x.size // len(THETA)
    assert_array_equal(found.x, x.ravel())
    assert_allclose(found.theta, np.repeat(THETA, repeats, axis=0), atol=1e-14)
    assert_allclose(found.psi, np.repeat(PSI, repeats, axis=0), atol=1e-14)


@pytest.fixture(params=[None, 3])
def block_size(request, monkeypatch):
    if request.param:
        monkeypatch.setattr(shots, "BLOCK", request.param)
        monkeypatch.setattr(shots, "_GROUP", request.param)
        monkeypatch.setattr(own_format, "BLOCK", request.param)


@pytest.mark.parametrize("kind", KINDS)
def test_named_arrays_in_every_container(lab, kind, block_size):
    check(lab.run(lab.arrays(kind, x=X, theta=THETA, psi=PSI, notes=np.arange(3))))
    check(lab.run(lab.arrays(kind, quadratures=X.T, theta_deg=np.degrees(THETA.T), phase=PSI.T)))
    check(lab.run(lab.arrays(kind, x=X[:, 0], z=Z)), X[:, 0])
    check(lab.run(lab.arrays(kind, x=X, z_re=Z.real, z_im=Z.imag)))
    counted = lab.run(lab.arrays(kind, x=X.ravel(), count=np.full(5, 7), z=Z, eta=0.8))
    check(counted)
    assert (counted.count, counted.attributes["eta"]) == ([7] * 5, 0.8)


@pytest.mark.parametrize("kind", KINDS)
def test_arrays_chosen_by_name(lab, kind):
    path, prefix = lab.arrays(kind, a=X, b=Z), "run/" * (kind == "h5")
    with raises(DataError, match=r"a' \(5, 7\).*--dataset x=NAME"):
        lab.run(path)
    check(lab.run(path, dataset=[f"x={prefix}a", f"z={prefix}b"]))


@pytest.mark.parametrize("kind", KINDS)
def test_a_square_matrix_needs_its_orientation(lab, kind):
    path = lab.arrays(kind, volts=X[:3, :3])
    with raises(DataError, match="--no-transpose"):
        lab.run(path, phases="0,1,2")
    assert_array_equal(lab.run(path, phases="0,1,2", transpose=False).x, X[:3, :3].ravel())
    assert_array_equal(lab.run(path, phases="0,1,2", transpose=True).x, X[:3, :3].T.ravel())


@pytest.mark.parametrize("matrix", [X, X.T, np.asfortranarray(X), X.astype(">f8"), X[:, None, :]])
def test_npy_matrix(lab, matrix, block_size):
    found = lab.run(lab.npy(matrix), phases="0:120:5", degrees=True)
    assert_array_equal(found.x, X.ravel())
    assert_allclose(found.psi[::7, 0], np.radians([0, 30, 60, 90, 120]))
    assert found.count == [7] * 5


def test_npy_tables(lab):
    table = np.column_stack([X[:, 0], THETA, PSI])
    names = ["x", "theta1", "theta2", "psi1", "psi2", "psi3"]
    check(lab.run(lab.npy(table), columns=names), X[:, 0])
    check(lab.run(lab.npy(table.T), columns=names), X[:, 0])
    check(lab.run(lab.npy(np.rec.fromarrays(table.T, names=names))), X[:, 0])
    check(lab.run(lab.npy(np.column_stack([Z, X[:, 0]])), columns="z1,z2,z3,x"), X[:, 0])
    with raises(DataError, match="--columns"):
        lab.run(lab.npy(table), phase_averaged=True)


def test_matlab_struct_and_integers(lab):
    counts = (100 * X).astype(np.int16)
    path = lab.arrays("mat7", title="run", scan={"who": "me", "adc": counts, "z": Z})
    check(lab.run(path, dataset="scan.adc"), counts)


def test_coefficients_in_text(lab):
    def text(header, cell):
        return header + "\n" + "".join(f"{','.join(map(cell, z))},{x}\n" for z, x in zip(Z, X[:, 0], strict=True))

    check(lab.run(lab.text(text("z1,z2,z3,x", str))), X[:, 0])
    check(lab.run(lab.text(text("z1,z2,z3,x", lambda z: f"{z.real} + {z.imag}i"))), X[:, 0])
    parts = text("Re z1,Im z1,z2_re,z2_im,re(z3),im(z3),x", lambda z: f"{z.real},{z.imag}")
    check(lab.run(lab.text(parts)), X[:, 0])


def test_the_sign_of_a_coefficient_and_its_length(lab):
    path = lab.text("z1,z2,x\n1,-1j,0.5\n")
    with raises(DataError, match=r"line 2: z has length 1.414.*--normalize-z"):
        lab.run(path)
    found = lab.run(path, normalize_z=True)
    assert_allclose([*found.theta[0], *found.psi[0]], [np.pi / 4, 0, np.pi / 2])


def test_records_are_cleaned_and_keep_what_they_had(lab, block_size):
    x = np.arange(12.0)[::-1].copy()
    x[[0, 1, 2, 3, 5, 11]] = np.nan
    path = lab.path(suffix=".h5")
    with h5py.File(path, "w") as file:
        file.update(x=x, psi=[0.1, 0.2, 0.3, 0.4], count=[2, 0, 9, 1], weight=[1.0, 2, 3, 4])
        file.attrs.update(format="mmtomo-records", eta=0.7, state="vacuum")
        write_state(file, {"mean": np.zeros(2), "cov": np.eye(2) / 2})
    with raises(DataError, match="row 0, shot 0"):
        lab.run(path)
    found = lab.run(path, drop_invalid=True)
    assert (found.x.tolist(), found.count, found.weight.tolist()) == ([7, 5, 4, 3, 2, 1], [6], [3])
    assert (found.attributes["eta"], found.attributes["state"]) == (0.7, "vacuum")
    assert_array_equal(found.state["cov"], np.eye(2) / 2)
    for change in ({"offset": 1.0}, {"phase_sign": -1}, {"vacuum_variance": 1.0}, {"degrees": True}):
        changed = lab.run(path, drop_invalid=True, **change)
        assert "state" not in changed.attributes and not changed.state


def test_pickles_are_never_loaded(lab):
    objects = np.array([{}, 1], object)
    for path in (lab.npy(objects), lab.arrays("npz", x=objects), lab.text(pickle.dumps([1.0]))):
        with raises(DataError, match="pickle"):
            lab.run(path, phases=[0])


def test_npy_that_is_cut_short_or_appended_to(lab):
    data = lab.npy(X[0]).read_bytes()
    for content, message in ((data[:-8], "truncated"), (data * 2, "followed by more")):
        with raises(DataError, match=message):
            lab.run(lab.text(content), phases=[0])


@pytest.mark.parametrize("flaw", ["external link", "never written", "virtual", "external storage", "newer"])
def test_hdf5_that_would_read_as_other_numbers(lab, flaw):
    other, path = lab.arrays("h5", x=X[0]), lab.path(suffix=".h5")
    with h5py.File(path, "w") as file:
        file["psi"], file["gain"] = np.zeros(7), 1
        if flaw == "external link":
            file["x"] = h5py.ExternalLink(str(other), "run/x")
        elif flaw == "never written":
            file.create_dataset("x", (7,), float, chunks=(2,))[:2] = 1
        elif flaw == "virtual":
            layout = h5py.VirtualLayout((7,), float)
            layout[:] = h5py.VirtualSource(str(other), "run/x", (7,))
            file.create_virtual_dataset("x", layout)
        elif flaw == "external storage":
            file.create_dataset("x", (7,), float, external=[(str(other), 0, 56)])
        else:
            file.attrs.update(format="mmtomo-records", format_version=4)
    with raises(DataError, match=flaw):
        lab.run(path)


def test_hdf5_unit_attribute(lab):
    path = lab.path(suffix=".h5")
    with h5py.File(path, "w") as file:
        file.update(x=[1.0], psi=[3.0])
        file["psi"].attrs["units"] = "degrees"
    assert_allclose(lab.run(path).psi, [[np.radians(3)]])

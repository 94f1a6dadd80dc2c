"""The results and parts that each release wrote (see `make_files`) still serve. Never remake them."""

import csv
import functools
import json
from pathlib import Path

import h5py
import numpy as np
import pytest

from mmtomo_cli import DensityResult, GaussianResult, MomentsResult, load, merge, plot, reconstruct_q, save
from tests.references import Heard
from tests.shell import mmtomo

HERE = Path(__file__).parent
RESULTS = sorted(path for path in HERE.glob("???????/*.h5") if "-part" not in path.stem)
# Not linear in the sums. How their bias and errors are found may be corrected, so they are held within their errors.
OF_THE_SPECTRUM = {
    "squeezing_db", "antisqueezing_db", "supermodes", "symplectic_eigenvalues", "ppt_eigenvalue", "purity",
    "entangled_witness", "entangled_trials", "entangled_p",
}  # fmt: skip

loaded = functools.cache(load)


def each(paths):
    return pytest.mark.parametrize("path", paths, ids=lambda path: f"{path.parent.name}/{path.stem}")


def attribute(path, name):
    with h5py.File(path) as file:
        return file.attrs[name]


def parts_of(path):
    return sorted(path.parent.glob(f"{path.stem}-part?.h5"))


def datasets(path):
    """The file's arrays by name, without the scales that only number an axis."""
    with h5py.File(path) as file:
        named = [*file.items(), *((f"derived/{key}", item) for key, item in file["derived"].items())]
        return {key: item[()] for key, item in named if isinstance(item, h5py.Dataset) and not item.is_scale}


MERGED = [path for path in RESULTS if parts_of(path)]
STATES = [path for path in RESULTS if attribute(path, "format") in (DensityResult.FORMAT, GaussianResult.FORMAT)]
PAIRS = [path for path in RESULTS if attribute(path, "modes") == 2 and attribute(path, "format") != "mmtomo-quasi"]


def test_the_files_are_found():
    assert len(RESULTS) >= 19 and len(MERGED) >= 11 and len(STATES) >= 12 and len(PAIRS) >= 6


@each(RESULTS)
def test_a_result_opens_whole_and_is_exported_and_drawn(path, tmp_path):
    stored, result = datasets(path), loaded(path)
    for ending in ("h5", "csv", "json"):
        save(result, tmp_path / f"again.{ending}")
    again = datasets(tmp_path / "again.h5")
    for key, array in stored.items():
        np.testing.assert_array_equal(again[key], array, err_msg=key)
    for name in ("program_version", "eta", "records", "options", "warnings"):
        assert attribute(tmp_path / "again.h5", name) == attribute(path, name)

    rows = list(csv.DictReader((tmp_path / "again.csv").read_text("utf-8").splitlines()))
    assert [float(row.get("value") or row["value_real"]) for row in rows] == stored["value"].real.ravel().tolist()
    for name, quantity in json.loads((tmp_path / "again.json").read_text("utf-8"))["derived"].items():
        np.testing.assert_array_equal(np.array(quantity["value"], float), stored[f"derived/{name}"], err_msg=name)
    assert f"{result.provenance.records:,} records" in mmtomo("export", path, "--format", "table").out
    assert any(axes.has_data() for axes in plot(result).axes)


@each(PAIRS)
def test_a_result_is_reduced(path):
    whole, second = loaded(path), load(path, modes=[2])
    if isinstance(whole, DensityResult):
        expected = np.einsum("abac->bc", whole.value.reshape((whole.cutoff,) * 4))
    elif isinstance(whole, MomentsResult):
        expected = whole.value[[whole.index([0, *m], [0, *n]) for m, n in zip(second.m, second.n, strict=True)]]
    else:
        expected = whole.value[1::2, 1::2]
    np.testing.assert_allclose(second.value, expected, atol=1e-12)
    for kind in ("stderr", "systematic"):
        if np.isfinite(whole.errors(kind)[0]).all():
            assert 0.2 < second.errors(kind)[0].max() / whole.errors(kind)[0].max() < 5, kind


@each(STATES)
def test_a_state_gives_its_wigner_function(path):
    state = loaded(path)
    found = reconstruct_q(state, ordering="wigner", at=np.zeros((1, state.modes)), observer=Heard())
    if isinstance(state, DensityResult):
        populations = state.value if state.diagonal else np.diag(state.value).real
        expected = (2 / np.pi) ** state.modes * (-1) ** state.fock.sum(axis=1) @ populations
    else:
        exponent = state.mean @ np.linalg.solve(state.value, state.mean) / 2
        expected = np.exp(-exponent) / np.pi**state.modes / np.sqrt(np.linalg.det(state.value))
    assert found.value[0] == pytest.approx(expected, rel=1e-9)
    if state.replicas is not None:
        assert 0 < found.stderr[0] < np.inf


@each(MERGED)
def test_parts_merge_to_the_result_that_their_release_gave(path):
    released, merged = loaded(path), merge(parts_of(path), observer=Heard())
    # A Gaussian state ends a search, and its errors come from random draws. All else is linear in the sums.
    is_linear = not isinstance(released, GaussianResult)
    largest = released.errors()[0].max()
    np.testing.assert_allclose(merged.value, released.value, rtol=0, atol=largest * (1e-8 if is_linear else 1e-3))
    for kind in ("stderr", "systematic"):
        margins = {"rtol": 1e-6, "atol": 1e-8 * largest} if is_linear else {"rtol": 0.5, "atol": 0.1 * largest}
        np.testing.assert_allclose(merged.errors(kind), released.errors(kind), err_msg=kind, **margins)

    assert merged.derived.keys() >= released.derived.keys()
    for name, then in released.derived.items():
        now = merged.derived[name]
        if is_linear and not (isinstance(released, MomentsResult) and name in OF_THE_SPECTRUM):
            np.testing.assert_allclose(now.value, then.value, rtol=1e-6, atol=1e-9, err_msg=name)
        elif name == "supermodes":
            # Those that the data cannot tell apart have no value now, and the sign of each is arbitrary.
            assert (np.abs((now.fitted * then.value).sum(axis=1)) > 0.999).all()
        elif not is_linear and now.fitted is not None:
            assert (np.abs(now.fitted - then.value) <= 0.01 * then.stderr).all(), name
        elif then.stderr is not None:
            assert (np.abs(now.value - then.value) <= np.fmax(now.stderr, then.stderr) + 1e-9).all(), name
        elif name.endswith(("_p", "_p_value")):
            np.testing.assert_array_equal(now.value < 1e-3, then.value < 1e-3, err_msg=name)
        assert now.systematic is not None or then.systematic is None, name

"""The same records give the same result, however they are stored, ordered or divided."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mmtomo_cli import DataError, Records, merge, moments, reconstruct_q, reconstruct_rho, run_shard, simulate
from mmtomo_cli.engine import blocks, survey
from mmtomo_cli.sphere.rows import Rows, Settings
from tests.references import Gaussian, Heard, assert_same, one_row_each, quiet, scores, uniform_settings, write

ANALYSES = {
    "q": ("reconstruct-q", reconstruct_q, {"re": (-1, 2, 6), "im": (-1, 1, 5)}),
    "rho": ("reconstruct-rho", reconstruct_rho, {"cutoff": 3}),
    "fit": ("moments", moments, {"order": 4}),
    "analytic": ("moments", moments, {"order": 3, "method": "analytic"}),
}
TWO = "squeezed-coherent:alpha=0.5+0.3j,-0.4j,r=0.4,0.2,phi=1,2"
DATA = {
    "grid": simulate(TWO, angles=5, phases=7, shots=12, efficiency=0.8, seed=1),
    "large grid": simulate(TWO, angles=14, phases=15, shots=4, efficiency=0.8, seed=1),
    "scattered": simulate(TWO, design="random", settings=400, shots=8, efficiency=0.8, seed=1),
    "lone shots": simulate(TWO, design="random", settings=4000, efficiency=0.8, seed=1),
    "sweep": simulate("cat:alpha=1j", design="random", settings=1500, shots=2, seed=1),
    "averaged": simulate(TWO, phase_averaged=True, shots=300, seed=1),
}
DATA["lone shots"] = replace(DATA["lone shots"], x=DATA["lone shots"].x[:, None])
CASES = [(data, name) for data in DATA for name in ANALYSES if name != "analytic" or data in ("grid", "averaged")]


def run(name, data, **changes):
    _, verb, options = ANALYSES[name]
    return verb(data, **quiet(**options | changes))


@cache
def as_stored(name, data):
    return run(name, DATA[data])


def rows_of(records, index):
    picked = {key: getattr(records, key)[index] for key in ("x", "psi", "theta") if getattr(records, key) is not None}
    return replace(records, **picked)


@pytest.mark.parametrize(("data", "name"), CASES)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000), block=st.integers(300, 3000), files=st.integers(1, 4))
def test_row_order_block_size_and_splitting_change_nothing(data, name, seed, block, files):
    records = DATA[data]
    reference, rng = as_stored(name, data), np.random.default_rng(seed)
    shuffled = one_row_each(records, rng.permutation(records.x.size))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "BLOCK_RECORDS", block)
        assert_same(run(name, rows_of(records, rng.permutation(len(records.x))), jobs=2), reference, 1e-8)
        pieces = np.array_split(np.arange(records.x.size), files)
        assert_same(run(name, [rows_of(shuffled, piece) for piece in pieces]), reference, 1e-8)


@pytest.mark.parametrize(("data", "name"), CASES)
def test_shards_merge_into_the_single_process_result(data, name, here):
    command, _, options = ANALYSES[name]
    records = DATA[data] if name != "rho" else one_row_each(DATA[data])
    for index in range(3):
        run_shard(command, records, f"part{index}.h5", shard=(index, 3), **quiet(**options))
    merged, whole = merge(["part2.h5", "part0.h5", "part1.h5"], observer=Heard()), run(name, records)
    assert_same(merged, whole)
    assert merged.provenance == whole.provenance
    for key, quantity in whole.derived.items():
        np.testing.assert_allclose(merged.derived[key].value, quantity.value, rtol=1e-9, atol=1e-11)
        if quantity.stderr is not None:
            np.testing.assert_allclose(merged.derived[key].stderr, quantity.stderr, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("name", ANALYSES)
def test_shards_of_files_with_one_setting_each(name, here):
    records = simulate("cat:alpha=1j", phases=5, shots=400, seed=1)
    paths = [write(f"phase{k}.h5", rows_of(records, [k])) for k in range(5)]
    command, _, options = ANALYSES[name]
    for index in range(7):
        run_shard(command, paths, f"part{index}.h5", shard=(index, 7), **quiet(**options))
    assert_same(merge([f"part{index}.h5" for index in range(7)], observer=Heard()), run(name, records))


@pytest.mark.parametrize("storage", [{}, {"chunks": True, "compression": "gzip"}, {"dtype": ">f8"}])
def test_every_layout_of_a_file(storage, here):
    records = DATA["grid"]
    reference = as_stored("rho", "grid")
    flat = replace(records, x=records.x.ravel(), count=np.full(len(records.x), 12), theta=records.theta[:, 0])
    for layout in (records, flat, one_row_each(records)):
        assert_same(run("rho", write("data.h5", layout, **storage)), reference)


@pytest.mark.parametrize("name", ["q", "rho", "fit"])
def test_unequal_shots_and_empty_rows(name):
    records, rng = DATA["grid"], np.random.default_rng(0)
    keep = np.arange(12) < rng.integers(1, 13, (len(records.x), 1))
    ragged = Records(
        x=records.x[keep],
        count=np.append(0, keep.sum(axis=1)),
        psi=np.vstack([[0.1, 0.2], records.psi]),
        theta=np.vstack([[0.3], records.theta]),
        efficiency=0.8,
    )
    assert_same(run(name, ragged), run(name, rows_of(one_row_each(records), keep.ravel())), 1e-8)


@pytest.mark.parametrize("data", ["grid", "scattered"])
def test_cutting_long_rows_and_windows_keeps_values_and_nearly_the_errors(data, monkeypatch):
    records = simulate(
        TWO,
        shots=400,
        seed=1,
        **({"angles": 4, "phases": 5} if data == "grid" else {"design": "random", "settings": 120}),
    )
    reference = run("q", records)
    monkeypatch.setattr(blocks, "PIECE", 150)
    monkeypatch.setattr(blocks, "WINDOW", 9000)
    for layout in (records, one_row_each(records, np.random.default_rng(0).permutation(records.x.size))):
        result = run("q", layout)
        assert np.abs((result.value - reference.value) / reference.stderr).max() < 1e-3
        np.testing.assert_allclose(result.stderr, reference.stderr, rtol=0.04)


@pytest.mark.parametrize("data", ["grid", "lone shots"])
def test_more_settings_than_can_be_listed(data, monkeypatch):
    reference = as_stored("rho", data)
    monkeypatch.setattr(survey, "MOST_SETTINGS", 100)
    assert_same(run("rho", DATA[data]), reference)


def test_an_unevenness_too_slight_for_the_sample_is_caught_by_the_main_pass(monkeypatch):
    monkeypatch.setattr(survey, "MOST_SETTINGS", 100)
    monkeypatch.setattr(survey, "_SAMPLE_ROWS", 4096)
    rng = np.random.default_rng(0)
    theta, psi = uniform_settings(2, 200_000, rng)
    state = Gaussian(2)
    result = run("q", state.draw(theta, psi, 1, 1.0, rng))
    assert np.abs(scores(result, state.quasi(result.alpha))).max() < 4
    psi[::25, 1] = psi[::25, 0]
    with pytest.raises(DataError, match="taken all together"):
        run("q", state.draw(theta, psi, 1, 1.0, rng))


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(1, 4)), min_size=1, max_size=12))
def test_joining_repeats_keeps_each_record_with_its_setting(table):
    level, count = np.array(table).T
    x = np.repeat(level, count) + np.linspace(0, 0.5, count.sum())
    joined, _ = blocks.join_repeats([Rows(Settings(np.empty((len(level), 0)), level[:, None] * 1.0, count), x)])
    assert len(joined) == len(set(level))
    assert (np.floor(joined.x) == joined.each_shot(joined.settings.psi[:, 0])).all()
    assert sorted(joined.x) == sorted(x)

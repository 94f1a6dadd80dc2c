"""An index, a time axis or a summary never becomes records, and pairing by position is checked."""

import re

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from mmtomo_cli import moments
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.reading import Block
from mmtomo_cli.importers.guards.quadratures import AxisWatch, StatisticsWatch, transpose_fits
from mmtomo_cli.sphere import coordinates
from tests.references import quiet, raises


def csv(rows, mark=","):
    return "".join(mark.join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize("labels", [["Mean", "Max", "Std"], ["count", "25%", "std dev"], ["Σ", "AVERAGE:"]])
@pytest.mark.parametrize("form", ["index first", "time last", "run names", "no header", "on top", "after each phase"])
def test_summary_rows_are_left_out(lab, random, labels, form):
    x = random.normal(size=40).round(4)
    marks = {"run names": "run{}", "time last": "10:00:{:02}"}.get(form, "{}")
    rows, summaries = [[marks.format(i), i // 10, value] for i, value in enumerate(x)], [[w, 1.5, 0.1] for w in labels]
    rows = {"on top": summaries + rows, "after each phase": rows[:10] + summaries + rows[10:]}.get(
        form, rows + summaries
    )
    rows = [["shot", "psi", "x"]] * (form != "no header") + rows
    text = csv([[*row[1:], row[0]] for row in rows] if form == "time last" else rows, ";")
    found = lab.run(lab.text(text), columns="-,psi,x" if form == "no header" else None)
    assert_array_equal(found.x, x)
    assert f"{len(labels)} summary row" in found.report.understood[0] and not found.warnings


@pytest.mark.parametrize("statistics", [["mean"], ["sum"], ["std"], ["max", "mean", "var"], ["min", "max", "std"]])
@pytest.mark.parametrize("form", ["table", "column", "columns", "lines", "array", "long array"])
def test_statistics_without_a_label_are_refused(lab, random, statistics, form):
    phases = [0, 1, 2] if form in ("columns", "lines", "array") else [0]
    x = random.normal(0.3, 0.8, (len(phases), 300_000 if form == "long array" else 500))
    summary = np.transpose([getattr(np, name)(x, axis=1) for name in statistics])

    def imported(values):
        if "array" in form:
            return lab.run(lab.npy(values.squeeze()), phases=phases)
        if form == "table":
            return lab.run(lab.text(csv([["psi", "x"], *([i % 5, v] for i, v in enumerate(values[0].round(8)))])))
        return lab.run(lab.text(csv((values if form == "lines" else values.T).round(8))), phases=phases)

    assert not imported(x).warnings
    with raises(DataError, match=r"is the (mean|sum|standard deviation|variance) of the shots before it"):
        imported(np.hstack([x, summary]))


def test_two_rounded_statistics_are_noticed_together_and_placed(lab, random):
    x = random.normal(size=2000)
    text = csv([f"{value:.5f}"] for value in [*x, x.mean(), x.std(ddof=1)])
    with raises(DataError, match=r"line 200[12]: .* is the (mean|standard deviation)"):
        lab.run(lab.text(text), phases=[0])


@pytest.mark.parametrize("step", [1e-12, 1e-4, 0.01, 0.7])
@pytest.mark.parametrize("shape", [(1, 15), (1, 5000), (2, 60), (12, 60)])
def test_last_shots_are_not_taken_for_statistics(random, step, shape):
    refused = []
    for run in range(50):
        x = random.standard_t(3 + run, shape) + run % 3
        x = step * np.rint((x - x.mean() * (run % 2)) / step)
        watch = StatisticsWatch("clean")
        watch.add(Block({}, x.ravel(), lambda row, index: "", np.full(*shape)))
        try:
            watch.finish()
        except DataError:
            refused.append(run)
    assert not refused


def test_an_unknown_label_is_left_out_with_a_warning_and_remarks_stay(lab):
    found = lab.run(lab.text("n,psi,x\n1,0,0.5\n2,1,0.7\n平均,0.5,0.6\n"))
    assert found.x.tolist() == [0.5, 0.7] and "'平均' on line 4" in found.warnings
    found = lab.run(lab.text("mode,psi,x,lock\naverage,0,0.5,max\naverage,1,0.7,min\n"))
    assert found.x.tolist() == [0.5, 0.7] and not found.warnings
    with raises(DataError, match="line 3"):
        lab.run(lab.text("n,psi,x\n1,0,0.5\nn,x,psi\n2,1,0.7\n"))


@pytest.mark.parametrize("shape", [(2, 30), (3, 400), (12, 9)])
@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("margins", ["pandas", "skipped heading", "from one", "named"])
def test_the_margins_of_a_matrix_are_passed_over(lab, random, shape, turned, margins):
    x = random.normal(size=shape).round(5)
    body = [[i + (margins == "from one"), *row] for i, row in enumerate(x.T if turned else x)]
    heading = (
        ["", *range(len(body[0]) - 1)] if margins != "named" else ["nr", *(f"s{i}" for i in range(len(body[0]) - 1))]
    )
    path = lab.text(csv([heading] * (margins != "from one") + body))
    found = lab.run(path, phases=np.arange(shape[0]) / 10, skip_lines=1 if margins == "skipped heading" else None)
    assert_array_equal(found.x, x.ravel())


def test_times_beside_a_matrix_and_an_index_beside_a_column(lab, random):
    x = random.normal(size=(3, 50)).round(5)
    table = np.vstack([np.linspace(-1e-3, 1e-3, 50), x])
    for rows in (table, table.T):
        assert_array_equal(lab.run(lab.text(csv(rows, " ")), phases="0,1,2").x, x.ravel())
    assert_array_equal(lab.run(lab.text(",0\n" + csv(enumerate(x[0]))), phases="0").x, x[0])
    with raises(DataError, match="'mean' is a summary"):
        lab.run(lab.text(csv([["a", "b", "mean"], *x.T])), phases="0,1,2")


def test_labels_are_passed_over_only_if_they_are_the_phases_given(lab, random):
    x, degrees = random.normal(size=(6, 40)).round(5), np.arange(6) * 30.0
    at_the_left = lab.text(csv(np.column_stack([degrees, x])))
    for path in (at_the_left, lab.text(csv([["", *degrees], *([i, *row] for i, row in enumerate(x.T))]))):
        assert_array_equal(lab.run(path, phases=np.radians(degrees)).x, x.ravel())
    with raises(DataError, match="first value of every phase"):
        lab.run(at_the_left, phases=degrees[::-1])


AXES = {
    "index": np.arange(60.0),
    "falling time": np.linspace(5e-3, -1e-3, 60).round(4),
    "time stamps": np.arange(60) + np.random.default_rng(0).uniform(0, 0.5, 60),
    "phase steps": np.repeat([0.0, 45, 90, 135], 15) + 1,
}


@pytest.mark.parametrize("axis", AXES)
def test_an_axis_in_the_place_of_shots_is_refused(lab, random, axis):
    table = np.column_stack([AXES[axis], random.normal(size=60)])
    for path, options in (
        (lab.text(csv(table)), {"phases": "0,1"}),
        (lab.text(csv(table[:, ::-1].T)), {"phases": "0,1"}),
        (lab.npy(table[:, ::-1]), {"phases": "0,1"}),
        (lab.text(csv(table)), {"columns": "x,psi"}),
        (lab.arrays("mat7", t=table[:, 0], v=table[:, 1]), {"dataset": "t", "phase_averaged": True}),
    ):
        with raises(DataError, match="index"):
            lab.run(path, **options)


@pytest.mark.parametrize(("rows", "labels"), [(2, "index"), (7, "index"), (6, "axis"), (40, "axis")])
@pytest.mark.parametrize("end", ["first", "last"])
def test_labels_in_an_array_are_refused_by_import_and_by_the_analyses(lab, random, rows, labels, end):
    x, path = random.normal(size=(rows, 300)), lab.path(suffix=".h5")
    x[:, 0 if end == "first" else -1] = np.arange(rows) * (1 if labels == "index" else 7.5)
    with h5py.File(path, "w") as file:
        file.update(x=x, psi=np.arange(rows) / rows)
    for read in (lab.run, moments):
        with raises(DataError, match=f"the {end} value of every phase is .*{labels}"):
            read(path)


def test_sorted_shots_are_kept_with_a_warning(lab, random):
    for x in (random.normal(size=(3, 200)), random.normal(0, 2, (3, 500)).round()):
        assert "sorted" in lab.run(lab.npy(np.sort(x + 0.5)), phases="0,1,2").warnings


def test_shots_are_not_taken_for_an_axis(random):
    for _ in range(800):
        rows, shots, step = random.integers(2, 13), random.integers(2, 40), random.choice([1e-9, 0.1, 1, 3])
        mean = random.choice([0, 3, 300]) * np.cos(np.arange(rows) * random.choice([0.02, 0.3]) + 1.4)
        x = step * np.round(random.normal(mean[:, None], 1, (rows, shots)) / step)
        watch = AxisWatch("file")
        watch.add(Block({}, x.ravel(), lambda row, index: "", np.full(rows, shots)))
        watch.finish()
        assert not watch.warnings


@pytest.mark.parametrize("pattern", ["trace{}.dat", "{}_run7.txt", "day2_s{}_ch1.npy", "q-{}.dat"])
@pytest.mark.parametrize("count", [10, 23])
def test_numbered_files_must_come_in_the_order_of_their_phases(lab, pattern, count):
    files = [lab.text(f"{k}.5\n", pattern.format(k + 1)) for k in range(count)]
    phases = np.arange(count) / 10
    for key in (str, lambda path: re.sub(r"[\W_]", "", str(path))):
        for ramp in (phases, phases[::-1]):
            with raises(DataError, match=r"not in numeric order .* comes before"):
                lab.run(sorted(files, key=key), phases=ramp)
    shell = sorted(range(count), key=lambda k: str(files[k]))
    for order in (range(count), range(count)[::-1], shell):
        found = lab.run([files[k] for k in order], phases=phases[list(order)])
        assert np.allclose(found.psi[:, 0], (found.x - 0.5) / 10) and not found.warnings
    assert "numeric order" in lab.run(files[3:] + files[:3], phases=phases).warnings
    with raises(DataError, match="--phases"):
        lab.run(files, phase_from_name=True)


def squeezed(random, psi, shots, decibels=4.0, mean=0.0):
    variance = (10 ** (-decibels / 10) * np.cos(psi) ** 2 + 10 ** (decibels / 10) * np.sin(psi) ** 2) / 2
    return random.normal(mean * np.cos(psi)[:, None], np.sqrt(variance)[:, None], (len(psi), shots))


@pytest.mark.parametrize(("size", "state"), [(24, {"mean": 2}), (90, {}), (260, {"decibels": 1.5})])
def test_a_square_matrix_the_wrong_way_round(lab, random, size, state):
    psi = random.permutation(size) * np.pi / size
    x, path = squeezed(random, psi, size, **state), lab.path(suffix=".h5")
    with h5py.File(path, "w") as file:
        file.update(x=x.T, psi=psi)
    direct = moments(path, **quiet(order=2)).provenance.warnings
    assert any("transpose fits" in text and "mmtomo import" in text for text in direct)
    assert "give --transpose" in lab.run(path).warnings
    found = lab.run(path, transpose=True)
    assert_array_equal(found.x, x.ravel())
    assert not found.warnings
    for other in [lab.npy(x), lab.text(csv(x.round(3)))][: 1 + (size < 100)]:
        assert "give --no-transpose" in lab.run(other, phases=psi, transpose=True).warnings
        assert not lab.run(other, phases=psi, transpose=False).warnings


def test_the_transpose_of_sound_data_does_not_fit(random):
    for _ in range(300):
        size = random.integers(3, 80)
        psi = np.arange(size) * np.pi / size
        x = squeezed(random, psi, size, decibels=random.choice([0, 6]))
        x[:, 0] += random.choice([0, 5])
        x[tuple(random.integers(size, size=2))] *= random.choice([1, 100])
        assert not transpose_fits(x, coordinates.directions(np.empty((size, 0)), psi[:, None]))

"""Pairing records with the rows of a settings file, and scaling each setting by its own vacuum."""

import h5py
import numpy as np
import pytest

from mmtomo_cli import DataError, extract
from mmtomo_cli.importers.pipeline.listings import read_settings
from mmtomo_cli.sphere.coordinates import coefficients
from mmtomo_cli.sphere.designs import make_design
from mmtomo_cli.storage.records import Source
from tests.references import raises

Z = np.array([[1, 0], [0.6, -0.8j], [0, -1], [0.5 + 0.5j, 0.5 - 0.5j]])
SHOTS = np.array([300, 1200, 500, 2000])
LEVELS, OFFSETS = np.array([1.0, 2.0, 0.5, 1.3]), np.array([0.0, 3.0, -1.0, 0.5])


def table(shots=SHOTS, z=Z):
    rows = [[*np.column_stack([row.real, row.imag]).ravel().tolist()] for row in z]
    names = ["z1_re", "z1_im", "z2_re", "z2_im"] + ["shots"] * (shots is not None)
    rows = rows if shots is None else [[*row, count] for row, count in zip(rows, shots, strict=True)]
    return "".join(",".join(map(str, row)) + "\n" for row in (names, *rows))


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: "Plan of 3 May\n\n" + text,
        lambda text: text.replace("shots", "shots,phase").replace("00\n", "00,5\n") + "1,0,0,0,0,5\n",
    ],
)
def test_a_spreadsheets_copy_reads_as_the_clean_file(saved, lab):
    z, shots = read_settings(lab.text(saved(table())))
    assert np.allclose(z, Z) and shots.tolist() == SHOTS.tolist()


@pytest.mark.parametrize("cell", ["#REF!", "#BEZUG!", "#NOM?", "", "one"])
def test_a_bad_cell_names_its_line(cell, lab):
    with raises(DataError, match="line 3"):
        read_settings(lab.text(table().replace("\n0.6,", f"\n{cell},")))


def laid_out(lab, layout, traces, stem):
    if layout == "files":
        return [lab.npy(x, f"{stem}{k}.npy") for k, x in enumerate(traces)]
    if layout == "lines":
        return [lab.text("".join(" ".join(map(repr, x.tolist())) + "\n" for x in traces))]
    if layout == "column":
        return [lab.text("Volts\n" + "\n".join(map(repr, np.concatenate(traces).tolist())))]
    return [lab.npy(np.concatenate(traces) if layout == "runs" else np.transpose(traces))]


@pytest.mark.parametrize("layout", ["files", "lines", "matrix", "runs", "column"])
def test_each_setting_gets_its_records_and_its_own_vacuum(layout, lab, random):
    shots = np.full(4, 400) if layout == "matrix" else SHOTS
    signal, vacuum = (
        [random.normal(m, v**0.5, n) for m, v, n in zip(OFFSETS, LEVELS, shots, strict=True)] for _ in "sv"
    )
    vacuums = laid_out(lab, layout, vacuum, "vac")[::-1]
    found = lab.run(laid_out(lab, layout, signal, "run"), settings_file=lab.text(table(shots)), vacuum=vacuums)
    assert np.allclose(coefficients(found.theta, found.psi), np.repeat(Z, shots, axis=0)) and not found.warnings
    unbiased = [2 * v.var(ddof=1) * (len(v) - 1) / (len(v) - 3) for v in vacuum]
    wanted = [(x - v.mean()) / variance**0.5 for x, v, variance in zip(signal, vacuum, unbiased, strict=True)]
    assert np.allclose(found.x, np.concatenate(wanted))
    for path in (found.path, lab.run(found.path, drop_invalid=True).path):
        source = Source.open(path)
        assert source.attributes["format_version"] == 3 and source.vacuum_noise.records.tolist() == shots.tolist()
        assert np.allclose(source.vacuum_noise.variance_error, np.sqrt(2 / (shots - 1)))


def test_records_with_settings_of_their_own_take_a_matrix_of_vacuums(lab, random):
    settings = make_design("pairs", 2).settings(0, 12)
    gain = random.uniform(0.99, 1.01, (12, 1))
    x, vacuum = gain * random.normal(size=(2, 12, 1000))
    found = lab.run(lab.arrays("npz", x=x, theta=settings.theta, psi=settings.psi), vacuum=lab.npy(vacuum))
    assert np.allclose(found.x.reshape(12, -1).var(axis=1), x.var(axis=1) / vacuum.var(axis=1) / 2, rtol=0.004)


def test_one_modes_vacuums_are_pooled_unless_they_differ(lab, random):
    x, vacuum = random.normal(size=(2, 4, 2000))
    for levels, version in ((np.ones(4), 1), (LEVELS, 3)):
        found = lab.run(lab.npy(x), phases="0:2:4", vacuum=lab.npy(vacuum * levels[:, None] ** 0.5))
        assert found.attributes["format_version"] == version
        assert np.allclose(found.x.reshape(4, -1).var(axis=1) * levels, 0.5, rtol=0.15)


def test_counts_that_do_not_match_are_refused(lab, random):
    plan, bare = lab.text(table()), lab.text(table(None))
    files = [lab.npy(random.normal(size=400)) for _ in range(3)]
    for sources, settings, cause in (
        (files, plan, "4 settings, but 3 files"),
        (files, bare, "4 settings, but 3 files"),
        (files[0], plan, "400 records, but .* 4,000 shots"),
        (lab.npy(random.normal(size=401)), bare, "401 records, but .* 4 settings"),
        (lab.npy(random.normal(size=(5, 80))), bare, "does not fit 4 setting.*--settings-file"),
    ):
        with raises(DataError, match=cause):
            lab.run(sources, settings_file=settings)
    assert "4 runs of 100" in lab.run(files[0], settings_file=bare).warnings
    assert (
        "3 vacuum traces are pooled"
        in lab.run(lab.npy(random.normal(size=4000)), settings_file=plan, vacuum=files).warnings
    )


def test_files_in_a_shells_order_are_refused(lab, random):
    files = sorted(lab.npy(random.normal(size=50), f"run{k}.npy") for k in (8, 9, 10, 11))
    with raises(DataError, match="not in numeric order.*--settings-file would pair them wrongly"):
        lab.run(files, settings_file=lab.text(table()))


def test_coefficients_of_unequal_length_need_their_vacuums(lab, random):
    plan, x = lab.text(table(None, Z * [[1], [2], [1], [1]])), lab.npy(random.normal(size=(4, 50)))
    assert "from 1 to 4" in lab.run(x, settings_file=plan).warnings
    assert not lab.run(x, settings_file=plan, vacuum=lab.npy(random.normal(size=(4, 500)))).warnings


@pytest.mark.parametrize("apart", [True, False])
def test_extract_pairs_traces_and_vacuums(apart, lab, random):
    def saved(stem, variance):
        fields = [random.normal(0, v**0.5, (n, 128)) for v, n in zip(LEVELS, SHOTS, strict=True)]
        traces = [field + (variance**0.5 - 1) * field.mean(axis=1, keepdims=True) for field in fields]
        return [lab.npy(t, f"{stem}{k}.npy") for k, t in enumerate(traces if apart else [np.vstack(traces)])]

    output = lab.path("out.h5")
    given = {"mode": np.ones(128), "vacuum": saved("vac", 1), "settings_file": lab.text(table())}
    extract(saved("run", 3), output, strict=True, **given)
    with h5py.File(output) as file:
        assert np.allclose(coefficients(file["theta"][()], file["psi"][()]), Z)
        variances = [x.var() for x in np.split(file["x"][()], np.cumsum(SHOTS)[:-1])]
    assert np.abs((np.divide(variances, 1.5) - 1) * np.sqrt(SHOTS / 4)).max() < 3


def test_balanced_pairs_hold_the_four_sums_of_two_pixels():
    design = make_design("balanced-pairs", 3, phases=1)
    settings = design.settings(0, design.size)
    z = coefficients(settings.theta, settings.psi)
    assert len(z) == 3 + 4 * 3
    assert np.allclose(z[3:7] * 2**0.5, [[1, 1, 0], [1, 1j, 0], [1, -1, 0], [1, -1j, 0]])

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mmtomo_cli.errors import DataError, StorageError, UsageError
from mmtomo_cli.importers.pipeline.phases import parse_phases, phases_from_names
from mmtomo_cli.sphere import coordinates
from tests.real_data import GKP
from tests.references import raises


def coherent(psi, seed=0):
    return np.sqrt(2) * ((1 + 0.5j) * np.exp(-1j * psi)).real + np.random.default_rng(seed).normal(
        0, 0.5**0.5, len(psi)
    )


def test_scale_offset_degrees_and_sign(lab):
    found = lab.run(
        lab.text("psi,x\n90,3\n"), degrees=True, phase_sign=-1, offset=1, vacuum_variance=0.25, efficiency=0.8
    )
    assert_allclose([found.psi[0, 0], found.x[0]], [-np.pi / 2, 2 * np.sqrt(2)])
    assert found.attributes["eta"] == 0.8
    assert found.attributes["understood"] == "\n".join(found.report.understood)


@pytest.mark.parametrize("form", ["npy", "column", "header", "like the records", "own columns", "dataset"])
def test_a_vacuum_trace_gives_scale_and_offset(lab, form):
    trace = np.random.default_rng(1).normal(1e3, 0.02, 2000)
    options = {"columns": "psi,x"}
    if form == "npy":
        path = lab.npy(trace)
    elif form == "dataset":
        path, options["dataset"] = lab.arrays("mat7", a=trace, b=2 * trace), "vacuum=a"
    else:
        line = {"column": "{}\n", "header": "7,{},8\n", "like the records": "7,{}\n", "own columns": "{},7\n"}[form]
        path = lab.text("t,x,gain\n" * (form == "header") + "".join(map(line.format, trace)))
        options["vacuum_columns"] = "x,-" if form == "own columns" else None
    found = lab.run(lab.text("0.5,1000.1\n"), vacuum=path, **options)
    assert_allclose(found.x, (1000.1 - trace.mean()) / np.sqrt(2 * trace.var(ddof=1)), rtol=1e-9)
    assert not found.warnings


def test_doubtful_calibrations(lab):
    volts = lab.text("psi,x (V)\n0.5,1\n")
    assert "--vacuum" in lab.run(volts).warnings
    with raises(DataError, match="SNU"):
        lab.run(volts, vacuum=lab.text("x (SNU)\n1\n2\n"))
    with raises(DataError, match="no usable variance"):
        lab.run(volts, vacuum=lab.npy(np.full(9, 0.1)))
    assert "longer trace" in lab.run(volts, vacuum=lab.npy([1.0, 2.0])).warnings
    spiked = np.append(np.random.default_rng(0).normal(size=2000), 99)
    assert "standard deviations out" in lab.run(volts, vacuum=lab.npy(spiked)).warnings


def test_removing_an_offset_leaves_the_mean_of_the_state(lab):
    random = np.random.default_rng(2)
    theta, psi = random.uniform(0, 1.5, (300, 1)), random.uniform(0, 3, (300, 2))
    mean = coordinates.directions(theta, psi) @ [1, -2, 3, 0.5]
    found = lab.run(lab.arrays("npz", theta=theta, psi=psi, x=2 * mean + 0.3), remove_offset=True, vacuum_variance=2)
    assert_allclose(found.x, mean, atol=1e-10)
    assert found.report.offset == pytest.approx(0.3)
    assert_allclose(lab.run(lab.npy([1.0, 2, 6]), phase_averaged=True, remove_offset=True).x, [-2, -1, 3])


@pytest.mark.parametrize("phases", ["0,90", "10,10", "0,5,10"])
def test_an_offset_that_the_settings_cannot_separate(lab, phases):
    x = np.random.default_rng(0).normal(size=(phases.count(",") + 1, 50))
    with raises(DataError, match="cannot separate"):
        lab.run(lab.npy(x), phases=phases, degrees=True, remove_offset=True)


@pytest.mark.skipif(not GKP.is_dir(), reason="the measured GKP data are not here")
def test_measured_gkp_data(lab):
    files = sorted(GKP.glob("*.npy"))
    found = lab.run(files, phase_from_name=True, remove_offset=True)
    assert (len(found.x), len(found.count), found.warnings) == (123_672, 6, "")
    assert found.report.offset == pytest.approx(-0.26, abs=0.015)
    assert_allclose(np.unique(found.psi), np.radians([-90, -60, -30, 0, 30, 60]))


@pytest.mark.parametrize(
    ("psi", "in_degrees"),
    [
        (np.repeat([0.0, 30, 60, 90], 500), True),
        (np.random.default_rng(0).uniform(0, 180, 2000), True),
        (np.linspace(0, 410.3, 2000), True),
        (np.linspace(0, 5000.3, 30_000), True),
        (np.linspace(0, 4 * np.pi, 2000), False),
        (np.linspace(0, 100.3, 2000), False),
        (np.linspace(0, 5000.3, 30_000), False),
    ],
)
def test_degrees_do_not_pass_silently_but_ramps_do(lab, psi, in_degrees):
    path = lab.arrays("npz", psi=psi, x=coherent(np.radians(psi) if in_degrees else psi))
    assert ("looks like degrees" in lab.run(path).warnings) == in_degrees
    assert not lab.run(path, radians=True).warnings


def test_radians_read_as_degrees(lab):
    assert "look like radians" in lab.run(lab.text("psi,x\n0.7,1\n3.1,2\n"), degrees=True).warnings


def test_placeholders_are_judged_in_the_files_unit_and_ramps_spared(lab):
    ramp = np.arange(0.0, 2000, 10)
    psi = np.concatenate([[-999], ramp, [1e8, 1e8, 9.9e37]])
    x = coherent(psi)
    path = lab.arrays("npz", psi=psi, x=x)
    kept = lab.run(path, degrees=True)
    assert len(kept.x) == len(psi) and "4 record(s)" in kept.warnings and "--drop-placeholders" in kept.warnings
    found = lab.run(path, degrees=True, drop_placeholders=True)
    assert_array_equal(found.x, x[1:-3])
    assert (found.report.dropped_placeholders, found.warnings) == (4, "")


@pytest.mark.parametrize(
    ("names", "values", "unit"),
    [
        (["quad_-30deg.npy", "2024/run2_45DEG_v3.txt.gz"], [-30, 45], "deg"),
        (["m22p5deg.dat", "q_22.5°.csv", "spectrum30deg.npy"], [-22.5, 22.5, 30], "deg"),
        (["q-30deg.npy", "q30deg.npy"], [-30, 30], "deg"),
        (["q-0deg.npy", "q-30deg.npy", "q--30deg.npy"], [0, 30, -30], "deg"),
        (["run7_phase0.52.txt", "x_1.5", "phase=-2.txt"], [0.52, 1.5, -2], None),
        (["a_0.25pi.npy"], [0.25], "pi"),
    ],
)
def test_phases_in_names(names, values, unit):
    assert [(p.values, p.unit) for p in phases_from_names(names)] == [((v,), unit) for v in values]


@pytest.mark.parametrize(
    "name", ["data.npy", "run2_30.npy", "q-30deg.npy", "q_22_5deg.npy", "q_0_52rad.npy", "pi_4.npy", "3pi4.npy"]
)
def test_names_that_do_not_settle_the_phase(name):
    with raises(DataError, match="--phases"):
        phases_from_names([name])


def test_lists_of_phases(lab):
    assert_allclose(parse_phases("0,pi/4,-3pi/2,1.5").values, [0, np.pi / 4, -1.5 * np.pi, 1.5])
    files = [lab.npy([float(n)], f"q_{n}.npy") for n in (0, 120, 30)]
    with raises(DataError, match="another order"):
        lab.run(files, phases="0,30,120", degrees=True)
    found = lab.run(files, phases="0deg,120deg,30deg")
    assert_allclose(found.psi[:, 0], np.radians(found.x))


def test_sources_must_be_distinct_and_agree(lab):
    one = lab.text("psi,x\n1,2\n")
    for other, message in (
        (one, "same file"),
        (lab.text(one.read_bytes()), "copy"),
        (lab.text("theta1,psi1,psi2,x\n1,1,1,1\n"), "2 mode"),
        (lab.text("psi,x,weight\n1,1,1\n"), "weights"),
        (lab.arrays("npz", psi=[1.0], x=[1.0], eta=0.5), "eta 0.5"),
    ):
        with raises(DataError, match=message):
            lab.run([one, other])
    with raises(StorageError, match="No such file"):
        lab.run(lab.path())


@pytest.mark.parametrize(
    "options",
    [
        {"degrees": True, "radians": True},
        {"offset": 0.0, "remove_offset": True},
        {"vacuum_variance": 0.0},
        {"efficiency": 80},
        {"phase_sign": 2},
        {"phases": "0,a"},
        {"phases": "0:1:99999999999"},
        {"columns": "psi,y"},
        {"columns": "x"},
        {"dataset": "y=a"},
        {"delimiter": "colon"},
        {"encoding": "hex"},
    ],
)
def test_senseless_options(lab, options):
    with pytest.raises(UsageError):
        lab.run(lab.text("psi,x\n1,2\n"), **options)


def test_a_scanned_phase_goes_through_the_import(lab):
    psi = np.linspace(0, 12 * np.pi, 24_000)
    x = 2 * coherent(psi)
    found = lab.run(lab.npy(x.reshape(6, -1).T), scanned=True, transpose=True, vacuum_variance=2)
    assert len(found.x) + found.report.dropped_turning == len(x) and 0 < found.report.phase_error < 0.1
    assert abs(np.mean(found.x * np.exp(1j * found.psi[:, 0]))) == pytest.approx(abs(1 + 0.5j) / 2**0.5, abs=0.03)
    assert "phase_averaged" not in found.attributes and "averaged" not in found.report.understood[-1]
    with raises(DataError, match="if time runs along"):
        lab.run(lab.npy(x.reshape(6, -1)), scanned=True)

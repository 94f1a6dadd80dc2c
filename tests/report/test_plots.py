"""Figures hold the right numbers in the right places, and are saved anywhere."""

import os
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import mmtomo_cli
from mmtomo_cli import Quantity, plot, save
from mmtomo_cli.errors import UsageError
from tests.optics import directions, measure, mixed, steps, variances
from tests.references import quiet
from tests.report.examples import EVERY_KIND, bare, density, moments, plane, points
from tests.shell import mmtomo, refusal

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


def panels(result, **look):
    return plot(result, **look).axes


def titled(axes, title):
    return next(panel for panel in axes if panel.get_title().startswith(title))


def with_verdict(result, p):
    return replace(result, derived={"negative_p": Quantity(np.asarray(p))})


@pytest.mark.parametrize(
    ("name", "kind", "start"), [("plane", "png", b"\x89PNG"), ("rho", "pdf", b"%PDF"), ("moments", "svg", b"<?xml")]
)
def test_the_name_decides_the_format(name, kind, start, tmp_path):
    plot(EVERY_KIND[name], tmp_path / f"plot.{kind}", dpi=40)
    assert [path.name for path in tmp_path.iterdir()] == [f"plot.{kind}"]
    assert (tmp_path / f"plot.{kind}").read_bytes().startswith(start)


def test_a_column_wide_figure_has_that_size_and_editable_legible_text(here):
    save(plane(), "q.h5")
    for name in ("q.pdf", "q.svg", "q.png"):
        mmtomo("plot", "q.h5", "--panels", "map", "--width", "8.6cm", "--dpi", 254, "--title", "$5 of Q_1$", "-o", name)
    pdf, svg = Path("q.pdf").read_bytes(), Path("q.svg").read_text("utf-8")
    assert float(re.search(rb"MediaBox \[ 0 0 ([\d.]+)", pdf)[1]) == pytest.approx(8.6 / 2.54 * 72, abs=0.01)
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf
    assert ">$5 of Q_1$</text>" in svg and min(map(float, re.findall(r"font(?:-size)?: ([\d.]+)px", svg))) >= 8
    assert int.from_bytes(Path("q.png").read_bytes()[16:20], "big") == 860


def test_a_style_file_is_used(here):
    Path("mine.mplstyle").write_text("font.size: 12\n")
    assert panels(points(), style="mine.mplstyle")[0].xaxis.label.get_fontsize() == 12


@pytest.mark.parametrize(
    ("options", "code", "words"),
    [
        (["--panels", "map,nope"], 2, "surface, map, error"),
        (["--width", "8.6 furlongs"], 2, "--width"),
        (["--dpi", "1e6"], 2, "--dpi"),
        (["--style", "missing"], 1, "missing: not a matplotlib style"),
        (["--style", "q.h5"], 1, "q.h5: not a matplotlib style"),
        (["--modes", "1"], 2, "--modes needs a state"),
    ],
)
def test_bad_choices_are_refused(options, code, words, here):
    save(plane(), "q.h5")
    assert words in refusal("plot", "q.h5", "-o", "q.png", *options, code=code)
    assert not Path("q.png").exists()


def test_the_callers_axes_are_drawn_into():
    left, right = Figure().subplots(1, 2)
    assert plot(plane(), axes=left) is left.figure
    plot(density(), axes=right, panels="imag")
    assert (left.get_title(), right.get_title()) == ("Q", "Im ⟨m|ρ|n⟩")
    with pytest.raises(UsageError, match="3d"):
        plot(plane(), axes=left, panels="surface")


def test_a_notebook_gets_the_table_and_the_figure():
    bundle = points()._repr_mimebundle_(include=None, exclude=None)
    assert "0.1016 ± 0.0020" in bundle["text/plain"] and "data:image/png;base64,iVBOR" in bundle["text/html"]


def test_plane_panels():
    result = plane()
    difference = titled(panels(result), "Q − exact").collections[0]
    np.testing.assert_array_equal(difference.get_array().reshape(31, 41), result.value - result.exact)
    assert panels(replace(result, exact=None))[2].get_title() == "Standard error"
    assert len(panels(bare(result))) == 2


def test_a_minimum_is_pointed_at_from_the_frame_and_only_if_negativity_is_shown():
    wigner = plane(49, 31, ordering=0.0)
    (shown,) = panels(with_verdict(wigner, 1e-5), panels="map")
    np.testing.assert_allclose([line.get_xydata()[0] for line in shown.lines], [[0.6, -2], [-2, -0.4]])
    assert shown.child_axes[0].collections[-1].norm(0.0) == pytest.approx(0.5)
    for result, words in (
        (with_verdict(wigner, 0.01), "not shown"),
        (with_verdict(wigner, np.nan), "not judged"),
        (wigner, "not judged"),
    ):
        (axes,) = panels(result, panels="map")
        assert not axes.lines and axes.get_title() == f"W: negativity {words}"


def test_one_column_is_a_line_along_im():
    result = plane(columns=1)
    line = next(line for line in panels(result)[0].lines if line.get_label() == "reconstructed")
    np.testing.assert_array_equal(line.get_xydata().T, [result.im, result.value[:, 0]])


def test_rho_is_not_transposed():
    result = density()
    axes = panels(result)
    np.testing.assert_array_equal(titled(axes, "Im").images[0].get_array(), result.value.imag)
    heights = [bar.get_height() for bar in titled(axes, "Photon").patches]
    assert heights == result.derived["photon_distribution"].value.ravel().tolist()


def test_elements_that_are_only_noise_are_covered_in_grey():
    result = density()
    noisy = replace(result, stderr_real=np.where(np.arange(9)[:, None] > 5, 1.0, result.stderr_real))
    (axes,) = panels(noisy, panels="real")
    veil = axes.images[1].get_array()
    assert "grey: only noise" in axes.get_title() and veil[6:, :, 3].all() and not veil[:2, :2, 3].any()


def test_a_large_rho_shows_its_main_states_by_name():
    result = density(3, 9)
    (axes,) = panels(result, panels="imag")
    states = [int(label.get_text(), 9) for label in axes.get_yticklabels()]
    assert f"{len(states)} of 729" in axes.get_title() and {0, 81, 162} <= set(states)
    np.testing.assert_array_equal(axes.images[0].get_array(), result.value.imag[np.ix_(states, states)])


def test_joint_distribution_has_the_first_mode_across():
    result = density(diagonal=True)
    assert titled(panels(result), "P(n₁, n₂)").images[0].get_array()[0, 2] == result.value[6]


def test_moments_stand_above_their_names():
    result = moments()
    (axes,) = panels(result, panels="moments")
    place = [label.get_text() for label in axes.get_xticklabels()].index("⟨a₁† a₂⟩")
    imaginary = {round(x): y for x, y in axes.containers[1].lines[0].get_xydata()}
    assert imaginary[place] == result.value[result.index([1, 0], [0, 1])].imag


def test_many_moments_are_scaled_by_the_unit_shown():
    result = moments(3, 6, scale=30)
    (axes,) = panels(result, panels="moments")
    assert axes.get_xticklabels()[1].get_text() == "2\n×10³"
    drawn = [y for x, y in axes.containers[0].lines[0].get_xydata() if round(x) == 1]
    assert max(drawn) == pytest.approx(result.value[result.index([1, 0, 0], [1, 0, 0])].real / 1e3)


def test_one_modes_squeezing_is_drawn_at_the_phase_that_measures_it():
    z, covariance = steps(12), mixed(variances(-5, 7), seed=1)
    result = mmtomo_cli.moments(measure(z, 3000, covariance, np.random.default_rng(0)), order=2, **quiet())
    psi, drawn = panels(result, panels="squeezing")[0].lines[0].get_data()
    r = directions(np.exp(-1j * np.radians(psi))[:, None])
    np.testing.assert_allclose(drawn, 10 * np.log10(2 * ((r @ covariance) * r).sum(axis=1)), atol=0.4)


def test_records_show_a_photons_dip_at_stepped_phases_and_equal_coverage_as_equal():
    (report,) = mmtomo_cli.inspect(mmtomo_cli.simulate("fock:n=1", phases=7, shots=3000, seed=1))
    phase, coverage = panels(report, panels="phase,coverage")
    mesh = phase.collections[0]
    x, counts = mesh.get_coordinates()[:-1, 0, 1], mesh.get_array().reshape(-1, 7)
    assert (counts[np.searchsorted(x, 0) - 1] < 0.15 * counts.max(axis=0)).all()
    assert [bar.get_height() for bar in coverage.patches] == pytest.approx([1 / 7] * 7)


@pytest.mark.parametrize(
    "result",
    [
        replace(plane(5, 4), value=np.zeros((4, 5)), exact=None, labels=("$\\nope{$", "漢\udcff\x1b")),
        bare(plane(1, 1)),
        bare(density(1, 4, diagonal=True)),
        bare(moments(1, 4, scale=100)),
        moments(order=0),
    ],
)
def test_awkward_results_draw_without_warnings(result, tmp_path):
    plot(result, tmp_path / "plot.svg", dpi=40)


def test_no_home_no_display_no_leftovers(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "scratch").mkdir()
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("XDG", "MPL", "DISPLAY"))}
    environment |= {"HOME": str(tmp_path / "file" / "home"), "TMPDIR": str(tmp_path / "scratch")}
    code = (
        "import sys; from mmtomo_cli import plot;"
        "from tests.report.examples import points;"
        "plot(points(), sys.argv[1], dpi=40); assert 'matplotlib.pyplot' not in sys.modules"
    )
    command = [sys.executable, "-c", code, tmp_path / "plot.png"]
    done = subprocess.run(command, env=environment, cwd=Path(__file__).parents[2], capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    assert (tmp_path / "plot.png").stat().st_size and not list((tmp_path / "scratch").iterdir())

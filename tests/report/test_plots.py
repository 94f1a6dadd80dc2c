"""Figures hold the right numbers in the right places, and are saved anywhere."""

import os
import re
import subprocess
import sys
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure

import mmtomo_cli
from mmtomo_cli import Quantity, plot, save
from mmtomo_cli.errors import UsageError
from mmtomo_cli.report.data_plots import _draw_histograms
from mmtomo_cli.report.gaussian import GaussianPresenter
from tests.optics import directions, measure, mixed, steps, variances
from tests.references import quiet
from tests.report.examples import EVERY_KIND, PROVENANCE, bare, density, moments, plane, points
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
    assert left.get_title() == "Q" and right.get_title().startswith("Im ⟨m|ρ|n⟩")
    with pytest.raises(UsageError, match="3d"):
        plot(plane(), axes=left, panels="surface")


def test_a_notebook_gets_the_table_and_the_figure():
    bundle = points()._repr_mimebundle_(include=None, exclude=None)
    assert "0.1016 ± 0.0020" in bundle["text/plain"] and "data:image/png;base64,iVBOR" in bundle["text/html"]


def test_plane_panels():
    result = plane()
    difference = titled(panels(result, panels="error"), "Q − exact").collections[0]
    np.testing.assert_array_equal(difference.get_array().reshape(31, 41), result.value - result.exact)
    assert panels(replace(result, exact=None), panels="error")[0].get_title() == "Standard error"
    assert [len(panels(each)) for each in (plane(5, 5), bare(plane(5, 5)))] == [3, 2]


def test_a_minimum_is_pointed_at_from_the_frame_and_only_if_it_is_significantly_negative():
    wigner = plane(49, 31, ordering=0.0)
    (shown,) = panels(with_verdict(wigner, 1e-5), panels="map")
    np.testing.assert_allclose([line.get_xydata()[0] for line in shown.lines], [[0.6, -2], [-2, -0.4]])
    assert re.fullmatch(r"W: significantly negative \(p = 1e-05\)\nminimum −0\.6.* at ▶ ▲", shown.get_title())
    assert shown.child_axes[0].collections[-1].norm(0.0) == pytest.approx(0.5)
    for result, words in (
        (with_verdict(wigner, 0.01), "not significantly negative (p = 0.01)"),
        (with_verdict(wigner, np.nan), "negativity not judged"),
        (wigner, "negativity not judged"),
    ):
        (axes,) = panels(result, panels="map")
        assert not axes.lines and axes.get_title() == f"W: {words}"


def test_one_column_is_a_line_along_im():
    result = plane(columns=1)
    line = next(line for line in panels(result)[0].lines if line.get_label() == "reconstructed")
    np.testing.assert_array_equal(line.get_xydata().T, [result.im, result.value[:, 0]])


def states_drawn(axes, cutoff):
    kets, bras = ([label.get_text() for label in axis.get_ticklabels()] for axis in (axes.xaxis, axes.yaxis))
    names = [re.fullmatch(r"\|(\d+)⟩", ket)[1] for ket in kets]
    assert bras == [f"⟨{name}|" for name in names]
    return [int(name, cutoff) for name in names]


@pytest.mark.parametrize(("modes", "cutoff"), [(2, 3), (3, 9)])
def test_rho_shows_its_main_states_by_name_and_is_not_transposed(modes, cutoff):
    result = density(modes, cutoff)
    imag, photons = panels(result, panels="imag,photons")
    states = states_drawn(imag, cutoff)
    assert {0, cutoff ** (modes - 1), 2 * cutoff ** (modes - 1)} <= set(states)
    np.testing.assert_array_equal(imag.images[0].get_array(), result.value.imag[np.ix_(states, states)])
    heights = [bar.get_height() for bar in photons.patches]
    assert heights == result.derived["photon_distribution"].value.ravel().tolist()


@pytest.mark.parametrize(
    ("modes", "occupied", "drawn"), [(2, [0, 9, 18, 27, 56], [0, 9, 18, 27, 56]), (1, [0, 4], [0, 1, 2, 3, 4, 5])]
)
def test_rho_is_cropped_to_the_occupied_states(modes, occupied, drawn):
    ket = np.where(np.isin(np.arange(8**modes), occupied), 1, 1e-3) / np.sqrt(len(occupied))
    (axes,) = panels(replace(bare(density(modes, 8)), value=np.outer(ket, ket) + 0j), panels="real")
    assert states_drawn(axes, 8) == drawn and f"{len(drawn)} of {8**modes} states" in axes.get_title()


def test_each_part_of_an_element_is_hatched_if_it_is_within_its_noise():
    value, error = np.full((4, 4), 0.25 + 0j), np.full((4, 4), 0.001)
    value[0, 1], value[1, 0], error[2, 3] = 0.003 + 0.1j, 0.003 - 0.1j, 0.2
    result = replace(density(1, 4), value=value, stderr_real=error, stderr_imag=error * (1 - np.eye(4)))
    real, imag = panels(result, panels="real,imag")
    off_diagonal = {(m, n) for m in range(4) for n in range(4) if m != n}
    for axes, noise in ((real, {(0, 1), (1, 0), (2, 3)}), (imag, off_diagonal - {(0, 1), (1, 0)})):
        (cells,) = axes.collections
        assert {tuple(path.vertices[:4].mean(axis=0)[::-1]) for path in cells.get_paths()} == noise
        assert cells.get_hatch() and "hatched: within 4σ of zero" in axes.get_title()
        assert axes.images[1].get_array()[2, 3, 3] == 1


def test_photon_numbers_end_where_the_data_do_and_no_bar_is_clipped():
    value, error = np.array([0.3, 0.02, -0.3, 0.6, 40]), np.array([0.01, 0.1, 0.2, 0.24, 30])
    statistics = {"photon_distribution": Quantity(value[None], error[None], dims=("mode", "photons"))}
    (axes,) = panels(replace(density(1, 5), derived=statistics), panels="photons")
    assert [bar.get_height() for bar in axes.patches] == value[:4].tolist() and "above 3" in axes.get_xlabel()
    assert axes.get_ylim()[0] < -0.5 and 0.84 < axes.get_ylim()[1] < 1


def test_the_dark_histogram_is_scaled_and_not_clipped():
    x, axes = np.random.default_rng(0).normal(size=5000), Figure().subplots()
    _draw_histograms(axes, SimpleNamespace(quadratures={"x": x, "dark": 7 + x / 8}))
    signal, dark = axes.patches
    (density, edges, _), divisor = dark.get_data(), float(dark.get_label().removeprefix("dark ÷ "))
    assert density.max() <= signal.get_data().values.max() < axes.get_ylim()[1]
    assert divisor * density @ np.diff(edges) == pytest.approx(1)


def with_supermodes(z):
    """A Gaussian result whose supermodes are the rows of z."""
    derived, vectors = moments(3).derived, np.hstack([z.real, -z.imag])
    derived["supermodes"] = Quantity(vectors, 0 * vectors + [0.01, 0.01, 0.01, 0.03, 0.03, 0.03])
    return SimpleNamespace(derived=derived, modes=3, value=derived["covariance"].value, provenance=PROVENANCE)


def supermode_panel(result, name):
    axes = Figure().subplots()
    GaussianPresenter(result).panels()[name].draw(axes)
    return axes


def test_supermodes_keep_their_signs_and_nodes_and_lose_their_overall_phase():
    shapes = np.array([[0.48 + 0.1j, 0.8 - 0.12j, 0.48 + 0.1j], [np.nan] * 3, [0.7, 0, -0.7]])
    result = with_supermodes(shapes * np.exp([[2.5j], [0], [0.5j * np.pi]]))
    real, imag = (supermode_panel(result, part) for part in ("real", "imag"))
    for axes, part, error in ((real, shapes.real, 0.03), (imag, shapes.imag, 0.01)):
        np.testing.assert_allclose(
            [bars[0].get_ydata().astype(float) for bars in axes.containers], part[::2], atol=1e-12
        )
        # The third is squeezed in p, so the error of p is that of its real part.
        assert np.ptp(axes.containers[1][2][0].get_segments()[0][:, 1]) == pytest.approx(2 * error)
        assert axes.get_legend_handles_labels()[1] == ["no. 1", "no. 3"] and "no. 2: not resolved" in axes.get_title()
    assert real.get_ylim() == imag.get_ylim()
    assert "1 point left out" in supermode_panel(result, "phase").get_title()


def test_unresolved_supermodes_get_no_shape():
    result = with_supermodes(np.full((3, 3), np.nan + 0j))
    assert [name for name, panel in GaussianPresenter(result).panels().items() if panel.default] == [
        "covariance",
        "squeezing",
    ]
    for name in ("real", "amplitude", "phase"):
        axes = supermode_panel(result, name)
        assert not axes.containers and "no. 1–3: not resolved" in axes.get_title()


@pytest.mark.parametrize(
    ("result", "look"),
    [
        (with_verdict(replace(plane(9, 9, ordering=0.0), im=np.linspace(-2, 2.8, 9)), 1e-20), {"width": "17cm"}),
        (plane(9, 9), {"width": "8.6cm", "panels": "map"}),
        (density(3, 3), {}),
        (moments(), {"width": "12cm"}),
    ],
)
def test_panels_have_one_width_and_no_label_touches_a_neighbour_or_the_edge(result, look):
    figure = plot(result, **look)
    figure.draw_without_rendering()
    boxes = [axes.get_tightbbox() for axes in figure.axes] + [text.get_window_extent() for text in figure.texts]
    assert not any(one.padded(2).overlaps(other) for one, other in combinations(boxes, 2))
    assert all(figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max) for box in boxes)
    assert np.ptp([axes.bbox.width for axes in figure.axes if axes.bbox.width < 2 * axes.bbox.height]) < 1


@pytest.mark.parametrize("reach", [1, 2, 5])
def test_the_panels_of_a_wigner_function_have_one_height(reach):
    figure = plot(replace(plane(9, 9, ordering=0.0), re=np.linspace(-2, 2, 9), im=np.linspace(-reach, reach, 9)))
    figure.draw_without_rendering()
    assert len(figure.axes) == 3 and np.ptp([axes.bbox.height for axes in figure.axes]) < 1


def test_a_journals_column_gets_a_short_title_that_still_names_the_slice():
    result = replace(plane(5, 5), provenance=replace(PROVENANCE, phase_averaged=True))
    (narrow,), (wide,) = (plot(result, panels="map", width=width).texts for width in ("8.6cm", "17cm"))
    assert narrow.get_text() == "Q function (phase-averaged): 2 modes\nSlice: the amplitudes are α·(1, 0.5i)"
    assert "5,000,000 records, η = 0.8" in wide.get_text()


def test_the_floor_of_a_wigner_surface_lets_the_dip_through():
    (surface,) = panels(plane(9, 9, ordering=0.0), panels="surface")[0].collections
    dip, floor, peak = surface.to_rgba(np.array([-0.2, 0, 0.2]))[:, 3]
    assert dip == peak == 1 and floor < 0.3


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

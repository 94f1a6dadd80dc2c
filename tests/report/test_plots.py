"""Figures hold the right numbers in the right places, and are saved anywhere."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from mmtomo_cli.errors import UsageError
from mmtomo_cli.report.presenters import presenter
from tests.report.examples import EVERY_KIND, bare, density, moments, plane, points

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


@pytest.fixture
def panels(monkeypatch, tmp_path):
    """The axes of a result's figure, without the cost of rendering it."""
    saved = []
    monkeypatch.setattr(Figure, "savefig", lambda self, *args, **options: saved.append(self))

    def draw(result):
        presenter(result).plot(tmp_path / "plot", "png")
        return saved[-1].axes

    return draw


def titled(axes, title):
    return next(panel for panel in axes if panel.get_title().startswith(title))


@pytest.mark.parametrize(
    ("name", "kind", "start"), [("plane", "png", b"\x89PNG"), ("rho", "pdf", b"%PDF"), ("moments", "svg", b"<?xml")]
)
def test_the_kind_decides_the_format(name, kind, start, tmp_path):
    presenter(EVERY_KIND[name]).plot(tmp_path / "plot.tmp", kind)
    assert [path.name for path in tmp_path.iterdir()] == ["plot.tmp"]
    assert (tmp_path / "plot.tmp").read_bytes().startswith(start)


def test_unknown_kind(tmp_path):
    with pytest.raises(UsageError, match="png, pdf or svg"):
        presenter(points()).plot(tmp_path / "plot", "gif")


def test_plane_panels(panels):
    result = plane()
    difference = titled(panels(result), "Q − exact").collections[0]
    np.testing.assert_array_equal(difference.get_array().reshape(31, 41), result.value - result.exact)
    assert panels(replace(result, exact=None))[2].get_title() == "Standard error"
    assert len(panels(bare(result))) == 2


def test_wigner_function_is_centred_on_zero_with_its_minimum_marked(panels):
    contour = panels(plane(49, 31, ordering=0.0))[1]
    np.testing.assert_allclose(contour.lines[0].get_xydata(), [[0.6, -0.4]])
    colours = contour.child_axes[0].collections[-1].norm
    assert colours(0.0) == pytest.approx(0.5)


def test_one_column_is_a_line_along_im(panels):
    result = plane(columns=1)
    line = next(line for line in panels(result)[0].lines if line.get_label() == "reconstructed")
    np.testing.assert_array_equal(line.get_xydata().T, [result.im, result.value[:, 0]])


def test_rho_is_not_transposed(panels):
    result = density()
    axes = panels(result)
    np.testing.assert_array_equal(titled(axes, "Im").images[0].get_array(), result.value.imag)
    heights = [bar.get_height() for bar in titled(axes, "Mode 2").patches]
    assert heights == result.derived["photon_distribution"].value[1].tolist()


def test_a_large_rho_shows_its_main_states_by_name(panels):
    result = density(3, 9)
    axes = titled(panels(result), "Im")
    states = [int(label.get_text(), 9) for label in axes.get_yticklabels()]
    assert "32 of 729" in axes.get_title() and {0, 81, 162} <= set(states)
    np.testing.assert_array_equal(axes.images[0].get_array(), result.value.imag[np.ix_(states, states)])


def test_joint_distribution_has_the_first_mode_across(panels):
    result = density(diagonal=True)
    assert titled(panels(result), "P(n₁, n₂)").images[0].get_array()[0, 2] == result.value[6]


def test_moments_stand_above_their_names(panels):
    result = moments()
    main, lowest = (panel for panel in panels(result) if not panel.images)
    place = [label.get_text() for label in lowest.get_xticklabels()].index("⟨a₁† a₂⟩")
    imaginary = {round(x): y for x, y in main.containers[1].lines[0].get_xydata()}
    assert imaginary[place] == result.value[result.index([1, 0], [0, 1])].imag


def test_many_moments_are_scaled_by_the_unit_shown(panels):
    result = moments(3, 6, scale=30)
    main, lowest = (panel for panel in panels(result) if not panel.images)
    assert lowest.get_xticklabels()[1].get_text() == "2\n×10³"
    drawn = [y for x, y in main.containers[0].lines[0].get_xydata() if round(x) == 1]
    assert max(drawn) == pytest.approx(result.value[result.index([1, 0, 0], [1, 0, 0])].real / 1e3)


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
    presenter(result).plot(tmp_path / "plot", "svg")


def test_no_home_no_display_no_leftovers(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "scratch").mkdir()
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("XDG", "MPL", "DISPLAY"))}
    environment |= {"HOME": str(tmp_path / "file" / "home"), "TMPDIR": str(tmp_path / "scratch")}
    code = (
        "import sys; from mmtomo_cli.report.presenters import presenter;"
        "from tests.report.examples import points;"
        "presenter(points()).plot(sys.argv[1], 'png'); assert 'matplotlib.pyplot' not in sys.modules"
    )
    command = [sys.executable, "-c", code, tmp_path / "plot"]
    done = subprocess.run(command, env=environment, cwd=Path(__file__).parents[2], capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    assert (tmp_path / "plot").stat().st_size and not list((tmp_path / "scratch").iterdir())

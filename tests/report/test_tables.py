"""What a terminal and a pipe are shown."""

import io
import re
from dataclasses import replace

import numpy as np
import pytest

from mmtomo_cli import Quantity
from mmtomo_cli.report.notation import measured
from mmtomo_cli.report.presenters import presenter
from mmtomo_cli.report.terminal import Column, Page, make_console
from tests.report.examples import EVERY_KIND, density, moments, plane, points


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def colour_terminal(monkeypatch):
    monkeypatch.delenv("NO_COLOR", raising=False)
    for name, value in {"TERM": "xterm-256color", "COLUMNS": "100", "FORCE_COLOR": "1"}.items():
        monkeypatch.setenv(name, value)


def printed(result, kind=io.StringIO, full=False):
    stream = kind()
    presenter(result).print(stream, full=full)
    return stream.getvalue()


def row(text, start):
    return next(" ".join(line.split()) for line in text.splitlines() if line.strip().startswith(start))


@pytest.mark.parametrize("kind", EVERY_KIND)
def test_a_pipe_gets_short_plain_text(kind):
    lines = printed(EVERY_KIND[kind]).splitlines()
    assert len(lines) <= 45
    assert all(line.isprintable() and len(line) <= 100 for line in lines)
    assert not re.search("nan|a warning|a note|Reduced state", "".join(lines))


@pytest.mark.parametrize("kind", EVERY_KIND)
def test_an_ascii_stream_gets_symbols_spelled_out(kind):
    stream = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    presenter(EVERY_KIND[kind]).print(stream)
    stream.seek(0)
    assert not re.search(r"[\\?]", stream.read())


def test_colour_on_a_terminal_unless_refused(monkeypatch):
    assert "\x1b[" in printed(plane(), Terminal)
    monkeypatch.setenv("NO_COLOR", "1")
    assert printed(plane(), Terminal) == printed(plane())


def test_heat_map_has_im_upward_and_re_to_the_right():
    result = plane(ordering=0.0)
    value = np.zeros_like(result.value)
    value[-3:, :3], value[:3, -3:] = 1, -1
    lines = [line for line in printed(replace(result, value=value)).splitlines() if re.search("[┤│]", line)]
    assert lines[0].startswith("     1 ┤███ ")
    assert lines[-1].startswith("    -2 ┤" + " " * 38 + "≡≡≡")


def test_points():
    assert row(printed(points()), "0.5+0.25i") == "0.5+0.25i -1i 0.0270 ± 0.0020 0.0273 0.1σ"
    assert "Points (21 of 200)" in printed(points(200))
    assert len(printed(points(200), full=True).splitlines()) > 200


def test_rho():
    text = printed(density(), full=True)
    assert row(text, "⟨00|ρ|10⟩") == "⟨00|ρ|10⟩ 0.24219 ± 0.00050 -0.10771 ± 0.00025 0.24284-0.10793i 1.3σ"
    assert row(text, "1 ") == "1 0.3653 ± 0.0040 0.3658 0.2217 ± 0.0040 0.2239 0.3529 ± 0.0040 0.3535"
    assert "Logarithmic negativity: it needs a positive ρ" in text


def test_amplified_noise_is_not_listed_as_the_largest_element():
    result = density(diagonal=True)
    result = replace(result, value=np.r_[result.value[:-1], 50], stderr_real=np.r_[result.stderr_real[:-1], 20])
    assert "P(21)" in printed(result) and "P(22)" not in printed(result)


def test_photon_statistics_follow_a_bright_state():
    bright = Quantity(np.exp(-((np.arange(80.0) - 50) ** 2) / 30)[None] / 10, dims=("mode", "photons"))
    assert row(printed(replace(density(), derived={"photon_distribution": bright})), "50").startswith("50 0.1 ")


def test_moments():
    result = moments()
    text, at = printed(result, full=True), result.index([1, 0], [0, 1])
    real, imag = measured(result.value[at].real, 0.0018), measured(result.value[at].imag, 0.0009)
    assert row(text, "⟨a₁† a₂⟩").startswith(f"⟨a₁† a₂⟩ {real} {imag} -0.0700+0.57000i")
    assert "⟨a₂† a₁⟩" not in text
    assert "Mandel Q: mode 1 is too dim" in text
    covariance = result.derived["covariance"].value
    assert row(text[text.index("Covariance") :], "x₂").split()[7:10] == measured(covariance[1, 2], 1.2e-3).split()


def test_a_narrow_terminal_cuts_no_number(monkeypatch):
    monkeypatch.setenv("COLUMNS", "30")
    monkeypatch.setenv("NO_COLOR", "1")
    result = moments(3, 4, scale=30)
    text, at = printed(result, Terminal, full=True), result.index([0, 0, 0], [2, 0, 0])
    assert "…" not in text
    assert measured(result.value[at].imag, result.stderr_imag[at]) in row(text, "⟨a₁²⟩")


def test_text_is_never_markup_or_control_codes():
    label, literal = "[red]:cat:\x1b[2J\udcff", r"[red]:cat:\x1b[2J\udcff"
    assert literal in printed(replace(plane(), labels=(label, "y")))
    stream = io.StringIO()
    Page(make_console(stream)).columns([Column("file", [label], False)], [])
    assert literal in stream.getvalue()


def test_a_closed_pipe_is_left_to_the_caller():
    class Closed(io.StringIO):
        def write(self, text):
            raise BrokenPipeError

    with pytest.raises(BrokenPipeError):
        presenter(points()).print(Closed())

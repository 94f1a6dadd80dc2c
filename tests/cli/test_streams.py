"""Windows, by simulation: its code pages, and the EINVAL that it raises for a closed pipe. And the progress bar."""

import errno
import io
import json
import os
import re
import sys
import time

import pytest

from mmtomo_cli import plan, progress
from mmtomo_cli.cli import console
from mmtomo_cli.cli.console import exact_stdout, guard_streams
from mmtomo_cli.cli.main import mmtomo as group
from mmtomo_cli.report.notation import spelled_out
from tests.shell import bash, mmtomo

ESCAPE = re.compile(r"\\u[0-9a-f]{4}|\\x[0-9a-f]{2}")


@pytest.fixture
def data(here):
    mmtomo("simulate", "squeezed", "--eta", 0.8, "--shots", 300, "--seed", 1, "-o", "data.h5")


@pytest.fixture
def windows(monkeypatch):
    """Runs a command with streams as Python opens them for a pipe on Windows."""

    def run(*arguments, encoding="cp1252", pipe=None):
        out = io.TextIOWrapper(pipe or io.BytesIO(), encoding)
        err = io.TextIOWrapper(io.BytesIO(), encoding, "backslashreplace")
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", out)
            patch.setattr(sys, "stderr", err)
            guard_streams()
            assert not group.main(list(arguments), "mmtomo", standalone_mode=False)
        return ["" if stream.buffer is pipe else stream.detach().getvalue().decode(encoding) for stream in (out, err)]

    return run


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "cp932"])
def test_every_help_page_is_readable(encoding, windows):
    for command in ["", *group.list_commands(None)]:
        page, _ = windows(*command.split(), "--help", encoding=encoding)
        assert "Example:" in page and not ESCAPE.search(page), command


@pytest.mark.parametrize("command", ["inspect result.h5", "moments data.h5", "reconstruct-q data.h5 --format table"])
def test_summaries_and_tables_are_readable(command, data, windows):
    mmtomo("moments", "data.h5", "-o", "result.h5")
    arguments = command.split()
    as_unicode = mmtomo(*arguments)
    assert not (as_unicode.out + as_unicode.err).isascii()
    assert not ESCAPE.search("".join(windows(*arguments)))


def test_csv_and_json_stay_exact(data, windows):
    os.rename("data.h5", "η ±.h5")
    for kind in ("csv", "json"):
        out, _ = windows("moments", "η ±.h5", "--format", kind)
        assert out == mmtomo("moments", "η ±.h5", "--format", kind).out
    assert json.loads(out)["provenance"]["inputs"] == ["η ±.h5"]


def test_text_in_a_csv_is_never_spelled_out(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), "cp1252"))
    monkeypatch.setattr(sys, "stderr", None)
    guard_streams()
    print("η ±", file=exact_stdout(), flush=True)
    assert written.getvalue().decode() == "η ±\n"


def test_the_real_process_has_the_rule():
    done = bash("mmtomo import --help; mmtomo inspect ψ-ф.h5 || true", PYTHONIOENCODING="cp1252")
    assert done.code == 0 and "Example:" in done.out and r"psi-\u0444.h5" in done.err


def test_spellings():
    assert spelled_out("⟨Δx²⟩ ± 3σ at θ₁ = 2π/√η, 10⁻³ λ, Vᵀ, 5 µs") == (
        "<Delta x^2> +/- 3 sigma at theta1 = 2 pi/sqrt eta, 10^-3 lambda, V^T, 5 mu s"
    )
    assert spelled_out("données_30°.csv: a¹⁴", "cp1252") == "données_30°.csv: a^14"
    assert spelled_out("αρχείο", "cp1253") == spelled_out("αρχείο", "utf-8") == "αρχείο"


class ClosedPipe(io.FileIO):
    def write(self, data):
        if os.path.samestat(os.fstat(self.fileno()), os.stat(os.devnull)):
            return super().write(data)
        raise OSError(errno.EINVAL, "Invalid argument")


@pytest.mark.parametrize(
    "command", ["reconstruct-q data.h5", "moments data.h5 --format table", "simulate vacuum --shots 10 -o -"]
)
def test_a_closed_pipe_ends_a_command_quietly(command, data, windows):
    assert windows(*command.split(), "--quiet", pipe=io.BufferedWriter(ClosedPipe("pipe", "w"))) == ["", ""]


def test_a_bar_shows_its_total_and_follows_a_new_one(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := type("Terminal", (io.StringIO,), {"isatty": lambda _: True})())
    monkeypatch.setattr(console, "BAR_AFTER_SECONDS", 0)
    monkeypatch.setenv("TERM", "xterm")
    with console.Reporter() as reporter:
        reporter.progress("records", 1200, 5000)
        reporter.progress("records", 10, 70)
    assert "1,200 of 5,000 records" in terminal.getvalue() and "10 of 70 records" in terminal.getvalue()


@pytest.mark.parametrize("quiet", [False, True])
def test_a_terminal_sees_inner_loops_and_steps_that_count_nothing(quiet, monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := type("Terminal", (io.StringIO,), {"isatty": lambda _: True})())
    monkeypatch.setattr(console, "BAR_AFTER_SECONDS", 0)
    monkeypatch.setattr(console, "TICK_SECONDS", 0.01)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setenv("TERM", "xterm")
    with console.Reporter(quiet=quiet):
        plan("comb:modes=2", target="squeezing", records=10_000)
        terminal.write("planned")
        for _ in range(10 if quiet else 1000):
            if "working, after" not in terminal.getvalue().partition("planned")[2]:
                time.sleep(0.01)
    during, _, after = terminal.getvalue().partition("planned")
    shown = ["of 300 rounds" in during, "of 9 trials" in during, "working, after" in after]
    assert shown == [not quiet] * 3 and progress.listener.get() is None

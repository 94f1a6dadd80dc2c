"""What only a real process shows: pipes, terminals, signals, full disks."""

import fcntl
import json
import os
import pty
import resource
import signal
import struct
import subprocess
import sys
import termios
import time

import h5py
import numpy as np
import pytest

from mmtomo_cli import moments, simulate
from tests.references import quiet
from tests.shell import COMMAND, bash, environment, mmtomo, refusal


def leftovers(here):
    return sorted(path.name for path in here.rglob("*") if path.is_file())


def headed(records):
    return [
        "psi,x\n",
        *(f"{psi!r},{x!r}\n" for psi, x in zip(records.psi[:, 0].tolist(), records.x.tolist(), strict=True)),
    ]


def test_a_pipeline_of_hdf5_or_text_cleans_up(here):
    done = bash(
        "mmtomo simulate split-squeezed --eta 0.8 --seed 1 -o - | mmtomo reconstruct-q - --eta 0.8 --format json"
    )
    result = json.loads(done.out)
    assert result["value"][20][20] == pytest.approx(0.0209007, abs=4 * result["stderr"][20][20])
    records = simulate("thermal", design="random", settings=2000, seed=1)
    text = subprocess.run(
        [*COMMAND, "moments", "-", "--format", "json"], input="".join(headed(records)), capture_output=True, text=True
    )
    np.testing.assert_allclose(
        json.loads(text.stdout)["value_real"], moments(records, **quiet()).value.real, rtol=1e-12
    )
    assert bash("echo nonsense | mmtomo moments -").code == 1
    assert leftovers(here) == []


def test_head_ends_a_command_quietly(here):
    mmtomo("simulate", "vacuum", "--shots", 100, "-o", "data.h5")
    for command in ("reconstruct-q data.h5 --re -2:2:200", "simulate vacuum -o -"):
        done = bash(f"mmtomo {command} --quiet | head -c 10 | wc -c")
        assert (done.code, done.out.strip(), done.err) == (0, "10", "")
    assert leftovers(here) == ["data.h5"]


def on_a_terminal(*arguments, columns=80, **changes):
    leader, follower = pty.openpty()
    fcntl.ioctl(follower, termios.TIOCSWINSZ, struct.pack("4H", 40, columns, 0, 0))
    settings = {key: value for key, value in environment(TERM="xterm-256color").items() if key != "NO_COLOR"} | changes
    with subprocess.Popen([*COMMAND, *arguments], stdout=follower, stderr=follower, env=settings) as process:
        os.close(follower)
        shown = b""
        try:
            while chunk := os.read(leader, 1 << 16):
                shown += chunk
        except OSError:
            pass
    os.close(leader)
    return process.returncode, shown.decode()


def test_a_terminal_gets_a_summary_and_never_binary(here):
    mmtomo("simulate", "vacuum", "--shots", 100, "-o", "data.h5")
    code, shown = on_a_terminal("reconstruct-q", "data.h5")
    assert code == 0 and "Maximum" in shown and "\x1b[" in shown and shown.count("\n") < 50
    assert "\x1b[" not in on_a_terminal("reconstruct-q", "data.h5", "--quiet", NO_COLOR="1")[1]
    code, shown = on_a_terminal("simulate", "vacuum", "-o", "-")
    assert code == 2 and "binary" in shown


def test_a_message_wraps_between_words_on_a_terminal_only(here):
    arguments = ("simulate", "no-such-state-with-a-long-name-of-many-hyphens", "-o", "data.h5")
    line = refusal(*arguments, code=2)
    lines = on_a_terminal(*arguments, columns=60)[1].splitlines()
    assert len(lines) > 1 and max(map(len, lines)) <= 60 and " ".join(map(str.strip, lines)) == line


def test_help_and_completion_load_no_numerical_library():
    script = "import sys; from mmtomo_cli.cli.main import mmtomo as m\n"
    script += "m(['--help'], standalone_mode=False); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "click" in loaded and not {"numpy", "scipy", "h5py", "matplotlib", "rich"} & set(loaded)
    done = bash("mmtomo", _MMTOMO_COMPLETE="bash_complete", COMP_WORDS="mmtomo reconstruct-r", COMP_CWORD="1")
    assert "reconstruct-rho" in done.out


def test_live_lines_appear_while_the_records_arrive(here):
    records = simulate("squeezed:r=0.5", design="random", settings=7000, seed=1)
    lines = headed(records)
    command = [*COMMAND, "moments", "-", "--order", "2", "--every", "3000", "--format", "json", "--quiet"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        process.stdin.writelines(lines[:3001])
        process.stdin.flush()
        first = json.loads(process.stdout.readline())
        rest = [json.loads(line) for line in process.communicate("".join(lines[3001:]))[0].splitlines()]
    assert [line["provenance"]["records"] for line in (first, *rest)] == [3000, 6000, 7000]
    live, whole = rest[-1]["derived"]["squeezing_db"], moments(records, **quiet(order=2)).derived["squeezing_db"]
    assert live["value"] == pytest.approx(whole.value, abs=0.3 * whole.stderr[0])
    assert live["stderr"] == pytest.approx(whole.stderr, rel=0.05)


def test_live_csv_keeps_its_columns_while_moments_become_determined(here):
    mmtomo("simulate", "squeezed", "--phases", 6, "--shots", 500, "--seed", 1, "-o", "data.h5")
    header, *rows = (
        line.split(",") for line in mmtomo("moments", "data.h5", "--order", 2, "--every", 1000).out.splitlines()
    )
    column = [row[header.index("squeezing_db_1")] for row in rows]
    assert {len(row) for row in rows} == {len(header)} and column[0] == ""
    assert float(column[2]) == pytest.approx(-4.34, abs=0.8)
    batches = mmtomo("moments", "data.h5", "--order", 2, "--every", 1500, "--per-batch", "--format", "table").out
    assert [line.split()[0] for line in batches.splitlines()] == ["1,500", "1,500"]


def wait_for_a_temporary_file(process, here):
    deadline = time.monotonic() + 60
    while not any("mmtomo-" in name or name.endswith(".tmp") for name in leftovers(here)):
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.01)
    time.sleep(0.1)


def test_under_nohup_the_work_outlives_its_terminal(here):
    """The hang-up is ignored, and the messages that nobody reads any more do not cost the result."""
    leader, follower = pty.openpty()
    with subprocess.Popen(
        [*COMMAND, "moments", "-", "-o", "out.h5"],
        stdin=subprocess.PIPE,
        stderr=follower,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_IGN),
    ) as process:
        wait_for_a_temporary_file(process, here)
        os.close(leader)
        os.close(follower)
        process.send_signal(signal.SIGHUP)
        process.communicate("".join(headed(simulate("thermal", design="random", settings=2000, seed=1))))
    assert (process.returncode, leftovers(here)) == (0, ["out.h5"])


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGKILL])
@pytest.mark.parametrize("command", ["simulate cat --shots 1e6", "moments -"])
def test_a_signal_never_harms_the_output(command, number, here):
    (here / "out.h5").write_text("earlier")
    arguments = [*COMMAND, *command.split(), "-o", "out.h5", "--force", "--quiet"]
    # A test run started in the background would hand down an ignored SIGINT or SIGHUP.
    listening = {"preexec_fn": lambda: [signal.signal(each, signal.SIG_DFL) for each in (signal.SIGINT, signal.SIGHUP)]}
    with subprocess.Popen(arguments, stdin=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **listening) as process:
        wait_for_a_temporary_file(process, here)
        process.send_signal(number)
        process.wait(60)
        message = process.stderr.read()
    assert (here / "out.h5").read_text() == "earlier"
    assert [path.name for path in here.glob("*.h5")] == ["out.h5"]
    if number != signal.SIGKILL:
        assert (process.returncode, message, leftovers(here)) == (130, "interrupted\n", ["out.h5"])


@pytest.mark.parametrize(
    "command", ["simulate vacuum", "reconstruct-q data.h5", "reconstruct-rho data.h5 --cutoff 20 --shard 0/2"]
)
def test_a_full_disk_is_one_line_and_harms_nothing(command, here):
    mmtomo("simulate", "vacuum", "--shots", 100, "--seed", 1, "-o", "data.h5")
    (here / "out.h5").write_text("earlier")
    done = subprocess.run(
        [*COMMAND, *command.split(), "-o", "out.h5", "--force"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000)),
        env=environment(PYTHONDONTWRITEBYTECODE="1"),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and done.stderr.splitlines()[-1] == "error: out.h5: cannot write: File too large"
    assert (here / "out.h5").read_text() == "earlier" and leftovers(here) == ["data.h5", "out.h5"]


def test_a_locked_input_and_no_home_or_display(here):
    mmtomo("simulate", "vacuum", "--shots", 100, "--seed", 1, "-o", "data.h5")
    with open("data.h5", "rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        done = bash(
            "unset DISPLAY MPLCONFIGDIR XDG_CACHE_HOME XDG_CONFIG_HOME; mmtomo moments data.h5 --quiet --plot m.png",
            HOME=os.devnull,
        )
    assert (done.code, done.err, leftovers(here)) == (0, "", ["data.h5", "m.png"])


@pytest.mark.parametrize(
    ("command", "own"), [("reconstruct-q", "quasi"), ("reconstruct-rho", "density"), ("moments", "moments")]
)
def test_an_analysis_loads_only_what_it_runs(command, own, here):
    mmtomo("simulate", "squeezed", "--shots", 200, "--seed", 1, "-o", "data.h5")
    script = "import sys; from mmtomo_cli.cli.main import mmtomo as m\n"
    script += f"m([{command!r}, 'data.h5', '-o', 'out.h5'], standalone_mode=False); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    kinds = {"quasi", "density", "moments", "gaussian", "likelihood"}
    assert {kind for kind in kinds if f"mmtomo_cli.estimators.{kind}" in loaded} == {own}
    assert not {"scipy", "matplotlib", "rich", "mmtomo_cli.engine.turning"} & set(loaded)


def test_more_text_files_of_traces_than_may_be_open_at_once(here):
    names = [f"shot{k}.csv" for k in range(80)]
    for name, trace in zip(names, np.random.default_rng(0).normal(size=(80, 20)), strict=True):
        np.savetxt(name, np.column_stack([np.arange(20), trace]), "%.4f", ",", header="Time (ns),CH1", comments="")
    options = ["--mode", "box", "--phase-averaged", "-o", "out.h5"]
    done = subprocess.run(
        [*COMMAND, "extract", *names, *options],
        env=environment(),
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (50, 50)),
    )
    assert done.returncode == 0, done.stderr
    with h5py.File("out.h5") as file:
        assert file["x"].size == 80

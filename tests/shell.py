"""Running the command line, in this process where that is enough and in its own where it is not."""

import contextlib
import io
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from mmtomo_cli.cli.main import mmtomo as group

ROOT = Path(__file__).resolve().parents[1]
COMMAND = [sys.executable, "-m", "mmtomo_cli"]


@dataclass
class Outcome:
    code: int
    out: str
    err: str


def mmtomo(*arguments, code=0):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = group.main([str(argument) for argument in arguments], "mmtomo", standalone_mode=False) or 0
    assert status == code, err.getvalue()
    return Outcome(status, out.getvalue(), err.getvalue())


def refusal(*arguments, code=1):
    """The one line that a failing command prints."""
    outcome = mmtomo(*arguments, code=code)
    assert outcome.out == ""
    (line,) = outcome.err.splitlines()
    assert line.startswith("error: ")
    return line


def environment(**changes):
    return os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"} | changes


def bash(script, **changes):
    done = subprocess.run(
        ["bash", "-eo", "pipefail", "-c", script],
        env=environment(**changes),
        capture_output=True,
        text=True,
        timeout=170,
    )
    return Outcome(done.returncode, done.stdout, done.stderr)

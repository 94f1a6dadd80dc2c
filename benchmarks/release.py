"""Command lines for the release and for the current tree, so that a benchmark can run them side by side."""

import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import ROOT, WORK

COMMIT = "c7e05dc"

# The given tree comes first on the path, ahead of whichever one is installed.
_LAUNCH = "import sys; sys.path.insert(0, sys.argv.pop(1)); from mmtomo_cli.cli.main import main; main()"


def tree(commit=COMMIT):
    """The folder that holds the release's package. It is exported from git the first time."""
    folder = WORK / f"release-{commit}"
    if not folder.is_dir():
        archive = subprocess.run(["git", "archive", commit, "mmtomo_cli"], cwd=ROOT, capture_output=True)
        if archive.returncode:
            raise SystemExit(f"cannot export {commit}, which needs a full git clone: {archive.stderr.decode().strip()}")
        WORK.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=WORK) as scratch:
            unpacked = Path(scratch) / "tree"
            unpacked.mkdir()
            subprocess.run(["tar", "-x", "-C", unpacked], input=archive.stdout, check=True)
            unpacked.rename(folder)
    return folder


def released(arguments, commit=COMMIT):
    """The command line of `mmtomo ARGUMENTS` in the release of this commit."""
    return _command(tree(commit), arguments)


def current(arguments):
    """The command line of `mmtomo ARGUMENTS` in this tree, started in the same way."""
    return _command(ROOT, arguments)


def _command(folder, arguments):
    return [sys.executable, "-c", _LAUNCH, str(folder), *arguments.split()]

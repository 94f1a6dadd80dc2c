"""Whatever goes wrong with a plot, the result is delivered first, and then one line says so."""

import errno
import os

import pytest
from matplotlib.figure import Figure

from mmtomo_cli import UsageError, load
from tests.references import assert_same
from tests.shell import mmtomo

COMMAND = ("moments", "data.h5", "--order", 2, "--format", "csv", "--quiet")


@pytest.mark.parametrize(
    ("step", "failure", "cause"),
    [
        ("savefig", OSError(errno.ENOSPC, "full"), "cannot write: No space left on device"),
        ("__init__", ValueError("too\nlarge"), "cannot draw: ValueError: too large"),
        ("__init__", MemoryError(), "cannot draw: MemoryError"),
        ("__init__", UsageError("no such panel"), "cannot draw: no such panel"),
    ],
)
def test_the_file_and_standard_output_survive(step, failure, cause, here, monkeypatch):
    def fail(*arguments, **options):
        raise failure

    mmtomo("simulate", "squeezed", "--shots", 200, "--seed", 1, "-o", "data.h5")
    expected = mmtomo(*COMMAND, "-o", "expected.h5")
    monkeypatch.setattr(Figure, step, fail)
    outcome = mmtomo(*COMMAND, "-o", "out.h5", "--plot", "out.png", code=1)
    assert outcome.out == expected.out
    assert outcome.err == f"{expected.err}error: out.png: {cause}; only the plot is missing\n"
    assert_same(load("out.h5"), load("expected.h5"))
    assert sorted(os.listdir()) == ["data.h5", "expected.h5", "out.h5", "tmp"]

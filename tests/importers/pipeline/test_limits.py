"""Files that unpack without end, very many files, and whether the advice in an error is sound."""

import gzip
import re

import h5py
import numpy as np
import pytest

from mmtomo_cli import moments
from mmtomo_cli.errors import DataError, MmtomoError
from mmtomo_cli.storage import unpacking
from tests.references import quiet, raises


@pytest.mark.parametrize(("start", "options"), [(b"psi,x\n0,1\n", {}), (b"0.5 1.5 0.25\n", {"phases": "0"})])
@pytest.mark.parametrize("line", [b"\n", b"#\n"])
def test_gzipped_newlines_are_refused_at_the_limit(lab, start, options, line):
    path = lab.text(gzip.compress(start) + gzip.compress(line * (1 << 22)) * 800)
    with raises(DataError, match="limit of 8 MiB plus 200 times"):
        lab.run(path, **options)


def test_measured_text_in_many_gzip_members_is_within_the_limit(lab, monkeypatch, random):
    monkeypatch.setattr(unpacking, "FREE_TEXT", 1000)
    x = random.normal(0, 2, (40, 500)).round()
    members = [gzip.compress("".join(f"{k:.18e},{value:.18e}\n" for value in row).encode()) for k, row in enumerate(x)]
    assert lab.run(lab.text(gzip.compress(b"psi,x\n") + b"".join(members))).x.tolist() == x.ravel().tolist()


@pytest.mark.parametrize("kind", ["npz", "mat7", "mat.gz", "npz.gz", "h5"])
def test_arrays_that_unpack_too_far(lab, monkeypatch, random, kind):
    monkeypatch.setattr(unpacking, "FREE_ARRAYS", 1 << 16)

    def packed(x):
        if kind == "h5":
            with h5py.File(path := lab.path(), "w") as file:
                file.create_dataset("x", data=x, compression="gzip", chunks=x.shape)
            return path
        return (
            lab.text(gzip.compress(lab.arrays("npz", x=x).read_bytes())) if kind == "npz.gz" else lab.arrays(kind, x=x)
        )

    with raises(DataError, match="unpacks to more than the limit"):
        lab.run(packed(np.ones(500_000)), phases="0")
    assert len(lab.run(packed(random.normal(size=20_000).round()), phases="0").x) == 20_000


def test_many_files_give_a_summary(lab, random):
    files = [lab.text(f"theta,x\n{k / 20},{random.normal()}\n{k / 20},{random.normal()}\n") for k in range(20)]
    files.append(lab.text("psi;x\n0;1\n"))
    report, direct = lab.run(files).report, moments(files, **quiet(order=1)).provenance
    for lines, warnings in ((report.understood, report.warnings), (direct.notes, direct.warnings)):
        assert len(lines) < 9 and "likewise 19 more" in lines[0] and any("semicolons" in line for line in lines)
        assert sum("'theta' is read" in line for line in warnings) == 1


def test_an_analysis_says_whose_option_it_names(lab):
    with pytest.raises(DataError, match=r"`columns`.*import_records in Python"):
        moments(lab.text("1,2\n3,4\n"))


SHOTS = np.random.default_rng(1).normal(size=(4, 30)).round(4) + 0.00001
PHASES = [0.0, 0.5, 1.0, 1.5]


def lines(rows, mark=","):
    return "".join(mark.join(map(str, row)) + "\n" for row in rows)


TABLE = [(phase, x) for phase, row in zip(PHASES, SHOTS, strict=True) for x in row]
INDEXED = [(i, *row) for i, row in enumerate(TABLE)]
AWKWARD = {
    "pandas matrix": (lines([["", *range(30)], *([i, *row] for i, row in enumerate(SHOTS))]), {"phases": PHASES}),
    "pandas table": (lines([["", 0, 1], *INDEXED]), {"columns": "-,psi,x"}),
    "numbered columns": (lines([[0, 1], *TABLE]), {"columns": "psi,x"}),
    "length first": (lines([[120, 120], ["psi", "x"], *TABLE]), {}),
    "phases on top": (lines([PHASES, *SHOTS.T]), {"phases": PHASES}),
    "phases at the left": (lines([p, *row] for p, row in zip(PHASES, SHOTS, strict=True)), {"phases": PHASES}),
    "table as a matrix": (lines(TABLE), {"phases": PHASES[:2]}),
    "indexed table as a matrix": (lines(INDEXED), {"phases": PHASES[:2]}),
    "columns swapped": (lines(TABLE), {"columns": "x,psi"}),
    "own phases": (lines([["psi", "x"], *TABLE]), {"phases": [0.5]}),
    "cut short": (lines([["psi", "x"], *TABLE, [1.5]]), {}),
    "unwritten": (lines([["psi", "x"], *TABLE, *[[0, 0]] * 50]), {}),
    "summary": (lines([["psi", "x"], *TABLE, ["Mean", 0.1]]), {}),
    "damaged title": ("ca. 1.5,2.5\n" + lines(TABLE), {"columns": "psi,x"}),
    "no header": (lines(TABLE, " "), {}),
}
VALUES = {
    "columns": ["psi,x", "-,psi,x", "x,psi"],
    "phases": [PHASES, PHASES[:2]],
    "delimiter": ["comma", "space"],
    "decimal": ["point", "comma"],
}


def advised(message):
    """Every way to add one of the options that a message names."""
    for flag, number in re.findall(r"--([a-z-]+)(?: (\d+))?", message):
        key = flag.replace("-", "_")
        if key == "skip_lines":
            yield from [{key: int(number or 1)}]
        elif key.endswith("transpose"):
            yield from ({"transpose": value} for value in (True, False))
        else:
            yield from ({key: value} for value in VALUES.get(key, [True]))


@pytest.mark.parametrize("case", AWKWARD)
def test_following_any_advice_gives_the_right_records_or_another_error(lab, case):
    text, options = AWKWARD[case]
    path, waiting, tried = lab.text(text, "data.csv"), [options], []
    while waiting and len(tried) < 60:
        tried.append(options := waiting.pop(0))
        try:
            found = lab.run(path, **options)
        except MmtomoError as error:
            fresh = (options | more for more in advised(error.message))
            waiting += [given for given in fresh if given not in tried + waiting]
        else:
            assert found.x.tolist() == SHOTS.ravel().tolist(), options
            assert found.psi[:, 0].tolist() == np.repeat(PHASES, 30).tolist(), options

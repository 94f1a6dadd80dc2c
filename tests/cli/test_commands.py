import csv
import io
import json

import h5py
import numpy as np
import pytest
import xarray

import mmtomo_cli
from mmtomo_cli.cli import console
from tests.references import quiet
from tests.shell import mmtomo, refusal

ANALYSES = [
    ["reconstruct-q", "--re", "-1:2:4", "--im", "-1:1:3"],
    ["reconstruct-rho", "--cutoff", "2"],
    ["moments", "--order", "2"],
]


@pytest.fixture
def data(here):
    state = "coherent:alpha=0.5+0.2j,-0.3j"
    mmtomo("simulate", state, "--angles", 5, "--phases", 9, "--shots", 20, "--eta", 0.8, "--seed", 1, "-o", "data.h5")
    return "data.h5"


def strict_json(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


@pytest.mark.parametrize("command", ANALYSES, ids=lambda command: command[0])
def test_every_format_holds_the_same_numbers(command, data, here):
    saved = mmtomo(*command, data, "-o", "out.h5", "--plot", "out.png")
    assert saved.out == "" and "eta = 0.8, from the data" in saved.err
    result = mmtomo_cli.load("out.h5")
    key = "value" if command[0] == "reconstruct-q" else "value_real"
    assert [
        float(row[key]) for row in csv.DictReader(io.StringIO(mmtomo(*command, data).out))
    ] == result.value.real.ravel().tolist()
    assert strict_json(mmtomo(*command, data, "--format", "json").out)[key] == result.value.real.tolist()
    table = mmtomo(*command, data, "--format", "table").out
    assert "Against exact" in table and "\x1b" not in table and len(table.splitlines()) <= 45
    assert (here / "out.png").read_bytes().startswith(b"\x89PNG")
    with xarray.open_dataset("out.h5", engine="h5netcdf") as opened:
        assert opened["value"].dims in [("im", "re"), ("row", "column"), ("moment",)]
    described = strict_json(mmtomo("inspect", "out.h5", "--format", "json").out)
    assert described["provenance"]["inputs"] == ["data.h5"] and described["provenance"]["records"] == 8100


def test_the_command_is_a_thin_shell_around_the_function(data):
    with h5py.File(data) as file:
        arrays = mmtomo_cli.Records(x=file["x"][()], psi=file["psi"][()], theta=file["theta"][()])
    direct = mmtomo_cli.reconstruct_q(arrays, at=[[0.5 + 0.2j, -1]], ordering=-0.7, **quiet(efficiency=0.9))
    printed = mmtomo("reconstruct-q", data, "--at", "0.5+0.2j,-1", "--s", -0.7, "--eta", 0.9, "--format", "json")
    assert strict_json(printed.out)["value"] == direct.value.tolist()
    assert "eta = 0.9, as given (the data state 0.8)" in printed.err


def test_compare_overrides_the_recorded_state(data):
    def exact(*arguments):
        return strict_json(mmtomo("reconstruct-q", data, "--at", "0,0", "--format", "json", *arguments).out).get(
            "exact"
        )

    assert exact() == pytest.approx([np.exp(-0.38) / np.pi**2])
    assert exact("--compare", "vacuum") == pytest.approx([1 / np.pi**2])
    assert exact("--compare", "none") is None
    assert "has 3 mode(s)" in refusal("moments", data, "--compare", "vacuum:modes=3", code=2)


def test_inspect_says_what_the_data_support(data, here):
    report = strict_json(mmtomo("inspect", data, "--format", "json", "--plot", "data.svg").out)
    expected = {"modes": 2, "records": 8100, "settings": 405, "eta": 0.8, "max_order": 8, "findings": []}
    assert {key: report[key] for key in expected} == expected
    assert report["design"] == "grid of 5 angles and 9 x 9 phases" and report["s_below"] == pytest.approx(-0.25)
    with h5py.File(data) as file:
        assert (report["x_min"], report["x_max"]) == (file["x"][()].min(), file["x"][()].max())
    assert b"<svg" in (here / "data.svg").read_bytes()


def test_a_rho_file_gives_its_fidelity_and_wigner_function(data):
    mmtomo("reconstruct-rho", data, "--method", "ml", "--cutoff", 3, "--bootstrap", 3, "-o", "rho.h5")
    fidelity = strict_json(mmtomo("inspect", "rho.h5", "--compare", "vacuum", "--format", "json").out)["derived"][
        "fidelity"
    ]
    assert fidelity["value"] == pytest.approx(np.exp(-0.38), abs=0.03) and 0 < fidelity["stderr"] < 0.05
    wigner = strict_json(mmtomo("reconstruct-q", "rho.h5", "--s", 0, "--at", "0.5+0.2j,-0.3j", "--format", "json").out)
    assert wigner["value"][0] == pytest.approx(4 / np.pi**2, rel=0.15)
    assert "0 or less" in refusal("reconstruct-q", "rho.h5", "--s", 0.5, code=2)


def test_outputs_are_never_replaced_by_accident(data, here):
    (here / "out.h5").write_text("earlier")
    assert "--force" in refusal("moments", data, "-o", "out.h5")
    assert "also an input" in refusal("moments", data, "-o", data, "--force")
    assert "does not exist" in refusal("moments", data, "-o", "nowhere/out.h5")
    assert ".png, .pdf or .svg" in refusal("moments", data, "--plot", "out.gif", code=2)
    refusal("moments", data, "--moment", "9,0:0,0", "-o", "out.h5", "--force")
    assert (here / "out.h5").read_text() == "earlier"
    mmtomo("moments", data, "-o", "out.h5", "--force")
    assert mmtomo_cli.load("out.h5").modes == 2


@pytest.mark.parametrize(
    "arguments",
    [
        ["--eta", "0"],
        ["--eta", "1.2"],
        ["--eta", "nan"],
        ["--jobs", "0"],
        ["--re", "1:2"],
        ["--at", "one"],
        ["--s", "inf"],
        ["--nonsense"],
    ],
)
def test_bad_usage_is_one_line_and_code_2(arguments, data):
    assert arguments[0].lstrip("-") in refusal("reconstruct-q", data, *arguments, code=2)


def test_strict_and_quiet(data, here):
    assert mmtomo("moments", data, "--quiet", "--strict").err == ""
    mmtomo("simulate", "vacuum", "--phases", 3, "--shots", 1000, "--seed", 1, "-o", "three.h5")
    warned = mmtomo("moments", "three.h5", "--order", 3, "--quiet")
    assert "left out" in warned.err and all(line.startswith("warning: ") for line in warned.err.splitlines())
    assert "--strict" in refusal("moments", "three.h5", "--order", 3, "--strict", "-o", "out.h5")
    assert not (here / "out.h5").exists()


def test_names_and_attributes_are_printed_as_text(data, here):
    name = "[bold]a\x1b[31m\n$x^$.h5"
    (here / data).rename(name)
    with h5py.File(name, "r+") as file:
        file.attrs["design"] = "[/red]\x1b]0;title\x07"
    shown = mmtomo("inspect", name, "--plot", "data.pdf")
    assert "[bold]a\\x1b[31m\\n$x^$.h5" in shown.out and "[/red]" in shown.out
    assert "\x1b" not in shown.out + shown.err + refusal("merge", name)


def test_a_long_run_logs_plain_progress(data, monkeypatch):
    monkeypatch.setattr(console, "LOG_EVERY_SECONDS", 0.0)
    log = mmtomo("moments", data).err
    assert "progress: 8,100 of 8,100 records (100%)" in log and "\r" not in log

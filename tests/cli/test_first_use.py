"""What a new user is told after a likely slip."""

import csv
import io

import h5py
import numpy as np
import pytest

import mmtomo_cli
from tests.references import quiet
from tests.shell import mmtomo, refusal


@pytest.fixture
def data(here):
    mmtomo_cli.simulate_to_file("squeezed:r=0.5", "data.h5", phases=15, shots=800, seed=1)
    return "data.h5"


def plain_file(name, convert=lambda psi: psi, scale=1, drift=0):
    """The records of `data` as a lab would write them, with no attribute."""
    with h5py.File("data.h5") as source, h5py.File(name, "w") as file:
        x = source["x"][()]
        file["x"] = scale * x + drift * np.linspace(-1, 1, x.size).reshape(x.shape)
        file["psi"] = convert(source["psi"][()])
    return name


def warnings_of(*command):
    return [line for line in mmtomo(*command).err.splitlines() if line.startswith("warning")]


@pytest.mark.parametrize(
    ("command", "advice"),
    [
        ("reconstruct-q data.h5 -o out.png", "--plot FILE"),
        ("moments data.h5 -o out.npz", ".h5 or .csv or .json"),
        ("moments data.h5 --shard 0/2 -o out.csv", "in .h5"),
        ("simulate vacuum -o out.csv", "in .h5"),
        ("import data.h5 -o out.CSV", "in .h5"),
        ("extract data.h5 --mode find --phase-averaged --vacuum v.h5 -o out.pdf", "--plot FILE"),
        ("plan vacuum --target covariance --records 1000 -o out.h5", "in .csv"),
    ],
)
def test_no_file_gets_the_name_of_another_format(command, advice, data, here):
    assert advice in refusal(*command.split(), code=2)
    assert not list(here.glob("out*"))


def test_a_csv_of_values_points_to_the_derived_quantities(data, here):
    assert "--derived" in mmtomo("moments", data, "-o", "m.csv").err.splitlines()[-1]
    done = mmtomo("moments", data, "--derived")
    rows = {row["name"]: row for row in csv.DictReader(io.StringIO(done.out))}
    assert float(rows["squeezing_db"]["value"]) == pytest.approx(-4.34, abs=0.5) and "--derived" not in done.err
    mmtomo("moments", data, "--derived", "-o", "d.csv")
    assert (here / "d.csv").read_text("utf-8") == done.out


def test_full_gives_what_the_table_leaves_out(data):
    short = mmtomo("moments", data, "--format", "table", "-o", "m.h5").out
    assert "--full" in short.splitlines()[-1] and "Mean quadrature" not in short
    for command in (("moments", data), ("export", "m.h5"), ("inspect", "m.h5")):
        assert "Mean quadrature" in mmtomo(*command, "--full").out
    assert "z₁" in mmtomo("plan", "vacuum", "--target", "order=1", "--records", 1000, "--full").out


def test_what_is_assumed_of_a_plain_file_is_said(data, here):
    said = mmtomo("moments", plain_file("plain.h5", scale=2**0.5)).err
    (here / "plain.csv").write_text("psi,x\n" + "".join(f"{k % 7 / 2},{np.sin(k * k)}\n" for k in range(700)))
    for text in (said, mmtomo("moments", "plain.csv", "--order", 1).err):
        assert "vacuum variance taken as 1/2" in text and "--vacuum-variance" in text
        assert "as radians" in text and "--degrees" in text
    with h5py.File("plain.h5", "r+") as file:
        file["psi"].attrs["units"] = "rad"
    assert "radians" not in mmtomo("moments", "plain.h5").err
    assert "taken as" not in mmtomo("moments", data).err + mmtomo("moments", data, "--drop-invalid").err


@pytest.mark.parametrize("command", ["moments", "reconstruct-q", "reconstruct-gaussian --bootstrap 2"])
def test_degrees_are_the_only_cause_given_if_they_explain_the_data(command, data):
    (warning,) = warnings_of(*command.split(), plain_file("degrees.h5", np.degrees))
    assert "look like degrees" in warning


@pytest.mark.parametrize("command", ["moments", "reconstruct-gaussian"])
def test_a_merge_gives_degrees_as_the_only_cause_too(command, data):
    for index in range(2):
        mmtomo(command, plain_file("degrees.h5", np.degrees), "--shard", f"{index}/2", "-o", f"part{index}.h5")
    (warning,) = warnings_of("merge", "part0.h5", "part1.h5")
    assert "look like degrees" in warning


def test_degrees_hide_no_second_fault(data):
    assert [finding.check for finding in mmtomo_cli.inspect(plain_file("d.h5", np.degrees))[0].findings] == ["degrees"]
    assert len(warnings_of("moments", plain_file("both.h5", np.degrees, drift=1))) > 1


def test_a_wrong_command_or_file_gets_a_next_step(data):
    mmtomo("reconstruct-q", data, "--at", 0, "-o", "q.h5")
    with h5py.File("other.h5", "w") as file:
        file["volts"] = file["phase"] = np.arange(5.0)
    assert "reconstruct-q DATA --method ml --s wigner" in refusal("wigner", code=2)
    assert "mmtomo moments" in refusal("moment", code=2) and "--help" in refusal("xyzzy", code=2)
    assert "mmtomo inspect FILE --plot" in refusal("plot", data, "-o", "data.png")
    assert "mmtomo export" in refusal("moments", "q.h5")
    assert "'phase', 'volts'" in refusal("moments", "other.h5")


def test_inspect_promises_only_the_moments_that_the_records_carry(data):
    assert "all up to order 5; the settings determine order 14" in mmtomo("inspect", data).out
    assert not warnings_of("moments", data, "--order", 5) and warnings_of("moments", data, "--order", 6)


def test_the_run_looks_steady_unless_it_drifts(data):
    def curves(name):
        figure = mmtomo_cli.plot(mmtomo_cli.inspect(name)[0], panels="run")
        return [line.get_ydata() for line in figure.axes[0].lines]

    # Each of the 40 stretches has 300 records.
    mean, variance = curves(data)
    assert np.abs(mean).max() < 4 / 300**0.5 and np.abs(variance - 1).max() < 4 * (2 / 300) ** 0.5
    assert np.abs(curves(plain_file("drift.h5", drift=1))[0]).max() > 6 / 300**0.5


def test_python_takes_the_names_of_the_flags_and_prints_the_table():
    records = mmtomo_cli.simulate("squeezed", eta=0.8, phases=8, shots=1000, seed=1)
    assert records.efficiency == mmtomo_cli.Records(x=records.x, psi=records.psi, eta=0.8).efficiency == 0.8
    result = mmtomo_cli.moments(records, eta=0.9, s=0, **quiet())
    assert (result.provenance.efficiency, result.ordering) == (0.9, 0)
    assert "Best squeezing" in str(result) and "array" not in str(result)
    with pytest.raises(mmtomo_cli.UsageError, match="not both"):
        mmtomo_cli.moments(records, eta=0.9, efficiency=0.8)

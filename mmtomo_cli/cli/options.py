"""Option types, and the options that several commands share."""

from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


class _Parsed(click.ParamType):
    """A value read by a function that raises ValueError."""

    def __init__(self, name: str, parse: Callable[[str], Any], expected: str) -> None:
        self.name, self._parse, self._expected = name, parse, expected

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except ValueError:
            self.fail(f"expected {self._expected}, got {value!r}", param, ctx)


def _amplitudes(text: str) -> list[complex]:
    return [complex(part.replace(" ", "").replace("i", "j")) for part in text.split(",")]


def _range(text: str) -> tuple[float, float, int]:
    low, high, count = text.split(":")
    return float(low), float(high), int(count)


def _shard(text: str) -> tuple[int, int]:
    index, count = text.split("/")
    return int(index), int(count)


def _count(text: str) -> int:
    if not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))


AMPLITUDES = _Parsed("V", _amplitudes, "one complex number for each mode, such as 0.5+0.2j,0,-1")
RANGE = _Parsed("LO:HI:COUNT", _range, "LO:HI:COUNT, such as -2:2:41")
SHARD = _Parsed("I/K", _shard, "I/K with I from 0, such as 0/8")
COUNT = _Parsed("N", _count, "a whole number, such as 5000 or 5e6")
NUMBERS = _Parsed("E", lambda text: [float(part) for part in text.split(",")], "a number, or one for each mode")
MODES = _Parsed("1,3", lambda text: [int(part) for part in text.split(",")], "modes counted from 1, such as 1,3")
FILE = click.Path(readable=False)
FILE.name = "file"


def together(*options: Decorator) -> Decorator:
    def apply(command: Callable[..., Any]) -> Callable[..., Any]:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


jobs = click.option("--jobs", type=int, metavar="N", help="Number of threads.  [default: the CPUs available]")
compare = click.option(
    "--compare", metavar="STATE", help="Also print this state's exact values (named as for simulate), or 'none'."
)
plot = click.option("--plot", type=FILE, help="Save a figure: .png, .pdf or .svg.")
full = click.option("--full", is_flag=True, help="Print every row of the table, not just one screen.")
strict_quiet_force = together(
    click.option("--strict", is_flag=True, help="Treat a warning as an error."),
    click.option("--quiet", is_flag=True, help="Print only warnings and errors on standard error."),
    click.option("--force", is_flag=True, help="Replace existing outputs."),
)
detector = together(
    click.option(
        "--eta", "efficiency", type=NUMBERS, metavar="E", help="Detection efficiency, 0 to 1; or E1,E2,... by mode."
    ),
    click.option("--clearance", type=float, metavar="DB", help="Vacuum variance over electronic noise, in dB."),
    click.option("--phase-jitter", type=float, metavar="RAD", help="Standard deviation of the LO's overall phase."),
)
uncertainties = together(
    click.option("--eta-error", type=float, metavar="D", help="Standard uncertainty of eta, for systematic errors."),
    click.option("--vacuum-error", type=float, metavar="R", help="Relative uncertainty of the vacuum variance."),
)
modes = click.option("--modes", type=MODES, metavar="1,3", help="Keep these modes, counted from 1; trace out the rest.")
basis = click.option(
    "--basis",
    type=FILE,
    help="Give the result in other modes: a settings file's rows, or a Gaussian result's supermodes.",
)
nullifiers = click.option(
    "--nullifiers",
    type=FILE,
    help="Give the variances of sums of x1..xN,p1..pN: a row of coefficients each, or a cluster's adjacency matrix.",
)
reading = together(
    detector,
    uncertainties,
    click.option("--keep-wild", is_flag=True, help="Keep outliers: records with an implausibly large X."),
    click.option("--phase-averaged", is_flag=True, help="The LO phases were random; do not read them."),
    click.option("--drop-invalid", is_flag=True, help="Leave out records with NaN or infinite values."),
)
delivery = together(
    click.option("-o", "--output", type=FILE, help="Save the result: HDF5, unless FILE ends in .csv or .json."),
    click.option(
        "--format",
        "text_format",
        type=click.Choice(["table", "csv", "json"]),
        help="What to print.  [default: table on a terminal, csv in a pipe]",
    ),
    full,
    click.option("--derived", is_flag=True, help="CSV of the derived quantities and verdicts, in place of the values."),
    plot,
    compare,
    modes,
    strict_quiet_force,
)
analysis = together(
    click.argument("data", nargs=-1, required=True, type=FILE, metavar="DATA..."),
    reading,
    basis,
    delivery,
    jobs,
    click.option("--shard", type=SHARD, help="Analyse share I of K (I from 0); write a part for merge."),
    click.option("--scheduler", metavar="ADDRESS", help="Run on a Dask cluster: its scheduler's address or file."),
)


# The options of maximum likelihood, for each command that offers it.
likelihood = together(
    click.option("--max-photons", type=int, metavar="N", help="ml: the most photons in all modes together."),
    click.option("--no-errors", "errors", flag_value=False, default=True, help="ml: skip the errors and verdicts."),
    click.option("--seed", type=int, metavar="N", help="ml: seed of the random draws behind the errors.  [default: 0]"),
    click.option("--bootstrap", type=int, metavar="B", help="ml: also store B bootstrap samples of rho."),
    click.option(
        "--tolerance",
        type=float,
        metavar="T",
        help="ml: stop within T of the maximum log-likelihood.  [default: 0.1 or less]",
    ),
    click.option("--max-iterations", type=COUNT, help="ml: stop after N passes over the records.  [default: 20000]"),
)

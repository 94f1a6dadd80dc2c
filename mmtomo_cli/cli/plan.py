"""`mmtomo plan`."""

import sys
from typing import Any

import click

from mmtomo_cli.cli import options
from mmtomo_cli.cli.console import Reporter
from mmtomo_cli.errors import UsageError


@click.command("plan", short_help="Choose the settings and shots for a guessed state.")
@click.argument("state")
@click.option("--target", required=True, metavar="T", help="What is to be measured; see above.")
@click.option("--records", type=options.COUNT, metavar="N", help="Total number of records to take.")
@click.option("--error", type=float, metavar="E", help="In place of --records: the largest error wanted.")
@click.option("--cutoff", type=int, metavar="D", help="rho: keep 0 ... D-1 photons in each mode.")
@click.option("--unheralded", type=options.FILE, help="negativity: a pilot run without the herald.")
@options.detector
@click.option("-o", "--output", type=options.FILE, help="Write the settings as CSV; - is standard output.")
@click.option("--format", "text_format", type=click.Choice(["table", "json"]), help="What to print.  [default: table]")
@options.full
@options.jobs
@options.strict_quiet_force
def command(state: str, text_format: str | None, full: bool, strict: bool, quiet: bool, **given: Any) -> None:
    """Choose the LO settings and the shots at each, and print the errors to expect.

    STATE is a guess, named as for simulate, or the result of reconstruct-gaussian or reconstruct-rho on a
    short first run (a pilot). Such a result also supplies the detector's efficiency and noise.

    \b
    Targets:
      covariance  every entry of the covariance matrix
      squeezing   the squeezing of the most squeezed supermode, in dB
      order=M     all moments up to order M
      M:N         one moment, by the powers of a+ (M) and of a (N) in each mode;
                  1,0:0,1 is <a1+ a2>
      q           the Q function, on the smallest grid with negligible bias
      rho         the density matrix up to --cutoff, on such a grid too
      negativity  the Wigner function at the origin, W(0), in the mode where
                  subtracting a photon makes it lowest. STATE is then a pilot
                  with the herald (the click that signals a subtraction), and
                  --unheralded one without; each is records, or a result with
                  a covariance

    \b
    Example:
      mmtomo plan comb:modes=4 --target squeezing --records 2e5 --eta 0.8 -o settings.csv
      mmtomo simulate comb:modes=4 --settings-file settings.csv --eta 0.8 -o planned.h5
      mmtomo plan fock:n=1 --target rho --cutoff 3 --error 0.01 --eta 0.7
    """
    from mmtomo_cli.api.plan import plan
    from mmtomo_cli.report.planning import print_plan, write_plan_json

    piped = given["output"] == "-"
    if piped and text_format:
        raise UsageError("-o - takes standard output, so --format cannot; name a file")
    with Reporter(quiet=quiet, strict=strict) as reporter:
        found = plan(state, observer=reporter, **given)
    if text_format == "json":
        write_plan_json(found, sys.stdout)
    elif not (piped and quiet):
        print_plan(found, sys.stderr if piped else sys.stdout, full=full)

"""`mmtomo reconstruct-rho`."""

from typing import Any

import click

from mmtomo_cli.cli import options


@click.command("reconstruct-rho", short_help="The density matrix in the Fock basis.")
@click.option("--cutoff", type=int, metavar="D", help="Keep 0 ... D-1 photons a mode.  [default: from the data]")
@click.option(
    "--method",
    type=click.Choice(["pattern", "ml"]),
    default="pattern",
    help="pattern: unbiased, for eta > 0.5. ml: the most likely physical state, for any eta.  [default: pattern]",
)
@click.option("--diagonal", is_flag=True, help="Only the joint photon-number distribution.")
@options.likelihood
@options.analysis
def command(**given: Any) -> None:
    """The density matrix, by pattern functions or by maximum likelihood.

    A pattern function's average over the records is one element of rho; that is unbiased, for eta > 0.5.
    Maximum likelihood (ml) gives a positive state, for any eta and any settings, and tests the modes for
    entanglement. Both give errors. DATA are records files or CSV with a header; - is standard input.

    \b
    Example:
      mmtomo reconstruct-rho data.h5 --cutoff 3 --plot rho.png
      mmtomo reconstruct-rho data.h5 --method ml --max-photons 2 -o rho.h5
    """
    from mmtomo_cli.api.reconstruct_rho import reconstruct_rho
    from mmtomo_cli.cli.delivery import run_analysis

    run_analysis("reconstruct-rho", reconstruct_rho, given)

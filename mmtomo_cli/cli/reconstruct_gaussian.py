"""`mmtomo reconstruct-gaussian`."""

from typing import Any

import click

from mmtomo_cli.cli import options


@click.command("reconstruct-gaussian", short_help="The most likely physical Gaussian state, for up to 64 modes.")
@click.option("--assume", type=click.Choice(["no-xp"]), help="Set the covariances between x and p to zero.")
@click.option(
    "--bootstrap", type=int, metavar="B", help="Bootstrap samples for the errors.  [default: 200; fewer beyond 8 modes]"
)
@click.option("--seed", type=int, metavar="N", help="Seed of the bootstrap.  [default: 0]")
@options.nullifiers
@options.analysis
def command(**given: Any) -> None:
    """The most likely mean and covariance matrix that obey the uncertainty relation, with errors.

    From them follow supermodes, squeezing, purity, photon numbers and tests of entanglement across
    bipartitions of the modes. The data are tested for being Gaussian. DATA are records files or CSV
    with a header; - is standard input.

    \b
    Example:
      mmtomo simulate comb:modes=4 --design pairs --shots 2000 --eta 0.8 -o comb.h5
      mmtomo reconstruct-gaussian comb.h5 -o state.h5 --plot state.png
      mmtomo reconstruct-gaussian comb.h5 --assume no-xp --modes 1,4 --format table
    """
    from mmtomo_cli.api.reconstruct_gaussian import reconstruct_gaussian
    from mmtomo_cli.cli.delivery import run_analysis

    run_analysis("reconstruct-gaussian", reconstruct_gaussian, given)

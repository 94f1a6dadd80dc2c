"""`mmtomo reconstruct-q`."""

from typing import Any

import click

from mmtomo_cli.cli import options


@click.command("reconstruct-q", short_help="The Wigner function, the Q function, or any between.")
@click.option(
    "--s",
    "ordering",
    default="-1",
    metavar="S",
    help="Ordering: a number; husimi or antinormal (-1, Q); wigner or symmetric (0).  [default: -1]",
)
@click.option(
    "--method",
    type=click.Choice(["sampling", "ml"]),
    help="sampling: average a sampling function over the records; unbiased, for s < -(1 - eta)/eta. "
    "ml: from the maximum-likelihood state, for any s <= 0.  [default: sampling]",
)
@click.option("--cut", type=options.AMPLITUDES, help="The slice center + alpha*V of phase space.  [default: all ones]")
@click.option("--plane", metavar="re1,im2", help="Slice along two axes of phase space, in place of --cut.")
@click.option("--center", type=options.AMPLITUDES, help="Origin of the slice.  [default: 0]")
@click.option("--re", type=options.RANGE, help="Grid of Re alpha, or of the first axis.  [default: fits the data]")
@click.option("--im", type=options.RANGE, help="Grid of Im alpha, or of the second axis.  [default: fits the data]")
@click.option("--at", type=options.AMPLITUDES, multiple=True, help="One point, in place of a slice; repeatable.")
@click.option("--cutoff", type=int, metavar="D", help="ml: keep 0 ... D-1 photons a mode.  [default: from the data]")
@options.likelihood
@options.analysis
def command(at: tuple[list[complex], ...], **given: Any) -> None:
    """The quasidistribution W_s with errors, and whether it is significantly negative.

    The default is the Q function. For the Wigner function, give --method ml --s wigner. DATA are records
    files or CSV with a header; - is standard input. A result of reconstruct-rho or reconstruct-gaussian
    can also be DATA, for any s <= 0. In the options, V is a vector in phase space: one complex number for
    each mode, such as 0.5+0.2j,0,-1.

    \b
    Example:
      mmtomo reconstruct-q data.h5 --eta 0.8 --plot q.png
      mmtomo reconstruct-q data.h5 --at 0,0,0 --at 0.5+0.2j,0,-1 --format json
      mmtomo reconstruct-q cat.h5 --method ml --s wigner --plot wigner.png
    """
    from mmtomo_cli.api.reconstruct_q import reconstruct_q
    from mmtomo_cli.cli.delivery import run_analysis

    run_analysis("reconstruct-q", reconstruct_q, given | {"at": at or None})

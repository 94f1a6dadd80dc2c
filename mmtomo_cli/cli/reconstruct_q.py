"""`mmtomo reconstruct-q`."""

from typing import Any

import click

from mmtomo_cli.cli import options
from mmtomo_cli.cli.delivery import run_analysis


@click.command("reconstruct-q", short_help="The Q function, or any smoothed Wigner function.")
@click.option("--s", "ordering", type=float, default=-1.0, metavar="S", help="Ordering; -1 is Q.  [default: -1]")
@click.option("--cut", type=options.AMPLITUDES, help="Points center + alpha*cut.  [default: all ones]")
@click.option("--plane", metavar="re1,im2", help="Two axes of phase space, in place of a cut.")
@click.option("--center", type=options.AMPLITUDES, help="Origin of the cut or plane.  [default: 0]")
@click.option("--re", type=options.RANGE, help="First coordinate.  [default: fits the data]")
@click.option("--im", type=options.RANGE, help="Second coordinate.  [default: fits the data]")
@click.option("--at", type=options.AMPLITUDES, multiple=True, help="One point, in place of a plane; repeatable.")
@options.analysis
def command(at: tuple[list[complex], ...], **given: Any) -> None:
    """The quasidistribution W_s with standard errors, for s < -(1 - eta)/eta.

    DATA are records files or headed text; - is standard input. Given a result of reconstruct-rho
    instead, any s <= 0 is evaluated, and s = 0 is the Wigner function. V is one complex number for
    each mode.

    \b
    Example:
      mmtomo reconstruct-q data.h5 --eta 0.8 --plot q.png
      mmtomo reconstruct-q data.h5 --at 0,0,0 --at 0.5+0.2j,0,-1 --format json
    """
    from mmtomo_cli.api.reconstruct_q import reconstruct_q

    run_analysis("reconstruct-q", reconstruct_q, given | {"at": at or None})

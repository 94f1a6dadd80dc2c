"""`mmtomo moments`."""

import sys
from typing import Any

import click

from mmtomo_cli.cli import options
from mmtomo_cli.errors import UsageError


@click.command("moments", short_help="Ordered moments, squeezing and entanglement tests.")
@click.option("--order", type=int, metavar="M", help="All moments up to order M.  [default: 4; 2 above 4 modes]")
@click.option(
    "--s",
    "ordering",
    default="1",
    metavar="S",
    help="Operator ordering: a number, or normal (1), symmetric (0) or antinormal (-1).  [default: 1]",
)
@click.option(
    "--method",
    type=click.Choice(["fit", "analytic"]),
    default="fit",
    show_default=True,
    help="fit: a weighted regression, for any settings. analytic: the paper's formulas; noisier, for a full grid.",
)
@click.option(
    "--moment", multiple=True, metavar="M:N", help="Powers of a+ (M), a (N) by mode: 1,0:0,1 is <a1+ a2>. Repeatable."
)
@click.option("--every", type=options.COUNT, help="Print a line of running estimates after every N records.")
@click.option("--per-batch", is_flag=True, help="With --every: each line uses only its own N records.")
@options.nullifiers
@options.analysis
def command(every: int | None, per_batch: bool, **given: Any) -> None:
    """The s-ordered moments with standard errors, and what follows from them.

    Order 2 gives photon numbers, the covariance matrix, squeezing and the partial-transpose (PPT) test of
    entanglement; order 4 adds Mandel Q and g2, which measure photon bunching. Normal ordering, the default, puts
    every a+ to the left of every a. DATA are records files or CSV with a header; - is standard input.

    \b
    Example:
      mmtomo moments data.h5 --order 4
      mmtomo moments data.h5 --moment 1,0,0:0,1,0 --s symmetric
      cat data.h5 | mmtomo moments - --order 2 --every 100000 --format json
    """
    if every is not None:
        _follow(every, per_batch, given)
        return
    if per_batch:
        raise UsageError("--per-batch needs --every")
    from mmtomo_cli.api.moments import moments
    from mmtomo_cli.cli.delivery import run_analysis

    run_analysis("moments", moments, given)


def _follow(every: int, per_batch: bool, given: dict[str, Any]) -> None:
    from mmtomo_cli.api.watch_moments import watch_moments
    from mmtomo_cli.cli.delivery import Delivery
    from mmtomo_cli.report.live import write_line

    data = given.pop("data")
    if given.pop("shard") or given.pop("method") != "fit" or given["output"] == "-":
        raise UsageError("--every cannot be combined with --shard, --method analytic or -o -")
    if given.pop("basis") or given.pop("nullifiers"):
        raise UsageError("--every cannot be combined with --basis or --nullifiers; give them to export afterwards")
    delivery = Delivery.take(data, given)
    first = None
    # The running lines may share the terminal, and a clock would write into them.
    with delivery.reporter(clock=False) as reporter:
        for result in watch_moments(data, every=every, per_batch=per_batch, observer=reporter, **given):
            reporter.flush()
            first = first or result
            write_line(result, first, delivery.shown_format or "csv", sys.stdout)
    delivery.send(result, files_only=True)

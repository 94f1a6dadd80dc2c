"""`mmtomo merge`."""

from typing import Any

import click

from mmtomo_cli.cli import options


@click.command("merge", short_help="Join the parts of a job array into one result.")
@click.argument("data", nargs=-1, required=True, type=options.FILE, metavar="PART...")
@options.delivery
def command(**given: Any) -> None:
    """Add up the parts written with --shard I/K. The result is the same as that of one run on all the data.

    \b
    Example:
      mmtomo moments data.h5 --shard 0/2 -o part0.h5
      mmtomo moments data.h5 --shard 1/2 -o part1.h5
      mmtomo merge part*.h5 -o result.h5
    """
    from mmtomo_cli.api.shards import merge
    from mmtomo_cli.cli.delivery import run_analysis

    run_analysis("merge", merge, given)

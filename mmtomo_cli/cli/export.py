"""`mmtomo export`."""

from typing import Any

import click

from mmtomo_cli.cli import options


@click.command("export", short_help="Print or convert a saved result, or give it in other modes.")
@click.argument("result", type=options.FILE)
@options.basis
@options.nullifiers
@options.delivery
def command(result: str, **given: Any) -> None:
    """Print RESULT, an HDF5 file saved with -o, or convert it to CSV or JSON, with no new analysis.

    \b
    Example:
      mmtomo moments data.h5 --order 2 -o moments.h5
      mmtomo export moments.h5 -o moments.csv
      mmtomo export moments.h5 --derived -o derived.csv
      mmtomo export moments.h5 --modes 1,2 --format table
    """
    from mmtomo_cli.api.outputs import load
    from mmtomo_cli.cli.delivery import Delivery
    from mmtomo_cli.engine.log import Log

    delivery = Delivery.take([result], given)
    with delivery.reporter() as reporter:
        log = Log(reporter)
        found = load(result, observer=log, **given)
        for message in (text for text in found.provenance.warnings if text not in log.warnings):
            reporter.warn(f"{result}: {message}")
    delivery.send(found)

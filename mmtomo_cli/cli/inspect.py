"""`mmtomo inspect`."""

import json
import sys
from typing import Any

import click

from mmtomo_cli.cli import options
from mmtomo_cli.cli.console import Reporter
from mmtomo_cli.errors import UsageError
from mmtomo_cli.storage.atomic import check_output


@click.command("inspect", short_help="Describe records or a result, and check for bad data.")
@click.argument("files", nargs=-1, required=True, type=options.FILE, metavar="FILE...")
@options.reading
@click.option(
    "--format",
    "text_format",
    type=click.Choice(["table", "json"]),
    default="table",
    help="What to print.  [default: table]",
)
@options.full
@options.plot
@options.compare
@options.modes
@options.strict_quiet_force
def command(
    files: tuple[str, ...], text_format: str, plot: str | None, strict: bool, quiet: bool, force: bool, **given: Any
) -> None:
    """Say what FILE holds.

    Records files are read together as one data set. The report gives their design (the set of LO settings), the
    analyses that they allow, and signs of bad data. For a result, it says what that is and how it was made.
    With --format json, each report is one line.

    \b
    Example:
      mmtomo inspect data.h5 --plot data.png
    """
    from mmtomo_cli.api.inspect import inspect
    from mmtomo_cli.api.plot import plot_kind
    from mmtomo_cli.cli.delivery import plotted
    from mmtomo_cli.report.formats import plain
    from mmtomo_cli.report.inspection import Part, describe, print_description

    full = given.pop("full")
    if plot:
        plot_kind(plot)
        check_output(plot, force=force, inputs=files)
    with Reporter(quiet=quiet, strict=strict) as reporter:
        found = inspect(files, observer=reporter, **given)
        for finding in getattr(found[0], "findings", ()) if strict else ():
            reporter.warn(finding.message)
    if plot and (len(found) > 1 or isinstance(found[0], Part)):
        raise UsageError("--plot draws one data set or one result; name only that")
    with plotted(found[0], plot, force=force):
        for number, item in enumerate(found):
            if text_format == "json":
                print(json.dumps(plain(describe(item)), allow_nan=False))
            else:
                sys.stdout.write("\n" * (number > 0))
                print_description(item, sys.stdout, full=full)

"""`mmtomo examples`."""

import click

from mmtomo_cli.api.examples import examples


@click.command("examples", short_help="Write the files that the tutorials use.")
@click.argument("folder", type=click.Path())
@click.option("--force", is_flag=True, help="Replace existing outputs.")
def command(folder: str, force: bool) -> None:
    """Write the simulated data of the README and the tutorials into FOLDER, and list the files.

    \b
    Example:
      mmtomo examples examples
    """
    print(*examples(folder, force=force), sep="\n")

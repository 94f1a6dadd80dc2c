"""The options of maximum likelihood, for each command that offers it."""

import click

from mmtomo_cli.cli import options


def likelihood_options(bootstrap_default: str) -> options.Decorator:
    """The options. Only the default number of replicas differs between commands."""
    replicas = f"ml: errors and verdicts from B replicas.  [default: {bootstrap_default}]"
    tolerance = "ml: log-likelihood that may be left.  [default: 0.1 or less]"
    return options.together(
        click.option("--max-photons", type=int, metavar="N", help="ml: bound the total number of photons."),
        click.option("--bootstrap", type=int, metavar="B", help=replicas),
        click.option("--seed", type=int, metavar="N", help="ml: seed of the bootstrap.  [default: 0]"),
        click.option("--tolerance", type=float, metavar="T", help=tolerance),
        click.option(
            "--max-iterations", type=options.COUNT, help="ml: most passes over the records.  [default: 20000]"
        ),
    )

"""The options of maximum likelihood, for each command that offers it."""

import click

from mmtomo_cli.cli import options

likelihood_options = options.together(
    click.option("--max-photons", type=int, metavar="N", help="ml: bound the total number of photons."),
    click.option("--no-errors", "errors", flag_value=False, default=True, help="ml: skip the errors and verdicts."),
    click.option("--seed", type=int, metavar="N", help="ml: seed of the random draws behind the errors.  [default: 0]"),
    click.option("--bootstrap", type=int, metavar="B", help="ml: also store B replicas of rho. No error needs them."),
    click.option(
        "--tolerance", type=float, metavar="T", help="ml: log-likelihood that may be left.  [default: 0.1 or less]"
    ),
    click.option("--max-iterations", type=options.COUNT, help="ml: most passes over the records.  [default: 20000]"),
)

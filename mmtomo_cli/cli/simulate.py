"""`mmtomo simulate`."""

from typing import Any

import click

from mmtomo_cli.cli import options
from mmtomo_cli.cli.console import Reporter

_DESIGNS = ["gauss", "paper-q", "paper-moments", "random", "sobol", "minimal"]


@click.command("simulate", short_help="Draw records from a known state.")
@click.argument("state")
@click.option(
    "-o", "--output", required=True, type=options.FILE, metavar="FILE", help="Records file; - is standard output."
)
@options.detector
@click.option("--design", type=click.Choice(_DESIGNS), default="gauss", show_default=True)
@click.option("--angles", type=options.COUNT, metavar="A", help="Grids: steps of each theta.")
@click.option("--phases", type=options.COUNT, metavar="P", help="Grids: steps of each psi.")
@click.option("--settings", type=options.COUNT, metavar="S", help="random and sobol: number of settings.")
@click.option("--order", type=int, metavar="M", help="minimal: the order of moments to determine.  [default: 2]")
@click.option("--shots", type=options.COUNT, metavar="K", help="Shots at each setting.  [default: about 1e6 in all]")
@click.option("--phase-averaged", is_flag=True, help="Draw every phase at random and do not record it.")
@click.option("--seed", type=int, metavar="N", help="Seed.  [default: fresh, and recorded]")
@click.option("--shard", type=options.SHARD, help="Write share I of K of the settings.")
@options.jobs
@options.strict_quiet_force
def command(state: str, output: str, strict: bool, quiet: bool, **given: Any) -> None:
    """Simulate homodyne records of STATE, with loss, electronic noise and phase jitter.

    STATE is a name with optional parameters, an .npz file, or a result of reconstruct-rho. Names:
    vacuum, coherent, thermal, squeezed, squeezed-coherent, two-mode-squeezed, split-squeezed, fock,
    cat, noon, w, photon-subtracted.

    \b
    Example:
      mmtomo simulate split-squeezed --design paper-q --eta 0.8 -o paper.h5
      mmtomo simulate coherent:alpha=1+0.5j,-0.3 --design random --settings 1e5 -o two.h5
    """
    from mmtomo_cli.api.simulate import simulate_to_file

    given["efficiency"] = given["efficiency"] or 1.0
    with Reporter(quiet=quiet, strict=strict) as reporter:
        simulate_to_file(state, output, observer=reporter, **given)

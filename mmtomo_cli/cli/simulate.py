"""`mmtomo simulate`."""

from typing import Any

import click

from mmtomo_cli.cli import options
from mmtomo_cli.cli.console import Reporter
from mmtomo_cli.errors import UsageError

_DESIGNS = ["gauss", "paper-q", "paper-moments", "random", "sobol", "minimal", "pairs", "balanced-pairs"]


@click.command("simulate", short_help="Draw records from a known state.")
@click.argument("state")
@click.option("-o", "--output", required=True, type=options.FILE, help="Records file; - is standard output.")
@options.detector
@click.option(
    "--design",
    type=click.Choice(_DESIGNS),
    default="gauss",
    show_default=True,
    metavar="NAME",
    help="The set of LO settings; see above.",
)
@click.option("--settings-file", type=options.FILE, help="Settings and shots, as plan writes them.")
@click.option("--angles", type=options.COUNT, metavar="A", help="Grids: how many values of each angle theta.")
@click.option("--phases", type=options.COUNT, metavar="P", help="Grids and pairs: how many values of each phase.")
@click.option("--settings", type=options.COUNT, metavar="S", help="random and sobol: number of settings.")
@click.option("--order", type=int, metavar="M", help="minimal: the order of moments to determine.  [default: 2]")
@click.option("--shots", type=options.COUNT, metavar="K", help="Shots at each setting.  [default: about 1e6 in all]")
@click.option("--phase-averaged", is_flag=True, help="Draw every phase at random and do not record it.")
@click.option("--seed", type=int, metavar="N", help="Random seed.  [default: fresh, and recorded]")
@click.option("--shard", type=options.SHARD, help="Write only share I of K (I from 0) of the settings.")
@options.jobs
@options.strict_quiet_force
def command(state: str, output: str, strict: bool, quiet: bool, **given: Any) -> None:
    """Simulate homodyne records of STATE, with loss, electronic noise and phase jitter.

    STATE is an .npz file, a result of reconstruct-rho or reconstruct-gaussian, or a name with optional
    parameters, as in squeezed:r=0.5,0.2,phi=0,1. A parameter marked * takes one value or one for each mode.
    alpha is a coherent amplitude, r the squeezing parameter, phi a phase, nbar a mean number of thermal photons,
    n a photon number, and k the number of photons subtracted.

    \b
    States, with their defaults:
      vacuum             modes=1
      coherent           alpha*=1, modes=1
      thermal            nbar*=1, modes=1
      squeezed           r*=0.5, phi*=0, modes=1
      squeezed-coherent  alpha*=1, r*=0.5, phi*=0, modes=1
      two-mode-squeezed  r=0.5, phi=0
      split-squeezed     r=1, phi=0, modes=3; one squeezed mode, split evenly
      comb               r=0.7, decay=0.8, chirp=0, nbar=0, modes=8; supermode k
                         is squeezed by r (-decay)^k
      fock               n*=1, modes=1
      cat                alpha*=2, parity=even or phi=0, cutoff*, modes=1
      noon               n=2, phi=0
      w                  phi*=0, modes=3; one photon, split evenly
      photon-subtracted  r*=0.5, phi*=0, k*=1, cutoff*, modes=1

    \b
    Designs:
      gauss          a grid of Gauss integration points in theta and equal steps
                     in psi; the least biased
      paper-q        the paper's grid for Q and rho: 10 steps an axis, 50 shots
      paper-moments  the paper's grid for moments: 10 steps an axis, 200 shots
      random         uniformly random LO modes; unbiased, for any number of modes
      sobol          the same, more evenly spread
      minimal        the fewest settings that give the moments of --order
      pairs          the LO in each mode e_j, in (e_j + e_k) and in (e_j + i e_k),
                     at three phases; gives the covariance of tens of modes
      balanced-pairs also (e_j - e_k) and (e_j - i e_k); shows unequal LO power

    \b
    Example:
      mmtomo simulate split-squeezed --design paper-q --eta 0.8 -o paper.h5
      mmtomo simulate coherent:alpha=1+0.5j,-0.3 --design random --settings 1e5 -o two.h5
      mmtomo simulate comb:modes=4 --design pairs --shots 2000 -o comb.h5
    """
    from mmtomo_cli.api.simulate import simulate_to_file

    chosen = click.get_current_context().get_parameter_source("design") is not click.core.ParameterSource.DEFAULT
    if chosen and given["settings_file"] is not None:
        raise UsageError("give --design or --settings-file, not both")
    given["efficiency"] = given["efficiency"] or 1.0
    with Reporter(quiet=quiet, strict=strict) as reporter:
        simulate_to_file(state, output, observer=reporter, **given)

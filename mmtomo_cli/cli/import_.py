"""`mmtomo import`."""

from typing import Any

import click

from mmtomo_cli.cli.console import Reporter
from mmtomo_cli.cli.import_options import calibration_options, phase_options, tell, text_options
from mmtomo_cli.cli.options import strict_quiet_force


@click.command("import", short_help="Convert a lab's files to a records file.")
@click.argument("sources", nargs=-1, required=True, metavar="SOURCE...")
@click.option("-o", "--output", required=True, metavar="FILE", help="The records file; - is standard output.")
@click.option("--columns", metavar="LIST", help="Name the columns in file order, such as psi,x; - skips one.")
@click.option(
    "--dataset",
    multiple=True,
    metavar="ROLE=NAME",
    help="The array for x, psi, theta, z, weight, count, vacuum or dark.",
)
@phase_options
@click.option("--normalize-z", is_flag=True, help="Scale the mode coefficients z of each setting to length 1.")
@click.option(
    "--vacuum",
    multiple=True,
    metavar="FILE",
    help="Trace with the signal blocked (or one for each setting), which gives the scale and the offset of X.",
)
@click.option("--vacuum-columns", metavar="LIST", help="As --columns, for the vacuum and dark traces if they differ.")
@click.option("--dark", metavar="FILE", help="Trace with no light at all, which gives the clearance.")
@click.option("--noise-powers", is_flag=True, help="The files hold a spectrum analyser's powers, not quadratures.")
@click.option("--band", metavar="LOW:HIGH", help="With --noise-powers: the frequencies or times of a trace to use.")
@click.option("--power-unit", metavar="NAME", help="Unit of the noise powers: dbm, db, power or amplitude.")
@calibration_options
@click.option("--keep-zeros", is_flag=True, help="Keep long runs of zeros, which otherwise count as never written.")
@text_options
@click.option(
    "--transpose/--no-transpose", default=None, help="Each column / row of a matrix is a setting.  [default: by shape]"
)
@strict_quiet_force
def command(sources: tuple[str, ...], output: str, quiet: bool, **options: Any) -> None:
    """Convert text, Excel, NumPy, MATLAB or HDF5 files to one records file, and say what was understood.

    A record is one measured quadrature X with its setting: the phase of the local oscillator and, for several
    modes, how it is divided among them.

    \b
    Example:
      mmtomo import quad_*deg.npy --phase-from-name -o data.h5
      mmtomo import run.csv --columns psi,x --degrees --vacuum shot_noise.csv -o data.h5
      mmtomo import scan.mat --dataset x=volts --phases 0:165:12 --degrees -o data.h5
    """
    from mmtomo_cli.api.import_records import import_records

    warned = Reporter(clock=False)
    tell(import_records(sources, output, observer=warned, **options), warned, quiet)

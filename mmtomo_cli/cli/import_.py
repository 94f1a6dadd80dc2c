"""`mmtomo import`."""

from typing import Any

import click

from mmtomo_cli.cli.import_options import calibration_options, phase_options, silent, tell, text_options
from mmtomo_cli.cli.options import strict_quiet_force


@click.command("import", short_help="Convert a lab's files to a records file.")
@click.argument("sources", nargs=-1, required=True, metavar="SOURCE...")
@click.option("-o", "--output", required=True, metavar="FILE", help="Records file; - is standard output.")
@click.option("--columns", metavar="LIST", help="Columns in file order, such as psi,x; - skips one.")
@click.option(
    "--dataset", multiple=True, metavar="ROLE=NAME", help="Array for x, psi, theta, z, weight, count, vacuum or dark."
)
@phase_options
@click.option("--normalize-z", is_flag=True, help="Accept coefficients z of any length.")
@click.option("--vacuum", multiple=True, metavar="FILE", help="Vacuum trace, or one for each setting; gives the scale.")
@click.option("--vacuum-columns", metavar="LIST", help="Columns of the vacuum and dark traces, if they differ.")
@click.option("--dark", metavar="FILE", help="Trace with the local oscillator blocked, which gives the clearance.")
@click.option("--noise-powers", is_flag=True, help="The files hold a spectrum analyser's powers, not shots.")
@click.option("--band", metavar="LOW:HIGH", help="Noise powers: the part of each trace to use, by its first column.")
@click.option("--power-unit", metavar="NAME", help="dbm, db, power or amplitude, where the files state none.")
@calibration_options
@click.option("--keep-zeros", is_flag=True, help="Take long runs of zeros for data, not for records never written.")
@text_options
@click.option(
    "--transpose/--no-transpose", default=None, help="Settings are a matrix's columns / rows.  [default: by shape]"
)
@strict_quiet_force
def command(sources: tuple[str, ...], output: str, quiet: bool, **options: Any) -> None:
    """Convert text, Excel, NumPy, MATLAB or HDF5 files to one records file, and say what was understood.

    \b
    Example:
      mmtomo import quad_*deg.npy --phase-from-name -o data.h5
      mmtomo import run.csv --columns psi,x --degrees --vacuum shot_noise.csv -o data.h5
      mmtomo import scan.mat --dataset x=volts --phases 0:165:12 --degrees -o data.h5
    """
    from mmtomo_cli.api.import_records import import_records

    tell(import_records(sources, output, observer=silent(), **options), quiet)

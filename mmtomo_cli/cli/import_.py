"""`mmtomo import`."""

from typing import Any

import click

from mmtomo_cli.cli.console import say


@click.command("import", short_help="Convert a lab's files to a records file.")
@click.argument("sources", nargs=-1, required=True, metavar="SOURCE...")
@click.option("-o", "--output", required=True, metavar="FILE", help="Records file; - is standard output.")
@click.option("--columns", metavar="LIST", help="Columns in file order, such as psi,x; - skips one.")
@click.option(
    "--dataset", multiple=True, metavar="ROLE=NAME", help="Array for x, psi, theta, z, weight, count or vacuum."
)
@click.option("--phase-from-name", is_flag=True, help="Each file is one phase, as in quad_-30deg.npy.")
@click.option("--phases", metavar="LIST", help="Phase of each file or matrix row: 0,30,60 or LO:HI:COUNT.")
@click.option("--phase-averaged", is_flag=True, help="The phases were random; none are stored.")
@click.option("--degrees", is_flag=True, help="Angles are in degrees.")
@click.option("--radians", is_flag=True, help="Angles are in radians, even if they look like degrees.")
@click.option("--phase-sign", type=int, default=1, metavar="1|-1", help="-1 if the data use exp(+iψ) in A.")
@click.option("--normalize-z", is_flag=True, help="Accept coefficients z of any length.")
@click.option("--vacuum", metavar="FILE", help="Vacuum trace, which gives the scale and the offset.")
@click.option("--vacuum-columns", metavar="LIST", help="Columns of the vacuum trace, if they differ.")
@click.option("--vacuum-variance", type=float, metavar="V", help="Vacuum variance in the files' unit.  [default: 0.5]")
@click.option("--offset", type=float, metavar="VALUE", help="Detector offset to subtract, in the files' unit.")
@click.option("--remove-offset", is_flag=True, help="Fit a constant detector offset and subtract it.")
@click.option("--eta", "efficiency", type=float, metavar="E", help="Detection efficiency to record.")
@click.option("--drop-invalid", is_flag=True, help="Leave out records with missing, NaN or infinite values.")
@click.option("--drop-placeholders", is_flag=True, help="Leave out records with angles such as -999 or 1e8.")
@click.option("--delimiter", metavar="NAME", help="comma, semicolon, tab, bar or space.  [default: detected]")
@click.option("--decimal", metavar="NAME", help="point or comma.  [default: detected]")
@click.option("--encoding", metavar="NAME", help="Text encoding, such as cp1251.  [default: detected]")
@click.option("--skip-lines", type=int, metavar="N", help="Pass over the first N lines of text.")
@click.option(
    "--transpose/--no-transpose", default=None, help="Settings are a matrix's columns / rows.  [default: by shape]"
)
@click.option("--force", is_flag=True, help="Replace an existing output.")
@click.option("--quiet", is_flag=True, help="Print only warnings and errors.")
def command(sources: tuple[str, ...], output: str, quiet: bool, **options: Any) -> None:
    """Convert text, NumPy, MATLAB or HDF5 files to one records file, and say what was understood.

    \b
    Example:
      mmtomo import quad_*deg.npy --phase-from-name -o data.h5
      mmtomo import run.csv --columns psi,x --degrees --vacuum shot_noise.csv -o data.h5
      mmtomo import scan.mat --dataset x=volts --phases 0:165:12 --degrees -o data.h5
    """
    from mmtomo_cli.api.import_records import import_records

    report = import_records(sources, output, **options)
    for line in () if quiet else report.understood:
        say(line)
    for warning in report.warnings:
        say(f"warning: {warning}")

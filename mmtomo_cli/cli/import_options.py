"""The options and the closing account that `import` and `extract` share."""

from typing import TYPE_CHECKING

import click

from mmtomo_cli.cli.console import Reporter, say
from mmtomo_cli.cli.options import detector, together, uncertainties

if TYPE_CHECKING:
    from mmtomo_cli.importers.pipeline.job import ImportReport

phase_options = together(
    click.option(
        "--settings-file", metavar="FILE", help="Table with the setting of each file, row or run, as from plan."
    ),
    click.option(
        "--phase-from-name", is_flag=True, help="Read each file's phase from its name, as in quad_-30deg.npy."
    ),
    click.option("--phases", metavar="LIST", help="Phase of each file or matrix row: 0,30,60 or LO:HI:COUNT."),
    click.option("--phase-averaged", is_flag=True, help="The local oscillator's phase was random and not recorded."),
    click.option("--scanned", is_flag=True, help="The phase was swept but not recorded; recover it from X."),
    click.option("--degrees", is_flag=True, help="Angles are in degrees."),
    click.option("--radians", is_flag=True, help="Angles are in radians, even if they look like degrees."),
    click.option("--phase-sign", type=int, default=1, metavar="1|-1", help="Give -1 if the data use exp(+i psi)."),
)
calibration_options = together(
    click.option(
        "--vacuum-variance", type=float, metavar="V", help="Vacuum variance in the files' unit.  [default: 0.5]"
    ),
    click.option("--offset", type=float, metavar="VALUE", help="Subtract this detector offset, in the files' unit."),
    click.option("--remove-offset", is_flag=True, help="Fit a constant detector offset and subtract it."),
    detector,
    uncertainties,
    click.option("--drop-invalid", is_flag=True, help="Leave out records that are NaN, infinite or never written."),
    click.option("--drop-placeholders", is_flag=True, help="Leave out records with a dummy angle such as -999 or 1e8."),
)
text_options = together(
    click.option("--sheet", metavar="NAME", help="The sheet to read in an Excel workbook."),
    click.option(
        "--delimiter", metavar="NAME", help="Separator: comma, semicolon, tab, bar, space.  [default: detected]"
    ),
    click.option("--decimal", metavar="NAME", help="Decimal mark: point or comma.  [default: detected]"),
    click.option("--encoding", metavar="NAME", help="Text encoding, such as cp1251.  [default: detected]"),
    click.option("--skip-lines", type=int, metavar="N", help="Skip the first N lines of a text file."),
)


def tell(report: "ImportReport", warned: Reporter, quiet: bool) -> None:
    """Print what was understood, and then the warnings that have been waiting."""
    for line in () if quiet else report.understood:
        say(line)
    warned.flush()

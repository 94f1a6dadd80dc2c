"""`mmtomo plot`."""

from typing import Any

import click

from mmtomo_cli.cli import options
from mmtomo_cli.cli.console import Reporter
from mmtomo_cli.storage.atomic import check_output


@click.command("plot", short_help="Draw a saved result for a paper.")
@click.argument("result", type=options.FILE)
@click.option("-o", "--output", required=True, type=options.FILE, help="The figure: .png, .pdf or .svg.")
@click.option(
    "--panels", metavar="LIST", help="Panels from the list above, such as map,error.  [default: the usual ones]"
)
@click.option("--width", metavar="8.6cm", help="Figure width in cm, mm, in or pt.  [default: 17.8cm]")
@click.option("--dpi", type=float, metavar="N", help="Resolution in dots per inch.  [default: 300]")
@click.option("--title", metavar="TEXT", help="In place of the usual title; '' for none.")
@click.option("--style", metavar="FILE", help="A matplotlib style file, or the name of one that it ships.")
@options.compare
@options.modes
@click.option("--force", is_flag=True, help="Replace an existing output.")
def command(result: str, output: str, compare: str | None, modes: list[int] | None, **look: Any) -> None:
    """Draw RESULT, a file saved with -o. Text stays editable in PDF and SVG.

    \b
    Panels:
      quasidistribution  surface, map, error; on a line, curve; at points, points
      density matrix     real, imag, photons, total, joint, states
      moments            squeezing, covariance, nullifiers, moments, error
      Gaussian state     covariance, squeezing, real, imag, amplitude, phase, nullifiers

    \b
    Example:
      mmtomo reconstruct-q data.h5 -o q.h5
      mmtomo plot q.h5 --panels map --width 8.6cm --title '' -o q.pdf
    """
    from mmtomo_cli.api.outputs import load
    from mmtomo_cli.api.plot import plot, plot_kind

    plot_kind(output)
    check_output(output, force=look["force"], inputs=[result, *filter(None, [compare, look["style"]])])
    with Reporter() as reporter:
        plot(load(result, modes=modes, compare=compare, observer=reporter), output, **look)

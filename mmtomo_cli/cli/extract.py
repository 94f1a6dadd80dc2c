"""`mmtomo extract`."""

import os
from typing import Any

import click

from mmtomo_cli.cli import options
from mmtomo_cli.cli.import_options import calibration_options, phase_options, silent, tell, text_options
from mmtomo_cli.errors import UsageError
from mmtomo_cli.storage.atomic import check_output


@click.command("extract", short_help="Turn an oscilloscope's traces into a records file.")
@click.argument("traces", nargs=-1, required=True, metavar="TRACES...")
@click.option("-o", "--output", required=True, metavar="FILE", help="Records file; - is standard output.")
@click.option("--mode", required=True, metavar="find|FILE|SHAPE", help="The temporal mode.")
@click.option("--vacuum", multiple=True, metavar="TRACES", help="Signal blocked; gives the scale and the offset.")
@click.option("--dark", multiple=True, metavar="TRACES", help="Local oscillator blocked; gives the clearance.")
@click.option("--period", metavar="T", help="Cut continuous traces into pulses about T apart.")
@click.option("--start", metavar="T", help="Begin to cut here, and take --period as exact.")
@click.option("--window", metavar="LO:HI", help="The part of a segment that find searches.")
@click.option("--step", metavar="T", help="Sampling step, where the files state none.")
@click.option("--dataset", multiple=True, metavar="ROLE=NAME", help="Array or channel for x, psi, vacuum or dark.")
@click.option("--channel", metavar="NAME|N", help="One of several channels, such as CH2, or its number from 1.")
@click.option("--transpose", is_flag=True, help="Segments are the columns of an array or a table.")
@phase_options
@calibration_options
@click.option("--keep-zeros", is_flag=True, help="Take runs of all-zero segments for data.")
@text_options
@options.plot
@options.strict_quiet_force
def command(traces: tuple[str, ...], output: str, plot: str | None, quiet: bool, **given: Any) -> None:
    """Give each segment of text, NumPy, MATLAB, HDF5, .trc, .wfm or .tdms traces its quadrature in one temporal mode.

    \b
    A SHAPE is one of these. A time T is such as 12.5ns, or 25 for samples:
      box:start=T,stop=T          gaussian:centre=T,sigma=T
      exponential:start=T,tau=T   two-sided:centre=T,tau=T

    \b
    Example:
      mmtomo extract signal.npy --mode find --vacuum vacuum.npy --phase-averaged -o data.h5
      mmtomo extract signal.npy --mode two-sided:tau=4 --vacuum vacuum.npy --phase-averaged -o data.h5
    """
    from mmtomo_cli.api.extract import extract

    given["observer"] = silent()
    if not plot:
        tell(extract(traces, output, **given), quiet)
        return
    from mmtomo_cli.api.plot import plot_kind
    from mmtomo_cli.cli.delivery import plotted

    plot_kind(plot)
    if os.path.realpath(plot) == os.path.realpath(output):
        raise UsageError("--plot and -o name the same file; choose another name")
    check_output(plot, force=given["force"], inputs=[*traces, *given["vacuum"], *given["dark"], given["mode"]])
    report = extract(traces, output, for_plot=True, **given)
    with plotted(report, plot, force=given["force"]):
        tell(report, quiet)

"""`mmtomo extract`."""

import os
from typing import Any

import click

from mmtomo_cli.cli import options
from mmtomo_cli.cli.console import Reporter
from mmtomo_cli.cli.import_options import calibration_options, phase_options, tell, text_options
from mmtomo_cli.errors import UsageError
from mmtomo_cli.storage.atomic import check_output


@click.command("extract", short_help="Turn an oscilloscope's traces into a records file.")
@click.argument("traces", nargs=-1, required=True, metavar="TRACES...")
@click.option("-o", "--output", required=True, metavar="FILE", help="The records file; - is standard output.")
@click.option("--mode", required=True, metavar="find|FILE|SHAPE", help="The temporal mode; find fits it to the traces.")
@click.option("--vacuum", multiple=True, metavar="TRACES", help="Traces with the signal blocked, which calibrate X.")
@click.option("--dark", multiple=True, metavar="TRACES", help="Traces with no light at all, which give the clearance.")
@click.option("--period", metavar="T", help="Cut continuous traces into pulses about T apart.")
@click.option("--start", metavar="T", help="Start the first segment at T, and take --period as exact.")
@click.option("--window", metavar="LO:HI", help="The times within a segment that --mode find searches.")
@click.option("--step", metavar="T", help="Time between samples, if the files do not state it.")
@click.option("--dataset", multiple=True, metavar="ROLE=NAME", help="The array or channel for x, psi, vacuum or dark.")
@click.option("--channel", metavar="NAME|N", help="The channel to read, such as CH2, or its number from 1.")
@click.option("--transpose", is_flag=True, help="Each column of an array or a table is a segment, not each row.")
@phase_options
@calibration_options
@click.option("--keep-zeros", is_flag=True, help="Keep all-zero segments, which otherwise count as never written.")
@text_options
@options.plot
@options.strict_quiet_force
def command(traces: tuple[str, ...], output: str, plot: str | None, quiet: bool, **given: Any) -> None:
    """Give each segment of text, NumPy, MATLAB, HDF5, .trc, .wfm or .tdms traces its quadrature in one temporal mode.

    A segment is the detector's signal around one trigger. Its quadrature X is the sum of its samples, each weighted
    by the temporal mode.

    \b
    A SHAPE is one of these. A time T has a unit (12.5ns) or counts samples (25):
      box:start=T,stop=T          gaussian:centre=T,sigma=T
      exponential:start=T,tau=T   two-sided:centre=T,tau=T

    \b
    Example:
      mmtomo extract signal.npy --mode find --vacuum vacuum.npy --phase-averaged -o data.h5
      mmtomo extract signal.npy --mode two-sided:tau=4 --vacuum vacuum.npy --phase-averaged -o data.h5
    """
    from mmtomo_cli.api.extract import extract

    warned = given["observer"] = Reporter(clock=False)
    if not plot:
        tell(extract(traces, output, **given), warned, quiet)
        return
    from mmtomo_cli.api.plot import plot_kind
    from mmtomo_cli.cli.delivery import plotted

    plot_kind(plot)
    if os.path.realpath(plot) == os.path.realpath(output):
        raise UsageError("--plot and -o name the same file; choose another name")
    check_output(plot, force=given["force"], inputs=[*traces, *given["vacuum"], *given["dark"], given["mode"]])
    report = extract(traces, output, for_plot=True, **given)
    with plotted(report, plot, force=given["force"]):
        tell(report, warned, quiet)

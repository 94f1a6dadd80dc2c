"""A result as a figure."""

from pathlib import Path

from mmtomo_cli.estimators.results import DensityResult, QuasiResult, Result
from mmtomo_cli.report.density_plots import draw_density
from mmtomo_cli.report.figures import KINDS, figure
from mmtomo_cli.report.moment_plots import draw_moments
from mmtomo_cli.report.quasi_plots import draw_quasi
from mmtomo_cli.report.summary import circumstances, heading

__all__ = ["KINDS", "figure", "plot_result"]


def plot_result(result: Result, target: Path, kind: str) -> None:
    """Draw the result and save it to `target` as png, pdf or svg, whatever its name ends in."""
    # Each drawing sets the size that its panels need.
    with figure(target, kind, (9, 5), f"{heading(result)}: {circumstances(result)}") as canvas:
        if isinstance(result, QuasiResult):
            draw_quasi(canvas, result)
        elif isinstance(result, DensityResult):
            draw_density(canvas, result)
        else:
            draw_moments(canvas, result)

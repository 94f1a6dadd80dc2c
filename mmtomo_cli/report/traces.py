"""The figure of an extraction: variance against time, the mode, the eigenvalues and the histograms."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from mmtomo_cli.errors import UsageError
from mmtomo_cli.report.figures import BLUE, GREY, INK, ORANGE, Axes, Panel, legend_above
from mmtomo_cli.report.terminal import printable

if TYPE_CHECKING:
    from mmtomo_cli.importers.pipeline.extraction import ExtractReport, Picture

_LOOKS = {"x": ("signal", BLUE), "vacuum": ("vacuum", ORANGE), "dark": ("dark", GREY)}
_EIGENVALUES = 20


def traces_panels(report: ExtractReport) -> tuple[dict[str, Panel], str]:
    """The panels, and the figure's title."""
    picture = report.picture
    if picture is None:
        raise UsageError("this report holds nothing to draw; call extract with for_plot=True")
    panels = {
        "variance": Panel(partial(_draw_variance, report=report, picture=picture)),
        "mode": Panel(partial(_draw_mode, report=report, picture=picture)),
        "eigenvalues": Panel(partial(_draw_eigenvalues, picture=picture)),
        "histogram": Panel(partial(_draw_histograms, picture=picture)),
    }
    return panels, f"{report.records:,} records from traces"


def _draw_variance(axes: Axes, report: ExtractReport, picture: Picture) -> None:
    step, label = _time_axis(report)
    for role, values in picture.variances.items():
        axes.plot(picture.times * step, values, color=_LOOKS[role][1], label=_LOOKS[role][0])
    axes.set(xlabel=label, ylabel="variance" + (f" ({printable(picture.unit)}²)" if picture.unit else ""))
    legend_above(axes, "Variance against time")


def _draw_mode(axes: Axes, report: ExtractReport, picture: Picture) -> None:
    step, label = _time_axis(report)
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.plot(np.arange(len(report.mode)) * step, report.mode, color=INK, label="weights")
    if picture.response is not None:
        axes.plot(picture.times * step, picture.response, color=BLUE, label="as detected")
    axes.set(xlabel=label, ylabel="amplitude")
    legend_above(axes, "Temporal mode")


def _time_axis(report: ExtractReport) -> tuple[float, str]:
    """The sampling step in the axis's unit, and its label."""
    if report.step is None:
        return 1.0, "time (samples)"
    units = {"ms": 1e-3, "µs": 1e-6, "ns": 1e-9}
    unit = next((unit for unit, size in units.items() if report.step * len(report.mode) >= 2 * size), "ns")
    return report.step / units[unit], f"time ({unit})"


def _draw_eigenvalues(axes: Axes, picture: Picture) -> None:
    values = picture.eigenvalues[:_EIGENVALUES]
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.bar(np.arange(1, len(values) + 1), values, color=BLUE, width=0.7)
    title = "Eigenvalues of the covariance" + ", minus vacuum" * ("vacuum" in picture.variances)
    axes.set(title=title, xlabel="mode, the largest first", ylabel="vacuum variances")
    axes.locator_params(axis="x", integer=True)


def _draw_histograms(axes: Axes, picture: Picture) -> None:
    finite = {role: x[np.isfinite(x)] for role, x in picture.quadratures.items()}
    lit = np.concatenate([x for role, x in finite.items() if role != "dark"])
    edges = np.histogram_bin_edges(lit, 60, tuple(np.quantile(lit, [1e-4, 1 - 1e-4])))
    # The dark trace has an offset of its own.
    centred = {role: x - x.mean() if role == "dark" else x for role, x in finite.items()}
    densities = {role: np.histogram(x, edges)[0] / (len(x) * np.diff(edges)) for role, x in centred.items()}
    top = max(density.max() for role, density in densities.items() if role != "dark")
    for role, density in densities.items():
        # It would also dwarf the others, so it is scaled down to them.
        (name, colour), divisor = _LOOKS[role], max(np.ceil(density.max() / top), 1)
        axes.stairs(density / divisor, edges, color=colour, label=name + f" ÷ {divisor:g}" * bool(divisor > 1))
    axes.set(xlabel="X", ylabel="density")
    legend_above(axes, "Quadratures in the mode")

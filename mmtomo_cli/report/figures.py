"""The colours and marks that panels share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.report.notation import superscript

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

BLUE, ORANGE, INK, GREY = "#2166ac", "#d6600f", "#222222", "#8a8a8a"
EXACT_MARK: dict[str, Any] = {"linestyle": "", "marker": "o", "color": INK, "fillstyle": "none", "mew": 0.7}


def power_of_ten(value: float, position: object = None) -> str:
    """A tick of a logarithmic axis, such as `−10⁻³`."""
    if value == 0:
        return "0"
    power = round(float(np.log10(abs(value))))
    return ("−" if value < 0 else "") + {0: "1", 1: "10"}.get(power, f"10{superscript(power)}")


def largest(values: Array) -> float:
    """The largest finite magnitude, or 1 if there is none: a safe end for a colour scale."""
    return float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0


def colour_bar(axes: Axes, drawn: Any, **options: Any) -> Any:
    """A scale as tall as the panel, whatever the panel's aspect."""
    bar = axes.figure.colorbar(drawn, cax=axes.inset_axes((1.03, 0, 0.04, 1)), **options)
    bar.outline.set_linewidth(0.5)
    bar.ax.yaxis.get_offset_text().set_horizontalalignment("left")
    return bar


def draw_matrix(axes: Axes, values: Array, top: float, **options: Any) -> Any:
    """A matrix in a frame, red above zero and blue below unless `options` say otherwise."""
    axes.spines[:].set_visible(True)
    options = {"cmap": "RdBu_r", "vmin": -top, "vmax": top, "interpolation": "none", **options}
    return axes.imshow(values, **options)


def room(axes: Axes) -> int:
    """About how many characters fit side by side under the panel."""
    from matplotlib import rcParams

    inches = axes.get_position().width * axes.figure.bbox.width / axes.figure.dpi
    return int(72 * inches / (0.62 * rcParams["font.size"]))


def label_ticks(axis: Axis, places: Sequence[int], labels: Sequence[str]) -> None:
    """Named ticks, turned upright if they do not fit side by side."""
    crowded = axis is axis.axes.xaxis and len(labels) * (max(map(len, labels), default=0) + 1) > room(axis.axes)
    axis.set_ticks(places, labels, rotation=90 if crowded else 0)


def legend_above(axes: Axes, title: str, columns: int = 3) -> None:
    """The title, and under it the legend, where it hides no data."""
    from matplotlib import rcParams

    rows = -(-len(axes.get_legend_handles_labels()[0]) // columns)
    axes.set_title(title, pad=rcParams["font.size"] * (0.6 + 1.3 * rows))
    if rows:
        spacing: dict[str, Any] = {"borderaxespad": 0.1, "borderpad": 0, "handletextpad": 0.3, "columnspacing": 1}
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, handlelength=1.4, **spacing)


def draw_measured(axes: Axes, places: Array, value: Array, stderr: Array, **options: Any) -> None:
    """Points with error bars, where there are errors."""
    bars = stderr if np.isfinite(stderr).any() else None
    defaults: dict[str, Any] = {
        "fmt": "o",
        "color": BLUE,
        "markersize": 3,
        "elinewidth": 0.8,
        "capsize": 2 * (len(places) <= 60),
    }
    axes.errorbar(places, value, bars, **defaults | options)


def draw_deviation_bands(axes: Axes, deviations: Array) -> None:
    """The background of a panel of deviations from the exact values: one and two standard errors."""
    for width in (1, 2):
        axes.axhspan(-width, width, color=GREY, alpha=0.13, linewidth=0)
    axes.axhline(0, color=GREY, linewidth=0.6)
    reach = 1.15 * max(largest(deviations), 2.6)
    axes.set(ylim=(-reach, reach), ylabel="(value − exact) / σ", title="Deviation from the exact values")

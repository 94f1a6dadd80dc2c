"""Figures that need no display, no pyplot and no writable home, and the marks that they share."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import UsageError
from mmtomo_cli.report.notation import superscript
from mmtomo_cli.report.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

KINDS = ("png", "pdf", "svg")
BLUE, ORANGE, INK, GREY = "#2166ac", "#d6600f", "#222222", "#8a8a8a"
EXACT_MARK: dict[str, Any] = {"linestyle": "", "marker": "o", "color": INK, "fillstyle": "none", "mew": 0.7}

# Without dates, the same result gives the same bytes.
_METADATA: dict[str, dict[str, Any]] = {"png": {}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}
_STYLE = {
    "text.parse_math": False,
    "font.size": 9.5,
    "axes.titlesize": 10.5,
    "axes.linewidth": 0.7,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-4, 5),
    "axes.formatter.useoffset": False,
    "grid.color": "#dddddd",
    "grid.linewidth": 0.6,
    "legend.frameon": False,
    "figure.constrained_layout.h_pad": 0.07,
    "figure.constrained_layout.w_pad": 0.07,
    "savefig.dpi": 160,
    "pdf.fonttype": 42,
    "svg.hashsalt": "mmtomo",
}


@contextmanager
def figure(target: Path, kind: str, size: tuple[float, float], title: str = "") -> Iterator[Figure]:
    """An empty figure of `size` inches, saved to `target` as `kind` on success.

    Import matplotlib only inside the block, where its complaints about the home folder are silenced.
    No text is parsed as mathtext, so logarithmic axes need `power_of_ten` as their formatter.
    """
    if kind not in KINDS:
        raise UsageError(f"a plot is {', '.join(KINDS[:-1])} or {KINDS[-1]}, not {kind!r}")
    logger = logging.getLogger("matplotlib")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            # Neither a missing glyph nor a crowded layout is worth a line among warnings about the data.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
            warnings.filterwarnings("ignore", "constrained_layout not applied")
            # Matplotlib 3.7 says this of any line drawn at zero.
            warnings.filterwarnings("ignore", "All values for SymLogScale")
            from matplotlib import style
            from matplotlib.figure import Figure

            with style.context(["default", _STYLE]):
                canvas = Figure(figsize=size, layout="constrained")
                if title:
                    canvas.suptitle(printable(title), fontsize=11.5)
                yield canvas
                canvas.savefig(target, format=kind, metadata=_METADATA[kind])
    finally:
        logger.setLevel(level)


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


def label_ticks(axis: Axis, places: Sequence[int], labels: Sequence[str], room: int = 40) -> None:
    """Named ticks, turned upright if they need more than `room` characters side by side."""
    crowded = axis is axis.axes.xaxis and len(labels) * (max(map(len, labels), default=0) + 1) > room
    axis.set_ticks(places, labels, rotation=90 if crowded else 0, fontsize=8 if len(labels) > 12 else 9)


def draw_measured(axes: Axes, places: Array, value: Array, stderr: Array, **options: Any) -> None:
    """Points with error bars, where there are errors."""
    bars = stderr if np.isfinite(stderr).any() else None
    defaults: dict[str, Any] = {
        "fmt": "o",
        "color": BLUE,
        "markersize": 3.5,
        "elinewidth": 1,
        "capsize": 2 * (len(places) <= 60),
    }
    axes.errorbar(places, value, bars, **defaults | options)


def draw_deviation_bands(axes: Axes, deviations: Array) -> None:
    """The background of a panel of deviations from the exact values: one and two standard errors."""
    for width in (1, 2):
        axes.axhspan(-width, width, color=GREY, alpha=0.13, linewidth=0)
    axes.axhline(0, color=GREY, linewidth=0.6)
    reach = 1.15 * max(largest(deviations), 2.6)
    axes.set(ylim=(-reach, reach), ylabel="(value − exact) / σ")

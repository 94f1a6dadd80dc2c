"""Figures of a quasidistribution: on a plane, along a line, or at listed points."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.quasi.result import QuasiResult
from mmtomo_cli.report.agreement import deviations
from mmtomo_cli.report.figures import (
    BLUE,
    EXACT_MARK,
    GREY,
    INK,
    colour_bar,
    draw_deviation_bands,
    draw_measured,
    label_ticks,
    largest,
)
from mmtomo_cli.report.notation import coordinate, measured, point_text, symbol
from mmtomo_cli.report.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SURFACE_FACETS = 81
_MAX_NAMED_POINTS = 16


def draw_quasi(canvas: Figure, result: QuasiResult) -> None:
    """Fill the figure with the panels that suit the result's shape."""
    if result.re is None or result.im is None or result.value.size == 1:
        _draw_points(canvas, result)
    elif min(result.value.shape) == 1:
        _draw_line(canvas, result, (result.re, result.im))
    else:
        _draw_plane(canvas, result, result.re, result.im)


def _draw_plane(canvas: Any, result: QuasiResult, re: Array, im: Array) -> None:
    from matplotlib.ticker import MaxNLocator

    panels = 2 + int(result.exact is not None or np.isfinite(result.stderr).any())
    canvas.set_size_inches(4.7 * panels + 0.4, 4.2)
    grid = canvas.add_gridspec(1, panels, width_ratios=[1.25, 1, 1][:panels], wspace=0.07)
    value, name, top = result.value, symbol(result.ordering), largest(result.value)
    signed = result.ordering > -1
    lowest = -top if signed else float(value[np.isfinite(value)].min(initial=0))
    colours = {"cmap": "RdBu_r" if signed else "viridis", "vmin": lowest, "vmax": top}
    across, up = map(printable, result.labels)

    surface = canvas.add_subplot(grid[0], projection="3d")
    facets = {"rcount": _SURFACE_FACETS, "ccount": _SURFACE_FACETS}
    mesh = {"edgecolor": (0, 0, 0, 0.25), "linewidth": 0.15}
    surface.plot_surface(*np.meshgrid(re, im), value, rasterized=value.size > 3000, **facets, **mesh, **colours)
    surface.set(xlabel=across, ylabel=up)
    surface.set_zlabel(name, labelpad=8)
    surface.view_init(elev=22 if signed else 28, azim=-58)
    surface.set_box_aspect((1, 1, 0.72), zoom=0.9)
    surface.tick_params(labelsize=8, pad=1)
    surface.tick_params(axis="z", pad=5)
    for axis in (surface.xaxis, surface.yaxis, surface.zaxis):
        axis.set_pane_color((1, 1, 1, 0))
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))

    flat = [canvas.add_subplot(grid[panel]) for panel in range(1, panels)]
    levels = MaxNLocator(24 if signed else 16, symmetric=signed).tick_values(lowest, top)
    # Zero in the middle of a band, so that noise about it is not painted as structure.
    step = levels[1] - levels[0]
    levels = np.append(levels, levels[-1] + step) - step / 2
    levels = levels[(levels > lowest - step) & (levels < top + step)]
    filled = flat[0].contourf(re, im, value, levels, **colours)
    colour_bar(flat[0], filled).set_ticks(MaxNLocator(8, steps=[1, 2, 5, 10]))
    flat[0].set_title(name)
    if signed and np.isfinite(value).any():
        at = np.unravel_index(np.nanargmin(value), value.shape)
        label = f"minimum {measured(value[at], result.stderr[at])}".replace(" -", " −")
        mark = {"color": "white", "markeredgecolor": INK, "markersize": 7, "clip_on": False}
        flat[0].plot(re[at[1]], im[at[0]], "X", label=label, **mark)
        corner = "upper left" if im[at[0]] < im.mean() else "lower left"
        flat[0].legend(loc=corner, frameon=True, edgecolor="none", fontsize=8.5, handletextpad=0.1)
    if panels == 3:
        _draw_errors(flat[1], result, re, im)
    aspect = float(np.ptp(im) / (np.ptp(re) or 1))
    for axes in flat:
        axes.set(xlabel=across, ylabel=up, xlim=(re.min(), re.max()), ylim=(im.min(), im.max()))
        axes.set_box_aspect(aspect if 1 / 3 <= aspect <= 3 else 1)
        axes.spines[:].set_visible(True)


def _draw_errors(axes: Axes, result: QuasiResult, re: Array, im: Array) -> None:
    colours: dict[str, Any] = {"cmap": "magma", "vmin": 0}
    shown, title = result.stderr, "Standard error"
    if result.exact is not None:
        shown, title = result.value - result.exact, f"{symbol(result.ordering)} − exact"
        colours = {"cmap": "PuOr_r", "vmin": -largest(shown), "vmax": largest(shown)}
        if np.isfinite(result.stderr).any():
            title += f" (typical error {np.nanmedian(result.stderr):.2g})"
    colour_bar(axes, axes.pcolormesh(re, im, shown, shading="nearest", rasterized=True, **colours))
    axes.set_title(title)


def _panels(canvas: Any, result: QuasiResult, places: Array, line: str) -> tuple[Axes, Axes]:
    """The main panel and the lowest one, which shows the deviations if there are any."""
    value, stderr = result.value.ravel(), result.stderr.ravel()
    if result.exact is None or not np.isfinite(stderr).any():
        main = lowest = canvas.subplots()
    else:
        canvas.set_size_inches(9, 6)
        main, lowest = canvas.subplots(2, sharex=True, height_ratios=(3, 1))
        away = deviations(value, result.exact.ravel(), stderr)
        draw_deviation_bands(lowest, away)
        lowest.plot(places, away, line, color=BLUE, markersize=3.5)
    main.axhline(0, color=GREY, linewidth=0.6)
    main.set_ylabel(symbol(result.ordering))
    return main, lowest


def _draw_line(canvas: Any, result: QuasiResult, axes: tuple[Array, Array]) -> None:
    along = int(len(axes[0]) == 1)
    places, value, stderr = axes[along], result.value.ravel(), result.stderr.ravel()
    main, lowest = _panels(canvas, result, places, "-")
    main.plot(places, value, color=BLUE, label="reconstructed")
    if np.isfinite(stderr).any():
        main.fill_between(
            places, value - stderr, value + stderr, color=BLUE, alpha=0.25, lw=0, label="± one standard error"
        )
    if result.exact is not None:
        main.plot(places, result.exact.ravel(), "--", color=INK, linewidth=1, label="exact")
    if result.ordering > -1 and np.isfinite(value).any():
        at = np.nanargmin(value)
        label = f"minimum {measured(value[at], stderr[at])}".replace(" -", " −")
        main.plot(places[at], value[at], "X", color="white", markeredgecolor=INK, markersize=7, label=label)
    main.legend()
    fixed = f"{result.labels[1 - along]} = {coordinate(axes[1 - along][0])}".replace("= -", "= −")
    lowest.set_xlabel(printable(f"{result.labels[along]}  (at {fixed})"))


def _draw_points(canvas: Any, result: QuasiResult) -> None:
    places = np.arange(result.value.size)
    main, lowest = _panels(canvas, result, places, "o")
    draw_measured(main, places, result.value.ravel(), result.stderr.ravel(), label="reconstructed")
    if result.exact is not None:
        main.plot(places, result.exact.ravel(), label="exact", markersize=7, **EXACT_MARK)
        main.legend()
    lowest.set(xlim=(-0.5, len(places) - 0.5), xlabel="point, counted from 0")
    lowest.locator_params(axis="x", integer=True)
    if len(places) <= _MAX_NAMED_POINTS and result.modes <= 6:
        names = [point_text(alpha).replace("-", "−") for alpha in result.alpha.reshape(len(places), -1)]
        stacked = [name.replace(", ", "\n") for name in names]
        if len(places) * max(len(line) + 2 for name in stacked for line in name.split()) <= 100:
            lowest.set_xticks(places, stacked)
        elif max(map(len, names)) <= 30:
            label_ticks(lowest.xaxis, places.tolist(), names, room=0)
        else:
            return
        lowest.set_xlabel("α of each mode" if result.modes > 1 else "α")

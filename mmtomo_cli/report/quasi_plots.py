"""Panels of a quasidistribution: on a plane, along a line, or at listed points."""

from functools import partial
from typing import Any

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.quasi.result import QuasiResult
from mmtomo_cli.inference.thresholds import SHOWN_BELOW
from mmtomo_cli.report import figures
from mmtomo_cli.report.figures import BLUE, EXACT_MARK, GREY, INK, Axes, Panel
from mmtomo_cli.report.notation import coordinate, measured, p_text, point_text, subscript, symbol
from mmtomo_cli.report.quantities import deviations, parts, total_error
from mmtomo_cli.report.terminal import printable
from mmtomo_cli.report.verdicts import NO_VERDICT

_SURFACE_FACETS = 81
_MAX_NAMED_POINTS = 16
# The share of the largest |W| below which a surface fades, so that its floor does not hide what lies under it.
_FADES_BELOW = 0.2


def quasi_panels(result: QuasiResult) -> dict[str, Panel]:
    """`surface`, `map` and `error` of a plane; `curve` or `points`, and `error`, of anything less."""
    has_errors = bool(np.isfinite(result.stderr).any())
    if result.re is None or min(result.value.shape) == 1:
        draws = {"curve" if _is_line(result) else "points": _draw_values}
        if has_errors and result.exact is not None:
            draws["error"] = _draw_deviations
        return {name: Panel(partial(draw, result=result), wide=True) for name, draw in draws.items()}
    shape = min(_aspect(*_plane(result)), 1.3)
    panels = {
        "surface": Panel(partial(_draw_surface, result=result), solid=True, aspect=shape),
        "map": Panel(partial(_draw_map, result=result), aspect=shape),
    }
    if has_errors or result.exact is not None:
        panels["error"] = Panel(partial(_draw_errors, result=result), aspect=shape)
    return panels


def _plane(result: QuasiResult) -> tuple[Array, Array]:
    return np.asarray(result.re), np.asarray(result.im)


def _aspect(re: Array, im: Array) -> float:
    """Height over width: true to scale, unless that leaves a sliver."""
    aspect = float(np.ptp(im) / (np.ptp(re) or 1))
    return aspect if 1 / 3 <= aspect <= 3 else 1.0


def _labels(result: QuasiResult) -> list[str]:
    return [subscript(printable(label)) for label in result.labels]


def _colours(result: QuasiResult) -> dict[str, Any]:
    """Red and blue about zero for anything that can be negative."""
    top, signed = figures.largest(result.value), result.ordering > -1
    lowest = -top if signed else float(result.value[np.isfinite(result.value)].min(initial=0))
    return {"cmap": "RdBu_r" if signed else "viridis", "vmin": lowest, "vmax": top}


def _caption(result: QuasiResult, marks: str = "") -> tuple[str, tuple[int, ...] | None]:
    """A panel's title with the verdict; and where the minimum lies, only if it is significantly negative."""
    name, p = symbol(result.ordering), result.derived.get("negative_p", NO_VERDICT)
    if result.ordering <= -1:
        return name, None
    if np.isnan(p.value):
        return f"{name}: negativity not judged", None
    if p.value >= SHOWN_BELOW:
        return f"{name}: not significantly negative ({p_text(float(p.value))})", None
    at = tuple(map(int, np.unravel_index(np.nanargmin(result.value), result.value.shape)))
    minimum = result.derived.get("minimum", parts(result)[0].take(at))
    lowest = measured(float(minimum.value), float(total_error(minimum))).replace("-", "−")
    return f"{name}: significantly negative ({p_text(float(p.value))})\nminimum {lowest}{marks}", at


def _draw_surface(axes: Any, result: QuasiResult) -> None:
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap
    from matplotlib.ticker import MaxNLocator

    colours = _colours(result)
    if result.ordering > -1:
        shades = colormaps[colours["cmap"]](np.linspace(0, 1, 255))
        shades[:, 3] = np.clip(np.abs(np.linspace(-1, 1, 255)) / _FADES_BELOW, 0.25, 1)
        # Grey, since a faint white floor would not show at all.
        shades[:, :3] *= 0.7 + 0.3 * shades[:, 3:]
        colours["cmap"] = ListedColormap(shades)
    facets = {"rcount": _SURFACE_FACETS, "ccount": _SURFACE_FACETS, "linewidth": 0, "antialiased": False}
    axes.plot_surface(*np.meshgrid(*_plane(result)), result.value, rasterized=True, clip_on=False, **facets, **colours)
    for axis, label in zip((axes.xaxis, axes.yaxis), _labels(result), strict=True):
        axis.set_label_text(label)
        axis.labelpad = -4
    axes.set_title(symbol(result.ordering))
    axes.view_init(elev=12 if result.ordering > -1 else 28, azim=-58)
    axes.set_box_aspect((1, 1, 0.95), zoom=1.08)
    axes.tick_params(pad=-3)
    axes.tick_params(axis="z", pad=1)
    for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
        axis.set_pane_color((1, 1, 1, 0))
        axis.set_major_locator(MaxNLocator(4 if axis is axes.zaxis else 3, steps=[1, 2, 3, 5, 10]))


def _frame(axes: Axes, result: QuasiResult, title: str) -> None:
    (re, im), (across, up) = _plane(result), _labels(result)
    axes.set(title=title, xlabel=across, ylabel=up, xlim=(re.min(), re.max()), ylim=(im.min(), im.max()))
    axes.set_box_aspect(_aspect(re, im))
    axes.set_anchor("N")
    axes.spines[:].set_visible(True)


def _draw_map(axes: Axes, result: QuasiResult) -> None:
    from matplotlib.ticker import MaxNLocator

    (re, im), colours, (title, at) = _plane(result), _colours(result), _caption(result, " at ▶ ▲")
    levels = np.asarray(MaxNLocator(40, symmetric=result.ordering > -1).tick_values(colours["vmin"], colours["vmax"]))
    # Zero in the middle of a band, so that noise about it is not painted as structure.
    step = levels[1] - levels[0]
    levels = np.append(levels, levels[-1] + step) - step / 2
    levels = levels[(levels > colours["vmin"] - step) & (levels < colours["vmax"] + step)]
    bands = axes.contourf(re, im, result.value, levels, **colours)
    figures.colour_bar(axes, bands).set_ticks(MaxNLocator(6, steps=[1, 2, 5, 10]))
    if at is not None:
        # Pointers on the frame, since a marker on the spot would hide the fringe that it marks.
        pointer: dict[str, Any] = {"color": INK, "markersize": 5, "linestyle": "", "clip_on": False}
        axes.plot(re[at[1]], im.min(), marker=6, **pointer)
        axes.plot(re.min(), im[at[0]], marker=5, **pointer)
    _frame(axes, result, title)


def _draw_errors(axes: Axes, result: QuasiResult) -> None:
    colours: dict[str, Any] = {"cmap": "magma", "vmin": 0}
    shown, title = total_error(parts(result)[0]), "Standard error" if result.systematic is None else "Combined error"
    if result.exact is not None:
        typical = f"\ntypical error {np.nanmedian(shown):.2g}" if np.isfinite(shown).any() else ""
        shown, title = result.value - result.exact, f"{symbol(result.ordering)} − exact{typical}"
        colours = {"cmap": "PuOr_r", "vmin": -figures.largest(shown), "vmax": figures.largest(shown)}
    figures.colour_bar(axes, axes.pcolormesh(*_plane(result), shown, shading="gouraud", rasterized=True, **colours))
    _frame(axes, result, title)


def _is_line(result: QuasiResult) -> bool:
    return result.re is not None and result.value.size > 1


def _abscissa(axes: Axes, result: QuasiResult) -> Array:
    """Label the horizontal axis of a line or of listed points, and give their places on it."""
    if _is_line(result):
        plane, labels = _plane(result), _labels(result)
        along = int(len(plane[0]) == 1)
        fixed = f"{labels[1 - along]} = {coordinate(plane[1 - along][0])}".replace("= -", "= −")
        axes.set_xlabel(f"{labels[along]}  (at {fixed})")
        return plane[along]
    places = np.arange(result.value.size)
    axes.set(xlim=(-0.5, len(places) - 0.5), xlabel="point, counted from 0")
    axes.locator_params(axis="x", integer=True)
    names = [point_text(alpha).replace("-", "−") for alpha in result.alpha.reshape(len(places), -1)[:_MAX_NAMED_POINTS]]
    stacked = [name.replace(", ", "\n") for name in names]
    fits = len(places) * max(len(line) + 2 for name in stacked for line in name.split()) <= figures.room(axes)
    if len(names) == len(places) and result.modes <= 6 and (fits or max(map(len, names)) <= 20):
        axes.set_xticks(places, stacked) if fits else figures.label_ticks(axes.xaxis, places.tolist(), names)
        axes.set_xlabel("α of each mode" if result.modes > 1 else "α")
    return places


def _draw_values(axes: Axes, result: QuasiResult) -> None:
    """A curve with its error band along a line, or else points with error bars."""
    places, value, error = _abscissa(axes, result), result.value.ravel(), total_error(parts(result)[0]).ravel()
    exact: dict[str, Any] = {"linestyle": "--", "color": INK, "linewidth": 0.8}
    if _is_line(result):
        axes.plot(places, value, color=BLUE, label="reconstructed")
        if np.isfinite(error).any():
            axes.fill_between(places, value - error, value + error, color=BLUE, alpha=0.25, lw=0, label="± one error")
    else:
        figures.draw_measured(axes, places, value, error, label="reconstructed")
        exact = EXACT_MARK | {"markersize": 6}
    if result.exact is not None:
        axes.plot(places, result.exact.ravel(), label="exact", **exact)
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.set_ylabel(symbol(result.ordering))
    figures.legend_above(axes, _caption(result)[0].replace("\n", ", ") if result.ordering > -1 else "")


def _draw_deviations(axes: Axes, result: QuasiResult) -> None:
    away = deviations(parts(result)[0]).ravel()
    figures.draw_deviation_bands(axes, away)
    axes.plot(_abscissa(axes, result), away, "-" if _is_line(result) else "o", color=BLUE, markersize=3)

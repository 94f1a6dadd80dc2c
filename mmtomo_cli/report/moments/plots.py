"""Figures of moments: values against the exact ones, and the covariance matrix."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.moments.result import MomentsResult
from mmtomo_cli.estimators.result import Quantity
from mmtomo_cli.report.agreement import CLEAR_SIGMAS, deviations
from mmtomo_cli.report.figures import (
    BLUE,
    EXACT_MARK,
    GREY,
    INK,
    ORANGE,
    colour_bar,
    draw_deviation_bands,
    draw_matrix,
    draw_measured,
    label_ticks,
    largest,
    power_of_ten,
)
from mmtomo_cli.report.notation import operator
from mmtomo_cli.report.quantities import axis_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_NAMED = 48
_LINEAR_RANGE = 30
_PARTS = {"real": ("real part", BLUE, "o"), "imag": ("imaginary part", ORANGE, "s")}


def moments_by_order(result: MomentsResult) -> Array:
    """Indices of the moments without the conjugates of others: by order, then photon numbers first."""

    def rank(at: int) -> tuple[int | bool, ...]:
        m, n = result.m[at], result.n[at]
        return (m.sum() + n.sum(), (m != n).any(), -m.sum(), *-m, *-n)

    return np.array(sorted(np.flatnonzero(result.independent()[0]).tolist(), key=rank), dtype=int)


def draw_moments(canvas: Figure, result: MomentsResult) -> None:
    """The moments by order, without conjugates; their deviations below; the covariance beside them."""
    covariance = result.derived.get("covariance")
    canvas.set_size_inches(9.5, 5 if result.exact is None else 6.2)
    if covariance is not None and np.isfinite(covariance.value).any():
        canvas.set_figwidth(14)
        canvas, beside = canvas.subfigures(1, 2, width_ratios=(2, 1.1))  # type: ignore[misc]
        _draw_covariance(beside.subplots(), covariance)
    chosen = moments_by_order(result)
    if not len(chosen):
        canvas.text(0.5, 0.5, "No moment is determined by these records", ha="center", color=GREY)
        return
    if result.exact is None:
        main = lowest = canvas.subplots()
    else:
        main, lowest = canvas.subplots(2, sharex=True, height_ratios=(2.6, 1))
    draw = _draw_named if len(chosen) <= _MAX_NAMED else _draw_by_order
    edges = draw(main, lowest, result, chosen)
    main.axhline(0, color=GREY, linewidth=0.6, zorder=1)
    main.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, borderaxespad=0.1, handletextpad=0.2)
    if result.exact is not None:
        draw_deviation_bands(lowest, np.concatenate([line.get_ydata() for line in lowest.lines]))
    for axes in dict.fromkeys((main, lowest)):
        for edge in edges:
            axes.axvline(edge, color=GREY, linewidth=0.5, linestyle=":")


def _draw_named(main: Axes, lowest: Axes, result: MomentsResult, chosen: Array) -> Array:
    """Each moment above its name. Returns the borders between orders."""
    _set_scale(main, result.value[chosen], np.hypot(result.stderr_real, result.stderr_imag)[chosen])
    places, has_imag = np.arange(len(chosen)), result.independent()[1][chosen]
    _draw_part(main, lowest, result, "real", chosen, places - 0.14 * has_imag, 1.0, 3.5)
    _draw_part(main, lowest, result, "imag", chosen[has_imag], places[has_imag] + 0.14, 1.0, 3.5)
    names = [operator(result.m[at], result.n[at], result.ordering) for at in chosen]
    label_ticks(lowest.xaxis, places.tolist(), names, room=100)
    lowest.set_xlim(-0.6, len(chosen) - 0.4)
    return np.flatnonzero(np.diff((result.m + result.n).sum(axis=1)[chosen])) + 0.5


def _draw_by_order(main: Axes, lowest: Axes, result: MomentsResult, chosen: Array) -> Array:
    """Too many to name: each order gets the same width and its own unit. Returns the borders."""
    distinct, group = np.unique((result.m + result.n).sum(axis=1), return_inverse=True)
    reach = np.abs(result.value) + np.nan_to_num(np.hypot(result.stderr_real, result.stderr_imag))
    units = 10 ** np.rint(np.log10([largest(reach[group == at]) / 2 for at in range(len(distinct))]))
    guide = result.value if result.exact is None else result.exact
    for part, at, start in (("real", chosen, -0.46), ("imag", chosen[result.independent()[1][chosen]], 0.02)):
        at = at[np.lexsort((getattr(guide, part)[at], group[at]))]
        rank = np.arange(len(at)) - np.searchsorted(group[at], group[at])
        places = group[at] + start + 0.44 * (rank + 0.5) / np.bincount(group[at])[group[at]]
        _draw_part(main, lowest, result, part, at, places, units[group[at]], 2)
    names = [f"{order}\n×{power_of_ten(unit)}" for order, unit in zip(distinct, units, strict=True)]
    lowest.set_xticks(range(len(distinct)), names, fontsize=9 if len(names) <= 12 else 6.5)
    lowest.set(xlabel="order and unit; sorted by value within each order", xlim=(-0.5, len(distinct) - 0.5))
    main.set_ylabel("value, in the unit of its order")
    return np.arange(len(distinct) - 1) + 0.5


def _draw_part(
    main: Axes,
    lowest: Axes,
    result: MomentsResult,
    part: str,
    at: Array,
    places: Array,
    unit: Array | float,
    size: float,
) -> None:
    if not len(at):
        return
    label, colour, mark = _PARTS[part]
    look: dict[str, Any] = {"color": colour, "markersize": size}
    value, stderr = getattr(result.value, part)[at], getattr(result, f"stderr_{part}")[at]
    bars = {"elinewidth": (size / 3.5) ** 2, "capsize": 2 * (size > 2)}
    draw_measured(main, places, value / unit, stderr / unit, fmt=mark, label=label, **bars, **look)
    if result.exact is not None:
        exact = getattr(result.exact, part)[at]
        ring = {"markersize": 7.5, "zorder": 1.5} if size > 2 else {"marker": "_", "markersize": 3, "zorder": 3}
        main.plot(places, exact / unit, label="exact" if part == "real" else None, **EXACT_MARK | ring)
        lowest.plot(places, deviations(value, exact, stderr), mark, **look)


def _set_scale(axes: Axes, value: Array, stderr: Array) -> None:
    """Linear if that shows everything; else logarithmic on both sides of a linear middle."""
    from matplotlib.ticker import FixedLocator, NullLocator

    axes.set_ylabel("value")
    sizes = np.abs(value)
    clear = sizes[(sizes > CLEAR_SIGMAS * stderr) & np.isfinite(sizes)]
    top = largest(sizes + np.nan_to_num(stderr))
    floor = float((clear if len(clear) else stderr[stderr > 0]).min(initial=top))
    if top <= _LINEAR_RANGE * floor:
        return
    threshold = 10.0 ** np.floor(np.log10(floor))
    decades = int(np.ceil(np.log10(top / threshold)))
    step = -(-decades // 6)
    axes.set_yscale("symlog", linthresh=threshold, linscale=step)
    ticks = threshold * 10.0 ** np.arange(0, decades + 1, step)
    axes.yaxis.set_major_locator(FixedLocator([*-ticks, 0, *ticks]))
    axes.yaxis.set_major_formatter(power_of_ten)
    axes.yaxis.set_minor_locator(NullLocator())
    axes.set_ylabel(f"value (logarithmic beyond ±{power_of_ten(threshold)})")


def _draw_covariance(axes: Axes, covariance: Quantity) -> None:
    value, top = covariance.value, largest(covariance.value)
    colour_bar(axes, draw_matrix(axes, value, top))
    axes.set_title("Covariance matrix (vacuum: 1/2)")
    step = -(-len(value) // 16)
    for axis in (axes.xaxis, axes.yaxis):
        label_ticks(axis, range(0, len(value), step), axis_labels("quadrature", len(value))[::step], room=50)
    if len(value) <= 8:
        decimals = max(2 - max(int(np.log10(top)), 0), 0)
        for (row, column), number in np.ndenumerate(value):
            text = "n/a" if np.isnan(number) else f"{round(number, decimals) + 0.0:.{decimals}f}".replace("-", "−")
            colour = "white" if abs(number) > 0.6 * top else INK
            axes.text(column, row, text, ha="center", va="center", color=colour, fontsize=8)

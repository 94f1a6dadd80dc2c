"""The table and the plot of moments. The panels are the values by order, and their distance from the exact ones."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance.determined import wanted_text
from mmtomo_cli.estimators.moments.result import MomentsResult
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.inference.thresholds import CLEAR_SIGMAS
from mmtomo_cli.report import figures
from mmtomo_cli.report.figures import BLUE, EXACT_MARK, GREY, ORANGE, Axes, Panel
from mmtomo_cli.report.gaussian import draw_covariance, draw_squeezing, nullifier_panels
from mmtomo_cli.report.notation import operator
from mmtomo_cli.report.presenter import Fact, Presenter
from mmtomo_cli.report.quantities import clear_sizes, deviations, parts, print_values, total_error
from mmtomo_cli.report.terminal import Column, Page

_MAX_WANTED = 8
_ORDERINGS = {1.0: "Normally ordered", 0.0: "Symmetrically ordered", -1.0: "Antinormally ordered"}
_LINEAR_RANGE = 30
_LOOKS = (("real part", BLUE, "o"), ("imaginary part", ORANGE, "s"))

Placed = list[tuple[Quantity, Array, Array, tuple[str, str, str]]]
"""For the real and the imaginary parts: those of the moments, their places along the axis, their units, and a look."""


class MomentsPresenter(Presenter[MomentsResult]):
    def heading(self) -> str:
        ordering = self.result.ordering
        return f"{_ORDERINGS[ordering]} moments" if ordering in _ORDERINGS else f"Moments at s = {ordering:g}"

    def details(self) -> list[str]:
        return ["weighted fit" if self.result.method == "fit" else self.result.method]

    def headlines(self) -> list[Fact]:
        wanted = self.result.wanted_settings
        more = "; --format json lists all" * (len(wanted) > _MAX_WANTED)
        return super().headlines() + [("Still to measure", wanted_text(wanted, _MAX_WANTED) + more)] * bool(wanted)

    def print_numbers(self, page: Page) -> None:
        super().print_numbers(page)
        result, ordered, heading = self.result, self._ordered, "Moments"
        clear = clear_sizes(result)[ordered] > 0
        if len(ordered) > page.rows and clear.any():
            ordered, heading = ordered[clear], f"Lowest moments beyond {CLEAR_SIGMAS}σ"
        chosen = ordered[: page.rows]
        page.heading(heading, len(chosen), len(ordered))
        if not len(chosen):
            page.prose("These records determine none.")
            return
        names = [operator(result.m[at], result.n[at], result.ordering) for at in chosen]
        print_values(page, result, [Column("", names, False)], chosen[:, None])

    @cached_property
    def _ordered(self) -> Array:
        return moments_by_order(self.result)

    def panels(self) -> dict[str, Panel]:
        """`squeezing` and `covariance` where they are known, `moments`, and `error` beside a known state."""
        result, panels = self.result, {}
        known = {name for name, quantity in result.derived.items() if np.isfinite(quantity.value).any()}
        if "squeezing_db" in known:
            panels["squeezing"] = Panel(partial(draw_squeezing, derived=result.derived))
        if "covariance" in known:
            covariance = result.derived["covariance"].value
            panels["covariance"] = Panel(partial(draw_covariance, covariance=covariance), aspect=1)
        panels |= nullifier_panels(result.derived)
        panels["moments"] = Panel(partial(_draw_values, result=result), wide=True)
        if result.exact is not None and len(result.value):
            panels["error"] = Panel(partial(_draw_deviations, result=result), wide=True)
        return panels


def moments_by_order(result: MomentsResult) -> Array:
    """Indices of the moments without the conjugates of others: by order, then photon numbers first."""

    def rank(at: int) -> tuple[int | bool, ...]:
        m, n = result.m[at], result.n[at]
        return (m.sum() + n.sum(), (m != n).any(), -m.sum(), *-m, *-n)

    return np.array(sorted(np.flatnonzero(result.independent()[0]).tolist(), key=rank), dtype=int)


def _arranged(axes: Axes, result: MomentsResult) -> tuple[Placed, bool]:
    """Lay the moments out along the axis, and say whether each has its name.

    If they are too many for that, each order gets the same width and its own unit, and is sorted by value.
    """
    chosen, has_imag = moments_by_order(result), result.independent()[1]
    distinct, group = np.unique((result.m + result.n).sum(axis=1), return_inverse=True)
    placed: list[tuple[Array, Array, Array]] = []
    if named := len(chosen) <= figures.room(axes) / 2:
        places, imag = np.arange(len(chosen)), has_imag[chosen]
        placed.append((chosen, places - 0.14 * imag, np.ones(len(chosen))))
        placed.append((chosen[imag], places[imag] + 0.14, np.ones(imag.sum())))
        names = [operator(result.m[at], result.n[at], result.ordering) for at in chosen]
        figures.label_ticks(axes.xaxis, places.tolist(), names)
        axes.set_xlim(-0.6, len(chosen) - 0.4)
        edges = np.flatnonzero(np.diff(group[chosen])) + 0.5
    else:
        reach = np.abs(result.value) + np.nan_to_num(np.hypot(*map(total_error, parts(result))))
        units = 10 ** np.rint(np.log10([figures.largest(reach[group == at]) / 2 for at in range(len(distinct))]))
        guide = result.value if result.exact is None else result.exact
        for part, at, start in (("real", chosen, -0.46), ("imag", chosen[has_imag[chosen]], 0.02)):
            at = at[np.lexsort((getattr(guide, part)[at], group[at]))]
            rank = np.arange(len(at)) - np.searchsorted(group[at], group[at])
            within = 0.44 * (rank + 0.5) / np.bincount(group[at])[group[at]]
            placed.append((at, group[at] + start + within, units[group[at]]))
        step = -(-7 * len(distinct) // max(figures.room(axes), 7))
        names = [f"{order}\n×{figures.power_of_ten(unit)}" for order, unit in zip(distinct, units, strict=True)]
        axes.set_xticks(range(0, len(distinct), step), names[::step])
        axes.set(xlabel="order and unit; sorted within each order", xlim=(-0.5, len(distinct) - 0.5))
        edges = np.arange(len(distinct) - 1) + 0.5
    for edge in edges:
        axes.axvline(edge, color=GREY, linewidth=0.5, linestyle=":")
    both = zip(parts(result), placed, _LOOKS, strict=True)
    return [(part.take(at), places, unit, look) for part, (at, places, unit), look in both if len(at)], named


def _draw_values(axes: Axes, result: MomentsResult) -> None:
    if not len(result.value):
        axes.text(0.5, 0.5, "No moment is determined by these records", ha="center", color=GREY)
        axes.set_axis_off()
        return
    placed, named = _arranged(axes, result)
    axes.set_ylabel("value, in its order's unit")
    if named:
        _set_scale(axes, result.value, np.hypot(*map(total_error, parts(result))))
    size: dict[str, Any] = {} if named else {"markersize": 1.6, "elinewidth": 0.3, "capsize": 0}
    ring = {"markersize": 6, "zorder": 1.5} if named else {"marker": "_", "markersize": 2.5, "zorder": 3}
    for imag, (part, places, unit, (label, colour, mark)) in enumerate(placed):
        value, error = part.value / unit, total_error(part) / unit
        figures.draw_measured(axes, places, value, error, fmt=mark, label=label, color=colour, **size)
        if part.exact is not None:
            axes.plot(places, part.exact / unit, label=None if imag else "exact", **EXACT_MARK | ring)
    axes.axhline(0, color=GREY, linewidth=0.6, zorder=1)
    figures.legend_above(axes, "Moments")


def _draw_deviations(axes: Axes, result: MomentsResult) -> None:
    placed, named = _arranged(axes, result)
    for part, places, _, (_, colour, mark) in placed:
        axes.plot(places, deviations(part), mark, color=colour, markersize=3 if named else 1.6)
    figures.draw_deviation_bands(axes, np.concatenate([deviations(part) for part, *_ in placed]))


def _set_scale(axes: Axes, value: Array, stderr: Array) -> None:
    """Linear if that shows everything; else logarithmic on both sides of a linear middle."""
    from matplotlib.ticker import FixedLocator, NullLocator

    axes.set_ylabel("value")
    sizes = np.abs(value)
    clear = sizes[(sizes > CLEAR_SIGMAS * stderr) & np.isfinite(sizes)]
    top = figures.largest(sizes + np.nan_to_num(stderr))
    floor = float((clear if len(clear) else stderr[stderr > 0]).min(initial=top))
    if top <= _LINEAR_RANGE * floor:
        return
    threshold = 10.0 ** np.floor(np.log10(floor))
    decades = int(np.ceil(np.log10(top / threshold)))
    step = -(-decades // 6)
    axes.set_yscale("symlog", linthresh=threshold, linscale=step)
    ticks = threshold * 10.0 ** np.arange(0, decades + 1, step)
    axes.yaxis.set_major_locator(FixedLocator([*-ticks, 0, *ticks]))
    axes.yaxis.set_major_formatter(figures.power_of_ten)
    axes.yaxis.set_minor_locator(NullLocator())
    axes.set_ylabel(f"value (log beyond ±{figures.power_of_ten(threshold)})")

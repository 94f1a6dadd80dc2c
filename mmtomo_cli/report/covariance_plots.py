"""Panels of a covariance matrix and its squeezing."""

from functools import partial

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.report import figures
from mmtomo_cli.report.figures import BLUE, EXACT_MARK, GREY, INK, ORANGE, Axes, Panel
from mmtomo_cli.report.notation import measured, modes_text
from mmtomo_cli.report.quantities import axis_labels
from mmtomo_cli.report.verdicts import total_error

_DECIBELS = "variance / vacuum (dB)"


def draw_covariance(axes: Axes, covariance: Array) -> None:
    """V less the vacuum's. Entries that are not determined are grey."""
    modes, excess = len(covariance) // 2, covariance - np.eye(len(covariance)) / 2
    top = figures.largest(excess)
    axes.set_facecolor("#bbbbbb")
    figures.colour_bar(axes, figures.draw_matrix(axes, excess, top))
    step = -(-modes // max(figures.room(axes) // 10, 2))
    within = range(0, modes - step // 2, step)
    places, labels = [*within, *(modes + mode for mode in within)], axis_labels("quadrature", 2 * modes)
    for axis, line in ((axes.xaxis, axes.axvline), (axes.yaxis, axes.axhline)):
        figures.label_ticks(axis, places, [labels[place] for place in places])
        line(modes - 0.5, color=INK, linewidth=0.5)
    axes.set_title("Covariance minus vacuum" + "\ngrey: not determined" * bool(np.isnan(excess).any()))
    for (row, column), number in np.ndenumerate(excess) if 7 * len(excess) <= figures.room(axes) else ():
        decimals = max(2 - max(int(np.log10(top)), 0), 0)
        text = "" if np.isnan(number) else f"{round(number, decimals) + 0.0:.{decimals}f}".replace("-", "−")
        axes.text(column, row, text, ha="center", va="center", color="white" if abs(number) > 0.6 * top else INK)


def draw_squeezing(axes: Axes, derived: dict[str, Quantity]) -> None:
    """Each supermode's two variances in dB; for one mode, the variance against the phase."""
    squeezed, antisqueezed = derived["squeezing_db"], derived["antisqueezing_db"]
    modes = len(squeezed.value)
    places: list[Array] = [np.arange(1, modes + 1)] * 2
    if modes == 1:
        # A mode that looks alike at all phases has no squeezed one, and is drawn from 0°.
        x, p = np.nan_to_num(derived["supermodes"].value[0])
        places = [np.degrees([np.arctan2(p, x) + turn]) % 180 for turn in (0, np.pi / 2)]
        psi = np.linspace(0, 180, 721)
        shares = np.cos(np.radians(psi - np.array(places))) ** 2
        axes.plot(psi, 10 * np.log10(10 ** (np.append(squeezed.value, antisqueezed.value) / 10) @ shares), color=GREY)
        axes.set(xlabel="phase ψ (degrees)", xlim=(-4, 184), xticks=range(0, 181, 45))
    else:
        count_along(axes, "supermode", modes)
    size = 3 if modes <= 24 else 1.8
    looks = {"label": "squeezed", "color": BLUE, "fmt": "o"}, {"label": "antisqueezed", "color": ORANGE, "fmt": "s"}
    for level, at, look in zip((squeezed, antisqueezed), places, looks, strict=True):
        figures.draw_measured(axes, at, level.value, total_error(level), markersize=size, capsize=0, **look)
        if level.exact is not None:
            axes.plot(
                at, level.exact, label="exact" if level is antisqueezed else None, markersize=2 * size, **EXACT_MARK
            )
    axes.axhline(0, color=GREY, linewidth=0.6, zorder=1)
    axes.set_ylabel(_DECIBELS)
    best = measured(squeezed.value[0], total_error(squeezed)[0]).replace("-", "−")
    figures.legend_above(axes, f"Squeezing: {best} dB" if np.isfinite(squeezed.value[0]) else "Squeezing")


def nullifier_panels(derived: dict[str, Quantity]) -> dict[str, Panel]:
    """`nullifiers`, if the result has any."""
    level = derived.get("nullifier_db")
    return {"nullifiers": Panel(partial(_draw_nullifiers, level=level), wide=True)} if level else {}


def _draw_nullifiers(axes: Axes, level: Quantity) -> None:
    places, stderr = np.arange(1, len(level.value) + 1), np.asarray(level.stderr)
    if level.systematic is not None:
        axes.errorbar(places, level.value, total_error(level), fmt="none", color=ORANGE, label="with systematic")
    figures.draw_measured(axes, places, level.value, stderr, color=BLUE, fmt="o", markersize=3, label="measured")
    if level.exact is not None:
        axes.plot(places, level.exact, label="exact", markersize=6, **EXACT_MARK)
    axes.axhline(0, color=GREY, linewidth=0.6, zorder=1)
    undefined = np.isnan(level.value)
    count_along(axes, "nullifier", len(places))
    axes.set_ylabel(_DECIBELS)
    figures.legend_above(axes, "Nullifiers" + f"\nno. {modes_text(undefined)}: undefined" * bool(undefined.any()))


def count_along(axes: Axes, what: str, count: int) -> None:
    """A horizontal axis that counts from 1."""
    from matplotlib.ticker import MaxNLocator

    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    axes.set(xlabel=what, xlim=(0.3, count + 0.7))

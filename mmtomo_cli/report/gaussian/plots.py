"""The panels of a Gaussian state: one function each, which draws into the axes that it is given."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.gaussian.result import GaussianResult
from mmtomo_cli.estimators.result import or_nan
from mmtomo_cli.report.figures import (
    BLUE,
    EXACT_MARK,
    GREY,
    INK,
    ORANGE,
    colour_bar,
    draw_matrix,
    draw_measured,
    label_ticks,
    largest,
)
from mmtomo_cli.report.quantities import axis_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOOKS = ((BLUE, "o"), (ORANGE, "s"), ("#1b7837", "^"))
# A supermode is drawn if its two variances differ by this many errors, and a phase if its amplitude stands out so.
_CLEAR = 3.0


def draw_covariance(axes: Axes, result: GaussianResult) -> None:
    """V less the vacuum's."""
    modes, excess = result.modes, result.value - np.eye(2 * result.modes) / 2
    colour_bar(axes, draw_matrix(axes, excess, largest(excess)))
    step = -(-modes // 4)
    within = range(0, modes - step // 2, step)
    places, labels = [*within, *(modes + mode for mode in within)], axis_labels("quadrature", 2 * modes)
    for axis, line in ((axes.xaxis, axes.axvline), (axes.yaxis, axes.axhline)):
        label_ticks(axis, places, [labels[place] for place in places])
        line(modes - 0.5, color=INK, linewidth=0.5)
    axes.set_title("Covariance less the vacuum's")


def draw_squeezing(axes: Axes, result: GaussianResult) -> None:
    """The variances of each supermode's two quadratures, in dB."""
    places, size = np.arange(1, result.modes + 1), 3.5 if result.modes <= 24 else 2
    for name, label, (colour, mark) in zip(
        ("squeezing_db", "antisqueezing_db"), ("quiet", "loud"), _LOOKS, strict=False
    ):
        level = result.derived[name]
        error = np.hypot(or_nan(level.stderr, level.value), 0 if level.systematic is None else level.systematic)
        draw_measured(axes, places, level.value, error, color=colour, fmt=mark, markersize=size, capsize=0, label=label)
        if level.exact is not None:
            axes.plot(places, level.exact, label="exact" if label == "loud" else None, ms=2 * size, **EXACT_MARK)
    axes.axhline(0, color=GREY, linewidth=0.6, zorder=1)
    _count_along(axes, "supermode", result.modes, "variance over the vacuum's (dB)", "Squeezing spectrum")


def draw_amplitude(axes: Axes, result: GaussianResult) -> None:
    """|z_j| of the leading supermodes."""
    for number, (z, radial, _) in enumerate(_leading(result)):
        _draw_supermode(axes, number, np.abs(z), radial, line="-")
    axes.set_ylim(bottom=0)
    _count_along(axes, "pixel", result.modes, "amplitude |z|", "Leading supermodes")


def draw_phase(axes: Axes, result: GaussianResult) -> None:
    """The phases ψ_j = −arg z_j at which the leading supermodes are quiet, in the pixels that they light."""
    for number, (z, _, across) in enumerate(_leading(result)):
        size = np.where(np.abs(z) > _CLEAR * across, np.abs(z), np.nan)
        # The cut lies at −3π/4, so that phases of 0, ±π/2 and π, the usual ones, do not jump.
        phase = (0.75 - np.angle(z) / np.pi) % 2 - 0.75
        _draw_supermode(axes, number, phase + 0 * size, across / size / np.pi, line="")
    axes.set_yticks([-0.5, 0, 0.5, 1], ["−π/2", "0", "π/2", "π"])
    axes.set_ylim(-0.8, 1.3)
    _count_along(axes, "pixel", result.modes, "phase ψ of the quiet quadrature", "Phase of the leading supermodes")


PANELS = {"covariance": draw_covariance, "squeezing": draw_squeezing, "amplitude": draw_amplitude, "phase": draw_phase}


def _leading(result: GaussianResult) -> list[tuple[Array, Array, Array]]:
    """The setting z (N,) of the first supermode and of the next clear ones, with its errors along z and across."""
    quiet, loud, axes = (result.derived[name] for name in ("squeezing_db", "antisqueezing_db", "supermodes"))
    clear = loud.value - quiet.value > _CLEAR * np.hypot(np.asarray(loud.stderr), np.asarray(quiet.stderr))
    found = []
    for number in range(1 + int(np.cumprod(clear[1 : len(_LOOKS)]).sum())):
        (x, p), (dx, dp) = np.split(axes.value[number], 2), np.split(np.asarray(axes.stderr)[number], 2)
        cos, sin = np.cos(np.arctan2(p, x)), np.sin(np.arctan2(p, x))
        found.append((x - 1j * p, np.hypot(cos * dx, sin * dp), np.hypot(sin * dx, cos * dp)))
    return found


def _draw_supermode(axes: Axes, number: int, value: Array, error: Array, line: str) -> None:
    (colour, mark), size = _LOOKS[number], 3.5 if len(value) <= 24 else 2
    look = {"color": colour, "fmt": mark + line, "markersize": size, "linewidth": 0.8, "elinewidth": 0.7, "capsize": 0}
    draw_measured(axes, np.arange(1, len(value) + 1), value, error, label=f"no. {number + 1}", **look)


def _count_along(axes: Axes, what: str, count: int, quantity: str, title: str) -> None:
    """Label a panel whose horizontal axis counts from 1. The legend goes above the data, so that it hides none."""
    from matplotlib.ticker import MaxNLocator

    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    axes.set(xlabel=what, ylabel=quantity, xlim=(0.3, count + 0.7))
    axes.set_title(title, pad=17)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, borderaxespad=0, borderpad=0, handletextpad=0.3)

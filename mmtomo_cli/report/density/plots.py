"""Figures of a density matrix: its real and imaginary parts, and photon statistics."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.density.result import DensityResult
from mmtomo_cli.estimators.result import Quantity, or_nan
from mmtomo_cli.report.agreement import CLEAR_SIGMAS
from mmtomo_cli.report.density.selection import clear_sizes, largest_elements
from mmtomo_cli.report.figures import BLUE, EXACT_MARK, GREY, INK, ORANGE, colour_bar, draw_matrix, label_ticks, largest
from mmtomo_cli.report.notation import occupation
from mmtomo_cli.report.quantities import photon_statistics

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_TICKS = 32
_MAX_STATES = 81
_MAX_BARS = 40
_MAX_STATISTICS = 12


def draw_density(canvas: Figure, result: DensityResult) -> None:
    """The matrix or the joint distribution above, and each mode's photon statistics below."""
    statistics = photon_statistics(result.derived)
    if result.modes == 1:
        diagonal = [
            None if part is None else (part if result.diagonal else part.diagonal()).real
            for part in (result.stderr_real, result.exact)
        ]
        value = (result.value if result.diagonal else result.value.diagonal()).real
        statistics = statistics or {"mode 1": Quantity(value, diagonal[0], diagonal[1])}
        if result.diagonal:
            _draw_statistics(canvas, statistics, 1)
            return
    if len(statistics) > _MAX_STATISTICS:
        statistics = dict([*statistics.items()][: _MAX_STATISTICS - 1] + [*statistics.items()][-1:])
    rows = -(-len(statistics) // 4)
    canvas.set_size_inches(11, 5.3 + 2.7 * rows)
    upper: Any = canvas
    if statistics:
        upper, lower = upper.subfigures(2, height_ratios=(5, 2.7 * rows))
        _draw_statistics(lower, statistics, rows)
    if result.diagonal:
        _draw_joint(upper, result)
    else:
        _draw_parts(upper, result)


def _reach(result: DensityResult) -> float:
    """The end of the colour scale. Loss amplifies noise at high photon numbers, which must not set it."""
    clear = clear_sizes(result)
    return largest(clear if clear.any() else result.value)


def _scale(axes: Axes, drawn: Any, values: Array, top: float) -> None:
    colour_bar(axes, drawn, extend="both" if largest(values) > top else "neither")


def _fock_ticks(result: DensityResult) -> list[int]:
    """Evenly spaced basis states, at the starts of blocks so that their labels are round."""
    size, cutoff = len(result.fock), result.cutoff
    steps = sorted(
        factor * cutoff**power
        for power in range(result.modes)
        for factor in range(1, cutoff + 1)
        if (cutoff % factor == 0 if power < result.modes - 1 else factor in (1, 2, 5, 10, 20, 50))
    )
    return list(range(0, size, next((step for step in steps if size <= step * _MAX_TICKS), steps[-1])))


def _main_states(result: DensityResult) -> Array:
    """The basis states with the largest clear elements, then those with the fewest photons, in order."""
    return np.sort(np.lexsort((result.fock.sum(axis=1), -clear_sizes(result).max(axis=1)))[:_MAX_TICKS])


def _draw_parts(canvas: Any, result: DensityResult) -> None:
    top, size = _reach(result), len(result.fock)
    # Several modes scatter a few large elements among hundreds of states, each thinner than a pixel.
    whole = size <= _MAX_STATES or result.modes == 1
    states = np.arange(size) if whole else _main_states(result)
    ticks = _fock_ticks(result) if whole else list(range(len(states)))
    names = [occupation(result.fock[states[tick]], result.cutoff) for tick in ticks]
    matrix = result.value[np.ix_(states, states)]
    edges = np.flatnonzero(np.diff(result.fock[states, 0])) + 0.5 if result.modes > 1 else ()
    which = "" if whole else f", the main {len(states)} of {size:,} states"
    panels = canvas.subplots(1, 2)
    for axes, part, title in zip(panels, (matrix.real, matrix.imag), ("Re", "Im"), strict=True):
        drawn = draw_matrix(axes, part, top)
        axes.set(title=f"{title} ⟨m|ρ|n⟩{which}", xlabel="n", ylabel="m")
        label_ticks(axes.xaxis, ticks, names, room=56)
        label_ticks(axes.yaxis, ticks, names)
        for edge in edges:
            axes.axhline(edge, color=GREY, linewidth=0.3)
            axes.axvline(edge, color=GREY, linewidth=0.3)
    _scale(panels[1], drawn, np.stack([matrix.real, matrix.imag]), top)


def _draw_joint(canvas: Any, result: DensityResult) -> None:
    if result.modes == 2:
        table, bars = canvas.subplots(1, 2, width_ratios=(1, 1.3))
        top = _reach(result)
        drawn = draw_matrix(table, result.value.reshape(result.cutoff, -1).T, top, origin="lower")
        table.set(title="P(n₁, n₂)", xlabel="n₁", ylabel="n₂")
        table.locator_params(integer=True)
        _scale(table, drawn, result.value, top)
    else:
        bars = canvas.subplots()
    count, chosen = _MAX_BARS // (1 + (result.modes == 2)), list(range(len(result.value)))
    if len(chosen) > count:
        chosen = sorted(index[0] for index in largest_elements(result, count)) or chosen[:count]
    exact = None if result.exact is None else result.exact[chosen].real
    _draw_bars(bars, Quantity(result.value[chosen], result.errors()[0][chosen], exact), BLUE)
    names = [occupation(result.fock[at], result.cutoff) for at in chosen]
    label_ticks(bars.xaxis, range(len(chosen)), names, room=60 if result.modes == 2 else 110)
    some = f"The main {len(chosen)} of {len(result.value):,} states"
    bars.set(title=some if len(chosen) < len(result.value) else "", ylabel="probability")
    bars.set_xlabel("photons in each mode")
    if exact is not None:
        _add_legend(bars)


def _draw_statistics(canvas: Any, statistics: dict[str, Quantity], rows: int) -> None:
    columns = -(-len(statistics) // rows)
    for number, (label, quantity) in enumerate(statistics.items()):
        axes = canvas.add_subplot(rows, columns, number + 1)
        _draw_bars(axes, quantity, ORANGE if label == "total" else BLUE)
        axes.set(title=label.capitalize() if len(statistics) > 1 else "", xlabel="photons")
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
        if number % columns == 0:
            axes.set_ylabel("probability")
        if number == columns - 1 and quantity.exact is not None:
            _add_legend(axes)


def _add_legend(axes: Axes) -> None:
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, handletextpad=0.1)


def _draw_bars(axes: Axes, quantity: Quantity, colour: str) -> None:
    value, stderr = quantity.value, or_nan(quantity.stderr, quantity.value)
    places, few = np.arange(len(value)), len(value) <= _MAX_BARS
    axes.bar(places, value, color=colour, alpha=0.55, linewidth=0)
    if np.isfinite(stderr).any():
        axes.errorbar(places, value, stderr, fmt="none", ecolor=colour, elinewidth=1.1, capsize=2 * few)
    if quantity.exact is not None:
        axes.plot(places, quantity.exact, label="exact", markersize=5 if few else 3, **EXACT_MARK)
    axes.axhline(0, color=INK, linewidth=0.6)
    axes.set_xlim(-0.7, len(value) - 0.3)
    # Error bars far larger than any probability run off the panel, so that the rest stays readable.
    clear = value > CLEAR_SIGMAS * stderr
    if clear.any():
        top, (low, high) = largest((value + stderr)[clear]), axes.get_ylim()
        axes.set_ylim(max(low, -0.5 * top), min(high, 1.5 * top))

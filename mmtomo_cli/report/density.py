"""The table and the plot of a density matrix, which show the elements that matter most.

The panels are its real and imaginary parts, and photon statistics. What is only noise is hatched or hollow.
"""

from functools import partial
from typing import Any

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.density.result import DensityResult
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.inference.thresholds import CLEAR_SIGMAS, NOISE_SIGMAS
from mmtomo_cli.report import figures
from mmtomo_cli.report.figures import BLUE, EXACT_MARK, GREY, INK, ORANGE, Axes, Panel
from mmtomo_cli.report.notation import counted, occupation
from mmtomo_cli.report.presenter import Fact, Presenter
from mmtomo_cli.report.quantities import clear_sizes, parts, photon_statistics, print_values, total_error
from mmtomo_cli.report.terminal import Column, Page
from mmtomo_cli.states.measures import is_pure

_USEFUL_FIDELITY_ERROR = 0.05
_METHODS = {"pattern": "pattern functions", "ml": "maximum likelihood"}
# A state counts as occupied if an element in its row stands clear of its error and has this share of the largest.
_VISIBLE = 0.02
_FEWEST_STATES = 4
# With a larger error, two errors either way span every probability.
_USEFUL_PROBABILITY_ERROR = 0.25
_MAX_MODES = 6
_MODE_COLOURS = (BLUE, ORANGE, "#1b7837", "#762a83", "#b2182b", "#01665e")
# Characters' widths that an upright tick label takes.
_LABEL_PITCH = 2.1


class DensityPresenter(Presenter[DensityResult]):
    UNTESTED = Quantity(np.asarray(np.nan), note="this result holds no test of it; --method ml gives one")

    def heading(self) -> str:
        statistics = "Joint photon-number distribution" if self.result.modes > 1 else "Photon-number distribution"
        return statistics if self.result.diagonal else "Density matrix"

    def details(self) -> list[str]:
        return [f"cutoff {self.result.cutoff}", _METHODS.get(self.result.method, self.result.method)]

    def scalars(self) -> dict[str, Quantity]:
        result, found = self.result, super().scalars()
        if result.method != "pattern":
            # It is 1 by construction.
            found.pop("trace", None)
            return found
        # All the digits of a linear estimate's fidelity may be noise.
        if "fidelity" in found and np.isfinite(found["fidelity"].value):
            pure = result.exact if result.exact is not None and not result.diagonal and is_pure(result.exact) else None
            if pure is None or np.vdot(np.abs(pure), np.hypot(*result.errors())) > _USEFUL_FIDELITY_ERROR:
                note = "pattern functions are too noisy to determine it; --method ml gives it"
                found["fidelity"] = Quantity(np.asarray(np.nan), note=note)
        return found

    def headlines(self) -> list[Fact]:
        found = super().headlines()
        if (noise := self.result.noise) is not None:
            found.append(("Within 2σ of zero", f"{noise.sum():,} of {counted(noise.size, 'element')}"))
        return found

    def print_numbers(self, page: Page) -> None:
        super().print_numbers(page)
        result, what = self.result, "probabilities" if self.result.diagonal else "elements"
        if page.full:
            indices = np.argwhere(result.independent()[0])
            page.heading(what.capitalize())
        elif result.diagonal and result.modes == 1 and "photon_distribution" in result.derived:
            # They have just been listed.
            return
        else:
            # The elements on or above the diagonal that stand clear of their errors, the largest first.
            sizes = clear_sizes(result) * result.independent()[0]
            indices = np.argwhere(sizes)[np.argsort(-sizes[sizes > 0], kind="stable")[: page.rows]]
            beyond = f" beyond {CLEAR_SIGMAS}σ" * (result.stderr_real is not None)
            page.heading(f"Largest {what}{beyond}", len(indices), int(np.count_nonzero(sizes)))
        if not len(indices):
            page.prose("There are none.")
            return
        form = "P({})" if result.diagonal else "⟨{}|ρ|{}⟩"
        names = [form.format(*(occupation(result.fock[at], result.cutoff) for at in index)) for index in indices]
        print_values(page, result, [Column("", names, False)], indices)

    def panels(self) -> dict[str, Panel]:
        """`real` and `imag` of a matrix; `joint` and `states` of several modes' diagonal; `photons` and `total`."""
        result, statistics, panels = self.result, photon_statistics(self.result.derived), {}
        if not result.diagonal:
            panels = {part: Panel(partial(_draw_part, result=result, part=part), aspect=1) for part in ("real", "imag")}
        if result.modes == 2:
            panels["joint"] = Panel(partial(_draw_joint, result=result), default=result.diagonal, aspect=1)
        if result.modes > 1:
            panels["states"] = Panel(partial(_draw_states, result=result), default=result.diagonal)
        total = statistics.pop("total", None)
        if statistics or result.modes == 1:
            each = dict([*statistics.items()][:_MAX_MODES]) or {"mode 1": _diagonal(result)}
            panels["photons"] = Panel(partial(_draw_statistics, statistics=each))
        if total is not None:
            panels["total"] = Panel(partial(_draw_statistics, statistics={"in all modes": total}), default=False)
        return panels


def _diagonal(result: DensityResult) -> Quantity:
    return parts(result)[0].take(np.diag_indices(len(result.value), result.value.ndim))


def _draw_elements(axes: Axes, result: DensityResult, part: str, index: Any, title: str, **options: Any) -> None:
    """One part of the elements in colour. Those within their noise are hatched, and fade to grey as it grows."""
    clear = clear_sizes(result)
    top = figures.largest(clear if clear.any() else result.value)
    values, error = getattr(result.value, part)[index], np.nan_to_num(result.errors()[part == "imag"])[index]
    figures.colour_bar(axes, figures.draw_matrix(axes, values, top, **options))
    noise = (np.abs(values) <= CLEAR_SIGMAS * error) & (error > 1e-12)
    veil = np.full((*values.shape, 4), 0.7)
    veil[..., 3] = noise * np.minimum(NOISE_SIGMAS * error / top, 1)
    axes.imshow(veil, interpolation="none", **options)
    if noise.any():
        edges = [np.arange(size + 1) - 0.5 for size in values.shape[::-1]]
        axes.pcolor(*edges, np.ma.masked_where(~noise, values), hatch="/////", facecolor="none", edgecolor=GREY, lw=0)
        title += f"\nhatched: within {CLEAR_SIGMAS}σ of zero" + "\ngrey: large σ" * bool(veil[..., 3].max() > 0.1)
    axes.set_title(title)


def _occupied(result: DensityResult, most: int) -> Array:
    """The basis states to draw: one mode's up to the highest occupied, or the `most` occupied of several modes."""
    sizes = clear_sizes(result).max(axis=1)
    occupied = np.flatnonzero(sizes > _VISIBLE * sizes.max())
    if result.modes == 1:
        return np.arange(len(sizes))[: max(occupied.max(initial=0) + 2, _FEWEST_STATES)]
    by_size = np.lexsort((result.fock.sum(axis=1), -sizes))
    return np.sort(by_size[: max(min(len(occupied), most), _FEWEST_STATES)])


def _draw_part(axes: Axes, result: DensityResult, part: str) -> None:
    most = max(int(figures.room(axes) / _LABEL_PITCH), _FEWEST_STATES)
    states, size = _occupied(result, most), len(result.fock)
    title = f"{part[:2].title()} ⟨m|ρ|n⟩" + f", {len(states)} of {size:,} states" * (len(states) < size)
    _draw_elements(axes, result, part, np.ix_(states, states), title)
    ticks = range(0, len(states), -(-len(states) // most))
    for axis, form in ((axes.xaxis, "|{}⟩"), (axes.yaxis, "⟨{}|")):
        figures.label_ticks(axis, ticks, _kets(result, states[ticks], form))


def _kets(result: DensityResult, states: Array, form: str = "|{}⟩") -> list[str]:
    return [form.format(occupation(photons, result.cutoff)) for photons in result.fock[states]]


def _draw_joint(axes: Axes, result: DensityResult) -> None:
    place = np.arange(len(result.fock)).reshape(result.cutoff, -1).T
    _draw_elements(axes, result, "real", (place,) * result.value.ndim, "P(n₁, n₂)", origin="lower")
    axes.set(xlabel="n₁", ylabel="n₂")
    axes.locator_params(integer=True)


def _draw_states(axes: Axes, result: DensityResult) -> None:
    diagonal, count = _diagonal(result), max(int(figures.room(axes) / _LABEL_PITCH), 4)
    clear = diagonal.value > CLEAR_SIGMAS * np.nan_to_num(np.asarray(diagonal.stderr))
    count = min(count, max(int(_is_useful(diagonal).sum()), 2))
    chosen = np.sort(np.lexsort((result.fock.sum(axis=1), ~_is_useful(diagonal), -diagonal.value * clear))[:count])
    some = f"The main {len(chosen)} of {len(result.fock):,} states"
    _draw_bars(axes, {"": diagonal.take(chosen)}, some if len(chosen) < len(result.fock) else "Joint distribution")
    figures.label_ticks(axes.xaxis, range(len(chosen)), _kets(result, chosen))
    axes.set_xlabel("photons in each mode")


def _is_useful(probability: Quantity) -> Array:
    return np.asarray(np.nan_to_num(total_error(probability)) < _USEFUL_PROBABILITY_ERROR)


def _draw_statistics(axes: Axes, statistics: dict[str, Quantity]) -> None:
    """Up to the last photon number that the data say anything about. The errors beyond it would dwarf the bars."""
    useful = np.any([_is_useful(quantity) for quantity in statistics.values()], axis=0)
    kept = np.arange(len(useful))[: np.flatnonzero(useful).max(initial=1) + 1]
    _draw_bars(axes, {name: quantity.take(kept) for name, quantity in statistics.items()}, "Photon-number distribution")
    rest = f" (σ > {_USEFUL_PROBABILITY_ERROR} above {kept[-1]})" * (len(kept) < len(useful))
    axes.set_xlabel(("photons" if "mode 1" in statistics else f"photons {next(iter(statistics))}") + rest)
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)


def _draw_bars(axes: Axes, groups: dict[str, Quantity], title: str) -> None:
    """Bars side by side. Those that do not stand clear of their errors are hollow, with grey error bars."""
    width, hollow = 0.84 / len(groups), False
    for number, (label, quantity) in enumerate(groups.items()):
        value, error, colour = quantity.value, total_error(quantity), _MODE_COLOURS[number]
        places = np.arange(len(value)) + width * (number - (len(groups) - 1) / 2)
        noise = np.abs(value) <= NOISE_SIGMAS * error
        bars = axes.bar(places, value, width, color=colour, alpha=0.6, lw=0, label=label if len(groups) > 1 else None)
        for at in np.flatnonzero(noise):
            bars[at].set(facecolor="none", edgecolor=colour, linewidth=0.6)
        for chosen, shade in ((noise, GREY), (~noise & np.isfinite(error), colour)):
            if chosen.any():
                axes.errorbar(places[chosen], value[chosen], error[chosen], fmt="none", ecolor=shade, elinewidth=0.8)
        if quantity.exact is not None:
            size = 4 if len(value) * len(groups) <= 24 else 2.5
            axes.plot(places, quantity.exact, label=None if number else "exact", markersize=size, **EXACT_MARK)
        hollow |= bool(noise.any())
    axes.axhline(0, color=INK, linewidth=0.6)
    axes.set(xlim=(-0.6, len(value) - 0.4), ylabel="probability")
    title += f"\nhollow: within {NOISE_SIGMAS}σ of zero" * hollow
    figures.legend_above(axes, title, columns=3 if figures.room(axes) > 34 else 2)

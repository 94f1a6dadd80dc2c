"""The table and the panels of a Gaussian state. Each panel is one function, which draws into the axes it is given.

The panels of a covariance matrix and its squeezing serve the moments too.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance.witnesses import ALL_CUTS_UP_TO
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.inference.thresholds import SHOWN_BELOW, SHOWN_SIGMAS
from mmtomo_cli.report import figures
from mmtomo_cli.report.figures import BLUE, EXACT_MARK, GREY, INK, ORANGE, Axes, Panel, draw_measured, legend_above
from mmtomo_cli.report.notation import counted, measured, modes_text, p_text
from mmtomo_cli.report.presenter import Fact, Presenter, fact, outcome
from mmtomo_cli.report.quantities import axis_labels, total_error

if TYPE_CHECKING:
    from mmtomo_cli.estimators.gaussian.result import GaussianResult

_TESTS = {
    "gaussian_p_value": "Records are Gaussian",
    "physical_p_value": "Uncertainty relation",
    "assumption_p_value": "No x–p covariance",
}
_LOOKS = ((BLUE, "o"), (ORANGE, "s"), ("#1b7837", "^"))
_DECIBELS = "variance / vacuum (dB)"


class GaussianPresenter(Presenter["GaussianResult"]):
    def heading(self) -> str:
        return "Gaussian state"

    def details(self) -> list[str]:
        return ["most likely physical state"] + ["x–p block assumed zero"] * bool(self.result.assumption)

    def headlines(self) -> list[Fact]:
        derived = self.result.derived
        found = self._cuts() + [fact(name, derived[name]) for name in ("fidelity", "purity") if name in derived]
        found += [(words, outcome(derived[name])) for name, words in _TESTS.items() if name in derived]
        return found + [fact(name, derived[name]) for name in ("error_factor",) if name in derived]

    def panels(self) -> dict[str, Panel]:
        """`covariance`, `squeezing`, and the leading supermodes' `real` and `imag` parts, `amplitude` and `phase`."""
        result = self.result
        shaped = result.modes > 1 and bool(_leading(result))
        return {
            "covariance": Panel(partial(draw_covariance, covariance=result.value), aspect=1),
            "squeezing": Panel(partial(draw_squeezing, derived=result.derived)),
            "real": Panel(partial(draw_part, result=result, part="real"), default=shaped),
            "imag": Panel(partial(draw_part, result=result, part="imag"), default=shaped),
            "amplitude": Panel(partial(draw_amplitude, result=result), default=False),
            "phase": Panel(partial(draw_phase, result=result), default=False),
        } | nullifier_panels(result.derived)

    def _cuts(self) -> list[Fact]:
        """The verdict on all bipartitions together, and the weakest of them."""
        derived, modes = self.result.derived, self.result.modes
        if modes < 3:
            return []
        p, weakest = derived["cut_entangled_p"].value, int(derived["weakest_cut"].value)
        if np.isnan(p).any():
            return [("Across bipartitions", f"entanglement cannot be judged: {derived['cut_entangled_p'].note}")]
        significant = int((p < SHOWN_BELOW).sum())
        share = "all" if significant == len(p) else f"{significant:,} of the" if significant else "none of the"
        tested = "" if modes <= ALL_CUTS_UP_TO else " tested (one mode against the rest, or 1…k against the rest)"
        side = derived["cuts"].value[weakest] > 0
        return [
            ("Across bipartitions", f"entanglement is significant for {share} {len(p):,} bipartitions{tested}"),
            ("Weakest bipartition", f"{modes_text(side)} | {modes_text(~side)} ({p_text(p[weakest])})"),
        ]


def draw_part(axes: Axes, result: GaussianResult, part: str) -> None:
    """Re or Im of u = z e^(−iφ). The overall phase φ = arg(Σ z_j²)/2 makes u as nearly real as it can be.

    That leaves a sign, which makes the first lobe positive. Both parts have the same scale.
    """
    for number, (z, dx, dp) in _leading(result).items():
        phase = np.angle((z**2).sum()) / 2
        u = z * np.exp(-1j * phase)
        u *= np.sign(u.real[np.argmax(np.abs(u.real) > np.abs(u.real).max() / 2)])
        error = _error_along(phase + np.pi / 2 * (part == "imag"), dx, dp)
        _draw_supermode(axes, number, getattr(u, part), error, line="-")
        reach = (np.abs(z) + np.hypot(dx, dp)).max()
        axes.update_datalim([(1, -reach), (1, reach)])
    axes.axhline(0, color=GREY, linewidth=0.6, zorder=1)
    _label(axes, result, f"{part[:2].title()} z", "Supermodes, overall phase removed")


def draw_amplitude(axes: Axes, result: GaussianResult) -> None:
    """|z_j| of the leading supermodes."""
    for number, (z, dx, dp) in _leading(result).items():
        _draw_supermode(axes, number, np.abs(z), _error_along(np.angle(z), dx, dp), line="-")
    axes.set_ylim(bottom=0)
    _label(axes, result, "amplitude |z|", "Leading supermodes")


def draw_phase(axes: Axes, result: GaussianResult) -> None:
    """The phases ψ_j = −arg z_j at which the leading supermodes are squeezed, in the pixels that they light."""
    dropped = 0
    for number, (z, dx, dp) in _leading(result).items():
        across = _error_along(np.angle(z) + np.pi / 2, dx, dp)
        size = np.where(np.abs(z) > SHOWN_SIGMAS * across, np.abs(z), np.nan)
        dropped += int(np.isnan(size).sum())
        # The branch cut lies at −3π/4, so that phases of 0, ±π/2 and π, the usual ones, do not jump.
        phase = (0.75 - np.angle(z) / np.pi) % 2 - 0.75
        _draw_supermode(axes, number, phase + 0 * size, across / size / np.pi, line="")
    axes.set_yticks([-0.5, 0, 0.5, 1], ["−π/2", "0", "π/2", "π"])
    axes.set_ylim(-0.8, 1.3)
    remark = f"\n{counted(dropped, 'point')} left out: |z| is within its noise" * bool(dropped)
    _label(axes, result, "phase ψ of squeezing", "Phase of the leading supermodes" + remark)


def _leading(result: GaussianResult) -> dict[int, tuple[Array, Array, Array]]:
    """The setting z = x − ip (N,) of each of the first supermodes that the data resolve, with the errors of x and p."""
    axes, found = result.derived["supermodes"], {}
    for number in np.flatnonzero(np.isfinite(axes.value[: len(_LOOKS), 0])).tolist():
        (x, p), (dx, dp) = np.split(axes.value[number], 2), np.split(np.asarray(axes.stderr)[number], 2)
        found[number] = (x - 1j * p, dx, dp)
    return found


def _error_along(angle: Array | float, dx: Array, dp: Array) -> Array:
    """The error of z along e^(i angle), with those of x and p taken as independent."""
    return np.asarray(np.hypot(np.cos(angle) * dx, np.sin(angle) * dp))


def _draw_supermode(axes: Axes, number: int, value: Array, error: Array, line: str) -> None:
    (colour, mark), size = _LOOKS[number], 3.5 if len(value) <= 24 else 2
    look = {"color": colour, "fmt": mark + line, "markersize": size, "linewidth": 0.8, "elinewidth": 0.7, "capsize": 0}
    draw_measured(axes, np.arange(1, len(value) + 1), value, error, label=f"no. {number + 1}", **look)


def _label(axes: Axes, result: GaussianResult, quantity: str, title: str) -> None:
    count_along(axes, "pixel" if result.provenance.basis is None else "mode of the basis", result.modes)
    axes.set_ylabel(quantity)
    unresolved = np.isnan(result.derived["supermodes"].value[: len(_LOOKS), 0])
    legend_above(axes, title + f"\nno. {modes_text(unresolved)}: not resolved by the data" * bool(unresolved.any()))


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
        draw_measured(axes, at, level.value, total_error(level), markersize=size, capsize=0, **look)
        if level.exact is not None:
            axes.plot(
                at, level.exact, label="exact" if level is antisqueezed else None, markersize=2 * size, **EXACT_MARK
            )
    axes.axhline(0, color=GREY, linewidth=0.6, zorder=1)
    axes.set_ylabel(_DECIBELS)
    best = measured(squeezed.value[0], total_error(squeezed)[0]).replace("-", "−")
    legend_above(axes, f"Squeezing: {best} dB" if np.isfinite(squeezed.value[0]) else "Squeezing")


def nullifier_panels(derived: dict[str, Quantity]) -> dict[str, Panel]:
    """`nullifiers`, if the result has any."""
    level = derived.get("nullifier_db")
    return {"nullifiers": Panel(partial(_draw_nullifiers, level=level), wide=True)} if level else {}


def _draw_nullifiers(axes: Axes, level: Quantity) -> None:
    places, stderr = np.arange(1, len(level.value) + 1), np.asarray(level.stderr)
    if level.systematic is not None:
        axes.errorbar(places, level.value, total_error(level), fmt="none", color=ORANGE, label="with systematic")
    draw_measured(axes, places, level.value, stderr, color=BLUE, fmt="o", markersize=3, label="measured")
    if level.exact is not None:
        axes.plot(places, level.exact, label="exact", markersize=6, **EXACT_MARK)
    axes.axhline(0, color=GREY, linewidth=0.6, zorder=1)
    undefined = np.isnan(level.value)
    count_along(axes, "nullifier", len(places))
    axes.set_ylabel(_DECIBELS)
    legend_above(axes, "Nullifiers" + f"\nno. {modes_text(undefined)}: undefined" * bool(undefined.any()))


def count_along(axes: Axes, what: str, count: int) -> None:
    """A horizontal axis that counts from 1."""
    from matplotlib.ticker import MaxNLocator

    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    axes.set(xlabel=what, xlim=(0.3, count + 0.7))

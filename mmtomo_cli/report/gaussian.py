"""The table and the panels of a Gaussian state. Each panel is one function, which draws into the axes it is given."""

from functools import partial

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance.witnesses import ALL_CUTS_UP_TO
from mmtomo_cli.estimators.gaussian.result import GaussianResult
from mmtomo_cli.inference.thresholds import SHOWN_BELOW, SHOWN_SIGMAS
from mmtomo_cli.report.covariance_plots import count_along, draw_covariance, draw_squeezing, nullifier_panels
from mmtomo_cli.report.figures import BLUE, GREY, ORANGE, Axes, Panel, draw_measured, legend_above
from mmtomo_cli.report.notation import counted, modes_text, p_text
from mmtomo_cli.report.presenter import Fact, Presenter, fact, outcome

_TESTS = {
    "gaussian_p_value": "Records are Gaussian",
    "physical_p_value": "Uncertainty relation",
    "assumption_p_value": "No x–p covariance",
}
_LOOKS = ((BLUE, "o"), (ORANGE, "s"), ("#1b7837", "^"))


class GaussianPresenter(Presenter[GaussianResult]):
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
        return gaussian_panels(self.result)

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


def gaussian_panels(result: GaussianResult) -> dict[str, Panel]:
    """`covariance`, `squeezing`, and the leading supermodes' `real` and `imag` parts, `amplitude` and `phase`."""
    shaped = result.modes > 1 and bool(_leading(result))
    return {
        "covariance": Panel(partial(draw_covariance, covariance=result.value), aspect=1),
        "squeezing": Panel(partial(draw_squeezing, derived=result.derived)),
        "real": Panel(partial(draw_part, result=result, part="real"), default=shaped),
        "imag": Panel(partial(draw_part, result=result, part="imag"), default=shaped),
        "amplitude": Panel(partial(draw_amplitude, result=result), default=False),
        "phase": Panel(partial(draw_phase, result=result), default=False),
    } | nullifier_panels(result.derived)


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

"""Panels of a lab's data, as `inspect` and `extract` draw them.

Records: X against phase, its histogram, the run in time, and the LO settings.
Noise powers: against the phase or the setting, with the fit, and their residuals.
An extraction: variance against time, the mode, the eigenvalues and the histograms.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.diagnostics.reports import PowersReport, RecordsReport
from mmtomo_cli.errors import UsageError
from mmtomo_cli.inference.result import Quantity, Result
from mmtomo_cli.report.figures import BLUE, GREY, INK, ORANGE, Axes, Panel, draw_measured, legend_above, power_of_ten
from mmtomo_cli.report.notation import counted
from mmtomo_cli.report.presenters import presenter
from mmtomo_cli.report.terminal import printable
from mmtomo_cli.sphere import coordinates
from mmtomo_cli.sphere.coverage import thinned
from mmtomo_cli.sphere.rows import Rows, Settings

if TYPE_CHECKING:
    from mmtomo_cli.importers.pipeline.extraction import ExtractReport, Picture

_LOOKS = {"x": ("signal", BLUE), "vacuum": ("vacuum", ORANGE), "dark": ("dark", GREY)}
_EIGENVALUES = 20
_STRETCHES = 40
# Up to this many distinct angles are drawn each on its own; more are put into `_BINS`.
_MOST_STEPS, _BINS = 200, 36
# The error bars of more points than this would hide them.
_MOST_BARS = 200


def panels_of(subject: Result | RecordsReport | PowersReport | ExtractReport) -> tuple[dict[str, Panel], str]:
    """The panels of a report, or those of a result with any noise powers behind it; and the figure's title."""
    if isinstance(subject, Result):
        panels = presenter(subject).panels() | powers_panels(subject.derived, residuals=False)
        return panels, presenter(subject).title()
    if isinstance(subject, PowersReport):
        title = f"{counted(subject.powers, 'noise power')} of {counted(subject.modes, 'mode')}"
        return powers_panels(subject.derived, residuals=True), title
    return records_panels(subject) if isinstance(subject, RecordsReport) else traces_panels(subject)


def records_panels(report: RecordsReport) -> tuple[dict[str, Panel], str]:
    """The panels, and the figure's title."""
    sample, design = report.sample, report.design or "design not recognised"
    panels = {
        "phase": Panel(partial(_against_angle, sample=sample)),
        "histogram": Panel(partial(_histogram, x=sample.x)),
        "run": Panel(partial(_over_the_run, residuals=np.asarray(report.residuals))),
        "coverage": Panel(partial(_coverage, settings=sample.settings if report.listed is None else report.listed)),
    }
    return panels, f"{counted(report.records, 'record')} of {counted(report.modes, 'mode')}: {design}"


def _edges(values: Array) -> Array:
    """Bins with one for each step of a stepped angle, so that equal steps look equal; otherwise of equal width."""
    steps = np.unique(values.round(3))
    if not 1 < len(steps) <= _MOST_STEPS:
        return np.histogram_bin_edges(values, _BINS if len(steps) > 1 else 1)
    first, last = 1.5 * steps[0] - steps[1] / 2, 1.5 * steps[-1] - steps[-2] / 2
    return np.hstack([first, (steps[1:] + steps[:-1]) / 2, last])


def _x_edges(x: Array, bins: int) -> Array:
    """Bins that each hold the same number of a digitiser's levels, if there is one, so that no comb appears."""
    levels = np.unique(x)
    if not 1 < len(levels) <= min(4096, len(x) // 10):
        return np.histogram_bin_edges(x, bins)
    step = float(np.median(np.diff(levels)))
    width = step * max(round(np.ptp(levels) / step / bins), 1)
    return np.arange(levels[0] - step / 2, levels[-1] + width, width)


def _against_angle(axes: Axes, sample: Rows) -> None:
    """The density of X at each angle, which shows a dip that a cloud of points would fill."""
    settings = sample.settings
    if settings.psi is not None:
        angle, what, label = sample.each_shot(np.mod(settings.psi[:, 0] + 1e-9, 2 * np.pi)), "phase", "ψ₁ (rad)"
    elif settings.modes > 1:
        angle, what, label = sample.each_shot(settings.theta[:, 0]), "angle", "θ₁ (rad)"
    else:
        angle, what, label = np.linspace(0, 1, len(sample.x)), "time", "share of the run"
    across = _edges(angle)
    up = _x_edges(sample.x, int(np.clip(np.sqrt(len(sample.x) / len(across)), 15, 70)))
    counts = np.histogram2d(sample.x, angle, (up, across))[0]
    axes.pcolormesh(across, up, counts / np.maximum(counts.sum(axis=0), 1), cmap="Blues", rasterized=True)
    axes.set(title=f"Density of X against {what}", xlabel=label, ylabel="X")


def _histogram(axes: Axes, x: Array) -> None:
    density, edges = np.histogram(x, _x_edges(x, 80), density=True)
    axes.stairs(density, edges, fill=True, color=BLUE, alpha=0.6, label="all settings")
    grid = np.linspace(-5, 5, 200)
    axes.plot(grid, np.exp(-(grid**2)) / np.sqrt(np.pi), "--", color=INK, linewidth=0.8, label="vacuum")
    axes.set(xlabel="X", ylabel="density", yscale="log")
    axes.set_ylim(density[density > 0].min() / 2, 2 * max(density.max(), 0.6))
    axes.yaxis.set_major_formatter(power_of_ten)
    axes.yaxis.set_minor_formatter("")
    legend_above(axes, "Distribution of X")


def _over_the_run(axes: Axes, residuals: Array) -> None:
    """Drift alone. X itself would show the steps of the settings too."""
    stretches = np.array_split(residuals, min(_STRETCHES, len(residuals)))
    place = (np.arange(len(stretches)) + 0.5) / len(stretches)
    axes.plot(place, [part.mean() for part in stretches], ".-", color=BLUE, markersize=3, label="mean")
    axes.plot(place, [part.var() for part in stretches], ".-", color=ORANGE, markersize=3, label="variance")
    axes.hlines([0, 1], 0, 1, color=GREY, linewidth=0.5)
    axes.set(xlabel="share of the run", ylabel="(X − fitted mean) / fitted σ")
    legend_above(axes, "Residuals over the run")


def _coverage(axes: Axes, settings: Settings) -> None:
    """In coordinates in which settings uniform on the sphere are uniform on the page."""
    settings = thinned(settings)
    theta, psi, modes = settings.theta, settings.psi, settings.modes
    axes.set_title("LO settings measured")
    if modes == 1 and psi is None:
        axes.text(0.5, 0.5, "one mode, phase-averaged:\na single setting", ha="center", va="center")
        axes.set_axis_off()
        return
    first = 1 - (1 - coordinates.amplitudes(theta)[:, 0] ** 2) ** max(modes - 1, 1)
    if psi is None or modes == 1:
        values = first if psi is None else np.mod(psi[:, 0] + 1e-9, np.pi)
        counts, edges = np.histogram(values, _edges(values), weights=settings.count)
        shares = counts / counts.sum()
        axes.bar(edges[:-1], shares, np.diff(edges), align="edge", color=BLUE, alpha=0.6, ec="white", lw=0.4)
        axes.update_datalim([(0, 0), (1 if psi is None else np.pi, 0)])
        axes.set_xlabel("share of mode 1 (equal areas)" if psi is None else "ψ modulo π (rad)")
        axes.set_ylabel("share of the records")
        return
    z = coordinates.coefficients(theta, psi)
    relative = np.mod(np.angle(z[:, 0] * z[:, -1].conj()) + 1e-9, 2 * np.pi)
    points, which = np.unique(np.column_stack([relative, first]).round(4), axis=0, return_inverse=True)
    records = np.bincount(which.ravel(), settings.count)
    area = min(30, 3000 / len(points)) * np.maximum(records / records.max(), 0.1)
    axes.scatter(points[:, 0], points[:, 1], area, color=BLUE, linewidths=0, rasterized=len(points) > 2000)
    axes.set(xlabel=f"phase of mode {modes} against mode 1 (rad)", ylabel="share of mode 1 (equal areas)")
    axes.set(xlim=(-0.15, 2 * np.pi + 0.1), ylim=(-0.04, 1.04))


def powers_panels(derived: Mapping[str, Quantity], *, residuals: bool) -> dict[str, Panel]:
    """No panel, unless the quantities hold noise powers. `residuals` says whether those are drawn unasked."""
    if "noise_db" not in derived:
        return {}
    noise, phase = derived["noise_db"], derived.get("noise_phase")
    psi = None if phase is None else phase.value
    return {
        "powers": Panel(partial(_powers, noise=noise, psi=psi), wide=True),
        "residuals": Panel(partial(_residuals, noise=noise, psi=psi), wide=True, default=residuals),
    }


def _points(axes: Axes, values: Array, errors: Array, psi: Array | None) -> Array:
    """Draw the values, and return their places. A noise power repeats after half a turn."""
    places = np.arange(1, len(values) + 1) if psi is None else (np.degrees(psi) + 45) % 180 - 45
    many = len(values) > _MOST_BARS
    draw_measured(
        axes, places, values, errors * (np.nan if many else 1), label="measured", markersize=1.5 if many else 3
    )
    axes.set_xlabel("setting" if psi is None else "phase ψ modulo 180° (deg)")
    axes.set_xlim((0, len(values) + 1) if psi is None else (-47, 137))
    if psi is not None:
        axes.set_xticks(range(-45, 136, 45))
    return places


def _powers(axes: Axes, noise: Quantity, psi: Array | None) -> None:
    places, fitted = _points(axes, noise.value, np.asarray(noise.stderr), psi), np.asarray(noise.fitted)
    rank = 0
    if psi is not None:
        # The fit is a + b cos 2ψ + c sin 2ψ in linear power, so three phases fix the whole curve.
        series, _, rank, _ = np.linalg.lstsq(_harmonics(psi), 10 ** (fitted / 10), rcond=1e-9)
    if rank == 3:
        grid = np.linspace(-45, 135, 1441)
        curve = _harmonics(np.radians(grid)) @ series
        axes.plot(grid, 10 * np.log10(np.where(curve > 0, curve, np.nan)), color=ORANGE, lw=1, label="fit", zorder=3)
    else:
        axes.plot(places, fitted, "_", color=ORANGE, label="fit", zorder=3, markersize=min(9, 2 + 300 / len(places)))
    axes.axhline(0, color=INK, linestyle="--", linewidth=0.8, label="shot noise")
    axes.set_ylabel("noise power (dB)")
    legend_above(axes, "Noise powers as detected")


def _harmonics(psi: Array) -> Array:
    return np.column_stack([np.ones(len(psi)), np.cos(2 * psi), np.sin(2 * psi)])


def _residuals(axes: Axes, noise: Quantity, psi: Array | None) -> None:
    _points(axes, noise.value - np.asarray(noise.fitted), np.asarray(noise.stderr), psi)
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.set_ylabel("residual (dB)")


def traces_panels(report: ExtractReport) -> tuple[dict[str, Panel], str]:
    """The panels, and the figure's title."""
    picture = report.picture
    if picture is None:
        raise UsageError("this report holds nothing to draw; call extract with for_plot=True")
    panels = {
        "variance": Panel(partial(_draw_variance, report=report, picture=picture)),
        "mode": Panel(partial(_draw_mode, report=report, picture=picture)),
        "eigenvalues": Panel(partial(_draw_eigenvalues, picture=picture)),
        "histogram": Panel(partial(_draw_histograms, picture=picture)),
    }
    return panels, f"{report.records:,} records from traces"


def _draw_variance(axes: Axes, report: ExtractReport, picture: Picture) -> None:
    step, label = _time_axis(report)
    for role, values in picture.variances.items():
        axes.plot(picture.times * step, values, color=_LOOKS[role][1], label=_LOOKS[role][0])
    axes.set(xlabel=label, ylabel="variance" + (f" ({printable(picture.unit)}²)" if picture.unit else ""))
    legend_above(axes, "Variance against time")


def _draw_mode(axes: Axes, report: ExtractReport, picture: Picture) -> None:
    step, label = _time_axis(report)
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.plot(np.arange(len(report.mode)) * step, report.mode, color=INK, label="weights")
    if picture.response is not None:
        axes.plot(picture.times * step, picture.response, color=BLUE, label="as detected")
    axes.set(xlabel=label, ylabel="amplitude")
    legend_above(axes, "Temporal mode")


def _time_axis(report: ExtractReport) -> tuple[float, str]:
    """The sampling step in the axis's unit, and its label."""
    if report.step is None:
        return 1.0, "time (samples)"
    units = {"ms": 1e-3, "µs": 1e-6, "ns": 1e-9}
    unit = next((unit for unit, size in units.items() if report.step * len(report.mode) >= 2 * size), "ns")
    return report.step / units[unit], f"time ({unit})"


def _draw_eigenvalues(axes: Axes, picture: Picture) -> None:
    values = picture.eigenvalues[:_EIGENVALUES]
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.bar(np.arange(1, len(values) + 1), values, color=BLUE, width=0.7)
    title = "Eigenvalues of the covariance" + ", minus vacuum" * ("vacuum" in picture.variances)
    axes.set(title=title, xlabel="mode, the largest first", ylabel="vacuum variances")
    axes.locator_params(axis="x", integer=True)


def _draw_histograms(axes: Axes, picture: Picture) -> None:
    finite = {role: x[np.isfinite(x)] for role, x in picture.quadratures.items()}
    lit = np.concatenate([x for role, x in finite.items() if role != "dark"])
    edges = np.histogram_bin_edges(lit, 60, tuple(np.quantile(lit, [1e-4, 1 - 1e-4])))
    # The dark trace has an offset of its own.
    centred = {role: x - x.mean() if role == "dark" else x for role, x in finite.items()}
    densities = {role: np.histogram(x, edges)[0] / (len(x) * np.diff(edges)) for role, x in centred.items()}
    top = max(density.max() for role, density in densities.items() if role != "dark")
    for role, density in densities.items():
        # It would also dwarf the others, so it is scaled down to them.
        (name, colour), divisor = _LOOKS[role], max(np.ceil(density.max() / top), 1)
        axes.stairs(density / divisor, edges, color=colour, label=name + f" ÷ {divisor:g}" * bool(divisor > 1))
    axes.set(xlabel="X", ylabel="density")
    legend_above(axes, "Quadratures in the mode")

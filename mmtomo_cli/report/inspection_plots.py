"""Panels of records: X against phase, its histogram, the run in time, and the LO settings."""

from functools import partial

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.diagnostics.reports import RecordsReport
from mmtomo_cli.report.figures import BLUE, GREY, INK, ORANGE, Axes, Panel, legend_above, power_of_ten
from mmtomo_cli.report.notation import counted
from mmtomo_cli.sphere import coordinates
from mmtomo_cli.sphere.coverage import thinned
from mmtomo_cli.sphere.rows import Rows, Settings

_STRETCHES = 40
# Up to this many distinct angles are drawn each on its own; more are put into `_BINS`.
_MOST_STEPS, _BINS = 200, 36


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

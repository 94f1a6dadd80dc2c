"""Records as a figure: X against phase, its histogram, the run in time, and the coverage of the sphere."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.diagnostics.records_report import RecordsReport
from mmtomo_cli.report.figures import figure, power_of_ten
from mmtomo_cli.report.notation import counted, subscript
from mmtomo_cli.sphere import coordinates
from mmtomo_cli.sphere.rows import Rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 20_000
_STRETCHES = 40


def plot_records(report: RecordsReport, target: Path, kind: str) -> None:
    """Draw the report's sample and save it to `target`."""
    sample = report.sample
    picks = np.sort(np.random.default_rng(0).permutation(len(sample.x))[:_MOST_POINTS])
    settings = sample.settings.take(np.searchsorted(sample.offsets, picks, side="right") - 1)
    design = report.design or "design not recognised"
    title = f"{counted(report.records, 'record')} of {counted(report.modes, 'mode')}: {design}"
    with figure(target, kind, (11, 7.5), title) as canvas:
        (phase, histogram), (run, coverage) = canvas.subplots(2, 2)
        _against_angle(phase, settings.theta, settings.psi, sample.x[picks])
        _histogram(histogram, sample.x)
        _over_the_run(run, sample)
        _coverage(coverage, settings.theta, settings.psi)


def _dots(axes: Axes, across: Array, up: Array) -> None:
    axes.plot(across, up, ".", markersize=2, alpha=min(1.0, 0.1 + 3000 / len(up)), markeredgewidth=0, rasterized=True)


def _against_angle(axes: Axes, theta: Array, psi: Array | None, x: Array) -> None:
    if psi is not None:
        _dots(axes, np.mod(psi[:, 0] + 1e-9, 2 * np.pi), x)
        axes.set(title="X against phase", xlabel="ψ₁ (rad)", ylabel="X")
    elif theta.shape[1]:
        _dots(axes, theta[:, 0], x)
        axes.set(title="X against angle", xlabel="θ₁ (rad)", ylabel="X")
    else:
        _dots(axes, np.linspace(0, 1, len(x)), x)
        axes.set(title="X in the order measured", xlabel="share of the run", ylabel="X")


def _histogram(axes: Axes, x: Array) -> None:
    density, edges = np.histogram(x, 100, density=True)
    axes.stairs(density, edges, fill=True, alpha=0.6, label="all settings")
    grid = np.linspace(-5, 5, 200)
    axes.plot(grid, np.exp(-(grid**2)) / np.sqrt(np.pi), "k--", linewidth=1, label="vacuum")
    axes.set(title="Distribution of X", xlabel="X", ylabel="density", yscale="log")
    axes.set_ylim(density[density > 0].min() / 2, 2 * max(density.max(), 0.6))
    axes.yaxis.set_major_formatter(power_of_ten)
    axes.yaxis.set_minor_formatter("")
    axes.legend()


def _over_the_run(axes: Axes, sample: Rows) -> None:
    stretches = np.array_split(sample.x, min(_STRETCHES, len(sample.x)))
    place = (np.arange(len(stretches)) + 0.5) / len(stretches)
    axes.plot(place, [part.mean() for part in stretches], ".-", label="mean")
    axes.plot(place, [part.var() for part in stretches], ".-", label="variance")
    axes.axhline(0, color="grey", linewidth=0.5)
    axes.set(title="X over the run", xlabel="share of the run")
    axes.legend()


def _coverage(axes: Axes, theta: Array, psi: Array | None) -> None:
    """In coordinates in which settings uniform on the sphere are uniform on the page."""
    modes = theta.shape[1] + 1
    axes.set_title("Coverage of the sphere")
    if modes == 1 and psi is None:
        axes.text(0.5, 0.5, "one mode, phase-averaged:\na single setting", ha="center", va="center")
        axes.set_axis_off()
        return
    first = 1 - (1 - coordinates.amplitudes(theta)[:, 0] ** 2) ** max(modes - 1, 1)
    if psi is None or modes == 1:
        values, top = (first, 1.0) if psi is None else (np.mod(psi[:, 0] + 1e-9, np.pi), np.pi)
        counts, edges = np.histogram(values, 90, (0, top))
        axes.stairs(counts / counts.sum(), edges, fill=True, alpha=0.6)
        axes.set(
            xlabel="share of mode 1 (equal areas)" if psi is None else "ψ modulo π (rad)", ylabel="share of the records"
        )
        return
    z = coordinates.coefficients(theta, psi)
    _dots(axes, np.mod(np.angle(z[:, 0] * z[:, -1].conj()) + 1e-9, 2 * np.pi), first)
    axes.lines[0].set_markersize(2 if len(np.unique(first.round(6))) > 200 else 5)
    axes.set(
        xlabel=f"phase of mode {modes} relative to mode 1 (rad)",
        ylabel=f"share of mode 1, |z{subscript(1)}|² in equal areas",
    )
    axes.set(xlim=(-0.1, 2 * np.pi + 0.1), ylim=(-0.03, 1.03))

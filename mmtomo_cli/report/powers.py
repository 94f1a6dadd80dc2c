"""The panels of noise powers: against the phase or the setting, with the fit, and their residuals."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.report.figures import GREY, INK, ORANGE, Axes, Panel, draw_measured, legend_above

# The error bars of more points than this would hide them.
_MOST_BARS = 200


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

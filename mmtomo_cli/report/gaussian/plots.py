"""The panels of a Gaussian state: one function each, which draws into the axes that it is given."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.gaussian.result import GaussianResult
from mmtomo_cli.inference.thresholds import SHOWN_SIGMAS
from mmtomo_cli.report.covariance_plots import count_along, draw_covariance, draw_squeezing, nullifier_panels
from mmtomo_cli.report.figures import (
    BLUE,
    ORANGE,
    Panel,
    draw_measured,
    legend_above,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOOKS = ((BLUE, "o"), (ORANGE, "s"), ("#1b7837", "^"))


def gaussian_panels(result: GaussianResult) -> dict[str, Panel]:
    """`covariance`, `squeezing`, and the leading supermodes' `amplitude` and `phase`."""
    return {
        "covariance": Panel(partial(draw_covariance, covariance=result.value)),
        "squeezing": Panel(partial(draw_squeezing, derived=result.derived)),
        "amplitude": Panel(partial(draw_amplitude, result=result), aspect=0.75),
        "phase": Panel(partial(draw_phase, result=result), aspect=0.75),
    } | nullifier_panels(result.derived)


def draw_amplitude(axes: Axes, result: GaussianResult) -> None:
    """|z_j| of the leading supermodes."""
    for number, (z, radial, _) in _leading(result).items():
        _draw_supermode(axes, number, np.abs(z), radial, line="-")
    axes.set_ylim(bottom=0)
    _label(axes, result.modes, "amplitude |z|", "Leading supermodes")


def draw_phase(axes: Axes, result: GaussianResult) -> None:
    """The phases ψ_j = −arg z_j at which the leading supermodes are quiet, in the pixels that they light."""
    for number, (z, _, across) in _leading(result).items():
        size = np.where(np.abs(z) > SHOWN_SIGMAS * across, np.abs(z), np.nan)
        # The cut lies at −3π/4, so that phases of 0, ±π/2 and π, the usual ones, do not jump.
        phase = (0.75 - np.angle(z) / np.pi) % 2 - 0.75
        if number == 0 or np.isfinite(size).any():
            _draw_supermode(axes, number, phase + 0 * size, across / size / np.pi, line="")
    axes.set_yticks([-0.5, 0, 0.5, 1], ["−π/2", "0", "π/2", "π"])
    axes.set_ylim(-0.8, 1.3)
    _label(axes, result.modes, "phase ψ of the quiet quadrature", "Phase of the leading supermodes")


def _leading(result: GaussianResult) -> dict[int, tuple[Array, Array, Array]]:
    """The setting z (N,) of each of the first supermodes that the data resolve, with its errors along z and across."""
    axes, found = result.derived["supermodes"], {}
    for number in np.flatnonzero(np.isfinite(axes.value[: len(_LOOKS), 0])).tolist():
        (x, p), (dx, dp) = np.split(axes.value[number], 2), np.split(np.asarray(axes.stderr)[number], 2)
        cos, sin = np.cos(np.arctan2(p, x)), np.sin(np.arctan2(p, x))
        found[number] = (x - 1j * p, np.hypot(cos * dx, sin * dp), np.hypot(sin * dx, cos * dp))
    return found


def _draw_supermode(axes: Axes, number: int, value: Array, error: Array, line: str) -> None:
    (colour, mark), size = _LOOKS[number], 3.5 if len(value) <= 24 else 2
    look = {"color": colour, "fmt": mark + line, "markersize": size, "linewidth": 0.8, "elinewidth": 0.7, "capsize": 0}
    draw_measured(axes, np.arange(1, len(value) + 1), value, error, label=f"no. {number + 1}", **look)


def _label(axes: Axes, pixels: int, quantity: str, title: str) -> None:
    count_along(axes, "pixel", pixels)
    axes.set_ylabel(quantity)
    if axes.has_data():
        legend_above(axes, title)
    else:
        axes.set_title(f"{title}\nthe data cannot tell them apart")

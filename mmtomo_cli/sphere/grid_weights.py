"""Weights for settings that move in steps."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.sphere import coverage
from mmtomo_cli.sphere.axis_rules import Axis
from mmtomo_cli.sphere.levels import AngleHistogram, Levels, cell_index
from mmtomo_cli.sphere.rows import Settings
from mmtomo_cli.sphere.weighting import MOST_STEPS, SettingsView, Weighting

_MOST_CELLS = 1 << 25


def grid_weights(view: SettingsView, levels: dict[int, Levels]) -> Weighting | None:
    """Weights for a full product grid; None for other settings."""
    modes = view.sample.modes
    totals = cell_totals(view, levels, records=True) if len(levels) == len(view.sample.axes) else None
    if totals is None or not totals.all() or (len(levels) == 1 and view.records < 4 * len(totals)):
        return None
    weights, rules = cell_weights(levels, modes)
    harmonics = tuple(
        round(len(rule.fold(levels[axis].nodes)[0]) * 2 * np.pi / rule.period)
        for axis, rule in rules.items()
        if not rule.power
    )
    sizes = [str(len(steps)) for steps in levels.values()]
    parts = [(sizes[: modes - 1], "angles"), (sizes[modes - 1 :], "phases")]
    shape = " and ".join(f"{' x '.join(counts)} {name}" for counts, name in parts if counts)
    return Weighting("grid", f"grid of {shape}" if shape else "one setting", 0.0, harmonics, levels, weights / totals)


def find_levels(view: SettingsView) -> dict[int, Levels]:
    """The axes that move in steps."""

    def stepped(chunks: Iterable[Settings], axes: Iterable[int]) -> dict[int, Levels]:
        histograms = {axis: AngleHistogram() for axis in axes}
        for chunk in chunks:
            for axis, histogram in histograms.items():
                histogram.add(chunk.axes[axis])
        found = {axis: histogram.levels() for axis, histogram in histograms.items()}
        return {axis: steps for axis, steps in found.items() if steps is not None and len(steps) <= MOST_STEPS}

    levels = stepped([view.sample], range(len(view.sample.axes)))
    return stepped(view.chunks(), levels) if levels and not view.complete else levels


def cell_totals(view: SettingsView, levels: dict[int, Levels], *, records: bool) -> Array | None:
    """Records (or settings) in each cell of the stepped axes; None if the cells far outnumber them."""
    cells = math.prod(map(len, levels.values()))
    if cells > min(2 * view.count, _MOST_CELLS):
        return None
    totals = np.zeros(cells)
    for chunk in view.chunks():
        np.add.at(totals, cell_index(chunk.axes, levels, len(chunk)), chunk.count * 1.0 if records else 1.0)
    return totals


def cell_weights(levels: dict[int, Levels], modes: int) -> tuple[Array, dict[int, Axis]]:
    """Each cell's share of the sphere, and the symmetry used along each axis."""
    rules = coverage.axis_symmetries({axis: steps.nodes for axis, steps in levels.items()}, modes)
    weights = np.ones(1)
    for axis, steps in levels.items():
        weights = np.outer(weights, rules[axis].weights(steps.nodes)).ravel()
    return weights, rules

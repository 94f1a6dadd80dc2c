"""Weights for settings that form no full grid."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.sphere import coverage
from mmtomo_cli.sphere.grid_weights import cell_totals, cell_weights
from mmtomo_cli.sphere.levels import Levels, circle_bins
from mmtomo_cli.sphere.rows import Settings
from mmtomo_cli.sphere.weighting import SettingsView, Weighting, theta_density, weight_unit

_FEWEST_SCATTERED = 100


def scattered_weights(view: SettingsView, levels: dict[int, Levels]) -> Weighting:
    """Weights for settings that are uniform along every axis that is not stepped."""
    sample, modes = view.sample, view.sample.modes
    few = {axis: steps for axis, steps in levels.items() if 4 * len(steps) <= view.count}
    angles = {axis: steps for axis, steps in few.items() if axis < modes - 1}
    coverage.axis_symmetries({axis: steps.nodes for axis, steps in angles.items()}, modes)
    if view.count < _FEWEST_SCATTERED and sample.weight is None:
        raise coverage.not_covered(
            f"{view.count} settings that form no full grid are too few; measure a product grid or at "
            f"least {_FEWEST_SCATTERED} scattered settings"
        )
    for strata in {tuple(choice): choice for choice in (few, angles, {})}.values():
        weighting = _stratified(view, strata)
        if weighting is None:
            continue
        weight = weighting.per_record(sample, sample.count) * sample.count
        sums = coverage.probe_sums(sample, weight)
        # A sample of sorted or stepped settings is lumpy; the main pass tests all of them.
        if coverage.unevenness(sums) <= 1 or (not view.complete and (strata or _roughly_even(sums, weight))):
            if view.count < _FEWEST_SCATTERED and not _roughly_even(sums, weight):
                break
            weighting = replace(weighting, description=_as_broken_grid(view, levels) or weighting.description)
            if view.complete and view.records > view.count:
                return replace(weighting, randomness=coverage.randomness(sample, weight))
            return weighting
    raise _uneven_error(sample, levels)


def _as_broken_grid(view: SettingsView, levels: dict[int, Levels]) -> str:
    totals = cell_totals(view, levels, records=False) if len(levels) == len(view.sample.axes) else None
    if totals is None or totals.all():
        return ""
    return f"grid with {np.count_nonzero(totals == 0):,} of {len(totals):,} settings missing, taken as scattered"


def _roughly_even(sums: Array, weight: Array) -> bool:
    return bool(np.abs(sums[0]).max() < 0.05 * weight.sum())


def _stratified(view: SettingsView, strata: dict[int, Levels]) -> Weighting | None:
    """Weights for settings that step along the axes in `strata` and are uniform along the others."""
    sample, modes = view.sample, view.sample.modes
    table = np.ones(1)
    if strata:
        totals = cell_totals(view, strata, records=False)
        if totals is None or not totals.all():
            return None
        table = cell_weights(strata, modes)[0] / totals
    free = [axis for axis in range(modes - 1) if axis not in strata]
    flat = tuple(axis for axis in free if np.log(theta_density(sample, axis) + 1e-300).sum() < 0)
    description = "scattered"
    if strata:
        description += f", in steps of {', '.join(coverage.axis_name(axis, modes) for axis in strata)}"
    elif sample.weight is None:
        description += ", uniform in each theta" if flat else ", uniform on the sphere"
    return Weighting("scattered", description, 1.0, (), strata, table, flat, weight_unit(sample))


def _uneven_error(sample: Settings, levels: dict[int, Levels]) -> DataError:
    """Say as exactly as possible what is wrong with settings that failed the test integrals."""
    modes, nodes = sample.modes, {}
    for axis, angle in enumerate(sample.axes):
        nodes[axis] = np.unique(circle_bins(angle, 256)[0]) * (2 * np.pi / 256)
    try:
        coverage.axis_symmetries(nodes, modes)
    except DataError as error:
        return error
    if sample.weight is not None:
        return coverage.not_covered("with the file's 'weight' they are far from uniform; correct or remove it")
    cells = math.prod(map(len, levels.values()))
    if len(levels) == len(nodes) and len(sample) < cells <= 4 * len(sample):
        cause = f"{cells - len(sample):,} of the {cells:,} points of their grid are missing; measure those"
    else:
        cause = "they are no full grid, and uniform neither on the sphere nor in each theta and psi; fill the gaps"
    return coverage.not_covered(f"{cause}, or add a 'weight' dataset")

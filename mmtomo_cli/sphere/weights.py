"""Finding each record's share of the sphere from the settings alone.

There are three cases: one mode, whose only setting is a phase; settings that move in steps, on a full grid; and
settings that form no full grid. The weights are found from a `SettingsView`, and come as a rule, the `Weighting`.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.inference.thresholds import DECISIVE_SIGMAS
from mmtomo_cli.sphere import coverage
from mmtomo_cli.sphere.axis_rules import AngleHistogram, Axis, Levels, cell_index, circle_bins
from mmtomo_cli.sphere.coordinates import cos_sin
from mmtomo_cli.sphere.rows import Settings

SWEEP_BINS = 1 << 12
MOST_STEPS = 512
_THINNEST = 0.3
_MOST_CELLS = 1 << 25
_FEWEST_SCATTERED = 100
# A sum of n equal terms is never more than √n standard errors from zero, so with fewer no test integral can fail.
_FEWEST_EFFECTIVE = DECISIVE_SIGMAS**2


def sphere_area(modes: int) -> float:
    """2π^N / (N−1)!"""
    return 2 * math.pi**modes / math.factorial(modes - 1)


@dataclass(frozen=True)
class SettingsView:
    """The settings of a data set: all of them by `chunks()`, and a `sample` that may be all of them.

    `count` is the number of distinct settings, or of rows if there are too many to tell.
    """

    sample: Settings
    complete: bool
    count: int
    records: int
    chunks: Callable[[], Iterable[Settings]]


@dataclass(frozen=True)
class Weighting:
    """A recognised design, and the rule that weights its records.

    kind: `grid` (fixed settings), `sweep` (one mode, continuous phase) or `scattered`.
        `cells` is a grid whose cells are only averaged, for an estimator with weights of its own.
    randomness: 1 if the settings are a random draw, whose scatter belongs in the error; 0 if fixed.
    harmonics: for each phase of a grid, the lowest harmonic that it cannot tell from a constant.
    """

    kind: str
    description: str
    randomness: float = 0.0
    harmonics: tuple[int, ...] = ()
    levels: dict[int, Levels] = field(default_factory=dict)
    table: Array = field(default_factory=lambda: np.ones(1))
    flat_axes: tuple[int, ...] = ()
    unit: float = 1.0

    def per_record(self, settings: Settings, total: Array) -> Array:
        """The weight of one record of each row, to any scale. `total` counts the records at its setting."""
        if self.kind == "cells":
            return self.table[cell_index(settings.axes, self.levels, len(settings))]
        if settings.weight is not None:
            return settings.weight / self.unit / settings.count
        if settings.modes == 1 and settings.psi is not None:
            return self.table[circle_bins(settings.psi[:, 0], SWEEP_BINS, np.pi)[0]]
        weight = self.table[cell_index(settings.axes, self.levels, len(settings))]
        for axis in self.flat_axes:
            weight *= theta_density(settings, axis)
        return weight if self.kind == "grid" else weight / total


def weight_unit(sample: Settings) -> float:
    """A scale for the file's weights, whose squares might otherwise leave the range of a float."""
    return 1.0 if sample.weight is None else float(sample.weight.max())


def theta_density(settings: Settings, axis: int) -> Array:
    """The sphere's density along one θ, relative to a flat one."""
    power = settings.modes - 1 - axis
    cos, sin = cos_sin(settings.theta[:, axis])
    density = np.pi * power * np.abs(cos * sin)
    for _ in range(power - 1):
        density *= sin * sin
    return density


def find_weights(view: SettingsView) -> Weighting:
    """Recognise the design. Raises DataError, saying what is missing, if no weights would be right."""
    sample = view.sample
    if not weight_unit(sample) > 0:
        raise DataError("the dataset 'weight' is zero throughout; remove it to have the weights found")
    if sample.modes == 1 and sample.psi is not None:
        weighting = one_mode_weights(view)
    else:
        levels = find_levels(view)
        weighting = grid_weights(view, levels) or scattered_weights(view, levels)
    if sample.weight is None:
        return weighting
    return replace(weighting, description=f"{weighting.description}, weighted by the file", unit=weight_unit(sample))


def one_mode_weights(view: SettingsView) -> Weighting:
    """Weights for any phases without a wide gap."""
    histogram = AngleHistogram(SWEEP_BINS, np.pi)
    for chunk in view.chunks():
        histogram.add(chunk.axes[0], chunk.count * 1.0)
    index, nodes = histogram.occupied()
    records, axis = histogram.counts[index], Axis(np.pi)
    member: Array = np.arange(len(index))
    if (levels := histogram.levels()) is not None:
        order = np.argsort(levels.nodes)
        nodes, member = levels.nodes[order], np.argsort(order)[levels.lookup[index]]
        records = np.bincount(member, records).astype(float)
    coverage.require_no_hole("psi", axis, nodes)
    rough = _pooled_cells(axis.cells(nodes), records, by_density=levels is None)
    stepped = len(nodes) <= MOST_STEPS and view.records >= 4 * len(nodes)
    table = np.zeros(SWEEP_BINS)
    table[index] = (axis.refine(nodes, rough, len(nodes) if stepped else len(nodes) // 4 + 1) / records)[member]
    if not stepped:
        return Weighting("sweep", "continuous phase", float(view.sample.weight is not None), table=table)
    exact = view.count <= MOST_STEPS and view.records >= 4 * view.count
    description = f"grid of {view.count} phases" if exact else f"phases about {len(nodes)} steps"
    return Weighting("grid" if exact else "sweep", description, 0.0, (2 * len(nodes),), table=table)


def _pooled_cells(cells: Array, records: Array, *, by_density: bool) -> Array:
    """Neighbours pool their cells, or the chance spacing of random phases would double the variance.

    With `by_density`, a thin stretch also joins the next, as the tail of a jittery step should.
    """
    pool, least = np.empty(len(cells), np.intp), _THINNEST * records.sum() * by_density
    number, width, held = 0, 0.0, 0.0
    for k, (cell, count) in enumerate(zip(cells.tolist(), records.tolist(), strict=True)):
        if width >= 1 / 250 and held >= 16 and (held >= least * width or width >= 1 / 16):
            number, width, held = number + 1, 0.0, 0.0
        pool[k], width, held = number, width + cell, held + count
    if held < max(16, least * width):
        pool[pool == number] = max(number - 1, 0)
    return records * (np.bincount(pool, cells) / np.bincount(pool, records))[pool]


def grid_weights(view: SettingsView, levels: dict[int, Levels]) -> Weighting | None:
    """Weights for a full product grid; None for other settings."""
    modes = view.sample.modes
    totals = cell_totals(view, levels, records=True) if len(levels) == len(view.sample.axes) else None
    if totals is None or not totals.all() or (len(levels) == 1 and view.records < 4 * len(totals)):
        return None
    weights, rules = cell_weights(levels, modes)
    phases = [(rule.fold(levels[axis].nodes)[0], rule.period) for axis, rule in rules.items() if not rule.power]
    harmonics = tuple(round(len(nodes) * 2 * np.pi / period) for nodes, period in phases)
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
            _require_testable(sums, weight)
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


def _require_testable(sums: Array, weight: Array) -> None:
    """Refuse weights that are worth too few equal ones, (Σ w)²/Σ w², unless the integrals came out right anyway."""
    effective = weight.sum() ** 2 / (weight @ weight)
    if effective < _FEWEST_EFFECTIVE and not _roughly_even(sums, weight):
        raise coverage.not_covered(
            f"they are so uneven that about {effective:.0f} of the {len(weight):,} would carry the whole average; "
            "draw them uniformly on the sphere, as --design random does"
        )


def _stratified(view: SettingsView, strata: dict[int, Levels]) -> Weighting | None:
    """Weights for settings that step along the axes in `strata` and are uniform along the others."""
    sample, modes = view.sample, view.sample.modes
    table = np.ones(1)
    if strata:
        totals = cell_totals(view, strata, records=False)
        if totals is None or not totals.all():
            return None
        table = cell_weights(strata, modes)[0] / totals
    free = {axis: theta_density(sample, axis) for axis in range(modes - 1) if axis not in strata}
    flat = tuple(axis for axis in free if np.log(free[axis] + 1e-300).sum() < 0)
    # The density averages 1 over settings that are uniform in each theta. Where modes are dark, it is next to zero.
    density = math.prod((free[axis] for axis in flat), start=np.ones(len(sample)))
    if sample.weight is None and np.sum(density) < _FEWEST_EFFECTIVE:
        return None
    description = "scattered"
    if strata:
        description += f", in steps of {', '.join(coverage.axis_name(axis, modes) for axis in strata)}"
    elif sample.weight is None:
        description += ", uniform in each theta" if flat else ", uniform on the sphere"
    return Weighting("scattered", description, 1.0, (), strata, table, flat, weight_unit(sample))


def _uneven_error(sample: Settings, levels: dict[int, Levels]) -> DataError:
    """Say as exactly as possible what is wrong with settings that failed the test integrals."""
    nodes = {axis: np.unique(circle_bins(angle, 256)[0]) * (2 * np.pi / 256) for axis, angle in enumerate(sample.axes)}
    try:
        coverage.axis_symmetries(nodes, sample.modes)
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

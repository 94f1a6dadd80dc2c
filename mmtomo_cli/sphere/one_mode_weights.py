"""Weights for one mode, whose only setting is a phase."""

from __future__ import annotations

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.sphere import coverage
from mmtomo_cli.sphere.axis_rules import Axis
from mmtomo_cli.sphere.levels import AngleHistogram
from mmtomo_cli.sphere.weighting import MOST_STEPS, SWEEP_BINS, SettingsView, Weighting

_THINNEST = 0.3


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

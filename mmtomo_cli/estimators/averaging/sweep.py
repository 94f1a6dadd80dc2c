"""One mode with a continuous phase: records become a table over (ψ, y), and its rows act as settings."""

from collections.abc import Iterator

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.averaging.terms import Terms
from mmtomo_cli.kernels import splines
from mmtomo_cli.sphere.rows import Rows, Settings
from mmtomo_cli.summaries.contract import Block, Summary, batches

_SLAB = 32


def fold_phases(rows: Rows, nodes: int) -> tuple[Array, Array, Array]:
    """For each record: the nearest of `nodes` phases in [0, π), the distance to it in steps, and X there."""
    position = rows.each_shot(rows.settings.axes[0]) * (nodes / np.pi)
    nearest = np.rint(position)
    position -= nearest
    half_turns = np.floor((nearest + 0.5) / nodes)
    nearest -= half_turns * nodes
    half_turns *= 0.5
    sign = 1 - 4 * (half_turns - np.floor(half_turns))
    return nearest.astype(np.intp).clip(0, nodes - 1), position, rows.x * sign


def slab_range(position: Array) -> tuple[int, int]:
    """Like `splines.node_range` for ±position, widened to whole slabs."""
    half = _SLAB * (int(np.abs(position).max() + 3) // _SLAB + 1)
    return -half, 2 * half


def to_slabs(table: Array, first: int) -> Summary:
    """A table cut along y into named slabs, so that tables over different ranges add."""
    slabs = {first + at: table[..., at : at + _SLAB] for at in range(0, table.shape[-1], _SLAB)}
    return {f"slab/{start}": slab.copy() for start, slab in slabs.items() if slab.any()}


def from_slabs(summary: Summary) -> tuple[Array, int]:
    """The table, and its first node."""
    slabs = {int(key[5:]): slab for key, slab in summary.items() if key.startswith("slab/")}
    blank = np.zeros_like(slabs[min(slabs)])
    starts = range(min(slabs), max(slabs) + 1, _SLAB)
    return np.concatenate([slabs.get(start, blank) for start in starts], axis=-1), starts[0]


def tally(block: Block, nodes: int, spacing: float) -> Summary:
    """At each phase node, histograms in X of w, w·δ, w·δ² and w², δ being the distance from the node."""
    first, width = slab_range(block.rows.x / spacing)
    # Two histograms in one complex table halve the scattered adds.
    table = np.zeros((2, nodes * width), complex)
    for part in batches(block.rows.offsets, splines.BATCH // 2, splines.BATCH // 2):
        rows = block.rows.take(part)
        node, distance, x = fold_phases(rows, nodes)
        cell, spread = splines.spline_weights(x / spacing)
        cell += node * width - first - 1
        weight = rows.each_shot(block.weight[part])
        pairs = weight + 1j * (weight * distance), weight * (distance * distance) + 1j * (weight * weight)
        for sums, pair in zip(table, pairs, strict=True):
            for shift in range(4):
                np.add.at(sums[shift:], cell, pair * spread[shift])
    return to_slabs(table.view(float).reshape(2, nodes, width, 2).transpose(0, 3, 1, 2).reshape(4, nodes, width), first)


def node_histograms(summary: Summary, randomness: float) -> Iterator[tuple[Settings, Array, int, Terms]]:
    """The table as histograms at settings, each with the terms in which it enters."""
    (plain, linear, quadratic, square), first = from_slabs(summary)
    nodes = len(plain)
    phases = np.pi / nodes * np.arange(-1, nodes + 1)
    settings = Settings(np.empty((nodes + 2, 0)), phases[:, None], np.ones(nodes + 2, int))
    # Parabolic interpolation in the phase hands each record to its node and the two beside it.
    value = np.zeros((nodes + 2, plain.shape[1]))
    value[:-2] += (quadratic - linear) / 2
    value[1:-1] += plain - quadratic
    value[2:] += (quadratic + linear) / 2
    yield settings, value, first, Terms(value=np.ones(nodes + 2))

    squares = square.sum(axis=1)
    pairs = plain.sum(axis=1) ** 2 - squares
    paired = pairs > 0.1 * squares
    fixed = (1 - randomness) * paired
    pairing = -fixed * squares / np.where(paired, pairs, 1.0)
    inner = settings.take(slice(1, -1))
    yield inner, square, first, Terms(square=1 - pairing, centre=1 - fixed)
    yield inner, plain, first, Terms(pair=pairing)

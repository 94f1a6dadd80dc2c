"""The quasidistribution on a plane, at a cost that does not grow with the number of points.

On the plane X̃ = X̃(middle) + a·x + b·y, so a setting enters only through (a, b). Settings are spread
over a lattice in (a, b); each node keeps its sums as a profile in t = a·x + b·y. At the end, every
point reads each node's profile once.
"""

import math
from functools import cached_property

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.quasi_points import QuasiAtPoints, project
from mmtomo_cli.estimators.summary import Facts, Summary, batches, runs
from mmtomo_cli.estimators.terms import Terms
from mmtomo_cli.kernels import splines
from mmtomo_cli.kernels.pattern import row_products
from mmtomo_cli.sphere.coordinates import phase_space
from mmtomo_cli.sphere.rows import Rows, Settings

_SHARPEN = 4
# A broad kernel has little noise, and needs a lattice finer than its shape alone would ask.
_LEAST_BANDWIDTH = 2.0
_REFINE, _REFINE_REACH = 4, 6


class QuasiOnPlane(QuasiAtPoints):
    """For many settings. `axes` (2, N) span the plane, and `re` and `im` are the coordinates along them."""

    def __init__(
        self, facts: Facts, ordering: float, alpha: Array, checked: Array, axes: Array, re: Array, im: Array
    ) -> None:
        super().__init__(facts, ordering, alpha, checked)
        self._middle = (self.points[0] + self.points[-1]) / 2
        spans = [values - (values[0] + values[-1]) / 2 for values in (re, im)]
        self._offsets = np.array([np.tile(spans[0], len(im)), np.repeat(spans[1], len(re))])
        lengths = np.linalg.norm(phase_space(axes), axis=1)
        halves = np.array([span[-1] for span in spans])
        # The lattice's error does not average away on a coarse design, so it shrinks as the noise does.
        resolution = 1.15 * min(1.0, (5e6 / facts.records) ** (1 / 8))
        self._steps = np.minimum(resolution / (max(self.bandwidth, _LEAST_BANDWIDTH) * halves + 1e-9), lengths)
        self._axes = phase_space(axes) / self._steps[:, None]
        self._zero = np.ceil(lengths / self._steps + 1e-9).astype(int)
        self._tile = 8 if facts.shots > 3 else 4
        self._tiles = -(-2 * self._zero // self._tile)
        self._shape = tuple(int(size) for size in self._tiles * self._tile + 3)
        reach = np.hypot(*(lengths * halves)) + (_SHARPEN + 2) * self._steps @ halves
        self._first = -math.ceil(reach / self.spacing) - _REFINE_REACH - 1
        self._length = 1 - 2 * self._first

    @property
    def cells(self) -> int:
        """The size of one sum."""
        return math.prod(self._shape) * self._length

    def of_records(self, rows: Rows, terms: Terms) -> Summary:
        place = self._axes @ rows.settings.directions.T + self._zero[:, None]
        tile = (place * (1 / self._tile)).astype(np.intp)
        key = tile[0] * self._tiles[1] + tile[1]
        order = np.argsort(key.astype(np.min_scalar_type(self._tiles.prod())), kind="stable")
        shifted = (rows.x - rows.each_shot(rows.settings.directions @ self._middle)) * (1 / self.spacing)
        rows = Rows(Settings(np.empty((len(rows), 0)), None, rows.settings.count), shifted).take(order)
        place, tile, key, terms = place[:, order], tile[:, order], key[order], terms.take(order)
        first, nodes = splines.node_range(rows.x)
        kernel, squared = self.kernel_matrices(first, nodes, self._first, self._length, 1)

        # Lone shots of one weight need a single histogram for all three sums.
        weight = terms.linear["value"]
        alike = terms.pair is None and weight.min() == weight.max()
        factors = {"value": weight} if alike else terms.linear
        edge = len(factors) * nodes
        sums = np.zeros((*self._shape, edge + (0 if terms.pair is None else self._length)))
        side = self._tile + 3
        for part in batches(rows.offsets, 1 << 12, splines.BATCH):
            batch = rows.take(part)
            histograms = splines.histograms(batch.x, batch.settings.count, first, nodes)
            columns = histograms if alike else self._columns(histograms, terms.take(part), kernel, squared)
            spread = self._spread(place[:, part] - self._tile * tile[:, part])
            for run in runs(key[part]):
                i, j = self._tile * tile[:, part.start + run.start]
                sums[i : i + side, j : j + side] += (spread[:, run] @ columns[run]).reshape(side, side, -1)

        sums = sums.reshape(-1, sums.shape[-1])
        summary = {name: sums[:, k * nodes : (k + 1) * nodes] @ kernel.T for k, name in enumerate(factors)}
        if alike:
            summary["value"] *= weight[0]
            summary["centre"] = summary["value"] * weight[0]
            summary["variance"] = sums @ (weight[0] ** 2 * squared.T)
        else:
            summary["variance"] = sums[:, nodes:] @ squared.T if terms.pair is None else sums[:, edge:].copy()
        return summary

    def outputs(self, sums: Array) -> Array:
        across, up = (splines.sharpening_matrix(size, _SHARPEN) for size in self._shape)
        profiles = up @ (across @ sums.reshape(self._shape[0], -1)).reshape(len(across), self._shape[1], -1)
        nodes = np.indices(profiles.shape[:2]).reshape(2, -1).T - _SHARPEN - 1 - self._zero
        profiles = profiles.reshape(len(nodes), -1)
        size = np.abs(profiles).max(axis=1)
        used = np.flatnonzero(size > 1e-9 * size.max())
        slopes = nodes * self._steps * (_REFINE / self.spacing)
        zero = -(self._first + _REFINE_REACH - 1) * _REFINE
        total, step = np.zeros(len(self.points)), max(splines.BATCH // 4 // len(self.points), 1)
        for start in range(0, len(used), step):
            part = used[start : start + step]
            total += project(profiles[part] @ self._refining, slopes[part] @ self._offsets + zero).sum(axis=0)
        return total

    @cached_property
    def _refining(self) -> Array:
        return splines.refining_matrix(self._length, _REFINE, _REFINE_REACH)

    def _columns(self, histograms: Array, terms: Terms, kernel: Array, squared: Array) -> Array:
        """What each row spreads: its weighted histograms and, if it has several shots, its variance profile."""
        parts = [histograms * factor[:, None] for factor in terms.linear.values()]
        if terms.pair is not None:
            variances = terms.variances((histograms @ kernel.T).T, (histograms @ squared.T).T)
            parts += [] if variances is None else [variances.T]
        return np.concatenate(parts, axis=1)

    def _spread(self, place: Array) -> Array:
        """Each row's weights (nodes of a tile, rows), from its place (2, rows) within the tile."""
        cell, weights = splines.spline_weights(place)
        count = place.shape[1]
        dense = np.zeros((2, self._tile + 3, count))
        index = cell * count + np.arange(count) + [[0], [dense[0].size]]
        dense.reshape(-1)[index + count * np.arange(4)[:, None, None]] = weights
        return row_products(list(dense))

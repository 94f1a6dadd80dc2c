"""The quasidistribution on a plane, at a cost that does not grow with the number of points.

On the plane X̃ = X̃(middle) + a·x + b·y, so a setting enters only through (a, b). Settings are spread
over a lattice in (a, b); each node keeps its sums as a profile in t = a·x + b·y. At the end, every
point reads each node's profile once. The settings z and −z are alike, so a is kept positive.
"""

import math
from functools import cached_property

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.averaging.terms import Terms
from mmtomo_cli.estimators.quasi.points import QuasiAtPoints, project
from mmtomo_cli.kernels import splines
from mmtomo_cli.kernels.pattern import row_products
from mmtomo_cli.sphere.rows import Rows, Settings
from mmtomo_cli.summaries.contract import Facts, Summary, batches, runs

_ROWS, _LONE_ROWS = 1024, 4096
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
        lengths = np.linalg.norm(self.attenuated(axes), axis=1)
        halves = np.array([span[-1] for span in spans])
        # The lattice's error does not average away on a coarse design, so it shrinks as the noise does.
        resolution = 1.15 * min(1.0, (5e6 / facts.records) ** (1 / 8))
        self._steps = np.minimum(resolution / (max(self.bandwidth, _LEAST_BANDWIDTH) * halves + 1e-9), lengths)
        self._axes = self.attenuated(axes) / self._steps[:, None]
        ends = np.ceil(lengths / self._steps + 1e-9).astype(int)
        self._zero = ends * [0, 1]
        self._tile = 8 if facts.shots > 3 else 4
        self._tiles = -(-(ends + self._zero) // self._tile)
        self._shape = tuple(int(size) for size in self._tiles * self._tile + 3)
        reach = np.hypot(*(lengths * halves)) + (_SHARPEN + 2) * self._steps @ halves
        self._first = -math.ceil(reach / self.spacing) - _REFINE_REACH - 1
        self._length = 1 - 2 * self._first
        self._table = np.zeros((2, 0, self._length))

    @property
    def cells(self) -> int:
        """The size of one sum."""
        return math.prod(self._shape) * self._length

    def of_records(self, rows: Rows, terms: Terms) -> Summary:
        """The sums as lattices (a, b, t): Σ_settings spline(a) · spline(b) · Σ_shots S(y − X̃(middle) − t).

        Rows are sorted into tiles of the lattice, so that each tile's part is one small matrix product.
        """
        rows, terms = self.stretched(rows, terms)
        a, b, middle = np.vstack([self._axes, self._middle]) @ self.directions(rows.settings).T
        sign = np.copysign(1.0, a)
        place = np.array([a * sign, b * sign + self._zero[1]])
        tile = (place * (1 / self._tile)).astype(np.intp)
        key = (tile[0] * self._tiles[1] + tile[1]).astype(np.min_scalar_type(self._tiles.prod()))
        order = np.argsort(key, kind="stable")
        place -= self._tile * tile
        gain = self.facts.detector.gain
        scale, shift = sign / (gain * self.spacing), gain * middle
        bare = Rows(Settings(np.empty((len(rows), 0)), None, rows.settings.count), rows.x)

        # Lone shots of one weight need a single histogram for all three sums.
        weight = terms.common_weight
        sums = {name: np.zeros((*self._shape, self._length)) for name in ("variance", "value", *terms.linear)}
        side, key = self._tile + 3, key[order]
        offsets = np.append(0, np.cumsum(rows.settings.count[order]))
        for part in batches(offsets, _LONE_ROWS if terms.pair is None else _ROWS, 16 * splines.BATCH):
            index = order[part]
            batch = bare.take(index)
            position = batch.rescale(scale[index], shift[index])
            first, nodes = splines.node_range(position)
            histograms = splines.histograms(position, batch.settings.count, first, nodes)
            spread = self._spread(place.take(index, axis=1))
            channels = self._channels(histograms, first, terms.take(index) if weight is None else None)
            for run in runs(key[part]):
                i, j = self._tile * tile[:, index[run.start]]
                for columns, kernels in channels:
                    gathered = spread[:, run] @ columns[run]
                    for name, kernel in kernels.items():
                        profiles = gathered if kernel is None else gathered @ kernel
                        sums[name][i : i + side, j : j + side] += profiles.reshape(side, side, -1)
        if weight is not None:
            sums["value"] *= weight
            sums["variance"] *= weight**2
            sums["centre"] = sums["value"] * weight
        return sums

    def outputs(self, sums: Array) -> Array:
        """A lattice as values (points,): undo the splines' blur in a and b, then Σ_nodes profile(a·x + b·y)."""
        across, up = (splines.sharpening_matrix(size, _SHARPEN) for size in self._shape)
        profiles = up @ (across @ sums.reshape(self._shape[0], -1)).reshape(len(across), self._shape[1], -1)
        nodes = np.indices(profiles.shape[:2]).reshape(2, -1).T - _SHARPEN - 1 - self._zero
        profiles = profiles.reshape(len(nodes), -1)
        size = np.abs(profiles).max(axis=1)
        used = np.flatnonzero(size > 1e-9 * size.max())
        slopes = nodes * self._steps * (_REFINE / self.spacing)
        zero = -(self._first + _REFINE_REACH - 1) * _REFINE
        total, step = np.zeros(len(self.points)), max(splines.BATCH // len(self.points), 1)
        for start in range(0, len(used), step):
            part = used[start : start + step]
            total += project(profiles[part] @ self._refining, slopes[part] @ self._offsets + zero).sum(axis=0)
        return total

    @cached_property
    def _refining(self) -> Array:
        return splines.refining_matrix(self._length, _REFINE, _REFINE_REACH)

    def _channels(
        self, histograms: Array, first: int, terms: Terms | None
    ) -> list[tuple[Array, dict[str, Array | None]]]:
        """What each row spreads, with the sums that it feeds and the kernel that takes it from y to t.

        Without `terms`, every record has weight 1.
        """
        kernel, squared = self._kernels(first, histograms.shape[1])
        if terms is None:
            return [(histograms, {"value": kernel, "variance": squared})]
        linear = [(histograms * factor[:, None], {name: kernel}) for name, factor in terms.linear.items()]
        squares = histograms * np.asarray(terms.square)[:, None]
        if terms.pair is None:
            return [*linear, (squares, {"variance": squared})]
        variances = histograms @ kernel
        variances *= variances
        variances *= terms.pair[:, None]
        variances += squares @ squared
        return [*linear, (variances, {"variance": None})]

    def _kernels(self, first: int, nodes: int) -> Array:
        """S and S² (2, nodes of y, t), cut from a table that grows when a batch reaches beyond it."""
        table = self._table
        if (half := max(-first, first + nodes)) > table.shape[1] // 2:
            matrices = self.kernel_matrices(-2 * half, 4 * half, self._first, self._length, 1)
            table = self._table = np.ascontiguousarray(matrices.transpose(0, 2, 1))
        return table[:, table.shape[1] // 2 + first :][:, :nodes]

    def _spread(self, place: Array) -> Array:
        """Each row's weights (nodes of a tile, rows), from its place (2, rows) within the tile."""
        cell, weights = splines.spline_weights(place)
        count = place.shape[1]
        dense = np.zeros((2, self._tile + 3, count))
        index = cell * count + np.arange(count) + [[0], [dense[0].size]]
        dense.reshape(-1)[index + count * np.arange(4)[:, None, None]] = weights
        return row_products(list(dense))

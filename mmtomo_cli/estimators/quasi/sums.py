"""The three routes by which a quasidistribution's sampling function is summed over the records.

`QuasiAtPoints` sums it for each point on its own.

`AveragedQuasi` gives the phase-averaged quasidistribution, for data with few distinct θ.
Averaging over every ψ_j turns the sampling function into Σ_r weight · cos(√2 r y) Π_j J₀(2 r u_j |α_j|).

`QuasiOnPlane` gives the quasidistribution on a plane, at a cost that does not grow with the number of points.
On the plane X̃ = X̃(middle) + a·x + b·y, so a setting enters only through (a, b). Settings are spread
over a lattice in (a, b); each node keeps its sums as a profile in t = a·x + b·y. At the end, every
point reads each node's profile once. The settings z and −z are alike, so a is kept positive.
"""

import math
from functools import cached_property

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.averaging.sphere_average import by_histograms
from mmtomo_cli.estimators.averaging.terms import Terms
from mmtomo_cli.estimators.quasi.integrand import QuasiIntegrand
from mmtomo_cli.kernels import quasi, splines
from mmtomo_cli.kernels.pattern import row_products
from mmtomo_cli.sphere.rows import Rows, Settings, stand_in_phases
from mmtomo_cli.summaries.contract import Facts, Summary, add_into, batches, runs

# Profiles in X̃ are tabulated this many times more finely than y, so that a cubic interpolates them.
_FINE = 8
_LARGEST_MATRIX = 1 << 23
# Rough nanoseconds, which choose between two routes to the same sum: for one setting, an entry of the
# histogram-to-profile matrix and a point read off the profile; and for one record, a value of S.
_ENTRY_COST, _INTERPOLATION_COST, _KERNEL_COST = 0.15, 25.0, 10.0
_ROWS, _LONE_ROWS = 1024, 4096
_SHARPEN = 4
# A broad kernel has little noise, and needs a lattice finer than its shape alone would ask.
_LEAST_BANDWIDTH = 2.0
_REFINE, _REFINE_REACH = 4, 6


class QuasiAtPoints(QuasiIntegrand):
    """Any points. The cost is records × points, or settings × points where histograms pay."""

    def of_records(self, rows: Rows, terms: Terms) -> Summary:
        if rows.settings.psi is None:
            rows = Rows(stand_in_phases(rows.settings), rows.x)
        rows, terms = self.stretched(rows, terms)
        summary: Summary = {}
        for part in batches(rows.offsets, 1 << 12, 4 * splines.BATCH):
            batch = rows.take(part)
            position = self.facts.detector.rescaled(batch.x, self.spacing)
            first, nodes = splines.node_range(position)
            entries = nodes * 2 * _FINE * self.farthest / self.spacing
            by_histogram = _ENTRY_COST * entries + _INTERPOLATION_COST * len(self.points)
            if entries > _LARGEST_MATRIX or by_histogram > _KERNEL_COST * self.facts.shots * len(self.points):
                add_into(summary, self._direct(batch, terms.take(part)))
            else:
                histograms = splines.histograms(position, batch.settings.count, first, nodes)
                add_into(summary, self.of_histograms(batch.settings, histograms, first, terms.take(part)))
        return summary

    def of_histograms(self, settings: Settings, histograms: Array, first: int, terms: Terms) -> Summary:
        """Each setting's Σ S and Σ S² as profiles in X̃ (S, fine nodes), read off at each point's X̃ (Eq. 13)."""
        step = self.spacing / _FINE
        start = -math.ceil(self.farthest / step) - 2
        matrices = self.kernel_matrices(first, histograms.shape[1], start, 3 - 2 * start, _FINE)
        summary: Summary = {}
        directions = self.directions(settings)
        rows = max(splines.BATCH // max(len(self.points), 3 - 2 * start), 1)
        for at in range(0, len(settings), rows):
            part = slice(at, at + rows)
            position = directions[part] @ self.points.T / step - start
            sums = project(histograms[part] @ matrices[0].T, position).T
            squares = None if terms.square is None else project(histograms[part] @ matrices[1].T, position).T
            add_into(summary, terms.take(part).totals(sums, squares))
        return summary

    def _direct(self, rows: Rows, terms: Terms) -> Summary:
        """S(y − X̃) for every record and point, summed as `terms` says."""
        y, parts, step = self.facts.detector.rescaled(rows.x), [], max(splines.BATCH // len(rows.x), 1)
        directions = self.directions(rows.settings)
        for start in range(0, len(self.points), step):
            expected = self.points[start : start + step] @ directions.T
            values = self.kernel(np.repeat(expected, rows.settings.count, axis=1) - y)
            parts.append(terms.totals(rows.row_sums(values), rows.row_sums(values * values)))
        return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def project(profiles: Array, position: Array) -> Array:
    """Each row of `profiles` (S, nodes) interpolated at its own row of `position` (S, points)."""
    return splines.Cubic(profiles.ravel())(position + profiles.shape[1] * np.arange(len(profiles))[:, None])


class AveragedQuasi(QuasiIntegrand):
    """The points `alpha` are the real, non-negative |α_j|."""

    def of_records(self, rows: Rows, terms: Terms) -> Summary:
        return by_histograms(self, *self.stretched(rows, terms), 64)

    def of_histograms(self, settings: Settings, histograms: Array, first: int, terms: Terms) -> Summary:
        y = self.spacing * np.arange(first - 8, first + histograms.shape[1] + 8)
        r, weight = self._rule(float(np.abs(y).max()))
        waves = weight[:, None] * np.cos(math.sqrt(2) * np.outer(r, y))
        sharp = histograms @ splines.sharpening_matrix(histograms.shape[1], 8).T
        sums, squares = np.empty((2, len(self.alpha), len(settings)))
        step = max(8 * splines.BATCH // len(r), 1)
        for row, direction in enumerate(self.directions(settings)):
            for start in range(0, len(self.alpha), step):
                part = slice(start, start + step)
                table = _bessel_products(self.points[part], direction, r) @ waves
                sums[part, row], squares[part, row] = table @ sharp[row], table**2 @ sharp[row]
        return terms.totals(sums, squares)

    def model_sum(self, settings: Settings, weight: Array) -> Array:
        """Under the model, cos(√2 r y) averages to exp(−v r²)."""
        r, radial = self._rule(10.0)
        total, points = np.zeros(len(self.checked)), self.points[self.checked]
        _, variances, weight = self.predict(settings, weight)
        for direction, variance, share in zip(self.directions(settings), variances, weight, strict=True):
            total += share * _bessel_products(points, direction, r) @ (radial * np.exp(-variance * r * r))
        return total

    def _rule(self, reach: float) -> tuple[Array, Array]:
        widest = math.sqrt(np.linalg.eigvalsh(self.facts.model.covariance)[-1])
        reach = max(reach, 8 * widest) + self.farthest
        return quasi.radial_rule(self.kernel_ordering, self.facts.modes, reach)


def _bessel_products(points: Array, direction: Array, r: Array) -> Array:
    """Π_j J₀(2 r u_j |α_j|) (points, radii). The first halves of a point and a direction are √2 |α| and u."""
    from scipy.special import j0

    sizes = (points * direction)[:, : len(direction) // 2]
    return np.prod(j0(math.sqrt(2) * sizes.T[:, :, None] * r), axis=0)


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

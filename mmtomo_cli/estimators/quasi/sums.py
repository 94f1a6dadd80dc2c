"""The three routes by which a quasidistribution's sampling function is summed over the records.

`QuasiAtPoints` sums it for each point on its own.

`AveragedQuasi` gives the phase-averaged quasidistribution, for data with few distinct θ.
Averaging over every ψ_j turns the sampling function into Σ_r weight · cos(√2 r y) Π_j J₀(2 r u_j |α_j|).

`QuasiOnPlane` gives the quasidistribution on a plane, at a cost that does not grow with the number of points.
On the plane X̃ = X̃(middle) + a·x + b·y, so a setting enters only through (a, b). Settings are spread
over a lattice in (a, b); each node keeps its sums as a profile in t = a·x + b·y. At the end, the
profiles are added up at each point. The settings z and −z are alike, so a is kept positive.
"""

import math
from collections.abc import Iterator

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
# The cells along each side of a tile in (a, b), and in a band of y.
_TILE, _BAND = 4, 8
# A broad kernel has little noise, and needs a lattice finer than its shape alone would ask.
_LEAST_BANDWIDTH = 2.0
# The nodes at each end of a profile that only serve its interpolation.
_MARGIN = 7

_Tile = tuple[slice, tuple[slice, slice], Array]
"""A run of a batch's rows, the nodes in (a, b) that they touch, and their weights (nodes, rows) there."""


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
        self._spans = [values - (values[0] + values[-1]) / 2 for values in (re, im)]
        lengths = np.linalg.norm(self.attenuated(axes), axis=1)
        halves = np.array([span[-1] for span in self._spans])
        # The lattice's error does not average away on a coarse design, so it shrinks as the noise does.
        resolution = 1.15 * min(1.0, (5e6 / facts.records) ** (1 / 8))
        self._steps = np.minimum(resolution / (max(self.bandwidth, _LEAST_BANDWIDTH) * halves + 1e-9), lengths)
        self._axes = self.attenuated(axes) / self._steps[:, None]
        ends = np.ceil(lengths / self._steps + 1e-9).astype(int)
        self._zero = ends * [0, 1]
        # Parts store the lattice, so its size is fixed: whole tiles, or with several shots whole pairs of them.
        together = 2 if facts.shots > 3 else 1
        self._tiles = together * -(-(ends + self._zero) // (together * _TILE))
        self._shape = tuple(int(size) for size in self._tiles * _TILE + 3)
        reach = np.hypot(*(lengths * halves)) + (_SHARPEN + 2) * self._steps @ halves
        self._first = -math.ceil(reach / self.spacing) - _MARGIN
        self._length = 1 - 2 * self._first

    @property
    def cells(self) -> int:
        """The size of one sum."""
        return math.prod(self._shape) * self._length

    def of_records(self, rows: Rows, terms: Terms) -> Summary:
        """The sums as lattices (a, b, t): Σ_settings spline(a) · spline(b) · Σ_shots S(y − X̃(middle) − t).

        The records are spread over a lattice (a, b, y) first, which S then takes from y to t. Only a setting's
        (Σ S)² has to be formed before it is spread.
        """
        rows, terms = self.stretched(rows, terms)
        a, b, middle = np.vstack([self._axes, self._middle]) @ self.directions(rows.settings).T
        sign, gain = np.copysign(1.0, a), self.facts.detector.gain
        positions = Rows(Settings(np.empty((len(rows), 0)), None, rows.settings.count), rows.x.copy())
        first, nodes = splines.node_range(positions.rescale(sign / (gain * self.spacing), gain * middle))
        kernel, squared = self.kernel_matrices(first, nodes, self._first, self._length, 1).swapaxes(1, 2)

        # Lone shots of one weight need a single lattice for all three sums.
        weight = terms.common_weight
        factors = {"value": None} if weight else {**terms.linear, "square": terms.square}
        spread = {name: np.zeros((*self._shape, nodes)) for name in factors}
        paired = np.zeros((*self._shape, self._length))
        for index, batch, tiles in self._by_tiles(positions, np.array([a * sign, b * sign + self._zero[1]])):
            start, reached = splines.node_range(batch.x)
            own = slice(start - first, start - first + reached)
            histograms = splines.histograms(batch.x, batch.settings.count, start, reached)
            channels = [
                (spread[name][..., own], histograms if factor is None else histograms * factor[index, None])
                for name, factor in factors.items()
            ]
            if terms.pair is not None:
                channels.append((paired, np.square(histograms @ kernel[own]) * terms.pair[index, None]))
            for run, corner, weights in tiles:
                for lattice, columns in channels:
                    lattice[corner] += (weights @ columns[run]).reshape(_TILE + 3, _TILE + 3, -1)
        if weight:
            spread = {
                key: weight**power * spread["value"] for key, power in (("value", 1), ("centre", 2), ("square", 2))
            }
        variance = spread.pop("square") @ squared + paired
        return {"variance": variance} | {name: lattice @ kernel for name, lattice in spread.items()}

    def _by_tiles(self, positions: Rows, place: Array) -> Iterator[tuple[Array, Rows, list[_Tile]]]:
        """Batches of the rows, with their indices and their tiles, for rows at `place` (2, S) in the lattice.

        Rows are sorted by tile, so that each tile's part is one small matrix product. Lone shots are sorted by y
        before that, so that a batch's histograms are short.
        """
        tile, lone = (place * (1 / _TILE)).astype(np.intp), positions.shots == 1
        key = tile[0] * self._tiles[1] + tile[1]
        if lone:
            key += self._tiles.prod() * ((positions.x - positions.x.min()) * (1 / _BAND)).astype(np.intp)
        order = np.argsort(key.astype(np.min_scalar_type(key.max())), kind="stable")
        place, offsets = place - _TILE * tile, np.append(0, np.cumsum(positions.settings.count[order]))
        for part in batches(offsets, _LONE_ROWS if lone else _ROWS, 16 * splines.BATCH):
            index, tiles = order[part], []
            weights = self._spread(place.take(index, axis=1))
            for run in runs(key[index]):
                i, j = (_TILE * tile[:, index[run.start]]).tolist()
                tiles.append((run, np.s_[i : i + _TILE + 3, j : j + _TILE + 3], weights[:, run]))
            yield index, positions.take(index), tiles

    def outputs(self, sums: Array) -> Array:
        """A lattice as values (points,): undo the splines' blur in a and b, then Σ_nodes profile(a·x + b·y).

        A profile is a sum of waves exp(iω t), and each wave is a product exp(iω a x) · exp(iω b y).
        """
        across, up = (splines.sharpening_matrix(size, _SHARPEN) for size in self._shape)
        profiles = up @ (across @ sums.reshape(self._shape[0], -1)).reshape(len(across), self._shape[1], -1)
        a, b = ((np.arange(profiles.shape[k]) - _SHARPEN - 1 - self._zero[k]) * self._steps[k] for k in range(2))
        frequencies, to_waves = splines.wave_matrix(self._length)
        to_waves = to_waves * np.exp(-1j * frequencies * self._first)[:, None]
        lowest = 1j * frequencies[1] / self.spacing
        step_x, step_y = np.exp(lowest * np.outer(a, self._spans[0])), np.exp(lowest * np.outer(self._spans[1], b))
        wave_x, wave_y, total = np.ones_like(step_x), np.ones_like(step_y), 0
        for amplitudes in np.tensordot(to_waves, profiles, (1, 2)):
            total += (wave_y @ amplitudes.T @ wave_x).real
            wave_x, wave_y = wave_x * step_x, wave_y * step_y
        return np.ravel(total)

    def _spread(self, place: Array) -> Array:
        """Each row's weights (nodes of a tile, rows), from its place (2, rows) within the tile."""
        cell, weights = splines.spline_weights(place)
        count = place.shape[1]
        dense = np.zeros((2, _TILE + 3, count))
        index = cell * count + np.arange(count) + [[0], [dense[0].size]]
        dense.reshape(-1)[index + count * np.arange(4)[:, None, None]] = weights
        return row_products(list(dense))

"""The quasidistribution's sampling function, summed for each point on its own."""

import math

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.averaging.terms import Terms
from mmtomo_cli.estimators.summary import Facts, Summary, add_into, batches
from mmtomo_cli.kernels import quasi, splines
from mmtomo_cli.sphere.coordinates import phase_space
from mmtomo_cli.sphere.distinct import stand_in_phases
from mmtomo_cli.sphere.rows import Rows, Settings

# Profiles in X̃ are tabulated this many times more finely than y, so that a cubic interpolates them.
_FINE = 8
# The nodes on each side that the filter against the splines' blur reaches.
_REACH = 8
_LARGEST_MATRIX = 1 << 23
# Rough nanoseconds, which choose between two routes to the same sum: for one setting, an entry of the
# histogram-to-profile matrix and a point read off the profile; and for one record, a value of S.
_ENTRY_COST, _INTERPOLATION_COST, _KERNEL_COST = 0.15, 25.0, 10.0
# The same for the aliasing check: a checked point, and a setting's mean and variance.
_CHECK_COST, _PREDICTION_COST = 15.0, 100.0


class QuasiIntegrand:
    """What the routes to W_s share: the kernel, its lattice, and its average over the Gaussian model."""

    def __init__(self, facts: Facts, ordering: float, alpha: Array, checked: Array) -> None:
        self.facts, self.ordering, self.alpha, self.checked = facts, ordering, alpha, checked
        self.kernel_ordering = ordering + facts.detector.loss_ordering
        self.points = phase_space(alpha)
        self.bandwidth = quasi.bandwidth(self.kernel_ordering, facts.modes)
        # The cap keeps the lattice finer than the records' own distribution, however smooth the kernel.
        self.spacing = min(0.9 / self.bandwidth, 0.25)
        self.farthest = float(np.linalg.norm(self.points, axis=1).max())
        self.phase_frequency = self.bandwidth * self.farthest
        self.model_cost = _CHECK_COST * len(checked) + _PREDICTION_COST

    def kernel(self, xi: Array) -> Array:
        return quasi.fast_sampling_function(xi, self.kernel_ordering, self.facts.modes)

    def kernel_matrices(self, first: int, nodes: int, start: int, count: int, fine: int) -> Array:
        """S and S² (2, count, nodes) from the nodes first … of y to the `fine` times closer nodes start … of X̃."""
        margin = _REACH * fine
        offsets = np.arange(fine * first - start - count + 1 - margin, fine * (first + nodes - 1) - start + 1 + margin)
        values = self.kernel(offsets * (self.spacing / fine))
        taps = np.zeros(2 * margin + 1)
        taps[::fine] = splines.sharpening_filter(_REACH)
        table = np.array([np.convolve(power, taps, "valid") for power in (values, values * values)])
        windows = np.lib.stride_tricks.sliding_window_view(table, fine * (nodes - 1) + 1, axis=1)
        return np.ascontiguousarray(windows[:, ::-1, ::fine])

    def outputs(self, sums: Array) -> Array:
        return sums

    def model_sum(self, settings: Settings, weight: Array) -> Array:
        """S(y − X̃; s') averages to S(μ − X̃; s' − 2v) over a Gaussian of mean μ and variance v."""
        total, step = np.zeros(len(self.checked)), splines.BATCH // len(self.checked)
        mean, variance = self.facts.model.predict(settings)
        for start in range(0, len(settings), step):
            part = slice(start, start + step)
            xi = self.points[self.checked] @ settings.directions[part].T - mean[part]
            widened = self.kernel_ordering - 2 * variance[part]
            total += quasi.fast_sampling_function(xi, widened, self.facts.modes) @ weight[part]
        return total

    def model_exact(self) -> Array:
        return self.facts.state.quasi(self.alpha[self.checked], self.ordering)


class QuasiAtPoints(QuasiIntegrand):
    """Any points. The cost is records × points, or settings × points where histograms pay."""

    def of_records(self, rows: Rows, terms: Terms) -> Summary:
        if rows.settings.psi is None:
            rows = Rows(stand_in_phases(rows.settings), rows.x)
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
        rows = max(splines.BATCH // max(len(self.points), 3 - 2 * start), 1)
        for at in range(0, len(settings), rows):
            part = slice(at, at + rows)
            position = settings.directions[part] @ self.points.T / step - start
            sums = project(histograms[part] @ matrices[0].T, position).T
            squares = None if terms.square is None else project(histograms[part] @ matrices[1].T, position).T
            add_into(summary, terms.take(part).totals(sums, squares))
        return summary

    def _direct(self, rows: Rows, terms: Terms) -> Summary:
        """S(y − X̃) for every record and point, summed as `terms` says."""
        y, parts, step = self.facts.detector.rescaled(rows.x), [], max(splines.BATCH // len(rows.x), 1)
        for start in range(0, len(self.points), step):
            expected = self.points[start : start + step] @ rows.settings.directions.T
            values = self.kernel(np.repeat(expected, rows.settings.count, axis=1) - y)
            parts.append(terms.totals(rows.row_sums(values), rows.row_sums(values * values)))
        return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def project(profiles: Array, position: Array) -> Array:
    """Each row of `profiles` (S, nodes) interpolated at its own row of `position` (S, points)."""
    return splines.Cubic(profiles.ravel())(position + profiles.shape[1] * np.arange(len(profiles))[:, None])

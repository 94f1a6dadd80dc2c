"""The pattern functions f_mn = F_mn(X, θ) exp(i (m − n)·ψ), summed over records."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.averaging.aliasing import true_state
from mmtomo_cli.estimators.averaging.sphere_average import by_histograms
from mmtomo_cli.estimators.averaging.terms import Terms
from mmtomo_cli.estimators.density.layout import Layout
from mmtomo_cli.estimators.density.scattered_sums import ScatteredSums
from mmtomo_cli.kernels import splines
from mmtomo_cli.kernels.pattern import PatternFunctions
from mmtomo_cli.sphere.coordinates import amplitudes
from mmtomo_cli.sphere.rows import Rows, Settings, angle_keys, count_distinct
from mmtomo_cli.summaries.contract import Facts, Summary, add_into, batches, runs

_ELEMENTS = 1 << 19
# Below this, one product of everything is quicker than a product for each class.
_SMALL_PRODUCT = 1 << 20
# A table of F for one θ costs about as much as F at this many records.
_SHOTS_FOR_A_TABLE = 200
# The nodes on each side that the filter against the splines' blur reaches.
_REACH = 8


class PatternSums:
    """Outputs are the real and imaginary parts of one triangle of ρ, then `extras` @ its diagonal.

    Settings that share θ share one table of F, which meets their histograms of k y. Others go to `ScatteredSums`.
    """

    def __init__(self, facts: Facts, functions: PatternFunctions, extras: Array) -> None:
        self.facts, self.functions, self._extras = facts, functions, extras
        self.spacing = min(0.9 / functions.bandwidth, 0.25)
        self.diagonal = len(functions.classes) == 1
        self.phase_frequency = 0.0 if self.diagonal else functions.cutoff - 1.0
        # Nanoseconds: a setting's spectrum, and then each function.
        self.model_cost = 200.0 + 5 * len(functions)
        self.layout = layout = Layout(functions)
        self.checked = np.arange(len(layout.row))
        self.factor = np.append(1 / facts.detector.dephasing(layout.difference), np.ones(len(extras)))
        self._scattered = ScatteredSums(facts, functions, layout, extras)
        # The extras are further rows of F, which pair with the constant wave alone.
        self._classes = [*layout.classes, (slice(len(functions), None), slice(0, 1))]
        self._even_waves = int((layout.steps.sum(axis=1) % 2 == 0).sum())
        self._most_rows = min(max(_ELEMENTS // len(functions), min(16 * _ELEMENTS // len(functions), 256), 16), 1 << 13)
        self._lattices: dict[int, Array] = {}
        self._last_waves: tuple[Array | None, Array] = (np.zeros(0), np.zeros(0))

    def of_records(self, rows: Rows, terms: Terms) -> Summary:
        """Σ w f_mn and the sums of its variance (outputs,)."""
        if self.facts.records < _SHOTS_FOR_A_TABLE * self.facts.angle_sets:
            return self._scattered.of_records(rows, terms)
        if (order := _order_by_angles(rows.settings)) is not None:
            rows, terms = rows.take(order), terms.take(order)
        if not self.facts.detector.is_uniform:
            rows = Rows(rows.settings, rows.x * rows.each_shot(self.functions.stretch(amplitudes(rows.settings.theta))))
        summary: Summary = {}
        for part in self._whole_angles(rows.settings):
            add_into(summary, by_histograms(self, rows.take(part), terms.take(part), self._most_rows))
        return summary

    def of_histograms(self, settings: Settings, histograms: Array, first: int, terms: Terms) -> Summary:
        """The same from histograms (S, nodes) of k y: Σ_records F(y) = Σ_nodes histogram · F(node)."""
        basis = self._lattice(first - _REACH, histograms.shape[1] + 2 * _REACH)
        sharpen = splines.sharpening_matrix(histograms.shape[1], _REACH)
        sums = (sharpen.T @ basis).swapaxes(1, 2) @ histograms.T  # (parities, M, S)
        # F² is linear in the products basis_i · basis_j. Where those are fewer than the nodes, they are the short way.
        i, j = np.triu_indices(basis.shape[2])
        by_products = len(basis) * len(i) <= histograms.shape[1]
        if by_products:
            squares = (sharpen.T @ (basis[..., i] * basis[..., j])).swapaxes(1, 2) @ histograms.T
            sums_squared = None if terms.pair is None else sums[:, i] * sums[:, j]
            products = terms.weigh_squares(sums_squared, squares if terms.square is not None else None)
        summary: Summary = {}
        for run, radial in self._same_angles(settings):
            part, (waves, squared) = terms.take(run), self._waves(settings.take(run))
            found = {key: self._linear(radial, waves, sums[..., run] * factor) for key, factor in part.linear.items()}
            if by_products and products is not None:
                found["variance"] = self._linear(
                    radial[:, i] * radial[:, j] * (2 - (i == j)), squared, products[..., run]
                )
            if not by_products and part.square is not None:
                gathered = np.linalg.multi_dot([squared, histograms[run] * part.square[:, None], sharpen.T])
                found["variance"] = self._matched(self._squares(radial, basis), gathered)
            if not by_products and part.pair is not None:
                paired = self._squares(radial, sums[..., run].swapaxes(1, 2))
                add_into(found, {"variance": self._matched(paired, squared * part.pair)})
            add_into(summary, found)
        return summary

    def outputs(self, sums: Array) -> Array:
        return sums

    def model_sum(self, settings: Settings, weight: Array) -> Array:
        """Σ weight · E[f] (outputs of the layout,) under the Gaussian model."""
        if (order := _order_by_angles(settings)) is not None:
            settings, weight = settings.take(order), weight[order]
        total = np.zeros(len(self.checked))
        scattered = self.facts.angle_sets * 8 > self.facts.settings > 1000
        for whole in self._whole_angles(settings):
            for start in range(whole.start, whole.stop, self._most_rows):
                part = slice(start, min(start + self._most_rows, whole.stop))
                batch = settings.take(part)
                basis = self._model_basis(batch) * weight[part]
                if scattered:
                    total += self._scattered.of_means(batch, basis.swapaxes(1, 2))
                    continue
                for run, radial in self._same_angles(batch):
                    waves = self._waves(batch.take(run))[0]
                    total += self._linear(radial, waves, basis[..., run])[: len(total)]
        return total

    def model_exact(self) -> Array:
        """The Gaussian model's own elements (outputs,)."""
        state = true_state(self.facts)
        if self.diagonal:
            return state.probabilities(self.functions.cutoff)
        elements = state.density(self.functions.cutoff)[self.layout.row, self.layout.column]
        return np.where(self.layout.imaginary, elements.imag, elements.real)

    def _model_basis(self, settings: Settings) -> Array:
        """The mean basis (parities, M, S). Over a Gaussian, exp(i√2 r y) averages to exp(i√2 r mean − variance r²).

        Single precision is several times quicker here, and far finer than any standard error.
        """
        r, weights = self._model_rule
        mean, variance = self.facts.model.predict(settings)
        stretch = 1.0 if self.facts.detector.is_uniform else self.functions.stretch(amplitudes(settings.theta))
        phase = np.outer(np.float32(math.sqrt(2) * r), np.float32(stretch * mean))
        envelope = np.exp(np.outer(np.float32(-r * r), np.float32(stretch**2 * variance)).clip(-60))
        pairs = zip((np.cos, np.sin), weights, strict=False)
        return np.array([weight.T @ (wave(phase) * envelope).astype(float) for wave, weight in pairs])

    @cached_property
    def _model_rule(self) -> tuple[Array, Array]:
        model, functions = self.facts.model, self.functions
        variances = np.linalg.eigvalsh(model.covariance)
        narrowest = variances[0] * functions.decay / functions.decays.max()
        return functions.basis_rule(float(np.linalg.norm(model.mean)), (narrowest, variances[-1]))

    def _lattice(self, first: int, nodes: int) -> Array:
        """The basis (parities, nodes, M) at the nodes first, first + 1, …, cut from one of a few tables."""
        half = 64 * (max(-first, first + nodes) // 64 + 1)
        if half not in self._lattices:
            self._lattices[half] = self.functions.basis(self.spacing * np.arange(-half, half))
        return self._lattices[half][:, half + first :][:, :nodes]

    def _waves(self, settings: Settings) -> Array:
        """The waves and their squares (2, waves, S). A grid repeats its phases at each θ, so the last are kept."""
        psi, waves = self._last_waves
        if waves.shape[-1] != len(settings) or not (self.diagonal or np.array_equal(psi, settings.psi)):  # type: ignore[arg-type]
            waves = np.empty((2, len(self.layout.steps), len(settings)))
            np.concatenate(list(self.layout.waves(settings.psi, len(settings))), out=waves[0])
            np.square(waves[0], out=waves[1])
            self._last_waves = settings.psi, waves
        return waves

    def _linear(self, radial: Array, waves: Array, basis: Array) -> Array:
        """Σ_i radial_i · Σ_settings wave · basis_i (outputs,) at one θ, for a basis (parities, i, S)."""
        by_parity = zip((waves[: self._even_waves], waves[self._even_waves :]), basis, strict=False)
        return self._matched(radial, np.concatenate([own @ part.T for own, part in by_parity]))

    def _squares(self, radial: Array, basis: Array) -> Array:
        """F² (rows and extras, n) at one θ, for a basis (parities, n, M)."""
        values = np.empty((len(radial), basis.shape[1]))
        for rows, parity in self._scattered.parities:
            np.matmul(radial[rows], basis[parity].T, out=values[rows])
        return np.square(values, out=values)

    @cached_property
    def _pairs(self) -> Array:
        """Where each output stands in the product of all rows of F with all waves."""
        waves = len(self.layout.steps)
        index = np.arange((len(self.functions) + len(self._extras)) * waves).reshape(-1, waves)
        return np.concatenate([index[rows, columns].ravel() for rows, columns in self._classes])

    def _matched(self, functions: Array, waves: Array) -> Array:
        """For each output, the product of its row of F with its wave, summed along the last axis."""
        if len(functions) * waves.size < _SMALL_PRODUCT:
            return (functions @ waves.T).take(self._pairs)
        return np.concatenate([functions[rows] @ waves[columns].T for rows, columns in self._classes], axis=None)

    def _whole_angles(self, settings: Settings) -> Iterator[slice]:
        """Batches of rows that end where θ changes."""
        bounds = np.array([0, *(run.stop for run in runs(_keys(settings)))])
        most_angles = max(_ELEMENTS // (len(self.functions) * len(self.functions.radii)), 1)
        return (slice(bounds[part.start], bounds[part.stop]) for part in batches(bounds, most_angles, self._most_rows))

    def _same_angles(self, settings: Settings) -> Iterator[tuple[slice, Array]]:
        """Runs of rows with one θ, each with its radial part (rows and extras, M)."""
        found = list(runs(_keys(settings)))
        radial = self._scattered.radial(amplitudes(settings.theta[[run.start for run in found]]))
        return zip(found, radial, strict=True)


def _keys(settings: Settings) -> Array:
    return angle_keys(list(settings.theta.T), len(settings))


def _order_by_angles(settings: Settings) -> Array | None:
    """An order that brings equal θ together, or None if they are already."""
    keys = _keys(settings)
    heads = keys[np.flatnonzero(np.diff(keys, prepend=keys[0] ^ np.uint64(1)))]
    return None if count_distinct(heads) == len(heads) else np.argsort(keys, kind="stable")

"""The pattern functions f_mn = F_mn(X, θ) exp(i (m − n)·ψ), summed over records."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.averaging.sphere_average import by_histograms
from mmtomo_cli.estimators.averaging.terms import Terms
from mmtomo_cli.estimators.averaging.true_model import true_state
from mmtomo_cli.estimators.density.layout import Layout
from mmtomo_cli.estimators.summary import Facts, Summary, add_into, batches, runs
from mmtomo_cli.kernels import splines
from mmtomo_cli.kernels.pattern import PatternFunctions, PatternSeries, row_products
from mmtomo_cli.sphere.coordinates import amplitudes, cos_sin
from mmtomo_cli.sphere.distinct import angle_keys
from mmtomo_cli.sphere.rows import Rows, Settings

_ELEMENTS = 1 << 19
# Below this, one product of everything is quicker than a product for each class.
_SMALL_PRODUCT = 1 << 22
# A table of F for one θ costs about as much as F at this many records.
_SHOTS_FOR_A_TABLE = 200


class PatternSums:
    """Outputs are the real and imaginary parts of one triangle of ρ, then `extras` @ its diagonal."""

    def __init__(self, facts: Facts, functions: PatternFunctions, extras: Array) -> None:
        self.facts, self.functions, self._extras = facts, functions, extras
        self.spacing = min(0.9 / functions.bandwidth, 0.25)
        self.diagonal = len(functions.classes) == 1
        self.phase_frequency = 0.0 if self.diagonal else functions.cutoff - 1.0
        # Nanoseconds: a setting's spectrum, and then each function.
        self.model_cost = 200.0 + 5 * len(functions)
        self._by_table = facts.records >= _SHOTS_FOR_A_TABLE * facts.angle_sets
        self.layout = layout = Layout(functions)
        # The extras are further rows of F, which pair with the constant wave alone.
        self._classes = [*layout.classes, (slice(len(functions), None), slice(0, 1))]
        self.checked = np.arange(len(layout.row))
        self.factor = np.append(1 / facts.detector.dephasing(layout.difference), np.ones(len(extras)))

    def of_records(self, rows: Rows, terms: Terms) -> Summary:
        """Σ w f_mn and the sums of its variance (outputs,): F at each record, or from a table for each θ."""
        summary: Summary = {}
        most = max(_ELEMENTS // len(self.functions), min(16 * _ELEMENTS // len(self.functions), 256), 16)
        if not self._by_table:
            for part in batches(rows.offsets, most, most):
                batch = rows.take(part)
                y = self.facts.detector.rescaled(batch.x)
                values = self._each.at(batch.each_shot(amplitudes(batch.settings.theta)), y, len(self._extras))
                self._fill_extras(values)
                sums, squares = batch.row_sums(values), batch.row_sums(values * values)
                add_into(summary, self._contract(batch.settings, terms.take(part), sums, squares))
            return summary
        if (order := _order_by_angles(rows.settings)) is not None:
            rows, terms = rows.take(order), terms.take(order)
        return by_histograms(self, rows, terms, min(most, 1 << 13))

    def of_histograms(self, settings: Settings, histograms: Array, first: int, terms: Terms) -> Summary:
        """The same from histograms (S, nodes) of y: Σ_records F(y) = Σ_nodes histogram · F(node)."""
        r, spectrum = self.functions.spectrum(self.spacing * np.arange(first - 8, first + histograms.shape[1] + 8))
        sharpen = splines.sharpening_matrix(histograms.shape[1], 8)
        waves, summary = self._phase_factors(settings), dict[str, Array]()
        squared = waves * waves
        # The blur is undone on whichever is smaller, the histograms or the tables.
        on_tables = len(settings) > len(self.functions) * len(angles := list(_same_angles(settings)))
        histograms = histograms if on_tables else histograms @ sharpen.T
        for run, u in angles:
            table, counts = self._with_extras(self.functions.average_at_one(u, r, spectrum)), histograms[run]
            sharp, squares = (power @ sharpen if on_tables else power for power in (table, table * table))
            part = terms.take(run)
            # Linear sums go over the phases first, which leaves a few histograms for each θ.
            found = {key: self._matched(sharp, waves[:, run] * factor @ counts) for key, factor in part.linear.items()}
            if part.square is not None:
                found["variance"] = self._matched(squares, squared[:, run] * part.square @ counts)
            if part.pair is not None:
                sums = sharp @ counts.T
                sums *= sums
                add_into(found, {"variance": self._matched(sums, squared[:, run] * part.pair)})
            add_into(summary, found)
        return summary

    def outputs(self, sums: Array) -> Array:
        return sums

    def model_sum(self, settings: Settings, weight: Array) -> Array:
        """Over a Gaussian of mean μ and variance v, exp(i√2 r y) averages to exp(i√2 r μ − v r²)."""
        order = _order_by_angles(settings)
        if order is not None:
            settings, weight = settings.take(order), weight[order]
        model, total = self.facts.model, np.zeros(len(self.layout.row) + len(self._extras))
        variances = np.linalg.eigvalsh(model.covariance)
        r, radial = self.functions.rule(float(np.linalg.norm(model.mean)), (variances[0], variances[-1]))
        step = max(_ELEMENTS // max(len(self.functions), len(r)), 16)
        for start in range(0, len(settings), step):
            batch = settings.take(slice(start, start + step))
            mean, variance = model.predict(batch)
            spectrum = np.array(cos_sin(np.outer(mean, math.sqrt(2) * r)))
            spectrum *= radial * np.exp(-np.outer(variance, r * r))
            waves = self._phase_factors(batch) * weight[start : start + step]
            if self.facts.angle_sets * 8 > self.facts.settings > 1000:
                means = self.functions.average(amplitudes(batch.theta), r, spectrum)
                total += self._matched(self._with_extras(means), waves)
                continue
            # Waves of even |d| come first. They meet the real part of the spectrum, and the others its imaginary part.
            even = int((self.layout.steps.sum(axis=1) % 2 == 0).sum())
            for run, u in _same_angles(batch):
                gathered = np.vstack([waves[:even, run] @ spectrum[0, run], waves[even:, run] @ spectrum[1, run]])
                total += self._matched(self._with_extras(self.functions.radial_part(u, r)), gathered)
        return total[: len(self.layout.row)]

    def model_exact(self) -> Array:
        """The Gaussian model's own elements (outputs,)."""
        state = true_state(self.facts)
        if self.diagonal:
            return state.probabilities(self.functions.cutoff)
        elements = state.density(self.functions.cutoff)[self.layout.row, self.layout.column]
        return np.where(self.layout.imaginary, elements.imag, elements.real)

    def _with_extras(self, values: Array) -> Array:
        return np.concatenate([values, self._extras @ values[: self._extras.shape[1]]])

    def _fill_extras(self, values: Array) -> None:
        np.matmul(self._extras, values[: self._extras.shape[1]], out=values[len(self.functions) :])

    @cached_property
    def _each(self) -> PatternFunctions | PatternSeries:
        quick = self.functions.has_series and self.facts.reach * self.functions.bandwidth < 1000
        return PatternSeries(self.functions, self.facts.reach) if quick else self.functions

    @cached_property
    def _pairs(self) -> Array:
        """Where each output stands in the product of all rows of F with all phase factors."""
        waves = len(self.layout.steps)
        index = np.arange((len(self.functions) + len(self._extras)) * waves).reshape(-1, waves)
        return np.concatenate([index[rows, columns].ravel() for rows, columns in self._classes])

    def _phase_factors(self, settings: Settings) -> Array:
        """cos and sin of (m − n)·ψ for every sign pattern of every class, (waves, S)."""
        if self.diagonal or settings.psi is None:
            return np.ones((1, len(settings)))
        cos, sin = cos_sin(np.ascontiguousarray(settings.psi.T))
        powers = np.ones((self.functions.cutoff, *cos.shape), complex)
        powers[1].real, powers[1].imag = cos, sin
        for step in range(2, len(powers)):
            np.multiply(powers[step - 1], powers[1], out=powers[step])
        first, *others = powers.transpose(1, 0, 2)
        products = row_products([first, *(np.concatenate([wave[:0:-1].conj(), wave]) for wave in others)])
        # The products run over d₁ ≥ 0 and over −cutoff < d_j < cutoff in the other modes, the first mode slowest.
        steps, span = self.layout.steps, 2 * len(powers) - 1
        place = (steps + np.sign(np.arange(len(cos))) * (len(powers) - 1)) @ span ** np.arange(len(cos) - 1, -1, -1)
        return products.view(float).reshape(len(products), -1, 2)[place, :, self.layout.is_sine]

    def _matched(self, functions: Array, waves: Array) -> Array:
        """For each output, the product of its row of F with its phase factor, summed along the last axis."""
        if len(functions) * waves.size < _SMALL_PRODUCT:
            return (functions @ waves.T).take(self._pairs)
        return np.concatenate([(functions[rows] @ waves[columns].T).ravel() for rows, columns in self._classes])

    def _contract(self, settings: Settings, terms: Terms, sums: Array, squares: Array) -> Summary:
        """The summary of rows whose ΣF and ΣF² are known."""
        waves = self._phase_factors(settings)
        if (weight := terms.common_weight) is not None:
            value = weight * self._matched(sums, waves)
            waves *= waves
            return {"value": value, "centre": weight * value, "variance": weight**2 * self._matched(squares, waves)}
        summary = {key: self._matched(sums, waves * factor) for key, factor in terms.linear.items()}
        waves *= waves
        return summary | {"variance": self._matched(np.asarray(terms.variances(sums, squares)), waves)}


def _order_by_angles(settings: Settings) -> Array | None:
    """An order that brings equal θ together, or None if they are already."""
    keys = angle_keys(list(settings.theta.T), len(settings))
    heads = keys[np.flatnonzero(np.diff(keys, prepend=keys[0] ^ np.uint64(1)))]
    return None if len(np.unique(heads)) == len(heads) else np.argsort(keys, kind="stable")


def _same_angles(settings: Settings) -> Iterator[tuple[slice, Array]]:
    """Runs of rows with one θ, each with its amplitudes u."""
    found = list(runs(angle_keys(list(settings.theta.T), len(settings))))
    return zip(found, amplitudes(settings.theta[[run.start for run in found]]), strict=True)

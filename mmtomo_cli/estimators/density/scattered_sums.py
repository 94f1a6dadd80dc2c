"""The sums of the pattern functions where θ is scattered, so that few records share one."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import chain

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.averaging.terms import Terms
from mmtomo_cli.estimators.density.layout import Layout
from mmtomo_cli.kernels.pattern import BasisTable, PatternFunctions, PatternSeries, has_basis_table, has_series
from mmtomo_cli.sphere.coordinates import amplitudes
from mmtomo_cli.sphere.rows import Rows, Settings
from mmtomo_cli.summaries.contract import Facts, Summary, add_into, batches, runs

# Elements in the arrays of one step, and in those of all functions.
_OF_A_STEP, _OF_ALL = 1 << 18, 1 << 19
_MOST_RECORDS = 10_000
# From this many shots on, a setting's radial part costs less than F at each of them.
_SHOTS_FOR_SHARING = 12

Sums = tuple[Array, Array | None]


class ScatteredSums:
    """Outputs are those of the `layout`, then `extras` @ its diagonal."""

    def __init__(self, facts: Facts, functions: PatternFunctions, layout: Layout, extras: Array) -> None:
        self.facts, self.functions, self.layout, self._extras = facts, functions, layout, extras
        self._has_series = has_series(functions, facts.reach)
        # Slices of the rows, each with its parity. The extras are even, like the diagonal that they are made of.
        self.parities = [*zip(functions.parities, (0, 1), strict=False), (slice(len(functions), None), 0)]

    def radial(self, u: Array) -> Array:
        """The radial part (S, rows and extras, M) at amplitudes u (S, N)."""
        radial = self.functions.radial(u).transpose(1, 0, 2)
        return np.concatenate([radial, self._extras @ radial[:, : self._extras.shape[1]]], axis=1)

    def of_records(self, rows: Rows, terms: Terms) -> Summary:
        """Σ w f_mn and the sums of its variance (outputs,)."""
        functions, summary = self.functions, dict[str, Array]()
        sharing = self.facts.shots >= _SHOTS_FOR_SHARING
        if self._has_series and not sharing:
            most = min(max(_OF_ALL // int(functions.bounds[1]), 256), _MOST_RECORDS)
        else:
            most = max(_OF_ALL // len(functions), min(16 * _OF_ALL // len(functions), 256), 16)
        for part in batches(rows.offsets, most, 1 << 40 if sharing else most):
            batch = rows.take(part)
            classes = self._of_settings(batch) if sharing else self._of_each_record(batch)
            add_into(summary, self._contract(batch.settings, terms.take(part), classes))
        return summary

    def of_means(self, settings: Settings, basis: Array) -> Array:
        """Σ f_mn (outputs of the layout,), from a mean `basis` (parities, S, M) for each setting."""
        classes = self._split(self.functions.at_each(amplitudes(settings.theta), basis))
        waves = self.layout.waves(settings.psi, len(settings))
        return np.concatenate([(means @ own.T).ravel() for means, own in zip(classes, waves, strict=True)])

    def _of_each_record(self, rows: Rows) -> Iterator[Sums]:
        """ΣF and ΣF² (rows of F, S) for each class, and last for the extras. Lone shots leave ΣF² to the caller."""
        u, y = rows.each_shot(amplitudes(rows.settings.theta)), self.facts.detector.rescaled(rows.x)
        if self._has_series:
            classes = self._series.classes(u, y)
        else:
            classes = self._split(self.functions.at_each(u, self._basis(self.functions.stretch(u) * y)))
        diagonal = next(classes)
        for values in chain([diagonal], classes, [self._extras @ diagonal]):
            yield rows.row_sums(values), None if rows.shots == 1 else rows.row_sums(values * values)

    def _of_settings(self, rows: Rows) -> Iterator[Sums]:
        """The same from each setting's radial part. Settings with equally many shots are taken together."""
        functions, count = self.functions, rows.settings.count
        u, size = amplitudes(rows.settings.theta), len(functions) + len(self._extras)
        stretched = self.facts.detector.rescaled(rows.x) * rows.each_shot(functions.stretch(u))
        sums, squares = np.zeros((2, len(rows), size))
        order = np.argsort(count, kind="stable")
        for run in runs(count[order]):
            shots = int(count[order[run.start]])
            step = max(_OF_A_STEP // (size * max(shots, len(functions.radii))), 1)
            for start in range(run.start, run.stop, step):
                chosen = order[start : min(start + step, run.stop)]
                radial = self.radial(u[chosen])
                for piece in np.array_split(np.arange(shots), shots * size // (16 * _OF_ALL) + 1):
                    basis = self._basis(stretched[rows.offsets[chosen, None] + piece].ravel())
                    basis = basis.reshape(len(basis), len(chosen), len(piece), -1).swapaxes(2, 3)
                    for own, parity in self.parities:
                        values = radial[:, own] @ basis[parity]
                        sums[chosen, own] += values @ np.ones(len(piece))
                        squares[chosen, own] += np.einsum("sfk,sfk->sf", values, values)
        for own in [*(own for own, _ in self.layout.classes), self.parities[-1][0]]:
            yield sums.T[own], squares.T[own]

    def _contract(self, settings: Settings, terms: Terms, classes: Iterable[Sums]) -> Summary:
        """The summary of rows whose ΣF and ΣF² are known: each class's rows meet that class's waves."""
        weight = terms.common_weight
        found: dict[str, list[Array]] = {key: [] for key in ("value", "variance", *([] if weight else terms.linear))}
        waves = chain(self.layout.waves(settings.psi, len(settings)), [np.ones((1, len(settings)))])
        for (sums, squares), own in zip(classes, waves, strict=True):
            # Unlike matmul, dot releases the GIL even when its output is small.
            for key in found.keys() - {"variance"}:
                found[key].append(np.dot(sums, (own if weight else own * terms.linear[key]).T))
            squares = np.square(sums, out=sums) if squares is None else squares
            own *= own
            variances = squares if weight else np.asarray(terms.variances(sums, squares))
            found["variance"].append(np.dot(variances, own.T))
        summary = {key: np.concatenate(parts, axis=None) for key, parts in found.items()}
        if not weight:
            return summary
        value = weight * summary["value"]
        return {"value": value, "centre": weight * value, "variance": weight**2 * summary["variance"]}

    def _split(self, values: Array) -> Iterator[Array]:
        return (values[rows] for rows, _ in self.layout.classes)

    @cached_property
    def _series(self) -> PatternSeries:
        return PatternSeries(self.functions, self.facts.reach)

    @cached_property
    def _basis(self) -> Callable[[Array], Array]:
        if has_basis_table(self.functions, self.facts.reach, self.facts.records):
            return BasisTable(self.functions, self.facts.reach)
        return self.functions.basis

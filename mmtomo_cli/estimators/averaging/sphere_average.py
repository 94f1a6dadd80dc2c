"""The estimator behind Q and ρ: a sampling function averaged over the records and the sphere."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.estimators.averaging import aliasing, sweep
from mmtomo_cli.estimators.averaging.terms import Terms
from mmtomo_cli.kernels import splines
from mmtomo_cli.sphere.rows import Rows, Settings
from mmtomo_cli.sphere.weights import sphere_area
from mmtomo_cli.summaries.contract import Block, Facts, Summary, add_into, batches

_LARGEST_TABLE = 1 << 22


class Integrand(aliasing.Checkable, Protocol):
    """A family of real sampling functions f(y, setting), one for each output."""

    facts: Facts

    @property
    def factor(self) -> Array | float:
        """The constant in f, or one for each output, that the sums and the model leave out."""

    @property
    def spacing(self) -> float:
        """A lattice step in y that resolves f."""

    @property
    def phase_frequency(self) -> float:
        """For one mode, how fast f oscillates with ψ."""

    def of_records(self, rows: Rows, terms: Terms) -> Summary:
        """The sums `value`, `variance` and `centre`, in any linear form."""

    def of_histograms(self, settings: Settings, histograms: Array, first: int, terms: Terms) -> Summary:
        """The same for records spread on the lattice nodes first, first + 1, …"""

    def outputs(self, sums: Array) -> Array:
        """One of those sums as a number for each output."""


def by_histograms(integrand: Integrand, rows: Rows, terms: Terms, most_rows: int) -> Summary:
    """`of_records` by way of `of_histograms`, this many rows at a time."""
    summary: Summary = {}
    for part in batches(rows.offsets, most_rows, 64 * splines.BATCH):
        batch = rows.take(part)
        position = integrand.facts.detector.rescaled(batch.x, integrand.spacing)
        first, nodes = splines.node_range(position)
        histograms = splines.histograms(position, batch.settings.count, first, nodes)
        add_into(summary, integrand.of_histograms(batch.settings, histograms, first, terms.take(part)))
    return summary


@dataclass(frozen=True)
class Average:
    """A value and a standard error for each output, and what the design does to them."""

    value: Array
    stderr: Array
    bias: aliasing.Bias


class SphereAverage:
    """∫ dΩ E[f] with its standard error; `terms` has the formulas. `checks` are further models for aliasing.

    An estimator derives from it, and its `finish` makes a result of the `average`.
    """

    def __init__(self, facts: Facts, integrand: Integrand, *checks: aliasing.Checkable) -> None:
        self.facts, self.integrand = facts, integrand
        self._checks = [integrand, *checks] if aliasing.applies(facts) and len(integrand.checked) else []

    @property
    def needs_groups(self) -> bool:
        return not self._phase_nodes

    @cached_property
    def _phase_nodes(self) -> int:
        """The size of the table for a continuous phase, or 0 if records are taken as they come."""
        if self.facts.kind != "sweep":
            return 0
        nodes = max(64, 16 * math.ceil(np.pi * self.integrand.phase_frequency / 4))
        return nodes if nodes * self.facts.reach / 2 / self.integrand.spacing <= _LARGEST_TABLE else 0

    def summarise(self, block: Block) -> Summary:
        if self._phase_nodes:
            return sweep.tally(block, self._phase_nodes, self.integrand.spacing * self.facts.detector.gain)
        terms = Terms.of(block, self.facts.randomness)
        summary = self.integrand.of_records(block.rows, terms)
        return add_into(summary, self._weights(block.rows.settings, block.rows.settings.count, terms))

    def average(self, summary: Summary) -> Average:
        """value = area · Σ w f / Σ w, and its error area · √variance / Σ w, with the variance taken about that mean."""
        if self._phase_nodes:
            table, summary = summary, {}
            for settings, histograms, first, terms in sweep.node_histograms(table, self.facts.randomness):
                add_into(summary, self.integrand.of_histograms(settings, histograms, first, terms))
                add_into(summary, self._weights(settings, histograms.sum(axis=1), terms))
        total = summary["total/value"]
        if not total > 0:
            raise DataError("the records' weights add up to zero")
        mean = self.integrand.outputs(summary["value"]) / total
        variance = self.integrand.outputs(summary["variance"])
        if "centre" in summary:
            centre = self.integrand.outputs(summary["centre"])
            variance = variance - mean * (2 * centre - mean * summary["total/centre"])
        area = sphere_area(self.facts.modes)
        stderr = area / total * np.sqrt(np.maximum(variance, 0))
        measured = [area / total * summary[f"model/{k}"] for k in range(len(self._checks))]
        factor = np.broadcast_to(self.integrand.factor, mean.shape)
        bias = aliasing.check(self.facts, self._checks, measured, stderr, factor)
        return Average(factor * area * mean, factor * stderr, bias)

    def _weights(self, settings: Settings, count: Array, terms: Terms) -> Summary:
        summary = {f"total/{key}": np.asarray(factor @ count) for key, factor in terms.linear.items()}
        if terms.value is not None:
            for k, check in enumerate(self._checks):
                summary[f"model/{k}"] = check.model_sum(settings, terms.value * count)
        return summary

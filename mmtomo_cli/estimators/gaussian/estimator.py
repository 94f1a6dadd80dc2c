"""From the records to a physical Gaussian state, its errors and its verdicts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mmtomo_cli.diagnostics.consistency import causes
from mmtomo_cli.diagnostics.consistency.fit import Consistency
from mmtomo_cli.diagnostics.consistency.sums import ConsistencySums
from mmtomo_cli.estimators.gaussian.bootstrap import sources_of
from mmtomo_cli.estimators.gaussian.checks import judge
from mmtomo_cli.estimators.gaussian.derived import Ensemble
from mmtomo_cli.estimators.gaussian.determined import check_determined, free_entries
from mmtomo_cli.estimators.gaussian.entanglement import Half, entanglement
from mmtomo_cli.estimators.gaussian.fit import fit_normal_equations, fit_table
from mmtomo_cli.estimators.gaussian.measurement import Measurement
from mmtomo_cli.estimators.gaussian.physical import ROUGH
from mmtomo_cli.estimators.gaussian.result import GaussianResult
from mmtomo_cli.estimators.gaussian.sums import Table, Tally
from mmtomo_cli.estimators.variations import OwnSystematics
from mmtomo_cli.inference.finding import Finding
from mmtomo_cli.inference.result import Provenance
from mmtomo_cli.sphere.rows import Rows
from mmtomo_cli.sphere.weighting import SettingsView
from mmtomo_cli.summaries.contract import Block, Facts, Summary

FOLLOWED_UP_TO = 16
"""Up to so many modes, all the records are checked for drift and its like. Beyond, the survey's sample is."""


def usual_replicas(modes: int) -> int:
    """As many replicas as take a few seconds at most. With B of them, an error is itself uncertain by 1/√(2B)."""
    return 200 if modes <= 8 else 100 if modes <= 16 else 40


class GaussianEstimator(OwnSystematics):
    """Errors come from `replicas` refits to each of the fit's sources plus a draw of the linear estimate's noise.

    The fit absorbs a shift towards the unphysical side, so a second fit would understate a systematic error.
    """

    needs_groups = True

    def __init__(self, facts: Facts, assume: str | None, replicas: int, seed: int) -> None:
        self.facts, self.assume, self.replicas, self.seed = facts, assume, replicas, seed
        self._checks = ConsistencySums(facts, facts.modes * (2 * facts.modes + 1))

    def list_settings(self, view: SettingsView) -> None:
        """Needed before `summarise`, but not for `finish`."""
        self._tally = Tally(self.facts, view)

    def summarise(self, block: Block) -> Summary:
        return self._tally(block)

    def summarise_in_order(self, rows: Rows, start: int | None) -> Summary:
        return self._checks.summarise(rows, start) if self.facts.modes <= FOLLOWED_UP_TO else {}

    def _findings(self, summary: Summary) -> list[Finding]:
        if self.facts.modes > FOLLOWED_UP_TO:
            return []
        tests = Consistency(self._checks, summary)
        return [*causes.misfit(tests, self.facts.detector), *causes.slow_noise(tests, allowed_for=False)]

    def finish(self, summary: Summary) -> GaussianResult:
        modes, detector, table = self.facts.modes, self.facts.detector, Table.of(summary, self.facts)
        check_determined(table.r, table.count, self.assume)
        measurement, free = Measurement(detector, modes), free_entries(modes, self.assume)
        if "normal/mean/response" in summary:
            fit = fit_normal_equations(summary, table.centre, measurement, free)
        else:
            fit = fit_table(table, measurement, free)

        rng, regression = np.random.default_rng(self.seed), fit.regression
        sources = sources_of(fit.covariance, fit.projection, rng)
        replicas = fit.projection.replicas(sources, self.replicas, rng)
        # The mean's errors are known exactly, so its draws are scaled to them.
        shifts = rng.multivariate_normal(0 * fit.mean, fit.mean_spread, self.replicas, method="cholesky")
        means = fit.mean + (shifts - shifts.mean(axis=0)) * np.sqrt(np.diag(fit.mean_spread)) / shifts.std(0, ddof=1)
        ensemble = Ensemble(fit.mean, fit.covariance, sources, means, replicas, detector)

        linear = np.array([half.linear for half in fit.halves])
        best, estimates = fit.projection.nearest(linear, ROUGH), regression.covariance(linear)
        halves = list(map(Half, best, estimates, (half.stderr for half in fit.halves)))
        noise = regression.matrix(sum(half.errors(usual_replicas(modes), rng) for half in fit.halves) / np.sqrt(2))

        tests = judge(fit, table, measurement, self._findings(summary))
        verdicts = entanglement(halves, detector, tests.withheld)
        result = GaussianResult.of(ensemble, estimates, noise, verdicts | tests.derived)
        doubt = verdicts["entangled_p"].note if verdicts else tests.withheld
        provenance = Provenance(warnings=tuple(tests.warnings))
        return replace(result, assumption=self.assume or "", doubt=doubt, provenance=provenance)

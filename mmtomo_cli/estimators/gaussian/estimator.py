"""From the records to a physical Gaussian state, its errors and its verdicts."""

from dataclasses import replace

from mmtomo_cli.covariance.determined import check_determined, free_entries
from mmtomo_cli.covariance.measurement import Measurement
from mmtomo_cli.covariance.physical import FINE, Projection
from mmtomo_cli.covariance.powers import PowersFit
from mmtomo_cli.covariance.witnesses import Witnesses
from mmtomo_cli.diagnostics.consistency import causes
from mmtomo_cli.diagnostics.consistency.fit import Consistency
from mmtomo_cli.diagnostics.consistency.sums import ConsistencySums
from mmtomo_cli.estimators.gaussian.checks import Judgement, judge, lo_power
from mmtomo_cli.estimators.gaussian.fit import Fit, Table, Tally, fit_normal_equations, fit_table
from mmtomo_cli.estimators.gaussian.result import GaussianResult
from mmtomo_cli.inference.finding import Finding
from mmtomo_cli.inference.result import Provenance
from mmtomo_cli.sphere.rows import Rows
from mmtomo_cli.sphere.weighting import SettingsView
from mmtomo_cli.summaries.contract import Block, Facts, Summary

FOLLOWED_UP_TO = 16
"""Up to so many modes, all the records are checked for drift and its like. Beyond, the survey's sample is."""


def usual_replicas(modes: int) -> int:
    """As many bootstrap samples as take a few seconds at most. With B, an error is itself uncertain by 1/√(2B)."""
    return 200 if modes <= 8 else 100 if modes <= 16 else 40


def state_of_powers(powers: PowersFit, assume: str | None, replicas: int, seed: int, doubt: str) -> GaussianResult:
    """The physical state nearest to the fit of noise powers."""
    projection, witnesses = Projection(powers.regression), Witnesses(estimate := powers.estimate())
    (covariance,) = projection.nearest(powers.regression.linear[None], FINE)
    tests = Judgement(withheld=doubt)
    tests.add_assumption(Fit(estimate.mean, estimate.mean_spread, covariance, projection, powers.unassumed))
    tests.add_physical(witnesses)
    result = GaussianResult.of(witnesses, covariance, projection, replicas, seed, tests.withheld)
    derived, provenance = result.derived | tests.derived, Provenance(warnings=tuple(tests.warnings))
    return replace(result, assumption=assume or "", derived=derived, provenance=provenance)


class GaussianEstimator:
    """The errors of the fitted V come from so many bootstrap samples. All else follows from the linear estimate."""

    needs_groups = True
    own_systematics = True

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

    def _findings(self, summary: Summary, fit: Fit, table: Table, measurement: Measurement) -> list[Finding]:
        if self.facts.modes > FOLLOWED_UP_TO:
            # The survey's sample is too small to show it.
            return causes.lo_power(lo_power(fit, table, measurement))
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

        witnesses = Witnesses(fit.regression.estimate(fit.mean, fit.mean_spread).calibrated(detector))
        tests = judge(fit, table, measurement, witnesses, self._findings(summary, fit, table, measurement))
        result = GaussianResult.of(witnesses, fit.covariance, fit.projection, self.replicas, self.seed, tests.withheld)
        derived, provenance = result.derived | tests.derived, Provenance(warnings=tuple(tests.warnings))
        return replace(result, assumption=self.assume or "", derived=derived, provenance=provenance)

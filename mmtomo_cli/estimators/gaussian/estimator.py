"""From the records to a physical Gaussian state, its errors and its verdicts.

Four tests say whether the fit deserves trust, each with a p-value that may err high.

gaussian_p_value     the records have a normal distribution's skewness and kurtosis (or those that jitter gives)
fit_p_value          one mean and covariance, physical or not, explain all the settings
physical_p_value     that covariance keeps the uncertainty relation
assumption_p_value   its x–p block is zero, as far as the settings see it

The first is Neyman's smooth test that each setting's records have the shape that a Gaussian state gives them.
P₃ and P₄ are the polynomials orthonormal under that shape; without jitter they are Hermite's. For standardised records
u, each z = Σ P_k(u)/√n is a standard normal number. Two statistics are tried: P₄ summed over all records, which needs
no repeated setting, and Σ z² over the settings, which sees a shape that changes with the phase.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance import packing
from mmtomo_cli.covariance.determined import LARGEST_INFLATION, check_determined, free_entries
from mmtomo_cli.covariance.measurement import Measurement
from mmtomo_cli.covariance.physical import FINE, Projection
from mmtomo_cli.covariance.powers import PowersFit
from mmtomo_cli.covariance.regression import normal_solver
from mmtomo_cli.covariance.witnesses import UNPHYSICAL, Witnesses
from mmtomo_cli.diagnostics.consistency import causes
from mmtomo_cli.diagnostics.consistency.fit import Consistency, Test, lo_power_test
from mmtomo_cli.diagnostics.consistency.sums import ConsistencySums
from mmtomo_cli.estimators.gaussian.fit import Fit, Table, Tally, fit_normal_equations, fit_table
from mmtomo_cli.estimators.gaussian.result import GaussianResult
from mmtomo_cli.inference.finding import Finding
from mmtomo_cli.inference.result import Provenance, Quantity
from mmtomo_cli.inference.thresholds import FAULT_BELOW, SHOWN_BELOW
from mmtomo_cli.kernels.noise import chi_square_tail
from mmtomo_cli.sphere.rows import Rows
from mmtomo_cli.sphere.weights import SettingsView
from mmtomo_cli.summaries.contract import Block, Facts, Summary

# With fewer shots than this, a setting's variance is too far from normal to enter χ².
_FEWEST_SHOTS = 20
# From this many shots on, a setting is standardised by its own mean and variance, and has a z of its own.
_MANY_SHOTS = 200
# No real detector is exactly linear. A mean P_k below this, an excess kurtosis of 0.01, changes no error bar.
_TOLERATED = 0.002
# Each fitted variance lowers Σ P₄ by 6/√24.
_FITTING_BIAS = 6 / math.sqrt(24)
FOLLOWED_UP_TO = 16
"""Up to so many modes, all the records are checked for drift and its like. Beyond, the survey's sample is."""


@dataclass
class Judgement:
    """The tests' figures, their warnings, and why verdicts are withheld, if they are."""

    derived: dict[str, Quantity] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    withheld: str = ""

    def add(self, name: str, p: float, doubt: str, advice: str, untested: str = "") -> None:
        """Only the first failure is a warning, since it makes later tests fail too."""
        self.derived[name] = Quantity(np.array(p), note=untested if math.isnan(p) else "")
        if p < SHOWN_BELOW:
            self.withheld = self.withheld or doubt
        if p < FAULT_BELOW and not self.warnings:
            self.warnings.append(f"{doubt} ({f'p = {p:.1g}' if p > 1e-99 else 'p < 1e-99'}); {advice}")

    def add_assumption(self, fit: Fit) -> None:
        """The test of --assume, if anything is assumed."""
        if len(fit.regression.free) < len(fit.unassumed.free):
            advice = (
                "the result is biased; leave out --assume, or turn each pixel's phase until x and p are uncorrelated"
            )
            untested = "these settings do not see the x–p block, so the assumption is untested"
            self.add("assumption_p_value", _assumption(fit), "the data contradict --assume no-xp", advice, untested)

    def add_physical(self, witnesses: Witnesses) -> None:
        """The test of the uncertainty relation, without its warning."""
        self.derived["physical_p_value"] = Quantity(np.array(witnesses.physical_p))
        self.withheld = self.withheld or UNPHYSICAL * (witnesses.physical_p < SHOWN_BELOW)


def lo_power(fit: Fit, table: Table, measurement: Measurement) -> Test:
    """The test of an LO power that depends on the setting, if the table lists all the records."""
    if fit.regression.scatter is not None:
        return Test()
    linear = measurement.seen_covariance(fit.mean, fit.regression.covariance(fit.regression.linear))
    squares = table.about(table.r @ (fit.mean * measurement.mean_gain))[2]
    weight = table.count * table.trust[1] * measurement.precision(table.r, fit.mean, fit.covariance)[1]
    return lo_power_test(
        measurement, fit.regression, table.r, weight, packing.along(table.r, linear), squares / table.count
    )


def judge(fit: Fit, table: Table, measurement: Measurement, witnesses: Witnesses, findings: list[Finding]) -> Judgement:
    """Run the tests, those that name a cause first. `findings` are of drift and the like, from the records in order."""
    found, size = Judgement(), len(fit.regression.free)
    shape = measurement.shape(table.r, fit.mean, fit.covariance)
    variance = packing.along(table.r, measurement.seen_covariance(fit.mean, fit.covariance))
    p, kurtosis = normality(table, table.r @ (fit.mean * measurement.mean_gain), variance, shape, size)
    advice = (
        f"their excess kurtosis is off by {kurtosis:+.2g}. Unstated --phase-jitter, drift or clipping can do that. "
        "If it is the state, this result and its errors do not describe it: use moments or reconstruct-rho"
    )
    found.add("gaussian_p_value", p, "the records are not Gaussian", advice)
    for finding in findings:
        found.warnings.append(finding.message)
        found.withheld = found.withheld or finding.doubt
    found.add_assumption(fit)
    chi_square, freedom = _chi_square(fit, table, measurement, variance, shape)
    found.derived["chi_square"] = Quantity(np.array(chi_square if freedom else math.nan))
    found.derived["chi_square_dof"] = Quantity(np.array(float(freedom)))
    advice = "check the recorded angles, and that the state and the local oscillator's power were steady"
    untested = "no setting with enough shots is left over to test the fit"
    p = Test(chi_square, freedom).p_value
    found.add("fit_p_value", p, "no one state explains all the settings", advice, untested)
    found.add_physical(witnesses)
    found.warnings = found.warnings or [finding.message for finding in witnesses.findings(measurement.detector)]
    if not fit.settled:
        found.withheld = found.withheld or "the fit did not converge"
        found.warnings.append(
            "the fit did not converge, so the state may not be the most likely one; take more records"
        )
    return found


def _chi_square(fit: Fit, table: Table, measurement: Measurement, variance: Array, shape: Array) -> tuple[float, int]:
    """χ² of the settings' means and variances about the linear fit, and its degrees of freedom."""
    linear = measurement.seen_covariance(fit.mean, fit.regression.covariance(fit.regression.linear))
    count, first, second = table.about(table.r @ (fit.mean * measurement.mean_gain))[:3]
    spread = np.sqrt(shape[4] - 1)
    of_squares = (
        (second / count - packing.along(table.r, linear)) / (variance * spread) * np.sqrt(count * table.trust[1])
    )
    skewness = (shape[6] - 3 * shape[4] + 2) / spread**3 / np.sqrt(count)
    squares = first**2 * table.trust[0] / (count * variance) + unskewed(of_squares, skewness) ** 2
    used = count >= _FEWEST_SHOTS
    # Where other settings share in the fit, these lose fewer degrees of freedom; counting none errs high.
    fitted = len(fit.mean) + len(fit.regression.free) if used.all() and fit.regression.scatter is None else 0
    return float(squares[used].sum()), max(2 * int(used.sum()) - fitted, 0)


def _assumption(fit: Fit) -> float:
    """The score test: the χ² that freeing the x–p block would gain, on as many directions as the settings see of it."""
    whole, free = fit.unassumed, fit.regression.free
    fixed = np.setdiff1d(whole.free, free)
    assumed, ridge = np.zeros((2, len(whole.free)))
    assumed[free] = fit.regression.linear
    # The ridge takes out the directions that hold next to no information.
    ridge[fixed] = np.median(whole.information.diagonal()[free]) / LARGEST_INFLATION**2
    solve = normal_solver(whole.information, packing.diagonal(ridge))
    seen = float((1 - ridge[fixed] * packing.inverse_diagonal(solve, len(ridge), fixed)).sum())
    score = whole.response - whole.information @ assumed
    return Test(float(score @ solve(score)) / whole.dispersion, max(math.ceil(seen - 0.1), 0)).p_value


def unskewed(z: Array, skewness: Array) -> Array:
    """Wilson and Hilferty's normal score of a standardised sum z that has this skewness."""
    skewness = np.where(np.abs(skewness) < 1e-6, 1e-6, skewness)
    return np.asarray(6 / skewness * (np.cbrt(np.maximum(1 + skewness * z / 2, 0)) - 1) + skewness / 6)


def normality(table: Table, mean: Array, variance: Array, shape: Array, parameters: int) -> tuple[float, float]:
    """The p-value, and the mean excess kurtosis beyond the model's.

    mean, variance: (S,) of y, from a fit with so many `parameters`. shape: the model's E[u^k], (13, S).
    """
    count, many = table.count, table.count >= _MANY_SHOTS
    own_mean = table.r @ table.centre + table.sums[1] / count
    sums = table.about(np.where(many, own_mean, mean))
    # A setting whose records are all equal still needs a scale.
    variance = np.where(many, np.maximum(sums[2] / count, 1e-6 * variance), variance)
    sums /= np.sqrt(variance) ** np.arange(5)[:, None]

    polynomials, skewness = _orthonormal(shape[:, :1] if shape.strides[1] == 0 else shape)
    totals = (polynomials * sums).sum(axis=1)
    totals[1] += _FITTING_BIAS * many
    # Without a variance of its own, a setting's scale is as uncertain as its vacuum left it.
    totals[1] -= _FITTING_BIAS * ~many * (1 / table.trust[1] - 1)
    unsure = _FITTING_BIAS * min(parameters, int((~many).sum()))

    def score(total: Array, n: Array, skew: Array) -> Array:
        z = np.sign(total) * np.maximum(np.abs(total) - _TOLERATED * n, 0) / np.sqrt(n)
        return np.minimum(np.abs(z), np.where(z * skew > 0, np.abs(unskewed(z, skew / np.sqrt(n))), np.inf))

    pooled, records = totals[1].sum(), np.asarray(count.sum())
    pooled = np.maximum(pooled, np.minimum(pooled + unsure, 0))
    p = math.erfc(score(pooled, records, (skewness[1] * count).sum() / records) / math.sqrt(2))
    each = score(totals, count, skewness)[:, many]
    if many.any():
        p = 2 * min(p, chi_square_tail((each**2).sum(), each.size))
    return min(float(p), 1.0), float(math.sqrt(24) * pooled / records)


def _orthonormal(shape: Array) -> tuple[Array, Array]:
    """The coefficients (2, 5, S) of P₃ and P₄, and the skewness (2, S) of each, from the moments (13, S)."""
    power = np.arange(5)
    hankel = shape[power[:, None] + power].transpose(2, 0, 1)
    polynomials = np.linalg.inv(np.linalg.cholesky(hankel))[:, 3:].transpose(1, 2, 0)
    skewness = sum(
        polynomials[:, i] * polynomials[:, j] * (polynomials * shape[i + j + power]).sum(axis=1)
        for i in power
        for j in power
    )
    return polynomials, np.asarray(skewness)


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
        return self._tally(block) | (self.summarise_in_order(block.rows, block.start) if block.in_order else {})

    def summarise_in_order(self, rows: Rows, start: int | None) -> Summary:
        return self._checks.summarise(rows, start) if self.facts.modes <= FOLLOWED_UP_TO else {}

    def _findings(self, summary: Summary, fit: Fit, table: Table, measurement: Measurement) -> list[Finding]:
        if self.facts.modes > FOLLOWED_UP_TO:
            # The survey's sample is too small to show it.
            return causes.lo_power(lo_power(fit, table, measurement))
        return causes.findings(Consistency(self._checks, summary), self.facts.detector)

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

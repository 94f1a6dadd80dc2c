"""Ordered moments and the quantities derived from them.

They come from records. Those up to order 2 can also come from an estimate of the mean and covariance:

    ⟨b_i b_j⟩_s = Σ L_ik (V + μμᵀ − s/2)_kl L_jl,     b = (a†, a) = L (x, p).
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance.determined import wanted_text
from mmtomo_cli.covariance.estimate import CovarianceEstimate
from mmtomo_cli.covariance.spectra import spectral_quantities
from mmtomo_cli.covariance.witnesses import Witnesses
from mmtomo_cli.diagnostics.consistency import causes
from mmtomo_cli.diagnostics.consistency.fit import Consistency, Test
from mmtomo_cli.diagnostics.consistency.sums import FAR_BINS, FAR_OUT, ConsistencySums
from mmtomo_cli.errors import DataError
from mmtomo_cli.estimators.moments.analytic import AnalyticMoments
from mmtomo_cli.estimators.moments.derived import Derived, core_moments, derived_quantities
from mmtomo_cli.estimators.moments.fit import MomentFit
from mmtomo_cli.estimators.moments.result import MomentsResult
from mmtomo_cli.estimators.moments.targets import Estimates, Targets, all_moments, moment_name
from mmtomo_cli.inference.finding import Finding
from mmtomo_cli.inference.result import Provenance, Quantity
from mmtomo_cli.kernels.noise import square_root
from mmtomo_cli.sphere.rows import Rows
from mmtomo_cli.summaries.contract import Block, Facts, Summary
from mmtomo_cli.summaries.power_sums import Standardised

# The entries of 32 modes' covariance. Beyond that, the goodness of fit is that of the means alone.
_CHECKED_TERMS = 2080
_MOST_AMPLIFICATION = 30
_FEWEST_EFFECTIVE = 30
_LOWEST_ORDER = 3
_ROUNDING = 1e-6


class _Checked(NamedTuple):
    """What the check of the fit finds, why it withholds verdicts, its slow noise, and its test over the settings."""

    findings: list[Finding]
    doubt: str
    wander: dict[int, Array]
    settings: Test | None


class MomentsEstimator:
    """Every moment up to `order` (which may be 0), and the `named` ones (K, 2N).

    A named moment that is not determined is an error, unless more records are still to come (`running`).
    """

    needs_groups = True

    def __init__(
        self, facts: Facts, order: int, named: Array, ordering: float, method: str, *, running: bool = False
    ) -> None:
        self.shares_sums = method == "fit"
        self.facts, self.ordering, self.method_name = facts, ordering, method
        modes, averaged = facts.modes, facts.phase_averaged
        for powers in named if averaged else ():
            if (powers[:modes] != powers[modes:]).any():
                raise DataError(
                    f"moment {moment_name(powers)} depends on the phases, and these data are phase-averaged; "
                    "only moments with M = N can be estimated"
                )
        listed = all_moments(modes, order, averaged)
        extra = [row for row in dict.fromkeys(map(tuple, named.tolist())) if sum(row) > order]
        self._wanted = np.concatenate([listed, np.array(extra, int).reshape(-1, 2 * modes)])
        if not len(self._wanted):
            raise DataError("phase-averaged data have no moment of order 1; ask for --order 2 or more")
        self._named = set(() if running else map(tuple, named.tolist()))
        self._core = core_moments(modes, order, averaged)

        # The derived quantities need normal ordering, whatever was asked for.
        powers = np.concatenate([self._wanted, self._core])
        orderings = np.repeat([ordering, 1.0], [len(self._wanted), len(self._core)])
        difference = powers[:, :modes] - powers[:, modes:]
        self._sign = -np.sign(difference[np.arange(len(powers)), np.argmax(difference != 0, axis=1)])
        powers = np.where(self._sign[:, None] < 0, np.roll(powers, modes, axis=1), powers)
        table = np.column_stack([powers.sum(axis=1), orderings, powers])
        table, self._index = _distinct_rows(table)
        core = np.flatnonzero(np.bincount(self._index[len(self._wanted) :]))
        self._targets = Targets(table[:, 2:].astype(int), table[:, 1], core)
        self.method = MomentFit(facts, self._targets) if method == "fit" else AnalyticMoments(facts, self._targets)
        whitening = self.method.shared_whitening if isinstance(self.method, MomentFit) else None
        self._checks = ConsistencySums(facts, _CHECKED_TERMS, whitening)

    def calibrate(self, sample: Rows) -> None:
        if isinstance(self.method, MomentFit):
            self.method.calibrate(sample)

    def summarise(self, block: Block) -> Summary:
        """The sums of the method and, where the records are in order, of its check. Their powers are summed once."""
        rows, order = block.rows, max(int(self._targets.orders.max()), 2)
        if not block.in_order:
            return self.method.summarise(block, Standardised.of(rows, self.facts, order))
        pieces, stretch = self._checks.cut(rows, block.start)
        of_pieces = Standardised.of(pieces, self.facts, order)
        of_rows = of_pieces.joined(np.searchsorted(pieces.offsets, rows.offsets[:-1]))
        return self.method.summarise(block, of_rows) | self._checks.of_pieces(pieces, stretch, of_pieces)

    def summarise_in_order(self, rows: Rows, start: int | None) -> Summary:
        return self._checks.summarise(rows, start)

    def finish(self, summary: Summary) -> MomentsResult:
        return self.finish_with(summary, lambda result: result)

    def finish_with(self, summary: Summary, add_systematics: Callable[[MomentsResult], MomentsResult]) -> MomentsResult:
        """Photon numbers are brought into their range last, since that would hide a shift of the calibration."""
        result, findings = self.examine(summary)
        result = add_systematics(result)
        if (photons := result.derived.get("mean_photons")) and not self.facts.shifted:
            result.derived["mean_photons"] = replace(photons.within(0), fitted=photons.value)
        warnings = (*(finding.message for finding in findings), *result.provenance.warnings)
        return replace(result, provenance=Provenance(warnings=warnings))

    def examine(self, summary: Summary) -> tuple[MomentsResult, list[Finding]]:
        """The result, and what all the records show to be wrong with the data."""
        detector, checked = self.facts.detector, self._checked(summary)
        findings, doubt = checked.findings, checked.doubt
        if isinstance(self.method, MomentFit):
            estimates = self._undamped(self.method.finish(summary, checked.wander))
        else:
            estimates = self._undamped(self.method.finish(summary))
        derived = self._derived(estimates)
        quantities = derived.quantities
        if derived.estimate is not None and not self.facts.shifted:
            witnesses = Witnesses(estimate := derived.estimate.calibrated(detector))
            unphysical = witnesses.findings(detector)
            findings, doubt = findings + unphysical, doubt or "".join(finding.doubt for finding in unphysical)
            quantities |= spectral_quantities(estimate, estimate.covariance) | witnesses.entanglement(doubt)
        if test := checked.settings:
            note = "" if test.freedom else "too few settings or shots are left over to test the fit"
            figures = {"chi_square": test.chi_square, "chi_square_dof": test.freedom, "fit_p_value": test.p_value}
            for name, figure in figures.items():
                quantities[name] = Quantity(np.asarray(float(figure)), note=note if math.isnan(figure) else "")
            records = round(summary["check/classes"][:, 0].sum())
            findings += thin_orders(records, summary["check/far"], int(self._targets.orders.max()))
        return replace(self._result(estimates, derived), doubt=doubt), findings

    def _checked(self, summary: Summary) -> _Checked:
        # Parts of version 1 have no sums for the checks, and a shifted calibration needs none.
        if "check/classes" not in summary or self.facts.shifted:
            return _Checked([], "the parts hold no check of the fit; run the shards again", {}, None)
        if isinstance(self.method, MomentFit) and "check/gram/0" not in summary:
            sums, terms = self._checks, self._checks.sizes
            grams = {f"check/gram/{k}": self.method.gram(summary, k + 1) if terms[k] else np.eye(0) for k in range(2)}
        else:
            # Up to version 4, the check always had its own whitening.
            sums, grams = ConsistencySums(self.facts, _CHECKED_TERMS), {}
        tests = Consistency(sums, summary | grams)
        findings = causes.findings(tests, self.facts.detector, noise_allowed_for=self.method_name == "fit")
        doubt = next((finding.doubt for finding in findings if finding.doubt), "")
        return _Checked(findings, doubt, tests.wander(), tests.settings)

    def _undamped(self, estimates: Estimates) -> Estimates:
        """From the seen state's moments to the true one's, for unlike losses and for jitter."""
        factor = 1 / self.facts.detector.damping(*np.hsplit(self._targets.powers, 2))
        core = np.repeat(factor[self._targets.core], 2)
        value, variance = estimates.value * factor, estimates.variance * factor**2
        root = (rows * core for rows in estimates.root)
        return Estimates(value, variance, estimates.determined, root, estimates.unseen * core)

    def _result(self, estimates: Estimates, derived: Derived) -> MomentsResult:
        size = len(self._wanted)
        index, sign = self._index[:size], self._sign[:size]
        known = estimates.determined[index]
        lacking = [(self._wanted[k], self._targets.powers[index[k]]) for k in np.flatnonzero(~known)]
        for powers, target in lacking:
            if tuple(powers) in self._named:
                raise DataError(
                    f"the settings do not determine moment {moment_name(powers)}: {self.method.missing(target)}"
                )
        warnings = self._jitter_limit(self._wanted[known])
        if lacking:
            remedy = f"the first is {moment_name(lacking[0][0])}: {self.method.missing(lacking[0][1])}"
            if derived.wanted and self.facts.modes > 1:
                remedy = f"to complete the covariance, measure {wanted_text(derived.wanted)}"
            warnings.append(
                f"{len(lacking):,} of {size:,} moments are left out because the settings do not determine them; "
                f"{remedy}"
            )
        value = estimates.value[index].real + 1j * sign * estimates.value[index].imag
        errors = np.sqrt(estimates.variance[:, index])
        m, n = np.hsplit(self._wanted[known], 2)
        return MomentsResult(
            value[known],
            errors[0, known],
            (errors[1] * np.abs(sign))[known],
            m,
            n,
            self.ordering,
            self.method_name,
            undetermined=tuple(moment_name(powers) for powers, _ in lacking),
            derived=derived.quantities,
            provenance=Provenance(warnings=tuple(warnings)),
            wanted_settings=derived.wanted,
            mean_spread=derived.estimate.mean_spread if derived.estimate else None,
            covariance_noise=derived.estimate.noise if derived.estimate else None,
        )

    def _jitter_limit(self, powers: Array) -> list[str]:
        m, n = np.hsplit(powers, 2)
        difference = np.abs(m.sum(axis=1) - n.sum(axis=1))
        hopeless = difference[self.facts.detector.dephasing(difference) < 1 / _MOST_AMPLIFICATION]
        if not len(hopeless):
            return []
        return [
            f"undoing the jitter amplifies the noise of moments with |m| - |n| of {hopeless.min()} or more over "
            f"{_MOST_AMPLIFICATION} times, so they are of little use; lower --order, or steady the phase"
        ]

    def _derived(self, estimates: Estimates) -> Derived:
        if not len(self._core):
            return Derived({})
        index, sign = self._index[len(self._wanted) :], self._sign[len(self._wanted) :]
        value = estimates.value[index].real + 1j * sign * estimates.value[index].imag
        # Each conjugate pair was estimated once; `sign` says which of the two a core moment is.
        place = np.searchsorted(self._targets.core, index)
        place, factor = np.append(2 * place, 2 * place + 1), np.append(np.ones(len(sign)), sign)
        parts = (rows[:, place] * factor for rows in estimates.root)
        return derived_quantities(self._core, value, parts, estimates.unseen[:, place] * factor)


def _distinct_rows(table: Array) -> tuple[Array, Array]:
    """The distinct rows in order, and which of them each row is. np.unique takes ten times as long for wide rows."""
    order = np.lexsort(table.T[::-1])
    is_new = np.append(True, np.diff(table[order], axis=0).any(axis=1))
    return table[order[is_new]], (np.cumsum(is_new) - 1)[np.argsort(order)]


def records_needed(order: int) -> float:
    """The kurtosis E[He_M⁴]/E[He_M²]² of a Gaussian: with that many records, the variance is known to its own size."""
    return float(sum(math.comb(order, k) ** 2 * math.comb(2 * k, k) for k in range(order + 1)))


def thin_orders(records: int, far: Array, highest: int) -> list[Finding]:
    """A finding for the lowest order, up to `highest`, that is at risk. far: the histogram of records far out.

    A high moment may rest on a few records, so that its error cannot be trusted. The error of order M comes from the
    mean of h_M(y)², which is carried by records about 2√M standard deviations out. Too few records rarely reach that
    far, and then both the moment and its error come out too small.
    """
    sizes = FAR_OUT * 2 ** ((np.arange(FAR_BINS) + 0.5) / 4)
    for order in range(_LOWEST_ORDER, highest + 1):
        needed = records_needed(order)
        # The far records' part of Σ e^2M, against the (2M − 1)!! a record that a Gaussian gives.
        dominate = far @ sizes ** (2.0 * order) > records * float(math.prod(range(1, 2 * order, 2)))
        few = (far @ sizes**order) ** 2 < _FEWEST_EFFECTIVE * (far @ sizes ** (2.0 * order))
        if dominate and few and far.sum() > 1:
            cause = f"{far.sum():.0f} records more than {FAR_OUT:.0f} standard deviations out dominate them"
        elif records < needed:
            roughly = round(needed, -int(math.log10(needed)))
            cause = f"they rest on the rarest records, and need about {roughly:,.0f} of them in all"
        else:
            continue
        message = f"moments of order {order} and above may be off by more than their errors: {cause}"
        return [Finding("thin-tails", f"{message}; take more records, or lower --order")]
    return []


def moments_of(estimate: CovarianceEstimate, unseen: Array, ordering: float, doubt: str) -> MomentsResult:
    """unseen: (PROBES, 2N, 2N) changes of V that the data would not notice. What they change is left out."""
    modes, unit = estimate.modes, np.eye(2 * estimate.modes)
    powers, ladder = all_moments(modes, 2, False), np.kron([[1, -1j], [1, 1j]], np.eye(modes)) / np.sqrt(2)
    first, second = powers.argmax(axis=1), 2 * modes - 1 - powers[:, ::-1].argmax(axis=1)

    def parts(matrix: Array, mean: Array) -> Array:
        """The real and then the imaginary parts (…, 2K) of the moments, for V + μμᵀ (…, 2N, 2N) and μ (…, 2N)."""
        values = (ladder @ matrix @ ladder.T)[..., first, second]
        values = np.where(powers.sum(axis=1) == 2, values, (mean @ ladder.T)[..., first])
        return np.concatenate([values.real, values.imag], axis=-1)

    def of_state(mean: Array, covariance: Array) -> Array:
        return parts(covariance + np.outer(mean, mean), mean)

    def moments(ordering: float) -> Array:
        return np.asarray([1, 1j] @ of_state(estimate.mean, estimate.covariance - ordering * unit / 2).reshape(2, -1))

    moves, zero = square_root(estimate.mean_spread), np.zeros(2 * modes)
    swings = moves[:, :, None] * estimate.mean
    of_mean, hidden = parts(swings + swings.swapaxes(1, 2), moves), parts(unseen, zero)
    root = np.concatenate([parts(estimate.noise, zero) / np.sqrt(len(estimate.noise)), of_mean])
    known = np.abs(hidden).reshape(-1, len(powers)).max(axis=0) < _ROUNDING
    derived = derived_quantities(powers, moments(1.0), [root], hidden)
    quantities = derived.quantities
    whole = replace(estimate, covariance=quantities["covariance"].value)
    witnesses = Witnesses(whole)
    quantities["covariance"] = replace(quantities["covariance"], systematic=whole.systematic(lambda _, v: v))
    quantities["mean"] = replace(quantities["mean"], systematic=whole.systematic(lambda mean, _: mean))
    photons = quantities["mean_photons"]
    photons = replace(photons, systematic=estimate.mean_photons().systematic, fitted=photons.value)
    quantities |= {"mean_photons": photons.within(0)} | spectral_quantities(whole, whole.covariance)
    systematic = estimate.systematic(of_state)
    shifts = (None, None) if systematic is None else systematic.reshape(2, -1)[:, known]
    left_out = f"{np.sum(~known):,} of {len(known):,} moments are left out because the settings do not determine them"
    warnings = [f"{left_out}; to complete the covariance, measure {wanted_text(derived.wanted)}"] * (not known.all())
    errors, (m, n) = np.linalg.norm(root, axis=0).reshape(2, -1)[:, known], np.hsplit(powers[known], 2)
    return MomentsResult(
        moments(ordering)[known],
        errors[0],
        errors[1] * (m != n).any(axis=1),
        m,
        n,
        ordering,
        undetermined=tuple(map(moment_name, powers[~known])),
        derived=quantities | witnesses.entanglement(doubt),
        provenance=Provenance(warnings=tuple(warnings)),
        systematic_real=shifts[0],
        systematic_imag=shifts[1],
        wanted_settings=derived.wanted,
        covariance_noise=estimate.noise,
        doubt=doubt,
        mean_spread=estimate.mean_spread,
        shifts=estimate.stored_shifts(),
    )

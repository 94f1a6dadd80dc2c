"""Ordered moments and the quantities derived from them."""

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.estimators.moments.analytic import AnalyticMoments
from mmtomo_cli.estimators.moments.derived import core_moments, derived_quantities
from mmtomo_cli.estimators.moments.fit import MomentFit
from mmtomo_cli.estimators.moments.result import MomentsResult
from mmtomo_cli.estimators.moments.targets import Estimates, Method, Targets, all_moments, moment_name
from mmtomo_cli.estimators.result import Provenance, Quantity
from mmtomo_cli.estimators.summary import Block, Facts, Summary
from mmtomo_cli.sphere.rows import Rows


class MomentsEstimator:
    """Every moment up to `order` (which may be 0), and the `named` ones (K, 2N), which must be determined."""

    needs_groups = True
    require_named = True

    def __init__(self, facts: Facts, order: int, named: Array, ordering: float, method: str) -> None:
        self.facts, self.ordering, self.method_name = facts, ordering, method
        modes, averaged = facts.modes, facts.phase_averaged
        for powers in named if averaged else ():
            if (powers[:modes] != powers[modes:]).any():
                raise DataError(
                    f"moment {moment_name(powers)} depends on the phases, and these data are phase-averaged; "
                    "only moments with M = N can be had"
                )
        listed = all_moments(modes, order, averaged)
        extra = [row for row in dict.fromkeys(map(tuple, named.tolist())) if sum(row) > order]
        self._wanted = np.concatenate([listed, np.array(extra, int).reshape(-1, 2 * modes)])
        if not len(self._wanted):
            raise DataError("phase-averaged data have no moment of order 1; ask for --order 2 or more")
        self._named = set(map(tuple, named.tolist()))
        self._core = core_moments(modes, order, averaged)

        # The derived quantities need normal ordering, whatever was asked for.
        powers = np.concatenate([self._wanted, self._core])
        orderings = np.repeat([ordering, 1.0], [len(self._wanted), len(self._core)])
        difference = powers[:, :modes] - powers[:, modes:]
        self._sign = -np.sign(difference[np.arange(len(powers)), np.argmax(difference != 0, axis=1)])
        powers = np.where(self._sign[:, None] < 0, np.roll(powers, modes, axis=1), powers)
        table = np.column_stack([powers.sum(axis=1), orderings, powers])
        table, index = np.unique(table, axis=0, return_inverse=True)
        self._index = index.ravel()
        self._targets = Targets(table[:, 2:].astype(int), table[:, 1], np.unique(self._index[len(self._wanted) :]))
        self.method: Method = (MomentFit if method == "fit" else AnalyticMoments)(facts, self._targets)

    def calibrate(self, sample: Rows) -> None:
        """Learn from a sample, one row for each setting, what to expect of lone shots."""
        if isinstance(self.method, MomentFit):
            self.method.calibrate(sample)

    def summarise(self, block: Block) -> Summary:
        return self.method.summarise(block)

    def finish(self, summary: Summary) -> MomentsResult:
        estimates, size = self.method.finish(summary), len(self._wanted)
        index, sign = self._index[:size], self._sign[:size]
        known = estimates.determined[index]
        lacking = [(self._wanted[k], self._targets.powers[index[k]]) for k in np.flatnonzero(~known)]
        for powers, target in lacking:
            if self.require_named and tuple(powers) in self._named:
                raise DataError(
                    f"the settings do not determine moment {moment_name(powers)}: {self.method.missing(target)}"
                )
        warnings: tuple[str, ...] = ()
        if lacking:
            warnings = (
                f"{len(lacking):,} of {size:,} moments are left out because the settings do not determine them; "
                f"the first is {moment_name(lacking[0][0])}: {self.method.missing(lacking[0][1])}",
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
            derived=self._derived(estimates),
            provenance=Provenance(warnings=warnings),
        )

    def _derived(self, estimates: Estimates) -> dict[str, Quantity]:
        if not len(self._core):
            return {}
        index, sign = self._index[len(self._wanted) :], self._sign[len(self._wanted) :]
        value = estimates.value[index].real + 1j * sign * estimates.value[index].imag
        known = estimates.determined[index]
        value[~known] = complex(np.nan, np.nan)
        place = np.searchsorted(self._targets.core, index)
        place, factor = np.append(place, place + len(self._targets.core)), np.append(known, known * sign)
        return derived_quantities(
            self._core, value, estimates.covariance[np.ix_(place, place)] * np.outer(factor, factor)
        )

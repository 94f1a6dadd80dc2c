"""`moments`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from mmtomo_cli.api.analysis import Analysis
from mmtomo_cli.api.basis import BasisLike
from mmtomo_cli.api.powers import analyse_either
from mmtomo_cli.api.reference import StateLike
from mmtomo_cli.api.shared import Shared, among, documents_shared, ordering_value
from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance.powers import PowersFit
from mmtomo_cli.detector import Detector, Efficiency
from mmtomo_cli.diagnostics.consistency import causes
from mmtomo_cli.engine.log import Observer
from mmtomo_cli.errors import DataError, UsageError
from mmtomo_cli.estimators.moments.estimator import MomentsEstimator, moments_of
from mmtomo_cli.estimators.moments.fit import check_fit_size
from mmtomo_cli.estimators.moments.result import MomentsResult
from mmtomo_cli.estimators.moments.targets import MomentName, moment_name, parse_moment
from mmtomo_cli.importers.pipeline.inputs import Data
from mmtomo_cli.limits import MAX_ORDER, check_counts, check_range
from mmtomo_cli.sphere.coverage import distinct_phases
from mmtomo_cli.sphere.weights import SettingsView, Weighting, cell_totals, find_levels
from mmtomo_cli.storage.atomic import PathName
from mmtomo_cli.storage.dataset import Dataset
from mmtomo_cli.summaries.contract import Facts

_NAMED_ORDERINGS = {"normal": 1.0, "symmetric": 0.0, "antinormal": -1.0}


@documents_shared
def moments(
    data: Data,
    *,
    order: int | None = None,
    ordering: float | str = 1.0,
    method: str = "fit",
    moment: Sequence[MomentName] = (),
    efficiency: Efficiency | None = None,
    clearance: float | None = None,
    phase_jitter: float | None = None,
    eta_error: float | None = None,
    vacuum_error: float | None = None,
    basis: BasisLike | None = None,
    nullifiers: PathName | ArrayLike | None = None,
    modes: Sequence[int] | None = None,
    compare: StateLike | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    drop_invalid: bool = False,
    keep_wild: bool = False,
    phase_averaged: bool = False,
    observer: Observer | None = None,
) -> MomentsResult:
    """The s-ordered moments ⟨a†^m a^n⟩, and the quantities derived from them.

    data: a `Records`, a path, or a list of those; or one file of noise powers, which gives order 2.
    order: every moment of order 1 … `order`; those that the settings cannot give are left out with a
        warning. Without `moment`, the default is 4 (2 above four modes).
    ordering: s, or "normal", "symmetric" or "antinormal".
    method: "fit" is a weighted regression for any settings; "analytic", the paper's formulas, needs a full grid.
    moment: single moments, each as "1,0:0,1" or ((1, 0), (0, 1)) for ⟨a₁† a₂⟩.
    {shared}

    >>> from mmtomo_cli import simulate
    >>> result = moments(simulate("thermal:nbar=2", seed=1), order=2)
    >>> round(float(result.derived["mean_photons"].value[0]), 1)
    2.0
    """
    shared, analysis = among(Shared, locals()), among(MomentsAnalysis, locals())
    return analyse_either(data, analysis, shared, analysis.of_powers, partly=True)


@dataclass(frozen=True)
class MomentsAnalysis(Analysis):
    """The options of `moments`."""

    command: ClassVar[str] = "moments"
    summary_versions: ClassVar[tuple[int, ...]] = (1, 2, 3, 4, 5)
    uses_gaussian_model: ClassVar[bool] = True
    order: int | None = None
    ordering: float = 1.0
    method: str = "fit"
    moment: Sequence[MomentName] = ()

    def __post_init__(self) -> None:
        if self.method not in ("fit", "analytic"):
            raise UsageError(f"--method must be fit or analytic, got {self.method!r}")
        check_counts(self, order=(1, MAX_ORDER))
        object.__setattr__(self, "ordering", ordering_value(self.ordering, _NAMED_ORDERINGS))

    def listed_order(self, modes: int) -> int:
        return self.order or (0 if len(self.moment) else 4 if modes <= 4 else 2)

    def named(self, modes: int) -> Array:
        names = [self.moment] if isinstance(self.moment, str) else self.moment
        powers = [parse_moment(name, modes) for name in names]
        for row in powers:
            check_range("the order of --moment", sum(row), 1, MAX_ORDER)
        return np.array(powers, int).reshape(-1, 2 * modes)

    def among(self, first: int, modes: int) -> MomentsAnalysis:
        """The options for so many modes, given those for the `first` of them."""
        powers = np.pad(self.named(first).reshape(-1, 2, first), ((0, 0), (0, 0), (0, modes - first)))
        return replace(self, moment=[moment_name(row.ravel()) for row in powers])

    def check(self, modes: int, detector: Detector, phase_averaged: bool, jobs: int) -> None:
        highest = max(self.listed_order(modes), int(self.named(modes).sum(axis=1).max(initial=0)))
        check_fit_size(modes, highest if self.method == "fit" else self.listed_order(modes), phase_averaged)

    def weighting(self, view: SettingsView) -> Weighting | None:
        if self.method == "fit":
            self._check_phases(view)
            return None
        levels = find_levels(view)
        totals = cell_totals(view, levels, records=True) if len(levels) == len(view.sample.axes) else None
        if totals is None or not totals.all():
            raise DataError("--method analytic needs a full product grid of settings; use --method fit")
        return Weighting("cells", f"grid of {len(totals):,} settings", levels=levels, table=1 / totals)

    def _check_phases(self, view: SettingsView) -> None:
        """Refuse at once a named moment that too few phases rule out, whatever the other settings."""
        modes, psi = view.sample.modes, view.sample.psi
        if psi is None or not view.complete:
            return
        for powers in self.named(modes):
            for mode, needed in enumerate(powers.reshape(2, -1).max(axis=0) + 1):
                if needed > 1 and (measured := distinct_phases(psi[:, mode])) < needed:
                    raise DataError(
                        f"the settings do not determine moment {moment_name(powers)}: it would alias, needing "
                        f"{needed} distinct values of psi{mode + 1} over half a turn (there are {measured})"
                    )

    def resolved(self, facts: Facts, log: Observer) -> MomentsAnalysis:
        if facts.phase_averaged:
            log.note("the data are phase-averaged, so they give only the moments with m = n")
        names = [moment_name(powers) for powers in self.named(facts.modes)]
        return replace(self, order=self.listed_order(facts.modes) or None, moment=names)

    def of_powers(self, fit: PowersFit, doubt: str) -> MomentsResult:
        if self.order not in (None, 2) or len(self.moment) or self.method != "fit":
            raise DataError(
                "noise powers give only the moments of order 2; give --order 2, and no --moment or --method"
            )
        return moments_of(fit.estimate(), fit.unseen, self.ordering, doubt)

    def allows_for_vacuums(self) -> bool:
        return self.method == "fit"

    def own_checks(self, dataset: Dataset) -> tuple[str, ...]:
        has_covariance = self.listed_order(dataset.modes) >= 2 and not dataset.phase_averaged
        return (*causes.CHECKS, *("uncertainty",) * has_covariance)

    def estimator(self, facts: Facts, *, running: bool = False) -> MomentsEstimator:
        order, named = self.listed_order(facts.modes), self.named(facts.modes)
        return MomentsEstimator(facts, order, named, self.ordering, self.method, running=running)

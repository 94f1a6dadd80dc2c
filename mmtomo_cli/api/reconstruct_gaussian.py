"""`reconstruct_gaussian`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

from numpy.typing import ArrayLike

from mmtomo_cli.api.analysis import Analysis
from mmtomo_cli.api.basis import BasisLike
from mmtomo_cli.api.powers import analyse_either
from mmtomo_cli.api.reference import StateLike
from mmtomo_cli.api.shared import Shared, among, documents_shared
from mmtomo_cli.covariance.determined import NO_XP
from mmtomo_cli.covariance.powers import PowersFit
from mmtomo_cli.detector import Detector, Efficiency
from mmtomo_cli.diagnostics.consistency import causes
from mmtomo_cli.engine.log import Observer
from mmtomo_cli.errors import DataError, UsageError
from mmtomo_cli.estimators.gaussian.estimator import FOLLOWED_UP_TO, GaussianEstimator, state_of_powers, usual_replicas
from mmtomo_cli.estimators.gaussian.result import GaussianResult
from mmtomo_cli.importers.pipeline.inputs import Data
from mmtomo_cli.limits import MAX_REPLICAS, MAX_SEED, check_counts
from mmtomo_cli.resources import check_memory
from mmtomo_cli.sphere.weights import SettingsView
from mmtomo_cli.storage.atomic import PathName
from mmtomo_cli.storage.dataset import Dataset
from mmtomo_cli.summaries.contract import Facts


@documents_shared
def reconstruct_gaussian(
    data: Data,
    *,
    assume: str | None = None,
    bootstrap: int | None = None,
    seed: int | None = None,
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
) -> GaussianResult:
    """The most likely mean (2N,) and covariance V (2N, 2N) of a Gaussian state, and what follows from them.

    V obeys the uncertainty relation V + iΩ/2 ≥ 0, where the matrix Ω holds the commutators of the quadratures.

    data: a `Records`, a path, or a list of those; or one file of noise powers.
    assume: "no-xp" sets the covariances between x and p to zero.
    bootstrap: the number of bootstrap samples for the errors of V and W_s; by default 200, fewer beyond 8 modes.
    seed: for the bootstrap; by default 0.
    {shared}

    >>> from mmtomo_cli import simulate
    >>> result = reconstruct_gaussian(simulate("comb:modes=3", design="pairs", seed=1))
    >>> round(float(result.derived["squeezing_db"].value[0]))
    -6
    """
    shared, analysis = among(Shared, locals()), among(GaussianAnalysis, locals())
    return analyse_either(data, analysis, shared, analysis.of_powers, assume=assume)


@dataclass(frozen=True)
class GaussianAnalysis(Analysis):
    """The options of `reconstruct_gaussian`."""

    command: ClassVar[str] = "reconstruct-gaussian"
    summary_versions: ClassVar[tuple[int, ...]] = (2, 3, 4)
    assume: str | None = None
    bootstrap: int | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        if self.assume not in (None, NO_XP):
            raise UsageError(f"--assume takes only {NO_XP}, got {self.assume!r}")
        check_counts(self, bootstrap=(2, MAX_REPLICAS), seed=(0, MAX_SEED))

    def check(self, modes: int, detector: Detector, phase_averaged: bool, jobs: int) -> None:
        if phase_averaged:
            raise DataError(
                "phase-averaged data determine no Gaussian state; moments and reconstruct-rho give their photon numbers"
            )
        check_memory(400.0 * (self.bootstrap or 0) * modes**2, "so many bootstrap samples", "lower --bootstrap")

    def of_powers(self, fit: PowersFit, doubt: str) -> GaussianResult:
        self.check(fit.measurement.modes, fit.measurement.detector, False, 1)
        replicas = self.bootstrap or usual_replicas(fit.measurement.modes)
        return state_of_powers(fit, self.assume, replicas, self.seed or 0, doubt)

    def own_checks(self, dataset: Dataset) -> tuple[str, ...]:
        return ("uncertainty", *causes.CHECKS * (dataset.modes <= FOLLOWED_UP_TO))

    def allows_for_vacuums(self) -> bool:
        return True

    def weighting(self, view: SettingsView) -> None:
        """A likelihood needs no weights."""

    def resolved(self, facts: Facts, log: Observer) -> GaussianAnalysis:
        if self.assume:
            log.note("the covariances between x and p are assumed to be zero")
        return replace(self, bootstrap=self.bootstrap or usual_replicas(facts.modes), seed=self.seed or 0)

    def estimator(self, facts: Facts) -> GaussianEstimator:
        assert self.bootstrap is not None and self.seed is not None, "`resolved` fills them in"
        return GaussianEstimator(facts, self.assume, self.bootstrap, self.seed)

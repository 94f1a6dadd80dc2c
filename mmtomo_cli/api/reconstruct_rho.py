"""`reconstruct_rho`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

from mmtomo_cli.api.analysis import FitOptions, Run, analyse, conclude, prepare
from mmtomo_cli.api.basis import BasisLike
from mmtomo_cli.api.reference import StateLike
from mmtomo_cli.api.shared import Shared, among, documents_shared
from mmtomo_cli.detector import Detector, Efficiency
from mmtomo_cli.engine.log import Observer
from mmtomo_cli.errors import UsageError
from mmtomo_cli.estimators.density import estimator as density
from mmtomo_cli.estimators.density.result import DensityResult
from mmtomo_cli.importers.pipeline.inputs import Data
from mmtomo_cli.limits import MAX_CUTOFF, MAX_REPLICAS, MAX_SEED, check_counts
from mmtomo_cli.sphere.weights import SettingsView, Weighting, find_weights
from mmtomo_cli.summaries.contract import Facts


@documents_shared
def reconstruct_rho(
    data: Data,
    *,
    cutoff: int | None = None,
    method: str = "pattern",
    diagonal: bool = False,
    max_photons: int | None = None,
    bootstrap: int | None = None,
    seed: int | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    errors: bool = True,
    efficiency: Efficiency | None = None,
    clearance: float | None = None,
    phase_jitter: float | None = None,
    eta_error: float | None = None,
    vacuum_error: float | None = None,
    basis: BasisLike | None = None,
    modes: Sequence[int] | None = None,
    compare: StateLike | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    drop_invalid: bool = False,
    keep_wild: bool = False,
    phase_averaged: bool = False,
    observer: Observer | None = None,
) -> DensityResult:
    """ρ[m, n] = ⟨m|ρ|n⟩ for fewer than `cutoff` photons in each mode, chosen from the data by default.

    data: a `Records`, a path, or a list of those.
    method: "pattern" averages pattern functions over the records: linear and unbiased, with errors, for η > 1/2.
        "ml" is the maximum-likelihood positive state, for any η and any settings.
    diagonal: only the joint photon-number distribution.
    max_photons: for "ml", the most photons in all modes together.
    tolerance, max_iterations: "ml" stops this close to the largest log-likelihood, or after this many passes.
    errors, seed: for "ml", False skips the errors, intervals and verdicts; `seed` is for the random draws behind them.
    bootstrap: for "ml", also store this many bootstrap samples, as `replicas`.
    {shared}

    >>> from mmtomo_cli import simulate
    >>> result = reconstruct_rho(simulate("fock:n=1", shots=1000, seed=1), cutoff=3)
    >>> round(float(result.value[1, 1].real), 1)
    1.0
    """
    shared, analysis = among(Shared, locals()), among(DensityAnalysis, locals())
    if method == "pattern":
        return analyse(data, analysis, shared)
    with prepare(data, analysis, shared) as run:
        return conclude(most_likely(run), run.provenance, run.log, run.state, modes)


def most_likely(run: Run[DensityAnalysis]) -> DensityResult:
    """The maximum-likelihood state of a prepared run. Its provenance holds any bounds that were chosen."""
    from mmtomo_cli.estimators.likelihood import driver

    options = run.analysis
    given = options.cutoff is not None or options.max_photons is not None
    request = driver.Request(
        options.bounds(run.facts.modes) if given else None,
        options.diagonal,
        options.errors is None,
        options.bootstrap or 0,
        options.seed or 0,
        options.tolerance,
        options.max_iterations,
    )
    return driver.most_likely(run, request)


@dataclass(frozen=True)
class DensityAnalysis(FitOptions):
    """The options of `reconstruct_rho`."""

    command: ClassVar[str] = "reconstruct-rho"
    summary_versions: ClassVar[tuple[int, ...]] = (1, 2)
    method: str = "pattern"
    diagonal: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.method not in ("pattern", "ml"):
            raise UsageError(f"--method must be pattern or ml, got {self.method!r}")
        if self.method == "pattern":
            self.refuse_fit_options("belongs to --method ml", allowed="cutoff")
        if self.errors is False and self.bootstrap is not None:
            raise UsageError("--bootstrap needs the errors, which --no-errors skips; leave one of them out")
        check_counts(self, cutoff=(1, MAX_CUTOFF), max_photons=(0, MAX_CUTOFF - 1))
        check_counts(self, bootstrap=(2, MAX_REPLICAS), seed=(0, MAX_SEED), max_iterations=(1, 10**8))
        object.__setattr__(self, "diagonal", bool(self.diagonal))
        object.__setattr__(self, "tolerance", self.tolerance and float(self.tolerance))
        if self.tolerance is not None and not 0 < self.tolerance < float("inf"):
            raise UsageError(f"--tolerance must be a positive number, got {self.tolerance:g}")

    def check(self, modes: int, detector: Detector, phase_averaged: bool, jobs: int) -> None:
        diagonal = self.diagonal or phase_averaged
        if self.method == "pattern":
            density.check_pattern_efficiency(detector)
            density.check_pattern_size(modes, self.cutoff or 2, diagonal, jobs)
        elif self.cutoff is not None or self.max_photons is not None:
            from mmtomo_cli.estimators.likelihood.driver import check_likelihood_size

            check_likelihood_size(modes, *self.bounds(modes), diagonal=diagonal, replicas=self.bootstrap or 0)

    def bounds(self, modes: int) -> tuple[int, int]:
        """The cutoff and the most photons in all, each implied by the other if left out."""
        cutoff = self.cutoff or (self.max_photons or 0) + 1
        most = modes * (cutoff - 1)
        return cutoff, most if self.max_photons is None else min(self.max_photons, most)

    def weighting(self, view: SettingsView) -> Weighting | None:
        return find_weights(view) if self.method == "pattern" else None

    def resolved(self, facts: Facts, log: Observer) -> DensityAnalysis:
        chosen = replace(self, diagonal=self.diagonal or facts.phase_averaged)
        if facts.phase_averaged and not self.diagonal:
            log.note("the data are phase-averaged, so they give only the diagonal of rho")
        if self.cutoff is None and self.max_photons is None:
            if self.method == "ml":
                return chosen
            cutoff, enough = density.choose_cutoff(facts, chosen.diagonal)
            limit = "" if enough else " (the state reaches higher, but noise or cost grows quickly)"
            log.note(f"cutoff {cutoff}, chosen from the data{limit}; set another with --cutoff")
            chosen = replace(chosen, cutoff=cutoff)
            chosen.check(facts.modes, facts.detector, facts.phase_averaged, 1)
        return replace(chosen, cutoff=chosen.bounds(facts.modes)[0])

    def estimator(self, facts: Facts) -> density.DensityEstimator:
        return density.DensityEstimator(facts, self.bounds(facts.modes)[0], self.diagonal)

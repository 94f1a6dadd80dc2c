"""The steps that every analysis shares: open, survey, weight, reduce, conclude."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar, Protocol, TypedDict

from mmtomo_cli.api.reference import NO_COMPARISON, AnyResult, StateLike, recorded_state, to_state, with_exact
from mmtomo_cli.engine.blocks import BlockReader, shard_span
from mmtomo_cli.engine.design import with_design
from mmtomo_cli.engine.executors import Executor, blas_threads, job_count, threads
from mmtomo_cli.engine.log import Log, Observer
from mmtomo_cli.engine.reduction import Reduction, check_pass
from mmtomo_cli.engine.survey import Survey, steadied, survey
from mmtomo_cli.errors import DataError
from mmtomo_cli.estimators.diagnostics import Finding
from mmtomo_cli.estimators.results import Provenance
from mmtomo_cli.estimators.summary import Estimator, Facts, Summary
from mmtomo_cli.limits import check_efficiency
from mmtomo_cli.sphere.weights import SettingsView, Weighting
from mmtomo_cli.states.state import State
from mmtomo_cli.storage.dataset import Dataset
from mmtomo_cli.storage.inputs import Data, open_data

_WRONG_UNITS = ("degrees", "placeholders", "convention")


class Common(TypedDict, total=False):
    """The keywords that every analysis takes.

    efficiency: η; overrides the data's. compare: a state for exact values, by default the one that a
    simulation recorded ("none" for no comparison). jobs: threads. scheduler: a Dask address or scheduler
    file. drop_invalid: leave out records with NaN. phase_averaged: ignore the phases. observer: receives
    notes, warnings and progress.
    """

    efficiency: float | None
    compare: StateLike | None
    jobs: int | None
    scheduler: str | None
    drop_invalid: bool
    phase_averaged: bool
    observer: Observer | None


class Analysis(Protocol):
    """A command's own options, as a frozen dataclass of JSON values, and the estimator they make."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    command: ClassVar[str]
    leans_on_model: ClassVar[bool]
    """Whether the Gaussian model enters the result; if so, the estimator has `calibrate(sample)`."""

    def check(self, modes: int, efficiency: float, phase_averaged: bool, jobs: int) -> None:
        """Refuse, before any record is read, what cannot work."""

    def weighting(self, view: SettingsView) -> Weighting | None:
        """The weights that the estimator needs, if any."""

    def resolved(self, facts: Facts, log: Observer) -> Any:
        """A copy with every default that depends on the data filled in."""

    def estimator(self, facts: Facts) -> Estimator[Any]: ...


@dataclass(frozen=True)
class Run:
    """An analysis that is ready for its main pass. `local` runs on threads; `remote` may be a cluster."""

    analysis: Any
    dataset: Dataset
    survey: Survey
    facts: Facts
    weighting: Weighting | None
    state: State | None
    log: Log
    local: Executor
    remote: Executor
    jobs: int

    def estimator(self) -> Estimator[Any]:
        """The analysis's estimator, calibrated on the survey's sample if it leans on the model."""
        estimator: Any = self.analysis.estimator(self.facts)
        view = self.survey.view
        if self.analysis.leans_on_model and (self.survey.repeats or view.sample.count.min() == 1):
            estimator.calibrate(self.survey.sample)
        return estimator

    def reduce(self, estimator: Estimator[Any], shard: tuple[int, int] | None = None) -> Summary:
        """The estimator's summary of all records, or of one shard's."""
        found, random = self.survey, self.facts.kind == "scattered" and self.weighting is not None
        totals = (found.distinct.keys, found.distinct.settings.count) if random and found.distinct else None
        reader = BlockReader(self.dataset, found.repeats and estimator.needs_groups, totals)
        reduction = Reduction(reader, self.facts, estimator, self.weighting, random and not found.view.complete)
        bundle = 1 if self.remote is self.local else min(self.dataset.records // 20_000_000 + 1, 8)
        return reduction.run(self.remote, shard_span(self.dataset.records, shard), self.log, bundle=bundle)

    def complete(self, estimator: Estimator[Any]) -> Any:
        """What the estimator makes of all records."""
        summary = self.reduce(estimator)
        check_pass(summary, self.facts, self.log)
        with blas_threads(self.jobs):
            return estimator.finish(summary)

    @property
    def provenance(self) -> Provenance:
        design = self.weighting.description if self.weighting else f"{self.facts.settings:,} settings"
        return provenance_of(self.analysis, self.facts, self.dataset.names, design)


def provenance_of(analysis: Analysis, facts: Facts, inputs: Sequence[str], design: str) -> Provenance:
    """The provenance of a result, before notes and warnings are added."""
    options = {key: value for key, value in asdict(analysis).items() if value is not None}
    return Provenance(facts.efficiency, facts.records, tuple(inputs), design, facts.phase_averaged, options)


def conclude(result: AnyResult, provenance: Provenance, log: Log, state: State | None) -> AnyResult:
    """The estimator's result with its warnings announced, and its provenance and exact values attached."""
    for message in result.provenance.warnings:
        log.warn(message)
    provenance = replace(provenance, notes=tuple(log.notes), warnings=tuple(log.warnings))
    return with_exact(replace(result, provenance=provenance), state)


def check_keywords(common: Common) -> None:
    """Refuse a misspelt keyword, as an ordinary signature would, and an η out of range."""
    if unknown := common.keys() - Common.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    if (efficiency := common.get("efficiency")) is not None:
        check_efficiency(efficiency)


@contextmanager
def prepare(data: Data, analysis: Analysis, common: Common) -> Iterator[Run]:
    """Open and survey the data, and start the workers."""
    check_keywords(common)
    log, jobs = Log(common.get("observer")), job_count(common.get("jobs"))
    with ExitStack() as stack:
        local = remote = stack.enter_context(threads(jobs))
        if scheduler := common.get("scheduler"):
            from mmtomo_cli.engine.cluster import dask_workers

            remote = stack.enter_context(dask_workers(scheduler, log.note))
        flags = {"drop_invalid": bool(common.get("drop_invalid")), "phase_averaged": bool(common.get("phase_averaged"))}
        dataset = stack.enter_context(open_data(data, log, **flags))
        efficiency = choose_efficiency(dataset, common.get("efficiency"), log)
        analysis.check(dataset.modes, efficiency, dataset.phase_averaged, jobs)
        recorded = recorded_state(dataset)
        state = choose_state(common.get("compare"), recorded, dataset.modes, log)
        found = survey(dataset, efficiency)
        if analysis.leans_on_model:
            found = steadied(found, dataset)
        findings = unexplained(found, recorded)
        for finding in findings:
            log.warn(finding.message)
        if any(source.attributes.get("phases_ignored") for source in dataset.sources):
            log.warn("the recorded phases are ignored, which is right only if each was spread evenly over a turn")
        with _with_likely_cause(findings):
            try:
                weighting = analysis.weighting(found.view)
            except DataError as error:
                raise DataError(f"{dataset.name}: {error}") from None
            facts = found.facts if weighting is None else with_design(found, weighting, log)
            yield Run(analysis.resolved(facts, log), dataset, found, facts, weighting, state, log, local, remote, jobs)


@contextmanager
def _with_likely_cause(findings: list[Finding]) -> Iterator[None]:
    """Data in the wrong unit are refused for what follows from that; name the unit too."""
    causes = [finding.message for finding in findings if finding.check in _WRONG_UNITS]
    try:
        yield
    except DataError as error:
        raise DataError("; but first, ".join([str(error), *causes[:1]])) from None


def analyse(data: Data, analysis: Analysis, common: Common) -> Any:
    """A linear analysis from start to end."""
    with prepare(data, analysis, common) as run:
        return conclude(run.complete(run.estimator()), run.provenance, run.log, run.state)


def choose_state(compare: StateLike | None, recorded: State | None, modes: int, log: Observer) -> State | None:
    """The state to compare with."""
    if compare is None:
        return recorded
    state = None if isinstance(compare, str) and compare == NO_COMPARISON else to_state(compare, modes)
    for message in state.warnings if state else ():
        log.warn(message)
    return state


def choose_efficiency(dataset: Dataset | None, given: float | None, log: Observer) -> float:
    """η from the caller, else from the data, else 1; and say which."""
    stated = {source.efficiency: source.name for source in reversed(dataset.sources if dataset else [])}
    if given is not None:
        if len(stated.keys() - {None}) > 1:
            log.warn("the files state different values of eta, and one value is being used for all of them")
        others = [f"{value:g}" for value in stated if value is not None and value != given]
        log.note(f"eta = {given:g}, as given" + (f" (the data state {', '.join(others)})" if others else ""))
        return float(given)
    known = [(value, name) for value, name in stated.items() if value is not None]
    for value, name in known:
        if not 0 < value <= 1:
            raise DataError(f"{name}: attribute eta is {value:g}, outside (0, 1]; give the right one with --eta")
        # Single precision in one file and double in another is no disagreement.
        if abs(value - known[0][0]) > 1e-6 or None in stated:
            other = f"{stated[None]} states none" if None in stated else f"{known[0][1]} has {known[0][0]:g}"
            raise DataError(f"{name}: has eta = {value:g}, but {other}; analyse them apart, or give --eta")
    if not known:
        log.note("eta = 1, since neither --eta nor the data give one: no loss is compensated")
        return 1.0
    log.note(f"eta = {known[-1][0]:g}, from the data")
    return known[-1][0]


def unexplained(found: Survey, recorded: State | None) -> list[Finding]:
    """The survey's findings, less a doubt about the unit of X that the recorded state settles."""
    if recorded is None or not any(finding.check == "convention" for finding in found.findings):
        return found.findings
    import numpy as np

    unit, model = np.eye(recorded.modes, dtype=int), found.facts.model
    photons = recorded.moments(unit, unit, 1.0).real.sum()
    expected = 2 * photons + recorded.modes * (1 + found.facts.loss_ordering)
    agrees = abs((np.trace(model.covariance) + model.mean @ model.mean) / expected - 1) < 0.2
    return [finding for finding in found.findings if not (agrees and finding.check == "convention")]

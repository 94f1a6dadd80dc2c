"""The steps that every analysis shares: open, survey, weight, reduce, conclude."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from mmtomo_cli.api.basis import as_option, in_basis, read_basis, read_nullifiers, turned_run, with_nullifiers
from mmtomo_cli.api.reference import choose_state, recorded_state, reduced, unexplained, with_exact
from mmtomo_cli.api.shared import Shared, choose_detector
from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance.gaussian_model import has_few_terms
from mmtomo_cli.detector import Detector
from mmtomo_cli.diagnostics.checks import vacuum_noise_left_out
from mmtomo_cli.engine.blocks import BlockReader, shard_span
from mmtomo_cli.engine.executors import Executor, blas_threads, job_count, threads
from mmtomo_cli.engine.log import Log, Observer
from mmtomo_cli.engine.reduction import Reduction, check_pass
from mmtomo_cli.engine.survey import Survey, survey, with_design, with_grouped_sample
from mmtomo_cli.errors import DataError, UsageError
from mmtomo_cli.estimators.variations import with_variations
from mmtomo_cli.importers.pipeline.inputs import Data, Records, as_list, open_data
from mmtomo_cli.inference.finding import Finding
from mmtomo_cli.inference.result import Kind, Provenance, basis_of
from mmtomo_cli.resources import release_freed_memory
from mmtomo_cli.sphere.rows import Settings
from mmtomo_cli.sphere.weights import SettingsView, Weighting, find_weights
from mmtomo_cli.states.state import State
from mmtomo_cli.storage.dataset import Dataset
from mmtomo_cli.storage.streams import as_input
from mmtomo_cli.summaries.contract import Calibrated, Estimator, Facts, ListsSettings, Outcome, Summary

OF_ANGLES = ("degrees", "placeholders")
_WRONG_UNITS = (*OF_ANGLES, "convention")
Options = TypeVar("Options", bound="Analysis")


@dataclass(frozen=True)
class Analysis:
    """A command's own options, as a frozen dataclass of JSON values, and the estimator they make."""

    command: ClassVar[str]
    summary_versions: ClassVar[tuple[int, ...]]
    """Those that its estimator can finish. It writes the last. Any change to what the sums mean needs a new one."""
    uses_gaussian_model: ClassVar[bool] = False
    """Whether the Gaussian model enters the result, and so must not depend on the order of the records."""

    def check(self, modes: int, detector: Detector, phase_averaged: bool, jobs: int) -> None:
        """Refuse, before any record is read, what cannot work."""

    def own_checks(self, dataset: Dataset) -> tuple[str, ...]:
        """Those of the survey's checks that it makes itself, on all the records."""
        return ()

    def allows_for_vacuums(self) -> bool:
        """Whether its errors hold the noise of each setting's own vacuum."""
        return False

    def weighting(self, view: SettingsView) -> Weighting | None:
        """The weights that the estimator needs, if any."""
        return find_weights(view)

    def resolved(self: Options, facts: Facts, log: Observer) -> Options:
        """A copy with every default that depends on the data filled in."""
        return self

    def estimator(self, facts: Facts) -> Estimator[Any]:
        raise NotImplementedError


@dataclass(frozen=True)
class FitOptions(Analysis):
    """The options of maximum likelihood. `errors` is stored like the others: None unless it was set."""

    cutoff: int | None = None
    max_photons: int | None = None
    bootstrap: int | None = None
    seed: int | None = None
    tolerance: float | None = None
    max_iterations: int | None = None
    errors: bool | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "errors", None if self.errors is None or self.errors else False)

    def refuse_fit_options(self, reason: str, allowed: str = "") -> None:
        """Refuse the first of them that is given, unless it is the one `allowed`."""
        for key in (field.name for field in fields(FitOptions)):
            if key != allowed and getattr(self, key) is not None:
                flag = "--no-errors" if key == "errors" else f"--{key.replace('_', '-')}"
                raise UsageError(f"{flag} {reason}")


@dataclass(frozen=True)
class Run(Generic[Options]):
    """An analysis that is ready for its main pass. `local` runs on threads; `remote` may be a cluster."""

    analysis: Options
    dataset: Dataset
    survey: Survey
    facts: Facts
    weighting: Weighting | None
    state: State | None
    log: Log
    local: Executor
    remote: Executor
    jobs: int
    provenance: Provenance

    def estimator(self) -> Estimator[Any]:
        """The analysis's estimator, with its systematic errors, calibrated on the survey's sample if it needs that."""
        estimator = with_variations(self.analysis.estimator, self.facts)
        if isinstance(estimator, Calibrated) and (self.survey.repeats or self.settings.count.min() == 1):
            estimator.calibrate(self.survey.sample)
        if isinstance(estimator, ListsSettings):
            estimator.list_settings(self.survey.view)
        return estimator

    def reduce(self, estimator: Estimator[Any], shard: tuple[int, int] | None = None) -> Summary:
        """The estimator's summary of all records, or of one shard's."""
        found, random = self.survey, self.facts.kind == "scattered" and self.weighting is not None
        totals = (found.distinct.keys, found.distinct.settings.count) if random and found.distinct else None
        reader = BlockReader(self.dataset, found.repeats and estimator.needs_groups, totals)
        reduction = Reduction(reader, self.facts, estimator, self.weighting, random and not found.view.complete)
        bundle = 1 if self.remote is self.local else min(self.dataset.records // 20_000_000 + 1, 8)
        return reduction.run(self.remote, shard_span(self.dataset.records, shard), self.log, bundle=bundle)

    def complete(self, estimator: Estimator[Outcome]) -> Outcome:
        """What the estimator makes of all records."""
        summary = self.reduce(estimator)
        check_pass(summary, self.facts, self.log)
        release_freed_memory()
        # The matrices of a finish are large, so the threads go to the linear algebra.
        with blas_threads(self.jobs, with_scipy=not has_few_terms(self.settings)):
            return estimator.finish(summary)

    @property
    def settings(self) -> Settings:
        """The distinct settings, or a sample of them."""
        return self.survey.view.sample

    def progress(self, what: str, done: int, total: int) -> None:
        self.log.progress(what, done, total)


def provenance_of(
    analysis: Analysis, detector: Detector, records: int, phase_averaged: bool, inputs: Sequence[str], design: str
) -> Provenance:
    """The provenance of a result, before notes and warnings are added."""
    options = {key: value for key, value in asdict(analysis).items() if value is not None}
    stated, eta = detector.stated(), float(np.mean(detector.eta))
    details = {} if stated == {"eta": eta} else {key: np.array(value).tolist() for key, value in stated.items()}
    return Provenance(eta, records, tuple(inputs), design, phase_averaged, options, detector=details)


def conclude(result: Kind, provenance: Provenance, log: Log, state: State | None, modes: Sequence[int] | None) -> Kind:
    """The result with its messages announced, its provenance and exact values attached, of the `modes`."""
    for message in result.provenance.notes:
        log.note(message)
    for message in result.provenance.warnings:
        log.warn(message)
    options = result.provenance.options | provenance.options
    nullifiers, pending = options.pop("nullifiers", None), options.pop("basis_after", None)
    result = result.doubted(log.doubt) if log.doubt else result
    result = replace(result, provenance=replace(provenance, options=options))
    if pending:
        result = in_basis(result, basis_of(pending), log)
    elif (basis := provenance.basis) is not None and len(basis) < result.modes:
        result = result.reduced(range(len(basis)))
    made = replace(result.provenance, notes=tuple(log.notes), warnings=tuple(log.warnings))
    return with_exact(with_nullifiers(reduced(replace(result, provenance=made), modes), nullifiers), state)


def view_options(shared: Shared, modes: int, basis: Array | None, *, after: bool) -> dict[str, Any]:
    """The options that tell `conclude` of the nullifiers, and of a basis that is applied `after` the fit or before."""
    left = np.size(shared.modes) if shared.modes is not None else modes if basis is None else len(basis)
    options = {"nullifiers": read_nullifiers(shared.nullifiers, left)}
    options["basis_after" if after else "basis"] = None if basis is None else as_option(basis)
    return {key: value for key, value in options.items() if value is not None}


@contextmanager
def prepare(data: Data, analysis: Options, shared: Shared) -> Iterator[Run[Options]]:
    """Open and survey the data, and start the workers."""
    log, jobs = Log(shared.observer), job_count(shared.jobs)
    with ExitStack() as stack:
        local = remote = stack.enter_context(threads(jobs))
        if scheduler := shared.scheduler:
            from mmtomo_cli.engine.cluster import dask_workers

            remote = stack.enter_context(dask_workers(scheduler, log))
        dataset = stack.enter_context(open_data(data, log, **shared.reading))
        detector = choose_detector(dataset.sources, shared.detector, log)
        measured, basis, turned = dataset, None, None
        if shared.basis is not None:
            own = Provenance(inputs=dataset.names, digests=dataset.digests)
            basis = read_basis(shared.basis, dataset.modes, own, log)
            if turned := turned_run(dataset, analysis, detector, basis, shared.keep_wild, log, stack):
                dataset, analysis, detector = turned.dataset, turned.analysis, turned.detector
        view = view_options(shared, dataset.modes, basis, after=not turned)
        analysis.check(dataset.modes, detector, dataset.phase_averaged, jobs)
        recorded, digests = recorded_state(measured), measured.digests
        state = choose_state(shared.compare, recorded, dataset.modes, log, shared.modes, basis)
        skipped = analysis.own_checks(dataset)
        found = survey(dataset, detector, keep_wild=shared.keep_wild, skipped=skipped, executor=local)
        if turned:
            # Angles are judged as they were recorded, and only those are the same on every processor.
            others = [finding for finding in found.findings if finding.check not in OF_ANGLES]
            found = replace(found, findings=turned.before.findings + others, fingerprint=turned.before.fingerprint)
            recorded = recorded if dataset.modes == measured.modes else state
        if analysis.uses_gaussian_model:
            found = with_grouped_sample(found, dataset)
        findings = unexplained(found, recorded)
        left_out = [] if analysis.allows_for_vacuums() else vacuum_noise_left_out(found.facts)
        for finding in findings + left_out:
            log.found(finding)
        if any(source.attributes.get("phases_ignored") for source in dataset.sources):
            log.warn("the recorded phases are ignored, which is right only if each was spread evenly over a turn")
        with _with_likely_cause(findings, dataset.name):
            try:
                weighting = (turned and turned.weighting) or analysis.weighting(found.view)
            except DataError as error:
                raise DataError(f"{dataset.name}: {error.message}") from None
            facts = found.facts if weighting is None else with_design(found, weighting, log)
            if turned and turned.weighting:
                facts = replace(facts, turned=True, weighted=measured.sources[0].weighted)
            analysis = analysis.resolved(facts, log)
            design = weighting.description if weighting else f"{facts.settings:,} settings"
            made = provenance_of(analysis, facts.detector, facts.records, facts.phase_averaged, dataset.names, design)
            made = replace(made, options=made.options | view, digests=digests)
            yield Run(analysis, dataset, found, facts, weighting, state, log, local, remote, jobs, made)


@contextmanager
def _with_likely_cause(findings: list[Finding], name: str) -> Iterator[None]:
    """Data in the wrong unit are refused for what follows from that; name the unit too."""
    causes = [finding.message for finding in findings if finding.check in _WRONG_UNITS]
    try:
        yield
    except DataError as error:
        if findings and findings[0].sole:
            raise DataError(f"{name}: {findings[0].message}") from None
        raise DataError("; but first, ".join([error.message, *causes[:1]])) from None


def rereadable(data: Data, stack: ExitStack) -> Data:
    """The data, as an `Input` if they are one file, so that even a pipe can be looked into before it is analysed."""
    first, *others = as_list(data)
    return data if others or isinstance(first, Records) else as_input(first, stack)


def analyse(data: Data, analysis: Analysis, shared: Shared) -> Any:
    """A linear analysis from start to end."""
    with prepare(data, analysis, shared) as run:
        return conclude(run.complete(run.estimator()), run.provenance, run.log, run.state, shared.modes)

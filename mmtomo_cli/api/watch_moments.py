"""`watch_moments`."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

from mmtomo_cli.api.analysis import OF_ANGLES, conclude, provenance_of
from mmtomo_cli.api.moments import MomentsAnalysis
from mmtomo_cli.api.reference import StateLike, choose_state, recorded_state
from mmtomo_cli.api.shared import Shared, among, choose_detector, documents_shared
from mmtomo_cli.detector import Efficiency
from mmtomo_cli.engine.executors import threads
from mmtomo_cli.engine.live import RunningMoments, pieces
from mmtomo_cli.engine.log import Log, Observer
from mmtomo_cli.engine.survey import survey
from mmtomo_cli.errors import DataError, UsageError
from mmtomo_cli.estimators.moments.result import MomentsResult
from mmtomo_cli.estimators.moments.targets import MomentName
from mmtomo_cli.estimators.variations import with_variations
from mmtomo_cli.importers.pipeline.inputs import Data, open_live
from mmtomo_cli.limits import check_range
from mmtomo_cli.states.state import State
from mmtomo_cli.summaries.contract import Estimator, Facts


@documents_shared
def watch_moments(
    data: Data,
    *,
    every: int,
    per_batch: bool = False,
    order: int | None = None,
    ordering: float | str = 1.0,
    moment: Sequence[MomentName] = (),
    efficiency: Efficiency | None = None,
    clearance: float | None = None,
    phase_jitter: float | None = None,
    eta_error: float | None = None,
    vacuum_error: float | None = None,
    modes: Sequence[int] | None = None,
    compare: StateLike | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    drop_invalid: bool = False,
    keep_wild: bool = False,
    phase_averaged: bool = False,
    observer: Observer | None = None,
) -> Iterator[MomentsResult]:
    """A fit of the moments after each `every` records, and after the last, as the records arrive.

    Each result uses all records so far or, with `per_batch`, its own batch. Memory is constant.
    Moments that the settings do not yet determine are left out.

    data, order, ordering, moment: as for `moments`.
    {shared}

    >>> from mmtomo_cli import simulate
    >>> records = simulate("vacuum", design="random", settings=2500, seed=1)
    >>> [result.provenance.records for result in watch_moments(records, every=1000, order=2)]
    [1000, 2000, 2500]
    """
    shared = among(Shared, locals())
    every = check_range("--every", every, 10, 10**12)
    if shared.scheduler:
        raise UsageError("--every follows a stream in this process; it cannot be combined with --scheduler")
    analysis, log = among(MomentsAnalysis, locals()), Log(shared.observer)
    with ExitStack() as stack:
        stack.enter_context(threads(1))
        arriving, name, dataset = stack.enter_context(open_live(data, log, **shared.reading))
        detector = choose_detector(dataset.sources if dataset else [], shared.detector, log)
        if dataset and dataset.vacuum_noise:
            log.warn("running errors are too small: they leave out the noise of each setting's own vacuum")
        for finding in survey(dataset, detector).findings if dataset else ():
            if finding.check in OF_ANGLES:
                log.found(finding)
        state: State | None = None

        def make(facts: Facts) -> Estimator[MomentsResult]:
            nonlocal analysis, state
            if result is None:
                detector.check_modes(facts.modes)
                analysis.check(facts.modes, detector, facts.phase_averaged, 1)
                analysis = analysis.resolved(facts, log)
                recorded = recorded_state(dataset) if dataset else None
                state = choose_state(compare, recorded, facts.modes, log, modes)
            return with_variations(partial(analysis.estimator, running=True), facts)

        running = RunningMoments(make, detector, name, log, keep_wild)
        result: MomentsResult | None = None
        for raw, ends_batch in pieces(arriving, every):
            if per_batch and result is not None and not running.records and raw is not None and len(raw.x) == 1:
                break
            if raw is not None:
                running.add(raw)
            if ends_batch:
                result, facts = running.result()
                provenance = provenance_of(
                    analysis, facts.detector, facts.records, facts.phase_averaged, [name], "a live stream"
                )
                # What is undetermined so far is in the result; it is a warning only if it stays so.
                yield conclude(replace(result, provenance=provenance), provenance, log, state, modes)
                if per_batch:
                    running.restart()
        if result is None:
            raise DataError(f"{name}: holds no records")
        for message in result.provenance.warnings:
            log.warn(message)

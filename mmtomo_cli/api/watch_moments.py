"""`watch_moments`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mmtomo_cli.api.analysis import Common, check_keywords, choose_efficiency, choose_state, conclude, provenance_of
from mmtomo_cli.api.moments import MomentsAnalysis
from mmtomo_cli.api.reference import recorded_state
from mmtomo_cli.engine.blocks import join_repeats
from mmtomo_cli.engine.executors import threads
from mmtomo_cli.engine.log import Log, Observer
from mmtomo_cli.engine.reduction import wild_warning
from mmtomo_cli.engine.survey import sample_facts, survey
from mmtomo_cli.errors import DataError, UsageError
from mmtomo_cli.estimators.moment_targets import MomentName
from mmtomo_cli.estimators.results import MomentsResult
from mmtomo_cli.estimators.summary import Block, Facts, Summary, add_into
from mmtomo_cli.limits import check_range
from mmtomo_cli.sphere.rows import Rows, Settings
from mmtomo_cli.storage.inputs import Data, open_live

if TYPE_CHECKING:
    from typing_extensions import Unpack

_PIECE = 1 << 19


def watch_moments(
    data: Data,
    *,
    every: int,
    per_batch: bool = False,
    order: int | None = None,
    ordering: float | str = 1.0,
    moment: Sequence[MomentName] = (),
    **common: Unpack[Common],
) -> Iterator[MomentsResult]:
    """A fit of the moments after each `every` records, and after the last, as the records arrive.

    Each result covers all records so far or, with `per_batch`, its own batch. Memory is constant.
    Moments that the settings do not yet determine are left out. Other arguments: see `moments`.

    >>> from mmtomo_cli import simulate
    >>> records = simulate("vacuum", design="random", settings=2500, seed=1)
    >>> [result.provenance.records for result in watch_moments(records, every=1000, order=2)]
    [1000, 2000, 2500]
    """
    check_keywords(common)
    check_range("--every", every, 10, 10**12)
    if common.get("scheduler"):
        raise UsageError("--every follows a stream in this process; it cannot be combined with --scheduler")
    analysis, log = MomentsAnalysis(order, ordering, "fit", moment), Log(common.get("observer"))
    flags = {"drop_invalid": bool(common.get("drop_invalid")), "phase_averaged": bool(common.get("phase_averaged"))}
    with ExitStack() as stack:
        stack.enter_context(threads(1))
        arriving, name, dataset = stack.enter_context(open_live(data, log, **flags))
        efficiency = choose_efficiency(dataset, common.get("efficiency"), log)
        for finding in survey(dataset, efficiency).findings if dataset else ():
            if finding.check in ("placeholders", "degrees"):
                log.warn(finding.message)
        checks, estimator, result = _OncePerCheck(log), None, None
        summary: Summary = {}
        records = 0
        for raw, ends_batch in _pieces(arriving, every):
            if raw is not None:
                facts, rows = checks.look_at(raw, efficiency, name)
                if estimator is None:
                    analysis.check(facts.modes, efficiency, facts.phase_averaged, 1)
                    analysis = analysis.resolved(facts, log)
                    state = choose_state(
                        common.get("compare"), recorded_state(dataset) if dataset else None, facts.modes, log
                    )
                    estimator = analysis.estimator(facts)
                    estimator.insist = False
                    estimator.calibrate(rows)
                count = rows.settings.count
                add_into(summary, estimator.summarise(Block(rows, np.ones(len(rows)), count)))
                records += len(raw.x)
            if ends_batch and estimator is not None:
                result = estimator.finish(summary)
                provenance = provenance_of(analysis, replace(facts, records=records), [name], "a live stream")
                # What is undetermined so far is in the result; it is a warning only if it stays so.
                yield conclude(replace(result, provenance=provenance), provenance, log, state)
                if per_batch:
                    summary, records, estimator = {}, 0, None
        if result is None:
            raise DataError(f"{name}: holds no records")
        for message in result.provenance.warnings:
            log.warn(message)


class _OncePerCheck:
    """Runs the diagnostics on every piece, and reports each kind of trouble the first time."""

    def __init__(self, log: Observer) -> None:
        self._log = log
        self._seen = {"few-records"}

    def look_at(self, raw: Rows, efficiency: float, name: str) -> tuple[Facts, Rows]:
        facts, rows, findings = sample_facts(raw, efficiency, name)
        found = {f.check: f.message for f in findings}
        if len(rows.x) < len(raw.x):
            found["wild"] = wild_warning(len(raw.x) - len(rows.x), facts)
        for check in found.keys() - self._seen:
            self._seen.add(check)
            self._log.warn(found[check])
        return facts, join_repeats([rows])[0]


def _pieces(arriving: Iterable[Rows], every: int) -> Iterator[tuple[Rows | None, bool]]:
    """The records cut at each multiple of `every` and into pieces of bounded size; and whether a batch ends."""
    waiting: list[Rows] = []
    held, due = 0, every
    for rows in arriving:
        start = 0
        while start < len(rows.x):
            stop = min(len(rows.x), start + min(due, _PIECE - held))
            waiting.append(rows if stop - start == len(rows.x) else _records(rows, start, stop))
            held, due, start = held + stop - start, due - (stop - start), stop
            if due == 0 or held == _PIECE:
                yield Rows.join(waiting), due == 0
                waiting, held, due = [], 0, due or every
            elif len(waiting) > 256:
                waiting = [Rows.join(waiting)]
    if due < every:
        yield Rows.join(waiting) if waiting else None, True


def _records(rows: Rows, start: int, stop: int) -> Rows:
    count = np.diff(rows.offsets.clip(start, stop))
    return Rows(Settings(rows.settings.theta, rows.settings.psi, count).take(count > 0), rows.x[start:stop])

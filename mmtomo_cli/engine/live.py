"""Running moments over records that keep arriving."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from mmtomo_cli.covariance.gaussian_model import fit_model
from mmtomo_cli.detector import Detector
from mmtomo_cli.engine.blocks import join_repeats
from mmtomo_cli.engine.log import Log
from mmtomo_cli.engine.reduction import wild_warning
from mmtomo_cli.engine.survey import affordable_rows, sample_facts
from mmtomo_cli.estimators.moments.result import MomentsResult
from mmtomo_cli.inference.finding import Finding
from mmtomo_cli.sphere.rows import Rows, Settings
from mmtomo_cli.summaries.contract import Block, Facts, Summary, add_into

_PIECE = 1 << 18
_HELD_RECORDS = 1 << 21
_HELD_SETTINGS = 1 << 17
_GROWTH = 1.15


class RunningMoments:
    """The fit uses a Gaussian model, which the first few settings of a scan cannot give. So the early
    records are held, and fitted afresh as they grow; beyond a fixed number, the model stays.
    """

    def __init__(self, make: Callable[[Facts], Any], detector: Detector, name: str, log: Log, keep_wild: bool) -> None:
        self._make, self._detector, self._name, self._log = make, detector, name, log
        self._keep_wild, self._reported = keep_wild, {"few-records"}
        self.restart()

    def restart(self) -> None:
        """Forget all records."""
        self._held: list[Rows] | None = []
        self._summary: Summary = {}
        self.records = self._modelled = 0

    def add(self, raw: Rows) -> None:
        if len(raw.x) == 1 and self.records:
            # A last batch of one record cannot be judged on its own.
            facts, rows, messages = self._estimator.facts, raw, {}
        else:
            facts, rows, findings = sample_facts(raw, self._detector, self._name)
            messages = {finding.check: finding for finding in findings}
        if self._keep_wild:
            rows = raw
        if len(rows.x) < len(raw.x):
            messages["wild"] = Finding("wild", wild_warning(len(raw.x) - len(rows.x), facts))
        for check in sorted(messages.keys() - self._reported):
            self._reported.add(check)
            self._log.found(messages[check])
        self.records += len(raw.x)
        rows = join_repeats([rows])[0]
        if self._held is not None:
            self._held.append(rows)
            full = self.records >= _HELD_RECORDS or sum(map(len, self._held)) >= _HELD_SETTINGS
            if full or self.records >= _GROWTH * self._modelled:
                rows = join_repeats(self._held)[0]
                self._held = None if full else [rows]
                self._remodel(facts, rows)
        add_into(self._summary, self._estimator.summarise_in_order(rows, None))
        add_into(self._summary, self._estimator.summarise(Block(rows, np.ones(len(rows)), rows.settings.count)))

    def result(self) -> tuple[MomentsResult, Facts]:
        """The moments of the records so far, and their facts."""
        return self._estimator.finish(self._summary), replace(self._estimator.facts, records=self.records)

    def _remodel(self, facts: Facts, rows: Rows) -> None:
        sample = rows.take(slice(0, affordable_rows(facts.modes)))
        # Each batch has been cleared of its own outliers already.
        model = fit_model(sample, self._detector).model
        self._estimator = self._make(replace(facts, model=model, reach=math.inf))
        self._estimator.calibrate(sample)
        self._summary, self._modelled = {}, self.records


def pieces(arriving: Iterable[Rows], every: int) -> Iterator[tuple[Rows | None, bool]]:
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

"""The main pass: every block through an estimator, and the summaries added."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mmtomo_cli.engine.blocks import BlockReader, Span
from mmtomo_cli.engine.executors import Executor
from mmtomo_cli.engine.log import Observer
from mmtomo_cli.sphere import coverage
from mmtomo_cli.sphere.weights import Weighting
from mmtomo_cli.summaries.contract import Block, Estimator, Facts, FollowsOrder, Summary, add_into


@dataclass(frozen=True)
class Reduction:
    """All that a worker needs to summarise tasks. `probe` also tests the coverage of every setting."""

    reader: BlockReader
    facts: Facts
    estimator: Estimator[Any]
    weighting: Weighting | None = None
    probe: bool = False

    def __call__(self, tasks: list[Span]) -> Summary:
        summary: Summary = {}
        follower = self.estimator if isinstance(self.estimator, FollowsOrder) else None
        for task in tasks:
            if follower and self.reader.regroup:
                for raw, start in self.reader.read_in_order(task):
                    add_into(summary, follower.summarise_in_order(raw, start))
            for raw, total, start in self.reader.read(task):
                rows, kept = raw.drop_outliers(self.facts.reach * self.facts.detector.gain)
                in_order = not self.reader.regroup and rows is raw
                if follower and not self.reader.regroup and not in_order:
                    add_into(summary, follower.summarise_in_order(raw, start))
                tally = {"records": np.asarray(len(raw.x)), "wild": np.asarray(len(raw.x) - len(rows.x))}
                weight = np.ones(len(raw)) if self.weighting is None else self.weighting.per_record(raw.settings, total)
                if self.probe:
                    tally["probes"] = coverage.probe_sums(raw.settings, weight * raw.settings.count)
                add_into(summary, tally, "engine/")
                if len(rows):
                    add_into(summary, self.estimator.summarise(Block(rows, weight[kept], total[kept], start, in_order)))
        return summary

    def run(self, executor: Executor, span: Span, observer: Observer, *, bundle: int = 1) -> Summary:
        """The summary of a span of records. `bundle` tasks travel together, which suits a network."""
        tasks = list(self.reader.tasks(span))
        bundles = [tasks[at : at + bundle] for at in range(0, len(tasks), bundle)]
        summary: Summary = {}
        observer.progress("records", 0, span[1] - span[0])
        # A loop variable would keep each large part alive while the next is awaited.
        parts = executor(self, bundles)
        for done in bundles:
            add_into(summary, next(parts))
            observer.progress("records", done[-1][1] - span[0], span[1] - span[0])
        return summary


def check_pass(summary: Summary, facts: Facts, observer: Observer) -> None:
    """Report what only the whole pass could see."""
    if wild := int(summary["engine/wild"]):
        observer.warn(wild_warning(wild, facts))
    if "engine/probes" in summary and coverage.unevenness(summary["engine/probes"]) > 1:
        raise coverage.not_covered("taken all together they are not uniform; fill the gaps, or add a 'weight' dataset")


def wild_warning(count: int, facts: Facts, verb: str = "were") -> str:
    """The warning about records that were left out."""
    bound = facts.reach * facts.detector.gain
    advice = "check the acquisition for glitches, or if they are real bursts of light, add --keep-wild"
    return f"{count:,} outlier(s) with |X| above {bound:.0f} {verb} left out; {advice}"

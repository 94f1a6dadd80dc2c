"""`inspect`."""

import math
import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from mmtomo_cli.api.analysis import OF_ANGLES
from mmtomo_cli.api.moments import MomentsAnalysis
from mmtomo_cli.api.outputs import load
from mmtomo_cli.api.powers import powers_report
from mmtomo_cli.api.reference import StateLike, recorded_state, unexplained
from mmtomo_cli.api.shared import Shared, among, choose_detector, documents_shared
from mmtomo_cli.detector import Detector, Efficiency
from mmtomo_cli.diagnostics.checks import AngleChecks
from mmtomo_cli.diagnostics.reports import PowersReport, RecordsReport
from mmtomo_cli.engine.blocks import BlockReader
from mmtomo_cli.engine.executors import Executor, job_count, threads
from mmtomo_cli.engine.log import Log, Observer
from mmtomo_cli.engine.reduction import Reduction, wild_warning
from mmtomo_cli.engine.survey import Survey, survey, with_grouped_sample
from mmtomo_cli.errors import DataError, UsageError
from mmtomo_cli.estimators.kinds import Result
from mmtomo_cli.estimators.moments.estimator import records_needed
from mmtomo_cli.importers.pipeline.inputs import Data, Records, as_list, open_data
from mmtomo_cli.inference.finding import Finding
from mmtomo_cli.sphere.coverage import complete_order
from mmtomo_cli.sphere.weights import find_weights
from mmtomo_cli.storage import part_files
from mmtomo_cli.storage.dataset import Dataset
from mmtomo_cli.storage.part_files import Part
from mmtomo_cli.storage.powers import read_powers
from mmtomo_cli.storage.result_files import file_format
from mmtomo_cli.storage.streams import Input, as_input

# Beyond this, a pass with the whole covariance takes more than a moment.
_MOST_CHECKED_MODES = 32


@documents_shared
def inspect(
    data: Data,
    *,
    efficiency: Efficiency | None = None,
    clearance: float | None = None,
    phase_jitter: float | None = None,
    eta_error: float | None = None,
    vacuum_error: float | None = None,
    modes: Sequence[int] | None = None,
    compare: StateLike | None = None,
    drop_invalid: bool = False,
    keep_wild: bool = False,
    phase_averaged: bool = False,
    observer: Observer | None = None,
) -> list[RecordsReport | PowersReport | Result | Part]:
    """What the files hold: one report for all records together, then each file of noise powers, result or part.

    data: records, results or parts (the files of `run_shard`). A ρ gets its fidelity to the state of `compare`.
    {shared}

    >>> from mmtomo_cli import simulate
    >>> inspect(simulate("vacuum", phases=6, shots=200, seed=1))[0].max_order
    5
    """
    shared = among(Shared, locals())
    log = Log(observer)
    records: list[Records | Input] = []
    found: list[RecordsReport | PowersReport | Result | Part] = []
    with ExitStack() as stack:
        executor = stack.enter_context(threads(job_count(None)))
        for item in as_list(data):
            file = item if isinstance(item, Records) else as_input(item, stack)
            kind = None if isinstance(file, Records) else file_format(file, file.name)
            if isinstance(file, Input) and kind in Result.KINDS:
                found.append(load(file, modes=modes, compare=compare, observer=log))
            elif isinstance(file, Input) and kind == part_files.FORMAT:
                found.append(part_files.read_part(os.fspath(file)))
            elif isinstance(file, Input) and (powers := read_powers(file)):
                found.append(powers_report(powers, shared, log))
            else:
                records.append(file)
        if records:
            if compare is not None and not found:
                raise UsageError("--compare needs a result; for records, give it to an analysis command")
            dataset = stack.enter_context(open_data(records, log, **shared.reading))
            detector = choose_detector(dataset.sources, shared.detector, log)
            found.insert(0, _report(dataset, detector, keep_wild, executor, log))
    return found


def _report(dataset: Dataset, detector: Detector, keep_wild: bool, executor: Executor, log: Observer) -> RecordsReport:
    found = survey(dataset, detector, keep_wild=keep_wild)
    facts, view = found.facts, found.view
    angles, lowest, highest, wild, done = AngleChecks(), math.inf, -math.inf, 0, 0
    for source in dataset.sources:
        for rows in source.blocks():
            angles.add(rows.settings)
            lowest, highest = min(lowest, rows.x.min()), max(highest, rows.x.max())
            wild += int(np.count_nonzero(np.abs(rows.x) > facts.reach * detector.gain))
            done += len(rows.x)
            log.progress("records", done, dataset.records)
    # The survey may have seen only some of the angles; here all were counted.
    on_records = [finding for finding in found.findings if finding.check not in OF_ANGLES]
    findings = angles.findings(found.sample, complete=True)
    findings += unexplained(replace(found, findings=on_records), recorded_state(dataset))
    findings = _on_all_records(findings, found, dataset, executor, log)
    if wild:
        findings.append(Finding("wild", wild_warning(wild, facts, "will be")))
    findings = [finding for finding in found.findings if finding.sole] or findings
    try:
        weighting, refusal = find_weights(view), None
    except DataError as error:
        weighting, refusal = None, error.message
    order, untested = complete_order(view.sample)
    return RecordsReport(
        inputs=dataset.names,
        modes=dataset.modes,
        records=dataset.records,
        rows=dataset.rows,
        settings=view.count if view.complete else None,
        shots=(int(view.sample.count.min()), int(view.sample.count.max())),
        phase_averaged=dataset.phase_averaged,
        efficiency=float(np.mean(detector.eta)),
        design=weighting.description if weighting else None,
        refusal=refusal,
        x_min=float(lowest),
        x_max=float(highest),
        s_below=detector.highest_ordering,
        pattern_functions=detector.has_pattern_functions and weighting is not None,
        max_cutoff=(min(weighting.harmonics) + 1) // 2 if weighting and weighting.harmonics else None,
        max_order=order,
        max_order_open=untested,
        findings=tuple(findings),
        attributes={key: value for key, value in dataset.sources[0].attributes.items() if value is not None},
        sample=found.sample,
        listed=view.sample,
        detector=detector.stated(),
        reliable_order=next((at for at in range(2, order) if dataset.records < records_needed(at + 1)), order),
        residuals=facts.model.residuals(found.sample, detector),
    )


def _on_all_records(
    findings: list[Finding], found: Survey, dataset: Dataset, executor: Executor, log: Observer
) -> list[Finding]:
    """The findings, with those that `moments` repeats on all the records replaced by its own."""
    analysis = MomentsAnalysis(order=2)
    if len(found.sample.x) >= dataset.records * 0.99 or dataset.modes > _MOST_CHECKED_MODES:
        return findings
    found = with_grouped_sample(found, dataset)
    estimator = analysis.estimator(found.facts)
    estimator.calibrate(found.sample)
    reduction = Reduction(BlockReader(dataset, found.repeats), found.facts, estimator)
    again = estimator.examine(reduction.run(executor, (0, dataset.records), log))[1]
    return again + [finding for finding in findings if finding.check not in analysis.own_checks(dataset)]

"""`inspect`."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from mmtomo_cli.api.detection import choose_detector
from mmtomo_cli.api.reference import StateLike, choose_state, recorded_state, reduced, unexplained, with_exact
from mmtomo_cli.api.shared import Shared, documents_shared
from mmtomo_cli.detector import Detector, Efficiency
from mmtomo_cli.diagnostics.checks import AngleChecks
from mmtomo_cli.diagnostics.records_report import RecordsReport
from mmtomo_cli.engine.executors import threads
from mmtomo_cli.engine.log import Log, Observer
from mmtomo_cli.engine.reduction import wild_warning
from mmtomo_cli.engine.survey import survey
from mmtomo_cli.errors import DataError, UsageError
from mmtomo_cli.estimators.finding import Finding
from mmtomo_cli.estimators.result import Result
from mmtomo_cli.importers.inputs import Data, Records, as_list, open_data
from mmtomo_cli.sphere.resolution import complete_order
from mmtomo_cli.sphere.weights import find_weights
from mmtomo_cli.storage import part_files
from mmtomo_cli.storage.dataset import Dataset
from mmtomo_cli.storage.part_files import Part
from mmtomo_cli.storage.result_files import file_format, read_result
from mmtomo_cli.storage.streams import Input, as_input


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
) -> list[RecordsReport | Result | Part]:
    """What the files hold: one report for all records together, then each result or part file.

    data: records, results or parts. A ρ gets its fidelity to the state of `compare`.
    {shared}

    >>> from mmtomo_cli import simulate
    >>> inspect(simulate("vacuum", phases=6, shots=200, seed=1))[0].max_order
    5
    """
    shared = Shared.among(locals())
    log = Log(observer)
    records: list[Records | Input] = []
    found: list[RecordsReport | Result | Part] = []
    with ExitStack() as stack:
        stack.enter_context(threads(1))
        for item in as_list(data):
            file = item if isinstance(item, Records) else as_input(item, stack)
            kind = None if isinstance(file, Records) else file_format(file, file.name)
            if isinstance(file, Input) and kind in Result.KINDS:
                result = read_result(os.fspath(file), file.name)
                state = choose_state(compare, None, result.modes, log, modes)
                found.append(with_exact(reduced(result, modes), state))
            elif isinstance(file, Input) and kind == part_files.FORMAT:
                found.append(part_files.read_part(os.fspath(file)))
            else:
                records.append(file)
        if records:
            if compare is not None and not found:
                raise UsageError("--compare needs a result; for records, give it to an analysis command")
            dataset = stack.enter_context(open_data(records, log, **shared.reading))
            found.insert(0, _report(dataset, choose_detector(dataset, shared.detector, log), log))
    return found


def _report(dataset: Dataset, detector: Detector, log: Observer) -> RecordsReport:
    found = survey(dataset, detector, effort=2)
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
    on_records = [finding for finding in found.findings if finding.check not in ("placeholders", "degrees")]
    findings = angles.findings(found.sample, complete=True) + unexplained(
        replace(found, findings=on_records), recorded_state(dataset)
    )
    if wild:
        findings.append(Finding("wild", wild_warning(wild, facts, "will be")))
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
    )

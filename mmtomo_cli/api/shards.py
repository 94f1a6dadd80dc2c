"""`run_shard` and `merge`: one analysis spread over the jobs of an array."""

from __future__ import annotations

import importlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from mmtomo_cli.api.analysis import Analysis, conclude, prepare
from mmtomo_cli.api.reference import StateLike, choose_state
from mmtomo_cli.api.shared import Shared, documents_shared
from mmtomo_cli.detector import Efficiency
from mmtomo_cli.engine.executors import threads
from mmtomo_cli.engine.log import Log, Observer
from mmtomo_cli.engine.reduction import check_pass
from mmtomo_cli.errors import DataError, UsageError
from mmtomo_cli.estimators.variations import with_variations
from mmtomo_cli.importers.pipeline.inputs import Data, paths_in
from mmtomo_cli.inference.result import Result
from mmtomo_cli.limits import check_shard
from mmtomo_cli.states.stored import from_arrays, to_arrays
from mmtomo_cli.storage import part_files
from mmtomo_cli.storage.atomic import PathName, atomic_output, check_output
from mmtomo_cli.storage.part_files import Part
from mmtomo_cli.summaries.contract import Summary, add_into

_ANALYSES = {
    "reconstruct-q": ("reconstruct_q", "QuasiAnalysis"),
    "reconstruct-rho": ("reconstruct_rho", "DensityAnalysis"),
    "reconstruct-gaussian": ("reconstruct_gaussian", "GaussianAnalysis"),
    "moments": ("moments", "MomentsAnalysis"),
}


@documents_shared
def run_shard(
    command: str,
    data: Data,
    output: PathName,
    *,
    shard: tuple[int, int],
    force: bool = False,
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
    **options: Any,
) -> None:
    """Do one share of an analysis, and write it for `merge`. Every shard gets all the data and the same options.

    command: "reconstruct-q", "reconstruct-rho", "reconstruct-gaussian" or "moments".
    data, options: as for that command's function.
    output: the part file. force: replace it. shard: (I, K), with I from 0.
    {shared}
    """
    shared = Shared.among(locals())
    check_shard(shard)
    if modes is not None:
        raise UsageError("a shard holds all the modes; leave --modes to merge")
    analysis = _analysis(command, options)
    if options.get("method") == "ml":
        raise UsageError("--method ml is not a sum over records, so it has no shards; use --jobs or --scheduler")
    check_output(output, force=force, inputs=paths_in(data))
    with prepare(data, analysis, shared) as run:
        summary = run.reduce(run.estimator(), shard)
        label, state = (run.state.label, to_arrays(run.state)) if run.state else ("", {})
        provenance = replace(
            run.provenance, compared_with=label, notes=tuple(run.log.notes), warnings=tuple(run.log.warnings)
        )
        part = Part(command, *shard, run.survey.fingerprint, run.facts, provenance, state, run.log.doubt)
    with atomic_output(output, force=force, inputs=paths_in(data)) as target:
        part_files.write_part(part, summary, target)


def merge(
    parts: Sequence[PathName],
    *,
    compare: StateLike | None = None,
    modes: Sequence[int] | None = None,
    observer: Observer | None = None,
) -> Result:
    """The result of one process, errors included, from the part files of all its shards.

    parts: their paths. compare: a state for exact values. modes: give the reduced state of these, counted from 1.
    observer: receives notes, warnings and progress.
    """
    if not parts:
        raise UsageError("merge needs at least one part file")
    found = sorted(((part_files.read_part(path), path) for path in parts), key=lambda pair: pair[0].index)
    _check_complete(found)
    first, log = found[0][0], Log(observer)
    log.doubt = first.doubt
    for message in first.provenance.notes:
        log.note(message)
    for message in first.provenance.warnings:
        log.warn(message)
    summary: Summary = {}
    for done, (_, path) in enumerate(found):
        add_into(summary, part_files.read_summary(path))
        log.progress("parts", done + 1, len(found))
    if int(summary.get("engine/records", 0)) != first.facts.records:
        raise DataError("the parts do not add up to the records of their data set; rerun all shards")
    check_pass(summary, first.facts, log)
    recorded = from_arrays(first.state, first.provenance.compared_with) if first.state else None
    state = choose_state(compare, recorded, first.facts.modes, log, modes)
    analysis = _analysis(first.command, first.provenance.options)
    with threads(1):
        result: Result = with_variations(analysis.estimator, first.facts).finish(summary)
        return conclude(result, replace(first.provenance, compared_with=""), log, state, modes)


def _analysis(command: str, options: dict[str, Any]) -> Analysis:
    if command not in _ANALYSES:
        raise UsageError(f"only {', '.join(_ANALYSES)} have shards, not {command!r}")
    module, name = _ANALYSES[command]
    analysis: Analysis = getattr(importlib.import_module(f"mmtomo_cli.api.{module}"), name)(**options)
    return analysis


def _traits(part: Part) -> dict[str, str]:
    """What all parts of one run share."""
    return {
        "command": part.command,
        "number of shards": str(part.count),
        "data (or order of files)": part.fingerprint,
        "eta": repr(part.facts.detector),
        "options": repr(sorted(part.provenance.options.items())),
        "mmtomo version": part.provenance.version,
    }


def _check_complete(found: list[tuple[Part, PathName]]) -> None:
    usual = dict(Counter(tuple(_traits(part).items()) for part, _ in found).most_common(1)[0][0])
    good: dict[int, PathName] = {}
    problems = []
    for part, path in found:
        differences = [name for name, value in _traits(part).items() if value != usual[name]]
        if differences:
            problems.append(f"{path} differs from the others in its {differences[0]}")
        elif part.index in good:
            problems.append(f"{path} repeats shard {part.index}/{part.count}, already in {good[part.index]}")
        else:
            good[part.index] = path
    count = int(usual["number of shards"])
    if missing := [index for index in range(count) if index not in good]:
        shards = ", ".join(f"{index}/{count}" for index in missing[:10]) + (" …" if len(missing) > 10 else "")
        problems = [*problems[:3], f"missing: rerun shard(s) {shards} (sbatch --array={_ranges(missing)})"]
    if problems:
        raise DataError("; ".join(problems if missing else [*problems[:3], "leave such files out"]))


def _ranges(numbers: list[int]) -> str:
    """1, 2, 3, 7 as 1-3,7."""
    present = set(numbers)
    starts, ends = [n for n in numbers if n - 1 not in present], [n for n in numbers if n + 1 not in present]
    return ",".join(str(a) if a == b else f"{a}-{b}" for a, b in zip(starts, ends, strict=True))

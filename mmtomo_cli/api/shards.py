"""`run_shard` and `merge`: one analysis spread over the jobs of an array."""

from __future__ import annotations

import importlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mmtomo_cli.api.analysis import Analysis, conclude, prepare
from mmtomo_cli.api.basis import BasisLike
from mmtomo_cli.api.reference import StateLike, choose_state
from mmtomo_cli.api.shared import Shared, among, documents_shared
from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Efficiency
from mmtomo_cli.engine.executors import threads
from mmtomo_cli.engine.log import Log, Observer
from mmtomo_cli.engine.reduction import check_pass
from mmtomo_cli.errors import DataError, UsageError
from mmtomo_cli.estimators.variations import with_variations
from mmtomo_cli.importers.pipeline.inputs import Data, paths_in
from mmtomo_cli.inference.finding import Finding
from mmtomo_cli.inference.result import Result, basis_of
from mmtomo_cli.limits import check_shard
from mmtomo_cli.report.notation import ranges
from mmtomo_cli.states.stored import from_arrays, to_arrays
from mmtomo_cli.storage import part_files
from mmtomo_cli.storage.atomic import PathName, atomic_output, check_ending, check_output
from mmtomo_cli.storage.part_files import Part
from mmtomo_cli.summaries.contract import Facts, Summary, add_into
from mmtomo_cli.version import VERSION

_ANALYSES = {
    "reconstruct-q": ("reconstruct_q", "QuasiAnalysis"),
    "reconstruct-rho": ("reconstruct_rho", "DensityAnalysis"),
    "reconstruct-gaussian": ("reconstruct_gaussian", "GaussianAnalysis"),
    "moments": ("moments", "MomentsAnalysis"),
}
# Sums are taken about the survey's Gaussian model, so adding those about two models biases the result by about their
# distance. This much of it is allowed, in standard errors. Rounding between processors is far smaller.
_MODEL_TOLERANCE = 0.01
_ROUNDING = 1e-9
_BASES = ("basis", "basis_after")
_OF_THE_INSTALLATION = ("summary version", "mmtomo version", "survey model")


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
    basis: BasisLike | None = None,
    nullifiers: PathName | ArrayLike | None = None,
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
    output: the part file. force: replace it. shard: (I, K), for share I of K, with I from 0.
    {shared}
    """
    shared = among(Shared, locals())
    check_shard(shard)
    if modes is not None:
        raise UsageError("a shard holds all the modes; leave --modes to merge")
    analysis = _kind(command)(**options)
    if options.get("method") == "ml":
        raise UsageError("--method ml is not a sum over records, so it has no shards; use --jobs or --scheduler")
    check_ending(output, "HDF5", drawn_by="mmtomo merge PART... --plot FILE")
    check_output(output, force=force, inputs=paths_in(data))
    with prepare(data, analysis, shared) as run:
        summary = run.reduce(run.estimator(), shard)
        label, state = (run.state.label, to_arrays(run.state)) if run.state else ("", {})
        notes, warnings = tuple(run.log.notes), tuple(run.log.warnings)
        provenance = replace(run.provenance, compared_with=label, notes=notes, warnings=warnings)
        version, explained = analysis.summary_versions[-1], any(finding.sole for finding in run.survey.findings)
        fingerprint, doubt = run.survey.fingerprint, run.log.doubt
        part = Part(command, *shard, fingerprint, run.facts, provenance, state, doubt, version, explained)
    with atomic_output(output, force=force, inputs=paths_in(data)) as target:
        part_files.write_part(part, summary, target)


def merge(
    parts: Sequence[PathName],
    *,
    compare: StateLike | None = None,
    modes: Sequence[int] | None = None,
    observer: Observer | None = None,
) -> Result:
    """Join the part files that `run_shard` wrote. The result, errors included, is that of one run on all the data.

    parts: their paths. compare: a state for exact values. modes: give the reduced state of these, counted from 1.
    observer: receives notes, warnings and progress.
    """
    if not parts:
        raise UsageError("merge needs at least one part file")
    found = sorted(((part_files.read_part(path), path) for path in parts), key=lambda pair: pair[0].index)
    _check_complete(found)
    first, log = found[0][0], Log(observer)
    analysis = _finishing_analysis(*found[0])
    if modes is not None and "nullifiers" in first.provenance.options:
        raise UsageError("the parts' nullifiers are of all the modes; merge first, and give --modes to export")
    log.doubt = first.doubt
    for message in first.provenance.notes:
        log.note(message)
    for message in first.provenance.warnings:
        log.found(Finding("", message, sole=first.explained and message == first.provenance.warnings[-1]))
    summary: Summary = {}
    for done, (_, path) in enumerate(found):
        add_into(summary, part_files.read_summary(path))
        log.progress("parts", done + 1, len(found))
    if int(summary.get("engine/records", 0)) != first.facts.records:
        raise DataError("the parts do not add up to the records of their data set; rerun all shards")
    check_pass(summary, first.facts, log)
    recorded = from_arrays(first.state, first.provenance.compared_with) if first.state else None
    state = choose_state(compare, None, first.facts.modes, log, modes, _basis(first))
    if compare is None and recorded:
        state = choose_state(None, recorded, recorded.modes, log, modes)
    with threads(1):
        result: Result = with_variations(analysis.estimator, first.facts).finish(summary)
        return conclude(result, replace(first.provenance, compared_with="", version=VERSION), log, state, modes)


def _kind(command: str) -> type[Analysis]:
    if command not in _ANALYSES:
        raise UsageError(f"only {', '.join(_ANALYSES)} have shards, not {command!r}")
    module, name = _ANALYSES[command]
    return getattr(importlib.import_module(f"mmtomo_cli.api.{module}"), name)


def _finishing_analysis(part: Part, path: PathName) -> Analysis:
    """The analysis that wrote the part, if this release knows its sums and its options."""
    kind = _kind(part.command)
    options = {key: value for key, value in part.provenance.options.items() if key not in (*_BASES, "nullifiers")}
    unknown = [f"the option {name!r}" for name in sorted(options.keys() - {field.name for field in fields(kind)})]
    if part.summary_version not in kind.summary_versions:
        unknown = [f"summary version {part.summary_version}"]
    if unknown:
        raise DataError(
            f"{path}: mmtomo {VERSION} cannot finish {unknown[0]} of {part.command}; merge with the mmtomo that "
            f"wrote the parts ({part.provenance.version}), or rerun all shards with this one"
        )
    return kind(**options)


def _same_survey(one: Facts, other: Facts) -> bool:
    """Whether sums taken under these facts can be added: they differ by no more than rounding.

    With V = L Lᵀ and n records, the model's mean and covariance are known to about 1/√n in units of L at best. So
    ‖L⁻¹ Δμ‖ and ‖L⁻¹ ΔV L⁻ᵀ‖ must be well below that. In these units a squeezed direction counts as much as any.
    """
    if len(one.nodes) != len(other.nodes):
        return False
    plain = [(value, vars(other)[name]) for name, value in vars(one).items() if name not in ("model", "nodes")]
    for mine, theirs in (*plain, *zip(one.nodes, other.nodes, strict=True)):
        if isinstance(mine, float | np.ndarray):
            if np.shape(mine) != np.shape(theirs) or not np.allclose(mine, theirs, rtol=_ROUNDING, atol=_ROUNDING):
                return False
        elif mine != theirs:
            return False
    whitening = np.linalg.inv(np.linalg.cholesky(one.model.covariance))
    shift = np.linalg.norm(whitening @ (other.model.mean - one.model.mean))
    stretch = np.linalg.norm(whitening @ (other.model.covariance - one.model.covariance) @ whitening.T, 2)
    return bool(max(shift, stretch) * np.sqrt(one.records) <= _MODEL_TOLERANCE)


def _basis(part: Part) -> Array | None:
    return next((basis_of(part.provenance.options[key]) for key in _BASES if key in part.provenance.options), None)


def _same_basis(one: Part, other: Part) -> bool:
    mine, theirs = _basis(one), _basis(other)
    if mine is None or theirs is None:
        return mine is theirs
    return mine.shape == theirs.shape and np.allclose(mine, theirs, rtol=0, atol=_ROUNDING)


def _traits(part: Part, parts: list[Part]) -> dict[str, Any]:
    """What all parts of one run share. What must agree only to rounding is told by the first part that does."""
    basis = next(other for other in parts if other is part or _same_basis(other, part))
    survey = next(other for other in parts if other is part or _same_survey(other.facts, part.facts))
    return {
        "command": part.command,
        "summary version": part.summary_version,
        "mmtomo version": part.provenance.version,
        "number of shards": part.count,
        "data (or order of files)": part.fingerprint,
        "basis": id(basis),
        "eta": repr(part.facts.detector),
        "options": repr(sorted(item for item in part.provenance.options.items() if item[0] not in _BASES)),
        "survey model": id(survey),
    }


def _check_complete(found: list[tuple[Part, PathName]]) -> None:
    parts = [part for part, _ in found]
    traits = [_traits(part, parts) for part in parts]
    usual = dict(Counter(tuple(own.items()) for own in traits).most_common(1)[0][0])
    good: dict[int, PathName] = {}
    problems = []
    for (part, path), own in zip(found, traits, strict=True):
        differences = [name for name, value in own.items() if value != usual[name]]
        if differences:
            advice = " (run all shards with one installation of mmtomo)" * (differences[0] in _OF_THE_INSTALLATION)
            problems.append(f"{path} differs from the others in its {differences[0]}{advice}")
        elif part.index in good:
            problems.append(f"{path} repeats shard {part.index}/{part.count}, already in {good[part.index]}")
        else:
            good[part.index] = path
    count = usual["number of shards"]
    if missing := [index for index in range(count) if index not in good]:
        shards = ", ".join(f"{index}/{count}" for index in missing[:10]) + (" …" if len(missing) > 10 else "")
        problems = [
            *problems[:3],
            f"missing: rerun shard(s) {shards} (sbatch --array={','.join(ranges(missing, '-'))})",
        ]
    if problems:
        raise DataError("; ".join(problems if missing else [*problems[:3], "leave such files out"]))

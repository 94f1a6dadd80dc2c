"""Converting a lab's files to one records file."""

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace

from mmtomo_cli.detector import Efficiency
from mmtomo_cli.engine.log import Observer
from mmtomo_cli.errors import DataError, UsageError
from mmtomo_cli.importers.calibration.detectors import given_fields
from mmtomo_cli.importers.common.phases import parse_phases, phases_from_names
from mmtomo_cli.importers.common.reading import Phases, Reading
from mmtomo_cli.importers.common.scales import Scales
from mmtomo_cli.importers.guards.file_order import check_not_counted, check_order
from mmtomo_cli.importers.pipeline import options
from mmtomo_cli.importers.pipeline.cleaning import Conversion
from mmtomo_cli.importers.pipeline.job import ImportReport, Job
from mmtomo_cli.importers.pipeline.vacuum import read_vacuum
from mmtomo_cli.storage.atomic import STREAM, PathName, atomic_output
from mmtomo_cli.storage.streams import as_input, check_distinct

__all__ = ["ImportReport", "import_records"]


def import_records(
    sources: PathName | Sequence[PathName],
    output: PathName,
    *,
    columns: str | Sequence[str] | None = None,
    dataset: str | Sequence[str] | Mapping[str, str] | None = None,
    phases: str | Sequence[float] | None = None,
    phase_from_name: bool = False,
    phase_averaged: bool = False,
    degrees: bool = False,
    radians: bool = False,
    phase_sign: int = 1,
    normalize_z: bool = False,
    vacuum: PathName | None = None,
    vacuum_columns: str | Sequence[str] | None = None,
    vacuum_variance: float | None = None,
    offset: float | None = None,
    remove_offset: bool = False,
    efficiency: Efficiency | None = None,
    drop_invalid: bool = False,
    drop_placeholders: bool = False,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_lines: int | None = None,
    transpose: bool | None = None,
    force: bool = False,
    dark: PathName | None = None,
    clearance: float | None = None,
    phase_jitter: float | None = None,
    eta_error: float | None = None,
    vacuum_error: float | None = None,
    strict: bool = False,
    sheet: str | None = None,
    keep_zeros: bool = False,
    scanned: bool = False,
    observer: Observer | None = None,
) -> ImportReport:
    """Write X = (value − offset) / √(2 · vacuum variance) and angles in radians as a records file.

    sources: text, Excel, NumPy, MATLAB or HDF5 files; `-` is standard input. output: the file. force: replace it.
    columns: roles in file order, such as "psi,x". dataset: the array for a role, such as "x=volts".
    transpose: settings are a matrix's columns. phases: of each file or row. phase_from_name: as in quad_30deg.npy.
    phase_averaged: the phases were random. degrees, radians: the unit of the angles.
    scanned: the phase of one mode was swept; recover it from the records, which are in time order.
    phase_sign: −1 if the data use exp(+iψ). normalize_z: accept coefficients of any length.
    vacuum, vacuum_columns: a trace that gives the scale and the offset. vacuum_variance, offset: the same as numbers.
    remove_offset: fit the offset. dark: a trace with the local oscillator blocked, which gives the clearance.
    efficiency (η, or one for each mode), clearance (dB), phase_jitter (rad), eta_error, vacuum_error (relative): the
    detector to record. They override what the sources and the vacuum trace give.
    drop_invalid: leave out NaN, and records never written. keep_zeros: take long runs of zeros for data.
    drop_placeholders: leave out angles such as −999. sheet: the sheet of a workbook.
    delimiter, decimal, encoding, skip_lines: how text is read; detected by default.
    Warnings are kept in the report, and issued as `MmtomoWarning` or passed to `observer`.
    strict: raise the first of them, and write nothing.
    """
    paths = [sources] if isinstance(sources, str | os.PathLike) else list(sources)
    options.at_most_one(degrees=degrees, radians=radians)
    options.at_most_one(phases=phases, phase_from_name=phase_from_name, phase_averaged=phase_averaged, scanned=scanned)
    options.at_most_one(vacuum=vacuum, vacuum_variance=vacuum_variance)
    options.at_most_one(vacuum=vacuum, offset=offset)
    options.at_most_one(offset=offset, remove_offset=remove_offset)
    options.at_most_one(dark=dark, clearance=clearance)
    _check_numbers(phase_sign, vacuum_variance, offset)
    detector = given_fields(
        eta=efficiency, clearance=clearance, phase_jitter=phase_jitter, eta_error=eta_error, vacuum_error=vacuum_error
    )
    calibrated = vacuum is not None or vacuum_variance is not None
    if dark is not None and not calibrated:
        raise UsageError("--dark needs the vacuum's level to compare with; add --vacuum FILE or --vacuum-variance V")
    if not paths or [*paths, vacuum, dark].count(STREAM) > 1:
        raise UsageError("give at least one source, and - at most once")
    datasets = options.dataset_names(dataset)
    inside = {kind: datasets.pop(kind, None) for kind in ("vacuum", "dark")}
    if vacuum is None and (inside["vacuum"] or (vacuum_columns and dark is None)):
        raise UsageError("--vacuum-columns and --dataset vacuum=NAME need --vacuum FILE")
    if dark is None and inside["dark"]:
        raise UsageError("--dataset dark=NAME needs --dark FILE")
    given, doubts = given_phases([os.fspath(path) for path in paths], phases, phase_from_name)
    reading = replace(
        options.text_reading(delimiter, decimal, encoding, skip_lines, sheet),
        phases=given[0],
        phase_averaged=phase_averaged or scanned,
        in_time_order=scanned,
        drop_invalid=drop_invalid,
        datasets=datasets,
        transpose=transpose,
        keep_zeros=keep_zeros,
        scales=Scales(fixed=vacuum_variance is not None or offset is not None),
    )
    reading = replace(reading, columns=options.column_names(columns, "--columns", reading))
    trace_columns = options.column_names(vacuum_columns, "--vacuum-columns", Reading(x_only=True))
    job = Job(
        Conversion(
            unit="deg" if degrees else "rad" if radians else None,
            phase_sign=phase_sign,
            offset=offset or 0.0,
            scale=1.0 if vacuum_variance is None else math.sqrt(0.5) / math.sqrt(vacuum_variance),
            normalize_z=normalize_z,
            drop_invalid=drop_invalid,
        ),
        detector=detector,
        calibrated=calibrated,
        remove_offset=remove_offset,
        drop_placeholders=drop_placeholders,
        scanned=scanned,
        warnings=doubts,
    )
    protected = [path for path in (*paths, vacuum, dark) if path is not None and path != STREAM]
    with atomic_output(output, force=force, inputs=protected) as target, ExitStack() as stack:
        inputs = [as_input(path, stack) for path in paths]
        check_distinct(inputs)
        for kind, path, use in (("vacuum", vacuum, job.calibrate), ("dark", dark, job.take_clearance)):
            if path is not None:
                trace = as_input(path, stack)
                for item in () if inside[kind] or trace_columns else inputs:
                    check_distinct([item, trace], f"; for a trace inside it, add --dataset {kind}=NAME")
                use(read_vacuum(trace, reading, trace_columns, inside[kind], kind))
        report = job.run([(item, replace(reading, phases=p)) for item, p in zip(inputs, given, strict=True)], target)
        if strict and report.warnings:
            raise DataError(f"{report.warnings[0]} (a warning, fatal under --strict)")
    for warning in report.warnings:
        (observer or Observer()).warn(warning)
    return report


def _check_numbers(phase_sign: int, variance: float | None, offset: float | None) -> None:
    if phase_sign not in (1, -1):
        raise UsageError(f"--phase-sign must be 1 or -1, got {phase_sign}")
    if variance is not None and not 0 < variance < math.inf:
        raise UsageError(f"--vacuum-variance must be a positive number, got {variance:g}")
    if offset is not None and not math.isfinite(offset):
        raise UsageError(f"--offset must be a finite number, got {offset:g}")


def given_phases(
    names: list[str], listed: str | Sequence[float] | None, from_name: bool
) -> tuple[Sequence[Phases | None], list[str]]:
    """Each source's phases, and any warning. Unless there is one for each, every source is a matrix."""
    if from_name:
        named = phases_from_names(names)
        check_not_counted(names, named)
        return named, []
    if listed is None:
        return [None] * len(names), []
    phases = parse_phases(listed)
    if len(phases) != len(names):
        if len(phases) == 1:
            raise UsageError(f"--phases lists 1 phase for {len(names)} files; give one for each file")
        return [phases] * len(names), []
    return [Phases((value,), phases.unit) for value in phases.values], check_order(names, phases)

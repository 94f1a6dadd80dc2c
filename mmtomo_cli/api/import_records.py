"""Converting a lab's files to one records file."""

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace

from mmtomo_cli.detector import Efficiency
from mmtomo_cli.engine.log import Observer
from mmtomo_cli.errors import DataError, UsageError, takes_flag_names
from mmtomo_cli.importers.calibration.detectors import Detectors
from mmtomo_cli.importers.common.reading import Extras, Reading
from mmtomo_cli.importers.pipeline import options
from mmtomo_cli.importers.pipeline.cleaning import Conversion
from mmtomo_cli.importers.pipeline.job import ImportReport, Job
from mmtomo_cli.importers.pipeline.listings import read_settings_file
from mmtomo_cli.importers.pipeline.pairing import Paired
from mmtomo_cli.importers.pipeline.phases import given_phases, in_the_order_of
from mmtomo_cli.storage.atomic import STREAM, PathName, atomic_output, check_ending
from mmtomo_cli.storage.streams import as_input, check_distinct

__all__ = ["ImportReport", "import_records"]


@takes_flag_names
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
    vacuum: PathName | Sequence[PathName] | None = None,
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
    settings_file: PathName | None = None,
    noise_powers: bool = False,
    band: str | Sequence[float] | None = None,
    power_unit: str | None = None,
    observer: Observer | None = None,
) -> ImportReport:
    """Write X = (value − offset) / √(2 · vacuum variance) and angles in radians as a records file.

    sources: text, Excel, NumPy, MATLAB or HDF5 files; `-` is standard input. output: the file. force: replace it.
    columns: what each column holds (its role), such as "psi,x". dataset: the array for a role, such as "x=volts".
    transpose: settings are a matrix's columns. phases: the LO phase of each file or row.
    phase_from_name: read each file's phase from its name, as in quad_30deg.npy.
    settings_file: a table of settings, as `plan` writes; one for each file, row or run of records, in order.
    phase_averaged: the phases were random. degrees, radians: the unit of the angles.
    scanned: the phase of one mode was swept; recover it from the records, which are in time order.
    phase_sign: −1 if the data use exp(+iψ). normalize_z: scale each setting's coefficients z to length 1.
    vacuum, vacuum_columns: a trace with the signal blocked, and its columns; it gives the scale and the offset.
    vacuum_variance, offset: the scale and the offset as numbers.
    A vacuum with a file, row or run for each setting scales each by its own; a name may be a pattern such as vac*.npy.
    remove_offset: fit the offset. dark: a trace with the local oscillator blocked, which gives the clearance.
    efficiency, clearance, phase_jitter, eta_error, vacuum_error: the detector to record, with the meanings and units
    that they have in `moments`. They override what the sources and the vacuum trace give.
    drop_invalid: leave out NaN, and records never written. keep_zeros: take long runs of zeros for data.
    drop_placeholders: leave out angles such as −999. sheet: the sheet of a workbook.
    delimiter, decimal, encoding, skip_lines: how text is read; detected by default.
    noise_powers: the files are a table of noise powers, or a spectrum analyser's traces, as are vacuum and dark.
    band: (low, high) or "LOW:HIGH", the part of those traces to use. power_unit: dbm, db, power or amplitude.
    observer: receives the warnings, which are otherwise issued as `MmtomoWarning`. The report keeps them too.
    strict: raise the first warning as an error, and write nothing.
    """
    arguments = dict(locals())
    paths = [sources] if isinstance(sources, str | os.PathLike) else list(sources)
    vacuums = in_the_order_of(paths, options.listed_files(vacuum))
    vacuum = vacuums or None
    options.check_exclusive(arguments | {"vacuum": vacuum})
    if phase_sign not in (1, -1):
        raise UsageError(f"--phase-sign must be 1 or -1, got {phase_sign}")
    if vacuum_variance is not None and not 0 < vacuum_variance < math.inf:
        raise UsageError(f"--vacuum-variance must be a positive number, got {vacuum_variance:g}")
    if offset is not None and not math.isfinite(offset):
        raise UsageError(f"--offset must be a finite number, got {offset:g}")
    if not noise_powers and (band is not None or power_unit is not None):
        raise UsageError("--band and --power-unit need --noise-powers")
    detectors = Detectors(
        eta=efficiency, clearance=clearance, phase_jitter=phase_jitter, eta_error=eta_error, vacuum_error=vacuum_error
    )
    calibrated = vacuum is not None or vacuum_variance is not None
    if dark is not None and not calibrated:
        raise UsageError("--dark needs the vacuum's level to compare with; add --vacuum FILE or --vacuum-variance V")
    everything = [path for path in (*paths, *vacuums, dark, settings_file) if path is not None]
    if not paths or everything.count(STREAM) > 1:
        raise UsageError("give at least one source, and - at most once")
    datasets = options.dataset_names(dataset)
    inside = {kind: datasets.pop(kind, None) for kind in ("vacuum", "dark")}
    if vacuum is None and (inside["vacuum"] or (vacuum_columns and dark is None)):
        raise UsageError("--vacuum-columns and --dataset vacuum=NAME need --vacuum FILE")
    if dark is None and inside["dark"]:
        raise UsageError("--dataset dark=NAME needs --dark FILE")
    given, doubts = given_phases(paths, phases, phase_from_name)
    reading = replace(options.reading_among(arguments), datasets=datasets, phases=given[0])
    reading = replace(reading, phase_averaged=phase_averaged or scanned, in_time_order=scanned)
    reading = replace(reading, columns=options.column_names(columns, "--columns", reading))
    trace_columns = options.column_names(vacuum_columns, "--vacuum-columns", Reading(x_only=True))
    conversion = Conversion(
        unit="deg" if degrees else "rad" if radians else None,
        phase_sign=phase_sign,
        offset=offset or 0.0,
        scale=1.0 if vacuum_variance is None else math.sqrt(0.5) / math.sqrt(vacuum_variance),
        normalize_z=normalize_z,
        drop_invalid=drop_invalid,
    )
    protected = [path for path in everything if path != STREAM]
    with atomic_output(output, force=force, inputs=protected) as target, ExitStack() as stack:
        check_ending(output, "HDF5", drawn_by="mmtomo inspect RECORDS --plot FILE")
        inputs = [as_input(path, stack) for path in paths]
        check_distinct(inputs)
        traces = {}
        for kind, group in (("vacuum", vacuums), ("dark", [] if dark is None else [dark])):
            files, named = [as_input(path, stack) for path in group], inside[kind]
            if files and not (named or trace_columns):
                check_distinct([*inputs, *files], f"; for a trace inside it, add --dataset {kind}=NAME")
            alone = replace(reading, x_only=True, trace=kind, columns=trace_columns, phases=None)
            traces[kind] = [Paired(file, replace(alone, datasets={"x": named} if named else {})) for file in files]
        job = Job(
            [Paired(item, replace(reading, phases=own)) for item, own in zip(inputs, given, strict=True)],
            None if settings_file is None else read_settings_file(as_input(settings_file, stack)),
            traces,
            conversion,
            detectors,
            Extras(warnings=doubts),
            calibrated=calibrated,
            remove_offset=remove_offset,
            drop_placeholders=drop_placeholders,
            scanned=scanned,
        )
        if noise_powers:
            from mmtomo_cli.importers.pipeline.powers import PowersJob

            report = PowersJob(job, band, power_unit).run(target)
        else:
            report = job.run(target)
        if strict and report.warnings:
            raise DataError(f"{report.warnings[0]} (a warning, fatal under --strict)")
    for warning in report.warnings:
        (observer or Observer()).warn(warning)
    return report

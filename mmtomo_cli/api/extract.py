"""Turning an oscilloscope's traces into one records file."""

import inspect
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from mmtomo_cli.api.import_records import import_records
from mmtomo_cli.detector import Efficiency
from mmtomo_cli.engine.log import Observer
from mmtomo_cli.errors import UsageError, takes_flag_names
from mmtomo_cli.importers.common.columns import recognise
from mmtomo_cli.importers.pipeline import options
from mmtomo_cli.importers.pipeline.extraction import Extraction, ExtractReport
from mmtomo_cli.importers.pipeline.phases import given_phases, in_the_order_of
from mmtomo_cli.importers.traces.shapes import Shape, Time, parse_step, parse_window
from mmtomo_cli.storage.atomic import STREAM, PathName, check_ending, check_output
from mmtomo_cli.storage.streams import Input, as_input, check_distinct

__all__ = ["ExtractReport", "extract"]


@takes_flag_names
def extract(
    traces: PathName | Sequence[PathName],
    output: PathName,
    *,
    mode: PathName | ArrayLike,
    vacuum: PathName | Sequence[PathName] | None = None,
    dark: PathName | Sequence[PathName] | None = None,
    period: str | float | None = None,
    start: str | float | None = None,
    window: str | None = None,
    step: str | float | None = None,
    dataset: str | Sequence[str] | Mapping[str, str] | None = None,
    transpose: bool = False,
    phases: str | Sequence[float] | None = None,
    phase_from_name: bool = False,
    phase_averaged: bool = False,
    scanned: bool = False,
    degrees: bool = False,
    radians: bool = False,
    phase_sign: int = 1,
    vacuum_variance: float | None = None,
    offset: float | None = None,
    remove_offset: bool = False,
    efficiency: Efficiency | None = None,
    clearance: float | None = None,
    phase_jitter: float | None = None,
    eta_error: float | None = None,
    vacuum_error: float | None = None,
    drop_invalid: bool = False,
    drop_placeholders: bool = False,
    keep_zeros: bool = False,
    for_plot: bool = False,
    strict: bool = False,
    force: bool = False,
    settings_file: PathName | None = None,
    channel: str | int | None = None,
    sheet: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_lines: int | None = None,
    observer: Observer | None = None,
) -> ExtractReport:
    """Write one record for each segment: X = mode · segment, calibrated as by `import_records`.

    A segment is the detector's signal around one trigger, and the temporal mode gives each of its samples a weight.

    traces: text, arrays of (segments, samples), or .trc, .wfm or .tdms files. output: the file. force: replace it.
    mode: "find", a shape such as "gaussian:centre=50ns,sigma=8ns", a file of samples, or the samples.
    vacuum, dark: traces with the signal, or the local oscillator, blocked. A name may be a pattern such as vac*.trc.
    period: cut continuous traces into pulses about this far apart.
    start: the time at which the first segment begins; `period` is then taken as exact.
    window: "LO:HI", the part of a segment that "find" searches. step: the sampling step, where files state none.
    A time is written as "12.5ns" or 1.25e-8, or as a count of samples, such as 25.
    dataset: the array or channel for x, psi, vacuum or dark, such as "x=ch1". transpose: segments are columns.
    channel: one of several, by its name or by its number from 1.
    for_plot: with a given mode, also measure the covariance that `plot` shows.

    As in `import_records`: settings_file, phases, phase_from_name, phase_averaged, scanned, degrees, radians,
    phase_sign, vacuum_variance, offset, remove_offset, efficiency, clearance, phase_jitter, eta_error, vacuum_error,
    drop_invalid, drop_placeholders, keep_zeros, sheet, delimiter, decimal, encoding, skip_lines, strict and observer.
    """
    shared = {key: value for key, value in locals().items() if key in inspect.signature(import_records).parameters}
    signal = options.listed_files(traces)
    vacuums = in_the_order_of(signal, options.listed_files(vacuum))
    paths = {"x": signal, "vacuum": vacuums, "dark": options.listed_files(dark)}
    everything = [path for group in paths.values() for path in group]
    finds = isinstance(mode, str) and mode == "find"
    mode_file = [mode] if isinstance(mode, str | os.PathLike) and not finds and options.is_file(mode) else []
    datasets = options.dataset_names(dataset)
    for role in datasets:
        if role not in ("x", "vacuum", "dark") and recognise(role).family != "psi":
            raise UsageError(f"--dataset {role}: traces have only the roles x, psi, vacuum and dark")
    if not paths["x"] or [*everything, *mode_file].count(STREAM) > 1:
        raise UsageError("give at least one file of traces, and - at most once")
    if finds and not vacuums:
        raise UsageError("--mode find compares the signal with the vacuum; add --vacuum TRACES")
    if window is not None and not finds:
        raise UsageError("--window is the part that --mode find searches; leave it out for a given mode")
    first = None if start is None else Time.parse(start, "--start")
    if first is not None and (period is None or first.value < 0):
        raise UsageError("--start is where --period begins to cut; it needs --period, and cannot be negative")
    check_ending(output, "HDF5")
    check_output(output, force=force, inputs=[path for path in (*everything, *mode_file) if path != STREAM])

    channel = None if channel is None else str(channel)
    reading = replace(options.reading_among(shared), datasets=datasets, channel=channel, continuous=period is not None)
    has_phases = not (phase_averaged or scanned or settings_file is not None)
    with ExitStack() as stack:
        extraction = Extraction(
            mode=None if finds else as_input(mode_file[0], stack) if mode_file else _described(mode),
            reading=reading,
            step=parse_step(step),
            period=None if period is None else Time.parse(period, "--period"),
            start=first,
            window=parse_window(window),
            for_plot=for_plot,
            phases=partial(given_phases, signal, phases, phase_from_name) if has_phases else None,
            unit="deg" if degrees else "rad",
            own_vacuums=settings_file is not None and len(vacuums) == len(signal),
            inputs={role: [as_input(path, stack) for path in group] for role, group in paths.items()},
            stack=stack,
        )
        inputs = extraction.inputs
        check_distinct(
            [item for role, group in inputs.items() if role == "x" or role not in datasets for item in group],
            "; for other traces inside it, add --dataset vacuum=NAME or --dataset dark=NAME",
        )
        extraction.extras.warnings += _strays(inputs)
        for role in ("vacuum", "dark"):
            shared[role] = extraction.prepared(role, range(len(inputs[role]))) if inputs[role] else None
        shared["dataset"] = {role: name for role, name in datasets.items() if role in ("vacuum", "dark")}
        sources = [extraction.prepared("x", [number]) for number in range(len(signal))]
        return extraction.report(import_records(sources, **shared))


def _described(mode: PathName | ArrayLike) -> Shape | np.ndarray:
    if isinstance(mode, str | os.PathLike):
        return Shape.parse(os.fspath(mode))
    try:
        return np.asarray(mode)
    except ValueError:
        raise UsageError("--mode must be find, a shape, a file or one list of samples") from None


def _strays(inputs: Mapping[str, Sequence[Input]]) -> list[str]:
    """A shell turns `--vacuum vac*.trc` into one vacuum file, and more files of signal."""

    def family(item: Input) -> str:
        return re.sub(r"\d+", "", item.name)

    signal = {family(item): item for item in inputs["x"]}
    return [
        f"{signal[family(item)].name} is read as signal, but is named like {item.name}; if it is a {role} trace, "
        f"repeat --{role} for each file, or quote a pattern"
        for role in ("vacuum", "dark")
        for item in inputs[role][:1]
        if len(signal) > 1 and family(item) in signal
    ]

"""Opening files of traces as what their first bytes say they are, and putting them on one scale."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.arrays.containers import Container
from mmtomo_cli.importers.arrays.hdf5_files import hdf5_entries, kept_open
from mmtomo_cli.importers.arrays.numpy_files import ZIP
from mmtomo_cli.importers.arrays.traces import read_arrays
from mmtomo_cli.importers.common.layouts import laid_out
from mmtomo_cli.importers.common.reading import Reading
from mmtomo_cli.importers.common.scales import APPLIED
from mmtomo_cli.importers.common.segments import Segments, only_written
from mmtomo_cli.importers.instruments import lecroy, tdms, tektronix
from mmtomo_cli.importers.pipeline.record_files import instrument_of, naming
from mmtomo_cli.importers.tables import sheets
from mmtomo_cli.importers.tables.traces import read_table
from mmtomo_cli.storage import hdf5
from mmtomo_cli.storage.streams import Input

_SAME_STEP = 0.01


@dataclass(frozen=True)
class Choices:
    """datasets: the array or channel for each role. transpose: segments are columns. continuous: for --period.

    partial: what was never written reads as NaN. channel: one of several inputs. reading: the options for text.
    """

    datasets: Mapping[str, str]
    transpose: bool = False
    continuous: bool = False
    partial: bool = False
    channel: str | None = None
    reading: Reading = field(default_factory=Reading)


def open_captures(
    inputs: Mapping[str, Sequence[Input]], choices: Choices, stack: ExitStack, warnings: list[str]
) -> dict[str, list[Segments]]:
    """The segments of the files for each role that has any, all in one unit. Doubts are added to `warnings`."""
    scales, doubts = choices.reading.scales, list[str]()
    files: dict[str, list[Segments]] = {}
    for role, items in inputs.items():
        for item in items:
            file = open_segments(item, role, choices, stack)
            warnings += file.warnings
            doubts += (f"{file.name}: {text}" for text in scales.compare(file.name, file.stated_gain, file.unit))
            if (factor := scales.factor(file.name, file.unit)) != 1:
                notes = (*file.notes, f"{file.unit} converted to {scales.unit}")
                file = replace(
                    file, gain=file.gain * factor, offset=file.offset * factor, unit=scales.unit, notes=notes
                )
            files.setdefault(role, []).append(file)
    warnings += doubts[:1]
    return files


def open_segments(file: Input, role: str, choices: Choices, stack: ExitStack) -> Segments:
    """The segments for a role (x, vacuum or dark). They can be read until `stack` closes."""
    with naming(file.name):
        found = _open(Container.of(file.path, file.name, stack), role, choices, stack)
    return found if choices.reading.keep_zeros else only_written(found, choices.partial)


def read_mode(file: Input, step: float | None = None) -> Array:
    """The samples of the one trace in a file, or the `mode` of an earlier records file. `step` is the traces'."""
    with ExitStack() as stack:
        try:
            found = open_segments(file, "mode", Choices({}, reading=Reading(keep_zeros=True)), stack)
        except DataError as error:
            cause = error.message.partition("; choose one with")[0].partition("; name it with")[0]
            raise DataError(
                f"{cause}; as --mode it must hold one list of real numbers, alone or beside times"
            ) from error
        if len(found) > 1:
            raise DataError(
                f"{file.name}: holds {len(found):,} by {found.samples:,} numbers; as --mode it must hold one list of "
                "real numbers, alone or beside evenly spaced times"
            )
        # Times with no unit may be in milliseconds or microseconds, so only the step's digits can be compared.
        if step and found.step and abs(math.remainder(math.log(found.step / step), math.log(1000))) > _SAME_STEP:
            raise DataError(
                f"{file.name}: its sampling step is {found.step:.6g} s, but that of the traces is {step:.6g} s; "
                "resample the mode"
            )
        values: Array = found.gain * found.codes.rows(0, 1)[0] + found.offset
    if (missing := np.flatnonzero(~np.isfinite(values))).size:
        raise DataError(
            f"{file.name}: {missing.size:,} of the mode's values are missing or not finite, the first at sample "
            f"{missing[0]}; a mode must be real and finite"
        )
    return values


def _open(file: Container, role: str, choices: Choices, stack: ExitStack) -> Segments:
    path, name, head, instrument = file.path, file.name, file.head, instrument_of(file.head)
    wanted = choices.datasets.get(role) or choices.channel or choices.datasets.get("x")
    if instrument == "TDMS":
        return tdms.read_tdms(path, name, wanted, choices.continuous, stack)
    if instrument:
        read = lecroy.read_lecroy if instrument == "LeCroy" else tektronix.read_tektronix
        return replace(read(path, name, head), stated_gain=APPLIED)
    kind, datasets = "text", choices.datasets
    if head.startswith(ZIP) and sheets.is_workbook(path):
        sheet = sheets.as_text(path, name, choices.reading.sheet, stack, file.allowance)
        sheet.require_stored()
        path, kind = sheet.path, sheet.kind
    elif arrays := file.arrays():
        return read_arrays(arrays[0], name, arrays[1], role, datasets, choices.channel, choices.transpose)
    elif hdf5.is_hdf5(path, name):
        opened, is_matlab = kept_open(path, name, stack), head.startswith(b"MATLAB")
        with hdf5.reading(name):
            if role == "mode" and "mode" in opened:
                datasets = {"mode": "mode"}
            elif str(hdf5.attribute(opened, "format")).startswith("mmtomo-"):
                raise DataError(f"{name}: one of mmtomo's own files, which holds no traces; give it to an analysis")
            entries = hdf5_entries(opened, name, list(datasets.values()), is_matlab, choices.partial)
            kind = "MATLAB v7.3" if is_matlab else "HDF5"
            return read_arrays(entries, name, kind, role, datasets, choices.channel, choices.transpose)
    with open(path, "rb") as stream:
        table, columns = read_table(stream, name, kind, choices.reading, stack)
    return laid_out(table, columns, wanted, choices.transpose)

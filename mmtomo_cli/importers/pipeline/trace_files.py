"""Opening files of traces as what their first bytes say they are, and putting them on one scale."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.arrays.hdf5_files import kept_open
from mmtomo_cli.importers.arrays.traces import read_arrays
from mmtomo_cli.importers.common.reading import Reading
from mmtomo_cli.importers.common.segments import Segments, laid_out, only_written
from mmtomo_cli.importers.instruments import tdms
from mmtomo_cli.importers.instruments.oscilloscopes import read_lecroy, read_tektronix
from mmtomo_cli.importers.pipeline.record_files import Container, naming
from mmtomo_cli.importers.tables.traces import read_table
from mmtomo_cli.storage import hdf5
from mmtomo_cli.storage.streams import Input

_SAME_STEP = 0.01


def open_captures(
    inputs: Mapping[str, Sequence[Input]], reading: Reading, stack: ExitStack, warnings: list[str]
) -> dict[str, list[Segments]]:
    """The segments of the files for each role that has any, all in one unit. Doubts are added to `warnings`."""
    scales, doubts = reading.scales, list[str]()
    files: dict[str, list[Segments]] = {}
    for role, items in inputs.items():
        for item in items:
            file = open_segments(item, role, reading, stack)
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


def open_segments(file: Input, role: str, reading: Reading, stack: ExitStack) -> Segments:
    """The segments for a role (x, vacuum or dark). They can be read until `stack` closes."""
    with naming(file.name):
        found = _open(Container(file, stack), role, reading)
    return found if reading.keep_zeros else only_written(found, reading.drop_invalid)


def read_mode(file: Input, step: float | None = None) -> Array:
    """The samples of the one trace in a file, or the `mode` of an earlier records file. `step` is the traces'."""
    with ExitStack() as stack:
        try:
            found = open_segments(file, "mode", Reading(keep_zeros=True), stack)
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


def _open(file: Container, role: str, reading: Reading) -> Segments:
    path, name, stack = file.path, file.name, file.stack
    wanted = reading.datasets.get(role) or reading.channel or reading.datasets.get("x")
    if file.instrument == "TDMS":
        return tdms.read_tdms(path, name, wanted, reading.continuous, stack)
    if file.instrument:
        return (read_lecroy if file.instrument == "LeCroy" else read_tektronix)(path, name, file.head)
    if arrays := file.arrays():
        return read_arrays(*arrays, name, role, reading)
    if hdf5.is_hdf5(path, name):
        opened = kept_open(path, name, stack)
        with hdf5.reading(name):
            if role == "mode" and "mode" in opened:
                reading = replace(reading, datasets={"mode": "mode"})
            elif str(hdf5.attribute(opened, "format")).startswith("mmtomo-"):
                raise DataError(f"{name}: is one of mmtomo's own files, which holds no traces; give it to an analysis")
            return read_arrays(*file.hdf5_arrays(opened, reading), name, role, reading)
    text = file.text(reading.sheet)
    text.require_stored()
    # The numbers are copied, and a run may have a file for each segment.
    with text.stream:
        table = read_table(text.stream, name, text.kind, reading, stack)
    return laid_out(*table, wanted, bool(reading.transpose))

"""Opening a file of traces as what its first bytes say it is."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace

from mmtomo_cli.errors import DataError, MmtomoError, StorageError
from mmtomo_cli.importers.arrays.containers import Container
from mmtomo_cli.importers.arrays.hdf5_files import hdf5_entries
from mmtomo_cli.importers.arrays.traces import STEP, checked_step, read_arrays
from mmtomo_cli.importers.common.segments import Segments
from mmtomo_cli.importers.instruments import lecroy, tdms, tektronix
from mmtomo_cli.storage import hdf5
from mmtomo_cli.storage.atomic import reason
from mmtomo_cli.storage.streams import Input


@dataclass(frozen=True)
class Choices:
    """datasets: the array or channel for each role. transpose: segments are columns. continuous: for --period.

    partial: parts of an HDF5 array that were never written read as NaN.
    """

    datasets: Mapping[str, str]
    transpose: bool = False
    continuous: bool = False
    partial: bool = False


def open_segments(file: Input, role: str, choices: Choices, stack: ExitStack) -> Segments:
    """The segments for a role (x, vacuum or dark). They can be read until `stack` closes."""
    try:
        return _open(file, role, choices, stack)
    except MmtomoError:
        raise
    except OSError as error:
        raise StorageError(f"{file.name}: cannot read: {reason(error)}") from error


def _open(file: Input, role: str, choices: Choices, stack: ExitStack) -> Segments:
    container = Container.of(file.path, file.name, stack)
    path, name, head = container.path, container.name, container.head
    if head.startswith((tektronix.LITTLE_ENDIAN, tektronix.BIG_ENDIAN)):
        return tektronix.read_tektronix(path, name, head, stack)
    if head.startswith(tdms.MARK):
        wanted = choices.datasets.get(role, choices.datasets.get("x"))
        return tdms.read_tdms(path, name, wanted, choices.continuous, stack)
    if lecroy.MARK in head[:64]:
        return lecroy.read_lecroy(path, name, head.index(lecroy.MARK))
    if (arrays := container.arrays()) is not None:
        return read_arrays(arrays[0], name, arrays[1], role, choices.datasets, choices.transpose)
    if hdf5.is_hdf5(path, name):
        return _open_hdf5(Input(path, name), role, choices, head.startswith(b"MATLAB"), stack)
    raise DataError(
        f"{name}: truncated, or none of NumPy, MATLAB, HDF5, LeCroy .trc, Tektronix .wfm and NI .tdms; "
        "save the traces as an array of (segments, samples)"
    )


def _open_hdf5(file: Input, role: str, choices: Choices, is_matlab: bool, stack: ExitStack) -> Segments:
    # Closed by hand, because the context would blame this file for any error raised while it is open.
    context = hdf5.open_hdf5(file.path, file.name)
    opened = context.__enter__()
    stack.callback(context.__exit__, None, None, None)
    with hdf5.reading(file.name):
        if str(hdf5.attribute(opened, "format")).startswith("mmtomo-"):
            raise DataError(f"{file.name}: one of mmtomo's own files, which holds no traces; give it to an analysis")
        entries = hdf5_entries(opened, file.name, list(choices.datasets.values()), is_matlab, choices.partial)
        kind = "MATLAB v7.3" if is_matlab else "HDF5"
        found = read_arrays(entries, file.name, kind, role, choices.datasets, choices.transpose)
        steps = [hdf5.attribute(node, STEP) for node in (hdf5.find(opened, found.key or "", file.name), opened) if node]
    stated = next((step for step in steps if step is not None), None)
    return found if stated is None else replace(found, step=checked_step(stated, file.name))

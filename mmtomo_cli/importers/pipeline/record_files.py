"""Opening a file as what its first bytes say it is, whatever its name."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py

from mmtomo_cli.detector import FLAGS
from mmtomo_cli.errors import DataError, MmtomoError, StorageError
from mmtomo_cli.importers.arrays.arrangement import open_arrays
from mmtomo_cli.importers.arrays.containers import ARRAY_MARKS, Container
from mmtomo_cli.importers.arrays.hdf5_files import hdf5_entries, kept_open
from mmtomo_cli.importers.arrays.numpy_files import ZIP
from mmtomo_cli.importers.arrays.own_format import open_records
from mmtomo_cli.importers.common.columns import LayoutError, recognise
from mmtomo_cli.importers.common.reading import Opened, Prepared, Reading
from mmtomo_cli.importers.common.scales import Scales
from mmtomo_cli.importers.instruments import lecroy, tdms_parts, tektronix
from mmtomo_cli.importers.tables import sheets
from mmtomo_cli.importers.tables.reader import open_text
from mmtomo_cli.storage import hdf5
from mmtomo_cli.storage.atomic import reason
from mmtomo_cli.storage.records import DATASETS, FORMAT_VERSION, Source
from mmtomo_cli.storage.stated import one_eta, stated_detector
from mmtomo_cli.storage.streams import Input
from mmtomo_cli.storage.unwritten import KEPT


@contextmanager
def open_input(item: Input, reading: Reading) -> Iterator[Opened]:
    """The records of one input of an import."""
    with (
        nullcontext(item.open(reading))
        if isinstance(item, Prepared)
        else open_source(item.path, item.name, reading) as opened
    ):
        opened.fills = () if reading.keep_zeros else opened.fills
        if not isinstance(item, Prepared):
            _to_common_scale(opened, item.name, reading.scales)
        yield opened


@contextmanager
def open_source(path: Path, name: str, reading: Reading, *, self_describing: bool = False) -> Iterator[Opened]:
    """The records in a regular file. `self_describing` admits only headed text and records files."""
    with ExitStack() as stack:
        with naming(name):
            opened = _open(path, name, reading, self_describing, stack)
        yield opened


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Give the file's name to errors that arise in opening it."""
    try:
        yield
    except LayoutError as error:
        raise DataError(f"{name}: {error}") from None
    except MmtomoError:
        raise
    except OSError as error:
        raise StorageError(f"{name}: cannot read: {reason(error)}") from error


def instrument_of(head: bytes) -> str | None:
    """Whose format of traces a file's first bytes show, if any."""
    if head.startswith(tektronix.MARKS):
        return "Tektronix"
    return "TDMS" if head.startswith(tdms_parts.MARK) else "LeCroy" if lecroy.MARK in head[:64] else None


def _to_common_scale(opened: Opened, name: str, scales: Scales) -> None:
    unit = opened.layout.units.get("x")
    opened.warnings += scales.compare(name, opened.stated_gain, unit)
    if (factor := scales.factor(name, unit)) != 1:
        opened.rescale(factor, 0.0, scales.unit)
        opened.notes.append(f"{unit} converted to {scales.unit}")


def _open(path: Path, name: str, reading: Reading, self_describing: bool, stack: ExitStack) -> Opened:
    file = Container.of(path, name, stack)
    if instrument := instrument_of(file.head):
        raise DataError(f"{name}: a {instrument} file of traces; turn them into records with mmtomo extract")
    if file.head.startswith(ZIP) and sheets.is_workbook(file.path):
        return sheets.open_sheet(file.path, name, reading, stack, file.allowance, headed=self_describing)
    if self_describing and file.head.startswith(ARRAY_MARKS):
        raise DataError(f"{name}: neither records nor headed text; convert it with mmtomo import")
    if found := file.arrays():
        return open_arrays(found[0], name, found[1], reading)
    if not hdf5.is_hdf5(file.path, name):
        return open_text(stack.enter_context(open(file.path, "rb")), name, reading, headed=self_describing)
    if self_describing:
        return _records(file.path, name, reading)
    return _open_hdf5(file.path, name, reading, file.head.startswith(b"MATLAB"), stack)


def _records(path: Path, name: str, reading: Reading) -> Opened:
    averaged = reading.phase_averaged or reading.x_only
    return open_records(Source.open(path, name, phase_averaged=averaged, partial=reading.drop_invalid), reading)


def _open_hdf5(path: Path, name: str, reading: Reading, is_matlab: bool, stack: ExitStack) -> Opened:
    file = kept_open(path, name, stack)
    with hdf5.reading(name):
        stated = hdf5.attributes(file, FLAGS)
        ours = str(stated.get("format")).startswith("mmtomo-")
        bare = not is_matlab and _is_bare_records(file, reading)
        if ours or bare:
            hdf5.check_version(file, name, FORMAT_VERSION)
        told = reading.datasets or reading.columns or reading.phases or reading.transpose is not None
        if ours and not told:
            opened = _records(path, name, reading)
            if isinstance(mode := hdf5.find(file, "mode", name), h5py.Dataset) and mode.ndim == 1:
                opened.datasets = {"mode": hdf5.checked_dataset(file, "mode", name)[()]}
            return opened
        if bare and not told:
            # It may still be another layout under the same names.
            with suppress(DataError):
                return _records(path, name, reading)
        if stated.get("phase_averaged") in (1, "1"):
            reading = replace(reading, phase_averaged=True)
        entries = hdf5_entries(file, name, list(reading.datasets.values()), is_matlab, reading.drop_invalid)
        opened = open_arrays(entries, name, "MATLAB v7.3" if is_matlab else "HDF5", reading)
        if "eta" in opened.detector:
            stated["eta"] = one_eta(stated.get("eta"), opened.detector["eta"], name)
        opened.detector = stated_detector(stated, name)
        opened.fills = () if stated.get(KEPT) else opened.fills
    return opened


def _is_bare_records(file: Any, reading: Reading) -> bool:
    """Whether the file has `x` and `psi`, and no settings under names that a records file lacks."""
    keys = {key for key in file if isinstance(key, str)}
    # For a trace, any other array may be the one that is meant.
    return {"x", "psi"} <= keys and not any(reading.x_only or recognise(key).family for key in keys - set(DATASETS))

"""Opening a file as what its first bytes say it is, gzipped or not, whatever its name."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import h5py

from mmtomo_cli.detector import FLAGS
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.arrays import matlab, numpy_files
from mmtomo_cli.importers.arrays.arrangement import open_arrays
from mmtomo_cli.importers.arrays.hdf5_files import hdf5_entries, kept_open
from mmtomo_cli.importers.arrays.own_format import open_records
from mmtomo_cli.importers.common.columns import LayoutError, recognise
from mmtomo_cli.importers.common.matrix import Entry
from mmtomo_cli.importers.common.reading import Opened, Prepared, Reading, as_damage
from mmtomo_cli.importers.instruments import oscilloscopes, tdms_parts
from mmtomo_cli.importers.tables import sheets
from mmtomo_cli.storage import hdf5
from mmtomo_cli.storage.atomic import os_errors
from mmtomo_cli.storage.records import DATASETS, FORMAT_VERSION, Source
from mmtomo_cli.storage.stated import one_eta, stated_detector
from mmtomo_cli.storage.streams import Input, spool
from mmtomo_cli.storage.unpacking import GZIP, Allowance
from mmtomo_cli.storage.unwritten import KEPT

_ARRAY_MARKS = (numpy_files.NPY, *numpy_files.ZIP, b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")
_UNSUPPORTED = {
    tuple(bytes([0x80, protocol]) for protocol in range(2, 6)): (
        "a Python pickle, which is never loaded; save the arrays with numpy.savez"
    ),
    (b"\xd0\xcf\x11\xe0",): "an old or encrypted Excel file, which cannot be read; save it as plain .xlsx or CSV",
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): "a classic netCDF file, which cannot be read; save it as netCDF-4",
    (b"BZh91AY&SY", b"\xfd7zXZ\0", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf"): "packed by other means than gzip; unpack it",
    (b"PAR1",): "a Parquet file, which cannot be read; save it as CSV or with numpy.savez",
}


class Container:
    """A file and its first bytes. For a gzipped binary file, `path` is a plain copy, kept by `stack`."""

    def __init__(self, file: Input, stack: ExitStack) -> None:
        """Refuses, by name, the formats that are known and not read."""
        path, name = file.path, file.name
        self.path, self.name, self.head, self.stack = path, name, _head(path), stack
        self._allowance = Allowance(name, path.stat().st_size)
        inside = next(_unzipped(path, name, 128), b"") if self.head.startswith(GZIP) else b""
        if inside.startswith((*_ARRAY_MARKS, b"\x89HDF")) or matlab.level_4_header(inside):
            self.path = spool(self._allowance.counted(_unzipped(path, name, 1 << 20)), name, stack)
            self.head = _head(self.path)
        for marks, cause in _UNSUPPORTED.items():
            if self.head.startswith(marks):
                raise DataError(f"{name}: is {cause}")
        self.instrument = "TDMS" if self.head.startswith(tdms_parts.MARK) else oscilloscopes.maker_of(self.head)
        self.is_workbook = self.head.startswith(numpy_files.ZIP) and sheets.is_workbook(self.path)
        self.is_matlab = self.head.startswith(b"MATLAB")

    def arrays(self) -> tuple[dict[str, Entry], str] | None:
        """The arrays by name, and the format's name. None for HDF5, MATLAB v7.3 included, and for anything else."""
        if self.head.startswith(numpy_files.NPY):
            return numpy_files.npy_entries(self.path, self.name), "NumPy array"
        if self.head.startswith(numpy_files.ZIP) and not self.is_workbook:
            return numpy_files.npz_entries(self.path, self.name, self.stack, self._allowance), "NumPy archive"
        if matlab.is_level_5(self.head):
            return matlab.level_5_entries(self.path, self.name, self.stack, self._allowance), "MATLAB v5"
        if matlab.level_4_header(self.head):
            return matlab.level_4_entries(self.path, self.name), "MATLAB v4"
        return None

    def hdf5_arrays(self, opened: h5py.File, reading: Reading) -> tuple[dict[str, Entry], str]:
        """The same for HDF5, once it has been opened."""
        entries = hdf5_entries(opened, self.name, list(reading.datasets.values()), self.is_matlab, reading.drop_invalid)
        return entries, "MATLAB v7.3" if self.is_matlab else "HDF5"

    def text(self, title: str | None) -> sheets.Sheet:
        """The file's text, or that of a workbook's sheet."""
        if self.is_workbook:
            return sheets.as_text(self.path, self.name, title, self.stack, self._allowance)
        return sheets.Sheet(self.name, self.stack.enter_context(self.path.open("rb")), "text", {})


def _head(path: Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(128)


def _unzipped(path: Path, name: str, size: int) -> Iterator[bytes]:
    with as_damage(name, "gzip", (EOFError, zlib.error, gzip.BadGzipFile)), gzip.open(path) as file:
        while data := file.read(size):
            yield data


@contextmanager
def open_input(item: Input, reading: Reading, *, self_describing: bool = False) -> Iterator[Opened]:
    """The records of one input, on the common scale. `self_describing` admits only CSV with a header, and records."""
    with ExitStack() as stack:
        if isinstance(item, Prepared):
            opened = item.open(reading)
        else:
            with naming(item.name):
                opened = _open(Container(item, stack), reading, self_describing)
            unit, scales = opened.layout.units.get("x"), reading.scales
            opened.warnings += scales.compare(item.name, opened.stated_gain, unit)
            if (factor := scales.factor(item.name, unit)) != 1:
                opened.rescale(factor, 0.0, scales.unit)
                opened.notes.append(f"{unit} converted to {scales.unit}")
        opened.fills = () if reading.keep_zeros else opened.fills
        yield opened


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Give the file's name to errors that arise in opening it."""
    try:
        with os_errors(f"{name}: cannot read"):
            yield
    except LayoutError as error:
        raise DataError(f"{name}: {error}") from None


def _open(file: Container, reading: Reading, self_describing: bool) -> Opened:
    name = file.name
    if file.instrument:
        raise DataError(f"{name}: is a {file.instrument} file of traces; turn them into records with mmtomo extract")
    if self_describing and file.head.startswith(_ARRAY_MARKS) and not file.is_workbook:
        raise DataError(f"{name}: is neither a records file nor CSV with a header; convert it with mmtomo import")
    if found := file.arrays():
        return open_arrays(*found, name, reading)
    if not hdf5.is_hdf5(file.path, name):
        return sheets.open_sheet(file.text(reading.datasets.get("x", reading.sheet)), reading, headed=self_describing)
    return _records(file.path, name, reading) if self_describing else _open_hdf5(file, reading)


def _records(path: Path, name: str, reading: Reading) -> Opened:
    averaged = reading.phase_averaged or reading.x_only
    return open_records(Source.open(path, name, phase_averaged=averaged, partial=reading.drop_invalid), reading)


def _open_hdf5(container: Container, reading: Reading) -> Opened:
    path, name = container.path, container.name
    file = kept_open(path, name, container.stack)
    with hdf5.reading(name):
        stated = hdf5.attributes(file, FLAGS)
        ours = str(stated.get("format")).startswith("mmtomo-")
        keys = {key for key in file if isinstance(key, str)}
        # Settings under names that a records file lacks. For a trace, any other array may be the one that is meant.
        others = any(reading.x_only or recognise(key).family for key in keys - set(DATASETS))
        bare = {"x", "psi"} <= keys and not others and not container.is_matlab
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
        opened = open_arrays(*container.hdf5_arrays(file, reading), name, reading)
        if "eta" in opened.detector:
            stated["eta"] = one_eta(stated.get("eta"), opened.detector["eta"], name)
        opened.detector = stated_detector(stated, name)
        opened.fills = () if stated.get(KEPT) else opened.fills
    return opened

"""`save`, `load` and `plot`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from mmtomo_cli.errors import UsageError
from mmtomo_cli.estimators.result import Result
from mmtomo_cli.report.figures import KINDS
from mmtomo_cli.storage.atomic import PathName, atomic_output

if TYPE_CHECKING:
    from mmtomo_cli.diagnostics.records_report import RecordsReport
    from mmtomo_cli.importers.traces.extraction import ExtractReport


def save(result: Result, path: PathName, *, force: bool = False) -> None:
    """Write a `result` as HDF5, or as text if `path` ends in .csv or .json. Only `force` replaces a file."""
    with atomic_output(path, force=force) as target:
        write_output(result, target, text_kind(path))


def load(path: PathName) -> Result:
    """A result from its HDF5 file at `path`."""
    from mmtomo_cli.storage.result_files import read_result

    return read_result(path)


def plot(result: Result | RecordsReport | ExtractReport, path: PathName, *, force: bool = False) -> None:
    """Draw a `result`, or a report of `inspect` or `extract`, into a .png, .pdf or .svg `path`; `force` replaces it."""
    kind = plot_kind(path)
    with atomic_output(path, force=force) as target:
        write_output(result, target, kind)


def text_kind(path: PathName) -> str:
    """csv or json by the file's ending, otherwise hdf5."""
    ending = Path(path).suffix.lower()[1:]
    return ending if ending in ("csv", "json") else "hdf5"


def plot_kind(path: PathName) -> str:
    """The kind of picture that the file's ending asks for."""
    kind = Path(path).suffix.lower()[1:]
    if kind not in KINDS:
        raise UsageError(f"{path}: a plot's name must end in .png, .pdf or .svg")
    return kind


def write_output(result: Result | RecordsReport | ExtractReport, target: Path, kind: str) -> None:
    """Write straight to `target`. Each kind loads only the libraries that it needs."""
    if not isinstance(result, Result):
        from mmtomo_cli.diagnostics.records_report import RecordsReport
        from mmtomo_cli.report.inspection_plots import plot_records
        from mmtomo_cli.report.traces import plot_traces

        if isinstance(result, RecordsReport):
            plot_records(result, target, kind)
        else:
            plot_traces(result, target, kind)
    elif kind in KINDS:
        from mmtomo_cli.report.presenters import presenter

        presenter(result).plot(target, kind)
    elif kind == "hdf5":
        from mmtomo_cli.storage.result_files import write_result

        write_result(result, target)
    else:
        from mmtomo_cli.report.formats import write_csv, write_json

        with target.open("w", encoding="utf-8", newline="") as stream:
            (write_csv if kind == "csv" else write_json)(result, stream)

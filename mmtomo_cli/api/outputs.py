"""`save` and `load`."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from numpy.typing import ArrayLike

from mmtomo_cli.api.basis import BasisLike, read_nullifiers, stored_in_basis, with_nullifiers
from mmtomo_cli.api.reference import StateLike, choose_state, reduced, with_exact
from mmtomo_cli.engine.log import Observer
from mmtomo_cli.errors import UsageError
from mmtomo_cli.inference.result import Result
from mmtomo_cli.report.formats import WRITERS
from mmtomo_cli.storage.atomic import PathName, atomic_output, check_ending
from mmtomo_cli.storage.result_files import read_result, write_result
from mmtomo_cli.storage.streams import as_input


def save(result: Result, path: PathName, *, force: bool = False, derived: bool = False) -> None:
    """Write a `result` as HDF5, or as text if `path` ends in .csv or .json. Only `force` replaces a file.

    derived: write the derived quantities as CSV, in place of the values. The other formats always hold them.
    """
    if not isinstance(result, Result):
        raise UsageError(f"save takes a result, not {type(result).__name__}; simulate_to_file writes records")
    kind = text_kind(path)
    if derived and kind != "csv":
        raise UsageError(f"{path}: --derived gives CSV, so the name must end in .csv")
    with atomic_output(path, force=force) as target:
        if kind == "hdf5":
            write_result(result, target)
        else:
            with target.open("w", encoding="utf-8", newline="") as stream:
                WRITERS["derived" if derived else kind](result, stream)


def load(
    path: PathName,
    *,
    basis: BasisLike | None = None,
    nullifiers: PathName | ArrayLike | None = None,
    modes: Sequence[int] | None = None,
    compare: StateLike | None = None,
    observer: Observer | None = None,
) -> Result:
    """A result from its HDF5 file at `path`.

    basis: turn a Gaussian or moments result into these modes. nullifiers: as for `moments`, to get their variances.
    modes: give the reduced state of these, counted from 1. compare: a state for exact values.
    observer: receives that state's warnings.
    """
    with ExitStack() as stack:
        file = as_input(path, stack)
        result = read_result(file, file.name)
    result = stored_in_basis(result, basis, observer)
    state = choose_state(compare, None, result.modes, observer or Observer(), modes, result.provenance.basis)
    result = reduced(result, modes)
    return with_exact(with_nullifiers(result, read_nullifiers(nullifiers, result.modes)), state)


def text_kind(path: PathName) -> str:
    """csv or json by the file's ending, otherwise hdf5. The ending of any other format is refused."""
    check_ending(path, "HDF5", "CSV", "JSON")
    ending = Path(path).suffix.lower()[1:]
    return ending if ending in ("csv", "json") else "hdf5"

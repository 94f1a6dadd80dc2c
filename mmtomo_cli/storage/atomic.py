"""Outputs that appear whole or not at all, and scratch files that never outlive the run."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from mmtomo_cli.errors import MmtomoError, StorageError, UsageError

PathName = str | os.PathLike[str]
STREAM = "-"
_PICTURES = ("png", "pdf", "svg", "jpg", "jpeg", "eps", "tif", "tiff")
_ENDINGS = dict.fromkeys(("h5", "hdf5", "hdf"), "HDF5") | {"csv": "CSV", "txt": "text", "json": "JSON"}
_ENDINGS |= {ending: ending.upper() for ending in (*_PICTURES, "tsv", "npy", "npz", "mat", "xlsx", "xls")}


def reason(error: BaseException) -> str:
    """The cause of an I/O error, on one line."""
    number = getattr(error, "errno", None)
    return os.strerror(number) if number else " ".join(str(error).split())


@contextmanager
def os_errors(what: str, remedy: str = "") -> Iterator[None]:
    """Turn the system's refusal into one line: what failed, the cause, and the remedy if there is one."""
    try:
        yield
    except (MmtomoError, BrokenPipeError):
        raise
    except OSError as error:
        raise StorageError(f"{what}: {reason(error)}" + (remedy and f"; {remedy}")) from error


def check_ending(path: PathName, *written: str, drawn_by: str = "--plot FILE") -> None:
    """Refuse a name that promises a format other than those `written`. An ending that promises none is free."""
    ending = Path(path).suffix.lower()[1:]
    if _ENDINGS.get(ending, written[0]) not in written:
        names = " or ".join(f".{key}" for key in ("h5", "csv", "json") if _ENDINGS[key] in written)
        picture = f", and draw a figure with {drawn_by}" * (ending in _PICTURES and bool(drawn_by))
        raise UsageError(f"{path}: this output cannot be {_ENDINGS[ending]}; end its name in {names}{picture}")


def check_output(path: PathName, *, force: bool, inputs: Iterable[PathName] = ()) -> None:
    """Refuse, before any work is done, an output that cannot or must not be written."""
    if path == STREAM:
        if sys.stdout.isatty():
            raise UsageError("-o - would send binary data to the terminal; pipe it or name a file")
        return
    target = Path(path)
    with os_errors(str(path)):
        if target.exists():
            if any(os.path.exists(source) and target.samefile(source) for source in inputs):
                raise StorageError(f"{path}: the output is also an input; choose another name")
            if not target.is_file():
                raise StorageError(f"{path}: not a regular file; name a file, or - for standard output")
            if not force:
                raise StorageError(f"{path}: already exists; add --force to replace it")
        folder = target.resolve().parent
        if not folder.is_dir():
            raise StorageError(f"{path}: its folder does not exist")
        if not os.access(folder, os.W_OK):
            raise StorageError(f"{path}: its folder is not writable")


def scratch_file(suffix: str = "") -> AbstractContextManager[Path]:
    """An empty file in the system's temporary folder, removed on the way out."""
    import tempfile

    with os_errors("cannot make a temporary file", "set TMPDIR"):
        handle, name = tempfile.mkstemp(prefix="mmtomo-", suffix=suffix)
    os.close(handle)
    return _removed_afterwards(Path(name))


@contextmanager
def atomic_output(path: PathName, *, force: bool, inputs: Iterable[PathName] = ()) -> Iterator[Path]:
    """A temporary path to fill. It takes the name `path` (or goes to standard output) only on success."""
    check_output(path, force=force, inputs=inputs)
    with os_errors(f"{path}: cannot write"):
        if path == STREAM:
            import shutil

            with scratch_file() as temporary:
                yield temporary
                with temporary.open("rb") as finished:
                    shutil.copyfileobj(finished, sys.stdout.buffer, 1 << 20)
            sys.stdout.buffer.flush()
            return
        target = Path(path).resolve()
        # Hidden, and with another ending, so that `part*.h5` never matches what a killed job left.
        with _removed_afterwards(target.with_name(f".{target.name[:50]}.{os.urandom(6).hex()}.tmp")) as temporary:
            temporary.touch(exist_ok=False)
            yield temporary
            if not force and target.exists():
                raise StorageError(f"{path}: already exists; add --force to replace it")
            os.replace(temporary, target)


@contextmanager
def _removed_afterwards(path: Path) -> Iterator[Path]:
    try:
        yield path
    finally:
        with suppress(OSError):
            path.unlink()

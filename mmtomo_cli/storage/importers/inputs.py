"""The files of an import, each as a regular file that can be read more than once."""

import filecmp
import os
import stat
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from mmtomo_cli.errors import DataError, MmtomoError, StorageError, UsageError
from mmtomo_cli.storage.atomic import STREAM, PathName, reason
from mmtomo_cli.storage.importers.spool import pieces, spool


@dataclass(frozen=True)
class Input:
    """Where the bytes are, and what messages call them."""

    path: Path
    name: str


def as_input(source: PathName, stack: ExitStack) -> Input:
    """The file itself, or a copy of standard input or of a pipe."""
    if source == STREAM:
        name = "standard input"
        if sys.stdin is None or sys.stdin.isatty():
            raise UsageError("- reads standard input, but nothing is piped in; name a file")
        return Input(spool(pieces(sys.stdin.buffer, name), name, stack), name)
    name = os.fspath(source)
    try:
        mode = os.stat(source).st_mode
        if stat.S_ISREG(mode):
            return Input(Path(source), name)
        if not stat.S_ISFIFO(mode):
            raise StorageError(
                f"{name}: {'is a folder; name the files in it' if stat.S_ISDIR(mode) else 'not a file'}"
            )
        with open(source, "rb") as pipe:
            return Input(spool(pieces(pipe, name), name, stack), name)
    except MmtomoError:
        raise
    except (OSError, ValueError) as error:
        raise StorageError(f"{name}: cannot read: {reason(error)}") from error


def check_distinct(inputs: Sequence[Input], hint: str = "") -> None:
    """Refuse a file given twice, under any name or as a copy: its records would count double."""
    seen: dict[tuple[int, int], list[Input]] = {}
    for item in inputs:
        try:
            size = item.path.stat().st_size
            with open(item.path, "rb") as file:
                file.seek(size // 2)
                alike = seen.setdefault((size, hash(file.read(4096))), [])
            for other in alike:
                if item.path.samefile(other.path):
                    raise DataError(f"{item.name}: the same file as {other.name}; give it once{hint}")
                if size and filecmp.cmp(item.path, other.path, shallow=False):
                    raise DataError(f"{item.name}: an exact copy of {other.name}; give the records once")
        except OSError as error:
            raise StorageError(f"{item.name}: cannot read: {reason(error)}") from error
        alike.append(item)

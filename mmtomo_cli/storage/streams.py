"""Inputs as regular files that can be read more than once, even if they arrive through a pipe."""

import filecmp
import os
import stat
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mmtomo_cli.errors import DataError, StorageError, UsageError
from mmtomo_cli.storage.atomic import STREAM, PathName, os_errors, reason, scratch_file


@dataclass(frozen=True)
class Input:
    """Where the bytes are, and what messages call them."""

    path: Path
    name: str

    def __fspath__(self) -> str:
        return os.fspath(self.path)


def as_input(source: PathName, stack: ExitStack) -> Input:
    """The file itself, or a copy of standard input or of a pipe that lasts until `stack` closes."""
    if isinstance(source, Input):
        return source
    stream, name = open_pipe(source, stack)
    return Input(Path(source), name) if stream is None else copy_of(stream, name, stack)


def open_pipe(source: PathName, stack: ExitStack) -> tuple[Any, str]:
    """The stream, if the source can be read only once (otherwise None), and its name."""
    if source == STREAM:
        if sys.stdin is None or sys.stdin.isatty():
            raise UsageError("- reads standard input, but nothing is piped in; name a file")
        return sys.stdin.buffer, "standard input"
    name = os.fspath(source)
    try:
        mode = os.stat(source).st_mode
        if stat.S_ISFIFO(mode):
            return stack.enter_context(Path(source).open("rb")), name
    except (OSError, ValueError) as error:
        raise StorageError(f"{name}: cannot read: {reason(error)}") from error
    if not stat.S_ISREG(mode):
        raise StorageError(f"{name}: {'is a folder; name the files in it' if stat.S_ISDIR(mode) else 'not a file'}")
    return None, name


def copy_of(stream: Any, name: str, stack: ExitStack) -> Input:
    """The rest of a stream in a scratch file."""
    path = spool(pieces(stream, name), name, stack)
    if path.stat().st_size == 0:
        raise DataError(f"{name}: is empty; did the command before this one fail?")
    return Input(path, name)


def pieces(stream: Any, name: str) -> Iterator[bytes]:
    """The bytes of a stream, a megabyte at a time."""
    with os_errors(f"{name}: cannot read"):
        while data := stream.read(1 << 20):
            yield data


def spool(data: Iterable[bytes], name: str, stack: ExitStack) -> Path:
    """A scratch file that holds `data` until `stack` closes."""
    path = stack.enter_context(scratch_file())
    with os_errors(f"{name}: cannot make a working copy in {path.parent}", "set TMPDIR"), path.open("wb") as file:
        file.writelines(data)
    return path


def check_distinct(inputs: Sequence[Input], hint: str = "") -> None:
    """Refuse a file given twice, under any name or as a copy: its records would count double."""
    seen: dict[tuple[int, int], list[Input]] = {}
    for item in inputs:
        with os_errors(f"{item.name}: cannot read"):
            size = item.path.stat().st_size
            with open(item.path, "rb") as file:
                file.seek(size // 2)
                alike = seen.setdefault((size, hash(file.read(4096))), [])
            for other in alike:
                if item.path.samefile(other.path):
                    raise DataError(f"{item.name}: the same file as {other.name}; give it once{hint}")
                if size and filecmp.cmp(item.path, other.path, shallow=False):
                    raise DataError(f"{item.name}: an exact copy of {other.name}; give the records once")
        alike.append(item)

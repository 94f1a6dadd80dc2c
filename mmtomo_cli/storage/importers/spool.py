"""Copying what can be read only once, or only in order, to a scratch file."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from mmtomo_cli.errors import MmtomoError, StorageError
from mmtomo_cli.storage.atomic import reason, scratch_file


def pieces(stream: Any, name: str) -> Iterator[bytes]:
    """The bytes of a stream, a megabyte at a time."""
    try:
        while data := stream.read(1 << 20):
            yield data
    except OSError as error:
        raise StorageError(f"{name}: cannot read: {reason(error)}") from error


def spool(data: Iterable[bytes], name: str, stack: ExitStack) -> Path:
    """A scratch file that holds `data` until `stack` closes."""
    path = stack.enter_context(scratch_file())
    try:
        with path.open("wb") as file:
            file.writelines(data)
    except MmtomoError:
        raise
    except OSError as error:
        raise StorageError(
            f"{name}: cannot make a working copy in {path.parent}: {reason(error)}; set TMPDIR"
        ) from error
    return path

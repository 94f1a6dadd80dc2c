"""Standard output and standard error, made safe for any encoding and for a reader that goes away."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mmtomo_cli.report.notation import spelled_out


class _Outlet:
    """A stream that spells out what its encoding lacks. If it is `dispensable`, a failure only silences it."""

    def __init__(self, stream: Any, *, dispensable: bool = False) -> None:
        self._stream, self._dispensable = stream, dispensable

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._stream, name)
        return _Outlet(found, dispensable=self._dispensable) if name == "buffer" else found

    def write(self, data: str | bytes) -> int:
        with self._failures():
            self._stream.write(spelled_out(data, self._stream.encoding) if isinstance(data, str) else data)
        return len(data)

    def flush(self) -> None:
        with self._failures():
            self._stream.flush()

    @contextmanager
    def _failures(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            # Python would otherwise fail again, and say so, when it flushes the stream at exit.
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
            if self._dispensable:
                return
            # Windows reports a closed pipe as an invalid argument.
            if error.errno == errno.EINVAL:
                raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE)) from error
            raise


def guard_streams() -> None:
    """Put every later write of this process through the rules above. Lost messages do not stop the work."""
    sys.stdout = sys.stdout and _Outlet(sys.stdout)
    sys.stderr = sys.stderr and _Outlet(sys.stderr, dispensable=True)


def exact_stdout() -> Any:
    """Standard output for CSV and JSON: UTF-8 from now on, as in files, so that nothing is spelled out."""
    if isinstance(sys.stdout, _Outlet):
        sys.stdout.flush()
        sys.stdout.reconfigure(encoding="utf-8")
    return sys.stdout

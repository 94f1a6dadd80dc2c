"""Messages and progress on standard error.

It and standard output are made safe for any encoding and for a reader that goes away.
"""

import errno
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mmtomo_cli.engine.log import Observer
from mmtomo_cli.errors import DataError
from mmtomo_cli.progress import listener
from mmtomo_cli.report.notation import spelled_out
from mmtomo_cli.report.terminal import make_console, printable, wrapped

BAR_AFTER_SECONDS = 0.15
LOG_EVERY_SECONDS = 30.0
TICK_SECONDS = 0.7
_CONTINUED = "  "


def say(message: str) -> None:
    """Plain text on standard error: one line for a program to read, or broken between words on a terminal."""
    lines = [printable(message)]
    if columns := _terminal_columns():
        lines = wrapped(lines[0], columns - len(_CONTINUED), lambda line: spelled_out(line, sys.stderr.encoding))
    print(f"\n{_CONTINUED}".join(lines), file=sys.stderr, flush=True)


def _terminal_columns() -> int:
    """The width of standard error, or 0 if it is no terminal or does not say."""
    try:
        return os.get_terminal_size(sys.stderr.fileno()).columns
    except (OSError, ValueError):
        return 0


def _count_text(what: str, done: int, total: int) -> str:
    return f"{done:,} of {total:,} {what}" if total else f"{done:,} {what}"


class Reporter(Observer):
    """A progress bar on a terminal; elsewhere, a plain line now and then.

    Notes wait for the first sign of real work, so that a refusal is the only line printed.
    With a `clock`, a terminal also sees the time go by in steps that count nothing, such as one large factorisation.
    """

    def __init__(self, *, quiet: bool = False, strict: bool = False, clock: bool = True) -> None:
        self._quiet, self._strict = quiet, strict
        self._waiting: list[str] = []
        self._started = self._logged = time.monotonic()
        self._bar: Any = None
        self._task, self._done = ("", 0), 0
        self._drawing, self._over = threading.RLock(), threading.Event()
        self._clock = threading.Thread(target=self._tick, daemon=True) if clock and not quiet else None

    def __enter__(self) -> "Reporter":
        self._listening = listener.set(self.progress)
        if self._clock and sys.stderr and sys.stderr.isatty():
            self._clock.start()
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        listener.reset(self._listening)
        with self._drawing:
            self._over.set()
            self._hide_bar()
        if failure is None:
            self.flush()

    def note(self, message: str) -> None:
        if not self._quiet:
            self._waiting.append(message)

    def warn(self, message: str) -> None:
        if self._strict:
            raise DataError(f"{message} (a warning, fatal under --strict)")
        self._waiting.append(f"warning: {message}")

    def flush(self) -> None:
        """Print what is waiting."""
        with self._drawing:
            while self._waiting:
                self._hide_bar()
                say(self._waiting.pop(0))

    def progress(self, what: str, done: int, total: int) -> None:
        now, terminal = time.monotonic(), sys.stderr.isatty()
        if now - self._started < (BAR_AFTER_SECONDS if terminal else LOG_EVERY_SECONDS / 10):
            return
        self.flush()
        if self._quiet:
            return
        if terminal:
            with self._drawing:
                self._show_bar(what, done, total)
        elif now - self._logged >= LOG_EVERY_SECONDS:
            self._logged = now
            share = f" ({done / total:.0%})" if total else ""
            say(f"progress: {_count_text(what, done, total)}{share} after {now - self._started:.0f} s")

    def _tick(self) -> None:
        """Redraw the bar while it is unfinished, and then show the seconds alone."""
        self._over.wait(TICK_SECONDS)
        while not self._over.wait(TICK_SECONDS):
            with self._drawing:
                (what, total), now = self._task, time.monotonic()
                if not self._over.is_set() and now - self._logged > TICK_SECONDS / 2:
                    counting = what and self._done != total
                    self._show_bar(*((what, self._done, total) if counting else ("", 0, 0)))

    def _show_bar(self, what: str, done: int, total: int) -> None:
        self._done, count = done, _count_text(what, done, total) if what else "working"
        text = f"{count}, after {time.monotonic() - self._started:.0f} s"
        if self._bar is None or (what, total) != self._task:
            from rich import progress

            self._hide_bar()
            words = progress.TextColumn("{task.description}", markup=False)
            columns = progress.BarColumn(), words, progress.TimeRemainingColumn()
            self._bar = progress.Progress(
                *columns,
                console=make_console(sys.stderr),
                auto_refresh=False,
                transient=True,
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self._bar.add_task(text, completed=done, total=total or None)
            self._bar.start()
            self._task, self._logged = (what, total), time.monotonic()
        if time.monotonic() - self._logged > 0.08:
            self._logged = time.monotonic()
            self._bar.update(self._bar.task_ids[0], completed=done, description=text, refresh=True)

    def _hide_bar(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None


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

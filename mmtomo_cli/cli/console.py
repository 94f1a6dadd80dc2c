"""Messages and progress on standard error."""

import sys
import time
from typing import Any

from mmtomo_cli.engine.log import Observer
from mmtomo_cli.errors import DataError
from mmtomo_cli.report.text import printable

BAR_AFTER_SECONDS = 0.15
LOG_EVERY_SECONDS = 30.0


def say(message: str) -> None:
    """One line of plain text on standard error."""
    print(printable(message), file=sys.stderr, flush=True)


class Reporter(Observer):
    """A progress bar on a terminal; elsewhere, a plain line now and then.

    Notes wait for the first sign of real work, so that a refusal is the only line printed.
    """

    def __init__(self, *, quiet: bool = False, strict: bool = False) -> None:
        self._quiet, self._strict = quiet, strict
        self._waiting: list[str] = []
        self._started = self._logged = time.monotonic()
        self._bar: Any = None
        self._what = ""

    def __enter__(self) -> "Reporter":
        return self

    def __exit__(self, failure: object, *_: object) -> None:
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
        if self._waiting:
            self._hide_bar()
        while self._waiting:
            say(self._waiting.pop(0))

    def progress(self, what: str, done: int, total: int) -> None:
        now, terminal = time.monotonic(), sys.stderr.isatty()
        if now - self._started < (BAR_AFTER_SECONDS if terminal else LOG_EVERY_SECONDS / 10):
            return
        self.flush()
        if self._quiet:
            return
        if terminal:
            self._show_bar(what, done, total)
        elif now - self._logged >= LOG_EVERY_SECONDS:
            self._logged = now
            share = f" of {total:,} {what} ({done / total:.0%})" if total else f" {what}"
            say(f"progress: {done:,}{share} after {now - self._started:.0f} s")

    def _show_bar(self, what: str, done: int, total: int) -> None:
        if self._bar is None or what != self._what:
            from rich import progress

            from mmtomo_cli.report.terminal import make_console

            self._hide_bar()
            count = progress.TextColumn(f"{{task.completed:,.0f}} {what}", markup=False)
            columns = progress.BarColumn(), count, progress.TimeRemainingColumn()
            self._bar = progress.Progress(
                *columns,
                console=make_console(sys.stderr),
                auto_refresh=False,
                transient=True,
                redirect_stdout=False,
                redirect_stderr=False,
            )
            self._bar.add_task(what, total=total or None)
            self._bar.start()
            self._what, self._logged = what, 0.0
        if time.monotonic() - self._logged > 0.08:
            self._logged = time.monotonic()
            self._bar.update(self._bar.task_ids[0], completed=done, refresh=True)

    def _hide_bar(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None

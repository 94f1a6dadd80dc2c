"""Telling the caller what is going on, and keeping it for the result's provenance."""

import warnings

from mmtomo_cli.errors import MmtomoWarning, with_keywords
from mmtomo_cli.inference.finding import Finding


class Observer:
    """Receives messages during a run. This one issues Python warnings and ignores the rest."""

    def note(self, message: str) -> None:
        """Something that was assumed or chosen."""

    def warn(self, message: str) -> None:
        """Something that may make the result wrong. Raise here to stop the run."""
        warnings.warn(with_keywords(message), MmtomoWarning, stacklevel=2)

    def progress(self, what: str, done: int, total: int) -> None:
        """`done` of `total` units named `what` are finished."""


class Log(Observer):
    """Passes each message on once, and remembers it."""

    def __init__(self, observer: Observer | None) -> None:
        self._observer = observer or Observer()
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.doubt = ""
        self._explained = False

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)
            self._observer.note(message)

    def warn(self, message: str) -> None:
        if message not in self.warnings and not self._explained:
            self.warnings.append(message)
            self._observer.warn(message)

    def found(self, finding: Finding) -> None:
        """Warn of it, and keep the first reason to withhold verdicts as `doubt`. A sole cause is the last warning."""
        self.doubt = self.doubt or finding.doubt
        self.warn(finding.message)
        self._explained |= finding.sole

    def progress(self, what: str, done: int, total: int) -> None:
        self._observer.progress(what, done, total)

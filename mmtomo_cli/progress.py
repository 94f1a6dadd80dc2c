"""Progress of the long loops deep inside a fit or a plan, which are handed no observer."""

import time
from collections.abc import Callable, Collection, Iterator
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")

listener: ContextVar[Callable[[str, int, int], None] | None] = ContextVar("listener", default=None)
"""Hears that `done` of `total` units named `what` are finished."""

# A bar for a shorter loop would only flicker.
_QUIET_SECONDS = 0.5


def counted(what: str, items: Collection[Item]) -> Iterator[Item]:
    """The items, each reported to the listener when it is done."""
    report, started = listener.get(), time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if report and len(items) > 1 and time.monotonic() - started >= _QUIET_SECONDS:
            report(what, done, len(items))

"""Telling values that were never written from a digitiser's zeros.

An acquisition that stops early leaves a run of its array's fill value, mostly 0. A coarse digitiser gives runs of
zeros too, but then the values around them repeat as well. So a run of n fills is compared with the W values on each
side, of which k are fills or equal the one before. It is unwritten if, on both sides and for some W, the
log-likelihood ratio of two shares of repeats (1 and k/W) over one common share is beyond chance:

    G = h(n + k, W − k) − h(k, W − k),    h(a, b) = (a + b) ln(a + b) − a ln a − b ln b

The verdict on a value depends only on those within `REACH` of it, so it is the same however the data are cut up.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError

DROP_HINT = "add --drop-invalid to leave such records out"
COUNTING = " (counting from 0)"
KEPT = "zeros_are_data"
"""The attribute of a records file whose runs of zeros are not to be doubted."""

_SHORTEST = 8
_FLANKS = (16, 32, 64, 128, 256)
# e^−32 is 1e-14, so that 1e9 sound records pass. Eight zeros amid continuous values reach 36.
_EVIDENCE = 32.0
# A run with nothing on either side to compare with, and one that no digitiser gives whatever lies beside it.
_ALONE, _CERTAIN = 64, 4096
REACH = _CERTAIN + _FLANKS[-1]
_MOST_COUNTED = 1 << 26
_NAMED = 4

Item = TypeVar("Item")
Fills = tuple[float, ...]


def find_unwritten(x: Array, fills: Fills) -> Array | None:
    """True where a value was never written; None if none is. Data without fills cost a look at every eighth value."""
    if not np.isin(x[::_SHORTEST], fills).any():
        return None
    is_fill = np.isin(x, fills)
    starts, stops = _long_runs(is_fill)
    if not len(starts):
        return None
    is_fill[1:] |= x[1:] == x[:-1]
    repeats, length = np.concatenate([[0], np.cumsum(is_fill)]), stops - starts
    flanks = np.array(_FLANKS)[:, None]
    before, after = np.minimum(flanks, starts), np.minimum(flanks, len(x) - stops)
    left = _evidence(length, repeats[starts] - repeats[starts - before], before) > _EVIDENCE
    right = _evidence(length, repeats[stops + after] - repeats[stops], after) > _EVIDENCE
    no_left, no_right = before[0] < _FLANKS[0], after[0] < _FLANKS[0]
    found = np.where(no_left & no_right, length >= _ALONE, (left | no_left) & (right | no_right))
    found |= length >= _CERTAIN
    if not found.any():
        return None
    edges = np.zeros(len(x) + 1, np.int8)
    edges[starts[found]], edges[stops[found]] = 1, -1
    return np.cumsum(edges[:-1], dtype=np.int8).astype(bool)


def with_unwritten(
    items: Iterable[Item], values: Callable[[Item], Array], fills: Fills
) -> Iterator[tuple[Item, Array | None]]:
    """Each piece of a stream with its `find_unwritten`. A piece waits only while what follows can change that."""
    before = np.empty(0)
    held: deque[Item] = deque()

    def release() -> tuple[Item, Array | None]:
        nonlocal before
        item = held.popleft()
        x, found = values(item), None
        if np.isin(x, fills).any():
            found = find_unwritten(np.concatenate([before, x, *(values(later)[:REACH] for later in held)]), fills)
            found = None if found is None else found[len(before) : len(before) + len(x)]
        before = np.concatenate([before, x[-REACH:]])[-REACH:]
        return item, found if found is not None and found.any() else None

    end, waiting = before, 0
    for item in items:
        held.append(item)
        waiting += len(values(item))
        end = np.concatenate([end, values(item)[-REACH:]])[-_FLANKS[-1] - _SHORTEST :]
        is_fill = np.isin(end, fills)
        settled = not is_fill[-1:].any() and not len(_long_runs(is_fill)[0])
        while held and (settled or waiting - len(values(held[0])) >= REACH):
            waiting -= len(values(held[0]))
            yield release()
    while held:
        yield release()


class Stretches:
    """Where the unwritten values of a stream lie, for a message."""

    def __init__(self) -> None:
        self.records = 0
        self._named: list[list[str]] = []
        self._count, self._open, self._fill = 0, False, 0.0

    def add(self, x: Array, found: Array | None, place: Callable[[int], str]) -> None:
        """The next piece. `place` names an index into it."""
        goes_on, self._open = self._open, found is not None and bool(found[-1])
        if found is None:
            return
        starts, stops = _runs(found)
        self._fill, self.records = float(x[starts[0]]), self.records + int((stops - starts).sum())
        self._count -= int(goes_on and starts[0] == 0)
        for number, start, stop in zip(range(self._count, _NAMED), starts.tolist(), stops.tolist(), strict=False):
            if number == len(self._named):
                self._named.append([place(start).removesuffix(COUNTING), ""])
            self._named[number][1] = place(stop - 1)
        self._count += len(starts)

    @property
    def enough(self) -> bool:
        """Whether reading on would only delay the refusal."""
        return self.records > _MOST_COUNTED

    def __str__(self) -> str:
        places = [f"from {first} to {last}" for first, last in self._named]
        listed = "; ".join([*(text.removesuffix(COUNTING) for text in places[:-1]), *places[-1:]])
        more = f" and in {self._count - _NAMED:,} more stretch(es)" * (self._count > _NAMED)
        return f"x is exactly {self._fill:g} in every record {listed}{more}"

    def refusal(self, name: str) -> DataError:
        count = f"{self.records:,}{' or more' * self.enough}"
        return DataError(f"{name}: {self}, so those {count} were never written; {DROP_HINT}")


def _runs(marks: Array) -> tuple[Array, Array]:
    edges = np.flatnonzero(np.diff(marks, prepend=False, append=False))
    return edges[::2], edges[1::2]


def _long_runs(marks: Array) -> tuple[Array, Array]:
    """The starts and stops of the runs of eight or more, found as those of eight marks in a row."""
    for shift in (1, 2, 4):
        marks = marks[shift:] & marks[:-shift]
    starts, stops = _runs(marks) if marks.any() else (np.empty(0, int),) * 2
    return starts, stops + _SHORTEST - 1


def _evidence(length: Array, repeats: Array, flank: Array) -> Array:
    """(runs,) the largest G over the flanks, from `repeats` and `flank` of shape (flanks, runs)."""

    def x_log_x(count: Array) -> Any:
        return count * np.log(np.maximum(count, 1))

    return np.max(x_log_x(length + flank) - x_log_x(length + repeats) - x_log_x(flank) + x_log_x(repeats), axis=0)

"""Cutting a data set into tasks, and reading a task so that each row is one setting.

Errors come from the scatter within a setting, so its records must reach an estimator together. They
travel in pieces of at most `PIECE` records, cut at places that depend on the data alone. A task owns
the pieces that start in its range of records; any division into tasks therefore gives the same sums.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.sphere.rows import Distinct, Rows
from mmtomo_cli.storage.dataset import Dataset

PIECE = 1 << 18
WINDOW = 1 << 21
BLOCK_RECORDS = 5 << 18
BLOCK_ROWS = 1 << 17

Span = tuple[int, int]


def shard_span(size: int, shard: tuple[int, int] | None) -> Span:
    """The range of `size` things that shard (I, K) owns."""
    index, count = shard or (0, 1)
    return size * index // count, size * (index + 1) // count


@dataclass(frozen=True)
class BlockReader:
    """With `regroup`, rows that repeat a setting are joined within windows of `WINDOW` records.

    `totals` pairs the sorted keys of all settings with their numbers of records.
    """

    dataset: Dataset
    regroup: bool = False
    totals: tuple[Array, Array] | None = None

    def tasks(self, span: Span) -> Iterator[Span]:
        """Ranges of records that make up the span."""
        size = self._window if self.regroup else self._block
        for start in range(span[0] // size * size, span[1], size):
            yield max(start, span[0]), min(start + size, span[1])

    def read(self, task: Span) -> Iterator[tuple[Rows, Array, int]]:
        """The task's rows, the records at each row's setting in all, and the first record's number."""
        if self.regroup:
            start = task[0] // self._window * self._window
            stop = min(start + self._window, self.dataset.records)
            spans = ((at, min(at + BLOCK_ROWS, stop)) for at in range(start, stop, BLOCK_ROWS))
            rows, keys = join_repeats(self.dataset.read([span]) for span in spans)
            total = rows.settings.count
            if self.totals is not None:
                total = self.totals[1][np.searchsorted(self.totals[0], keys).clip(max=len(self.totals[0]) - 1)]
            rows, total = _cut_long_rows(rows, total)
            cuts = [*range(*task, BLOCK_RECORDS // 4 + 1), task[1]]
            for first, last in pairwise(np.searchsorted(rows.offsets[:-1] + start, cuts).tolist()):
                for at in range(first, last, BLOCK_ROWS):
                    part = slice(at, min(at + BLOCK_ROWS, last))
                    yield rows.take(part), total[part], start + int(rows.offsets[at])
            return
        start, stop = map(self._next_piece, task)
        if start < stop:
            rows = self.dataset.read([(start, stop)])
            total = rows.settings.count.copy()
            total[[0, -1]] = [end - begin for begin, end in map(self.dataset.row_around, (start, stop - 1))]
            yield *_cut_long_rows(rows, total), start

    def read_in_order(self, task: Span) -> Iterator[tuple[Rows, int]]:
        """The task's records as they were measured, each time with the first one's number."""
        for start in range(*task, BLOCK_ROWS):
            yield self.dataset.read([(start, min(start + BLOCK_ROWS, task[1]))]), start

    @property
    def _window(self) -> int:
        return _even_size(self.dataset.records, WINDOW)

    @property
    def _block(self) -> int:
        records, shots = self.dataset.records, self.dataset.records / self.dataset.rows
        wanted = min(max(records / 4, BLOCK_RECORDS / 8), BLOCK_RECORDS, BLOCK_ROWS * shots)
        return _even_size(records, math.ceil(wanted))

    def _next_piece(self, record: int) -> int:
        if record == self.dataset.records:
            return record
        start, stop = self.dataset.row_around(record)
        return min(start - (start - record) // PIECE * PIECE, stop)


def _even_size(records: int, most: int) -> int:
    return -(-records // -(-records // most))


def join_repeats(parts: Iterator[Rows] | list[Rows]) -> tuple[Rows, Array]:
    """The same records with one row for each setting, and the settings' keys."""
    tables, members, values = [], [], []
    for rows in parts:
        table, index = Distinct.of(rows.settings)
        members.append((table.keys, rows.each_shot(index.astype(np.uint32))))
        values.append(rows.x)
        tables.append(table)
        if len(tables) > 2:
            tables = [Distinct.union(tables)]
    union = Distinct.union(tables)
    # One sort of (setting, place) packed in 64 bits is several times quicker than a stable argsort.
    order = np.concatenate([np.searchsorted(union.keys, keys)[index] for keys, index in members])
    order <<= 32
    order += np.arange(len(order))
    order.sort()
    order &= (1 << 32) - 1
    return Rows(union.settings, np.concatenate(values)[order]), union.keys


def _cut_long_rows(rows: Rows, total: Array) -> tuple[Rows, Array]:
    count = rows.settings.count
    if count.max() <= PIECE:
        return rows, total
    pieces = -(-count // PIECE)
    row = np.repeat(np.arange(len(rows)), pieces)
    sizes = np.full(len(row), PIECE)
    sizes[np.cumsum(pieces) - 1] = count - (pieces - 1) * PIECE
    settings = rows.settings.take(row)
    weight = None if settings.weight is None else settings.weight * (sizes / settings.count)
    return Rows(replace(settings, count=sizes, weight=weight), rows.x), total[row]

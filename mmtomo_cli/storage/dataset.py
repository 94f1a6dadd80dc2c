"""Several sources read as one data set."""

import bisect
import hashlib
import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.sphere.rows import Rows, Settings, VacuumNoise
from mmtomo_cli.storage.records import Source

_CHUNK_ROWS = 1 << 17


class Dataset:
    """The records of all sources, numbered through."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self.sources = list(sources)
        first = self.sources[0]
        self.modes, self.phase_averaged = first.modes, first.phase_averaged
        self.names = tuple(source.name for source in self.sources)
        self.rows = sum(source.rows for source in self.sources)
        self._starts = [0, *itertools.accumulate(source.records for source in self.sources)]
        self.records = self._starts[-1]
        if len(self.sources) > 1:
            _check_together(self.sources)
        self.vacuum_noise = VacuumNoise.join([source.vacuum_noise for source in self.sources])

    @property
    def name(self) -> str:
        """A short name for messages."""
        more = len(self.names) - 1
        return self.names[0] + (f" and {more} more" if more else "")

    @cached_property
    def digests(self) -> tuple[str, ...]:
        """The `digest` of each source's first records."""
        return tuple(digest(source.read([(0, min(source.records, 256))]).x) for source in self.sources)

    def read(self, spans: list[tuple[int, int]]) -> Rows:
        """The records in each of the rising spans [start, stop)."""
        wanted: dict[int, list[tuple[int, int]]] = {}
        for start, stop in spans:
            while start < stop:
                k = bisect.bisect_right(self._starts, start) - 1
                end = min(stop, self._starts[k + 1])
                wanted.setdefault(k, []).append((start - self._starts[k], end - self._starts[k]))
                start = end
        return Rows.join([self.sources[k].read(local) for k, local in wanted.items()])

    def row_around(self, record: int) -> tuple[int, int]:
        """The records at which the row holding `record` starts and stops."""
        k = bisect.bisect_right(self._starts, record) - 1
        _, start, stop = self.sources[k].locate(record - self._starts[k])
        return self._starts[k] + start, self._starts[k] + stop

    def settings(self) -> Iterator[Settings]:
        """All rows that hold records, without their quadratures, in chunks."""
        waiting: list[Settings] = []
        for source in self.sources:
            for first in range(0, source.rows, _CHUNK_ROWS):
                chunk = source.settings(first, min(first + _CHUNK_ROWS, source.rows))
                waiting.append(chunk if chunk.count.all() else chunk.take(chunk.count > 0))
                if sum(map(len, waiting)) >= _CHUNK_ROWS // 2:
                    yield Settings.join(waiting)
                    waiting = []
        if sum(map(len, waiting)):
            yield Settings.join(waiting)

    def sample(self, records: int) -> Rows:
        """About this many records, in runs of neighbours from all over the data set."""
        if records >= self.records:
            return self.read([(0, self.records)])
        runs = 512
        length, stride = max(records // runs, 1), self.records // runs
        # Irregular steps, so that the runs do not fall in step with a grid.
        jitter = (np.arange(runs) ** 2 * 0.6180339887498949 % 1 * (stride - length)).astype(np.int64)
        return self.read([(int(start), int(start) + length) for start in np.arange(runs) * stride + jitter])


def digest(values: Array) -> str:
    """A short text by which measured values are known again under any name."""
    with np.errstate(over="ignore"):
        return hashlib.sha256(values.astype(np.float32).tobytes()).hexdigest()[:12]


def _check_together(sources: Sequence[Source]) -> None:
    """Refuse sources that are unlike the first, and copies of one another."""
    first, seen = sources[0], dict[tuple[int, bytes], str]()
    for other in sources:
        if other.modes != first.modes:
            raise DataError(f"{other.name}: has {other.modes} mode(s), but {first.name} has {first.modes}")
        for what, here, there in (
            ("phases", not other.phase_averaged, not first.phase_averaged),
            ("a 'weight' dataset", other.weighted, first.weighted),
        ):
            if here != there:
                has, lacks = (other, first) if here else (first, other)
                raise DataError(f"{has.name}: has {what}, but {lacks.name} has none; they cannot form one data set")
        head = other.read([(0, min(other.records, 256))])
        mark = other.records, head.x.tobytes() + b"".join(axis.tobytes() for axis in head.settings.axes)
        if mark in seen:
            raise DataError(
                f"{other.name}: holds the same records as {seen[mark]}; counting them twice would "
                "shrink the errors, so name each file once"
            )
        seen[mark] = other.name

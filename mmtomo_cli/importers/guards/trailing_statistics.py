"""Noticing a mean, sum, standard deviation or variance that stands after the shots without a label.

A shot lands within d of a given number with a chance of about 2d · density. A last value that lies far closer than
that to a statistic of the values before it is that statistic.
"""

import math
from functools import cached_property

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.reading import Block
from mmtomo_cli.inference.thresholds import FAULT_AMONG_MANY_BELOW

_NAMES = ("mean", "sum", "standard deviation", "standard deviation", "variance", "variance")
# The last values that may be statistics, the fewest shots before them, and the settings that are looked at.
_LAST, _FEWEST, _SETTINGS = 6, 8, 8
_SAMPLE = 4096


class _Series:
    """The shots of one setting, or a whole column: the sums of all but the last few, those, and the first ones."""

    def __init__(self) -> None:
        self.sums, self.last, self.first = np.zeros(3), np.zeros(0), np.zeros(0)
        self.places: list[str] = []

    def add(self, block: Block, start: int, stop: int) -> None:
        x = block.x[start:stop]
        self.places += [block.place_of(at) for at in range(start, stop)[-_LAST:]]
        del self.places[:-_LAST]
        before, self.last = np.split(np.concatenate([self.last, x]), [-_LAST])
        self.sums += _sums(before)
        self.first = np.concatenate([self.first, before[: _SAMPLE - len(self.first)]])

    def chances(self, rows: int) -> Array:
        """(rows, statistics): that a shot would be as near as each of the last `rows` values is to each statistic."""
        before, values = np.split(self.last, [-rows])
        count, total, squares = self.sums + _sums(before)
        if count < _FEWEST or not (variance := squares / count - (total / count) ** 2) > 0:
            return np.ones((rows, len(_NAMES)))
        mean, variances = total / count, variance * np.array([1, count / (count - 1)])
        statistics = np.array([mean, total, *np.sqrt(variances), *variances])
        # Shots in steps have a sum in those steps, and the other statistics in far finer ones.
        width = 2 * np.abs(values[:, None] - statistics) + self._step / np.array([count, 1, *[count] * 4])
        # At the likeliest point within that width. It is above a normal density everywhere, for heavier tails.
        from_mean = np.maximum(np.abs(statistics - mean) - width / 2, 0)
        density = 0.5 / math.sqrt(variance) / (1 + from_mean**2 / variance)
        return np.where(self._repeats[-rows:, None], 1, np.fmin(width * density, 1))

    @cached_property
    def _step(self) -> float:
        """The least difference between the values kept, once all have been added."""
        return float(np.fmin.reduce(np.diff(np.unique(np.concatenate([self.first, self.last]))), initial=np.inf))

    @cached_property
    def _repeats(self) -> Array:
        """Which of the last values are zero or occur twice. Those are a digitiser's levels or a fill."""
        return np.asarray((self.last[:, None] == np.concatenate([[0], self.first, self.last])).sum(axis=1) > 1)


def _sums(x: Array) -> Array:
    """The count, sum and sum of squares of the finite values."""
    x = x if np.isfinite(x.sum()) else x[np.isfinite(x)]
    return np.array([len(x), x.sum(), x @ x])


class StatisticsWatch:
    """Follows a column of lone shots to its end, or else the first few settings."""

    def __init__(self, name: str) -> None:
        self._name, self._series, self._following = name, list[_Series](), False

    def add(self, block: Block) -> None:
        lone = block.count is None or (block.count.max() == 1 and not block.continues)
        stops = [len(block.x)] if block.count is None or lone else np.cumsum(block.count[: _SETTINGS + 2]).tolist()
        for row, (start, stop) in enumerate(zip([0, *stops], stops, strict=False)):
            if row or not self._series or not (lone or block.continues):
                self._following = len(self._series) < _SETTINGS
                if self._following:
                    self._series.append(_Series())
            if self._following:
                with np.errstate(all="ignore"):
                    self._series[-1].add(block, start, stop)

    def finish(self) -> None:
        """Refuse last values that are the same statistics in every series."""
        series = [each for each in self._series if len(each.last) == _LAST]
        for rows in range(1, _LAST + 1) if series else ():
            with np.errstate(all="ignore"):
                chances = np.max([each.chances(rows) for each in series], axis=0) ** len(series)
            # Allow for the search over statistics, over which `together` of the rows match, and over `rows`.
            ranked = np.sort(len(_NAMES) * chances.min(axis=1))
            least = min(math.comb(rows, together) * ranked[together - 1] ** together for together in range(1, rows + 1))
            if 2**rows * least < FAULT_AMONG_MANY_BELOW:
                row, statistic = np.unravel_index(chances.argmin(), chances.shape)
                raise DataError(
                    f"{self._name}, {series[0].places[row - rows]}: {series[0].last[row - rows]:g} is the "
                    f"{_NAMES[statistic]} of the shots before it, and not a shot; remove the summary"
                )

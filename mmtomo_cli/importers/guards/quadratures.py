"""Watching the quadratures as they pass, for signs that the file was misread.

Some values are no shots: an index, a time axis or a row of labels; or a mean, sum, standard deviation or variance that
stands after the shots without a label.

A square matrix of quadratures may lie the wrong way round.
Its shape cannot tell, and MATLAB and Julia write HDF5 with the axes reversed. But a state's mean is linear in the
setting's direction r and its mean square is quadratic, so the means of the rows follow the settings only if the rows
are the settings.
"""

import math
from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.labels import are_the_phases, is_axis, is_count, is_in_order, off_line
from mmtomo_cli.importers.common.reading import Block, Phases
from mmtomo_cli.inference.thresholds import FAULT_AMONG_MANY_BELOW, FAULT_BELOW, FAULT_SIGMAS

# How far rounding may move a label, as a share of the step between labels.
_ROUNDING = 0.01
_ROWS_AT_EACH_END, _GLANCE, _SAMPLE = 4, 64, 4096
_NAMES = ("mean", "sum", "standard deviation", "standard deviation", "variance", "variance")
# The last values that may be statistics, the fewest shots before them, and the settings that are looked at.
_LAST, _FEWEST, _SETTINGS = 6, 8, 8
_PICKED = 256
_FAR_BETTER = 4


class AxisWatch:
    """Looks along the outer rows of each block, and across all rows at their first and last shots."""

    def __init__(self, name: str, phases: Phases | None = None) -> None:
        self.warnings: list[str] = []
        self._name, self._phases, self._first = name, phases, True
        self._ends: list[list[float]] = []
        self._sample: list[float] = []

    def add(self, block: Block) -> None:
        """Refuse an axis that stands in the place of a row's shots."""
        if block.count is None or block.count.max() == 1:
            if self._first:
                steps = [np.flatnonzero(values[1:] != values[:-1])[:1] for values in block.settings.values()]
                for stop in {len(block.x), min((int(at[0]) + 1 for at in steps if len(at)), default=len(block.x))}:
                    self._along(block, 0, 0, stop)
        else:
            stops = np.cumsum(block.count)
            rows = range(int(block.continues), len(stops))
            for row in sorted({*rows[:_ROWS_AT_EACH_END], *rows[-_ROWS_AT_EACH_END:]}):
                self._along(block, row, int(stops[row] - block.count[row]), int(stops[row]))
            self._keep_ends(block, stops - block.count, stops)
        self._first = False

    def finish(self) -> None:
        """Refuse labels that stand in the place of every row's first or last shot."""
        if len(self._ends) < 2 or not self._sample:
            return
        first, middle, last = np.array(self._ends).T
        ties = np.unique(self._sample, return_counts=True)[1]
        repeats = np.mean(np.equal(self._sample[1:], self._sample[:-1])) if len(self._sample) > 1 else 1.0
        collision = max(float(ties @ ties) / len(self._sample) ** 2, float(repeats))
        for which, values in (("first", first), ("last", last)):
            if what := self._labels(values, middle, collision):
                raise DataError(
                    f"{self._name}: the {which} value of every phase is {what}, not a shot; remove those labels "
                    "from the matrix"
                )

    def _along(self, block: Block, row: int, start: int, stop: int) -> None:
        x = block.x[start:stop]
        if is_axis(x):
            raise DataError(
                f"{self._name}, from {block.place(row, start)}: x goes steadily from {x[0]:g} to {x[-1]:g}, as an "
                "index, a time, a phase or the bins of a histogram do and shots never do; check which values are x"
            )
        if not self.warnings and is_in_order(x):
            trend = "rises" if x[0] < x[-1] else "falls"
            self.warnings.append(
                f"x only {trend} from {block.place(row, start)}; unless it was sorted, check the columns"
            )

    def _keep_ends(self, block: Block, starts: Array, stops: Array) -> None:
        for row, (start, stop) in enumerate(zip(starts[:_SAMPLE].tolist(), stops[:_SAMPLE].tolist(), strict=True)):
            if len(self._ends) >= _SAMPLE:
                return
            if row == 0 and block.continues and self._ends and start < stop:
                self._ends[-1][2] = block.x[stop - 1]
            elif start < stop:
                self._ends.append(block.x[[start, (start + stop) // 2, stop - 1]].tolist())
                self._sample += block.x[start + 1 : stop][: _SAMPLE - len(self._sample)].tolist()

    def _labels(self, values: Array, shots: Array, collision: float) -> str | None:
        """What the values are, if `shots` of the same rows would hardly be that. Two are equal by `collision`."""
        rows = len(values)
        if not np.isfinite(values).all() or np.allclose(values, shots):
            return None
        unlikely = collision**rows < FAULT_BELOW
        if are_the_phases(values, self._phases):
            return "that phase itself" if unlikely or len(self._sample) < _GLANCE else None
        if unlikely and is_count(values):
            return "an index"
        with np.errstate(all="ignore"):
            # A bright state's shots follow the phase in steps too, and then any of them would do so.
            step_over_noise = np.ptp(values) / (rows - 1) / np.std(values - shots)
            chance = np.max([collision, 2 * _ROUNDING, 2 * _ROUNDING * step_over_noise]) ** (rows - 2)
        return "a step of an axis" if chance < FAULT_BELOW and off_line(values) * (rows - 1) < _ROUNDING else None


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
    """Follows a column of lone shots to its end, or else the first few settings.

    A shot lands within d of a given number with a chance of about 2d · density. A last value that lies far closer than
    that to a statistic of the values before it is that statistic.
    """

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


def picks(size: int) -> Array:
    """The rows, and the same columns, that are looked at. Irregular, so as not to fall in step with a grid."""
    return np.sort(np.argsort(np.arange(size) ** 2 * 0.6180339887498949 % 1)[:_PICKED])


def transpose_fits(x: Array, directions: Array) -> bool:
    """Whether the columns of `x` (K, K) follow the `directions` (K, 2N) far better than its rows, and beyond chance."""
    size = len(x)
    if size < 4 or not np.isfinite(directions).all() or not np.isfinite(x).any():
        return False
    left, right = np.triu_indices(directions.shape[1])
    design = np.column_stack([directions, directions[:, left] * directions[:, right]])
    basis, strength, _ = np.linalg.svd(design - design.mean(axis=0), full_matrices=False)
    basis = basis[:, strength > 1e-9]
    explained, total = np.zeros(2), np.zeros(2)
    with np.errstate(all="ignore"):
        centred = np.where(np.isfinite(x), x - x[np.isfinite(x)].mean(), 0.0)
        for values in (centred, centred**2):
            # (2, K): the means of the rows and of the columns, in units of their standard error.
            means = np.array([values.mean(axis=1), values.mean(axis=0)]) - values.mean()
            means = means * math.sqrt(size) / values.std()
            # One odd row or column is a glitch, not a dependence on the settings.
            ranked = np.sort(means)
            means = means.clip(ranked[:, 1:2], ranked[:, -2:-1])
            means -= means.mean(axis=1, keepdims=True)
            explained += ((means @ basis) ** 2).sum(axis=1)
            total += (means**2).sum(axis=1)
    freedom = 2 * basis.shape[1]
    # Twice the usual margin, because means of a few squares are far from normal.
    beyond_chance = explained[1] > freedom + 2 * FAULT_SIGMAS * math.sqrt(2 * freedom) + 20
    # A transient at the start of every row makes the columns differ too, but not as the settings do.
    like_a_state = explained[1] - freedom > (total[1] - 2 * size) / 2
    return bool(beyond_chance and like_a_state and explained[1] > _FAR_BETTER * max(explained[0], freedom))


def doubt(size: int, remedy: str) -> str:
    """The warning."""
    return (
        f"x is {size} by {size}, and its transpose fits the phases far better, as when MATLAB or Julia wrote it; "
        f"if so, {remedy}"
    )


class SquareWatch:
    """Keeps the picked values as the blocks of a matrix pass by."""

    def __init__(self, size: int) -> None:
        self._size, self._position, picked = size, 0, picks(size)
        self._wanted, self._heads = (picked[:, None] * size + picked).ravel(), picked * size
        self._x: list[Array] = []
        self._settings: list[dict[str, Array]] = []

    def add(self, block: Block) -> None:
        start, self._position = self._position, self._position + len(block.x)
        inside, heads = (
            at[slice(*np.searchsorted(at, [start, self._position]))] - start for at in (self._wanted, self._heads)
        )
        if len(inside):
            self._x.append(block.x[inside])
        if len(heads):
            rows = heads if block.count is None else np.searchsorted(np.cumsum(block.count), heads, side="right")
            self._settings.append({role: values[rows] for role, values in block.settings.items()})

    def transpose_fits(self, directions: Callable[[Mapping[str, Array]], Array]) -> bool:
        """False, too, if the matrix has turned out not to be square."""
        if self._position != self._size**2 or not self._settings[0]:
            return False
        settings = {role: np.concatenate([part[role] for part in self._settings]) for role in self._settings[0]}
        return transpose_fits(np.concatenate(self._x).reshape(len(self._heads), -1), directions(settings))

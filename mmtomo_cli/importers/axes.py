"""Noticing an index, a time axis or a row of labels among the quadratures.

Shots are noise, so their order is random. Values that lie in order beyond chance are something else.
"""

import math

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.reading import Block, Phases

# Twelve distinct values fall in order with a chance of 4e-9.
_FEWEST, _CHANCE_OF_ORDER = 12, 1e-8
# This test is made once for a file, not for each row.
_CHANCE_OF_LABELS = 1e-4
# How far rounding may move a label, as a share of the step between labels.
_ROUNDING = 0.01
_ROWS_AT_EACH_END, _GLANCE, _SAMPLE = 4, 64, 4096


def is_in_order(values: Array) -> bool:
    """Whether the values only rise or only fall, although a shuffle of them hardly ever would."""
    for part in (values[:_GLANCE], values):
        if len(values) < _FEWEST or not ((part[:-1] <= part[1:]).all() or (part[:-1] >= part[1:]).all()):
            return False
    ties = np.unique(values, return_counts=True)[1]
    orders = math.lgamma(len(values) + 1) - sum(math.lgamma(size + 1) for size in ties[ties > 1].tolist())
    return bool(np.isfinite(values).all()) and orders > math.log(2 / _CHANCE_OF_ORDER)


def is_axis(values: Array) -> bool:
    """Whether the values climb a straight ramp or a staircase. Sorted shots bend far from one, in their tails."""
    if not is_in_order(values):
        return False
    levels = np.count_nonzero(values[1:] != values[:-1]) + 1
    return bool(_off_line(values) <= 0.03 + 1 / levels)


def is_count(values: Array) -> bool:
    """Whether the values count up from 0 or 1."""
    return bool(values[0] in (0, 1) and (values == values[0] + np.arange(len(values))).all())


def are_the_phases(values: Array, phases: Phases | None) -> bool:
    """Whether the values repeat the phases that were given, in degrees or radians."""
    if not phases or len(phases) != len(values) or not any(phases.values):
        return False
    given = np.array(phases.values)
    return any(np.allclose(values, unit * given, rtol=1e-3, atol=0) for unit in (1, np.pi / 180, 180 / np.pi))


def _off_line(values: Array) -> float:
    """The largest distance from the line through the ends, as a share of their difference."""
    with np.errstate(all="ignore"):
        return float(np.abs((values - values[0]) / (values[-1] - values[0]) - np.linspace(0, 1, len(values))).max())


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
        unlikely = collision**rows < _CHANCE_OF_LABELS
        if are_the_phases(values, self._phases):
            return "that phase itself" if unlikely or len(self._sample) < _GLANCE else None
        if unlikely and is_count(values):
            return "an index"
        with np.errstate(all="ignore"):
            # A bright state's shots follow the phase in steps too, and then any of them would do so.
            step_over_noise = np.ptp(values) / (rows - 1) / np.std(values - shots)
            chance = np.max([collision, 2 * _ROUNDING, 2 * _ROUNDING * step_over_noise]) ** (rows - 2)
        return (
            "a step of an axis" if chance < _CHANCE_OF_LABELS and _off_line(values) * (rows - 1) < _ROUNDING else None
        )

"""Noticing an index, a time axis or a row of labels among the quadratures."""

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.labels import are_the_phases, is_axis, is_count, is_in_order, off_line
from mmtomo_cli.importers.common.reading import Block, Phases
from mmtomo_cli.inference.thresholds import FAULT_BELOW

# How far rounding may move a label, as a share of the step between labels.
_ROUNDING = 0.01
_ROWS_AT_EACH_END, _GLANCE, _SAMPLE = 4, 64, 4096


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

"""A vacuum trace for each setting, because a pulse shaper changes the LO's power with the setting.

    X = (value − m_k) · √((n_k − 3)/(n_k − 1) / 2s_k²),

for the mean m_k and the variance s_k² of the n_k vacuum shots of setting k. The factor in n_k makes 1/s_k² unbiased.
"""

from collections.abc import Sequence

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.importers.calibration.levels import Vacuum
from mmtomo_cli.inference.thresholds import FAULT_BELOW
from mmtomo_cli.kernels.noise import chi_square_tail
from mmtomo_cli.sphere.rows import Rows, VacuumNoise

FEWEST_SHOTS = 10
"""In a shorter trace, 1/s² has tails too long for an error bar."""
MOST_TRACES = 1 << 16
"""As many settings as the Gaussian fit lists one by one."""


class OwnVacuums:
    """`pooled` is the level that all records are first scaled by. `rescaled` then corrects each setting."""

    def __init__(self, traces: Sequence[Vacuum]) -> None:
        self.pooled = pooled = Vacuum.pooled(traces)
        shots, mean, variance, self._error = np.array(
            [(trace.shots, trace.mean, trace.variance, trace.variance_error) for trace in traces]
        ).T
        self.levels = variance / pooled.variance
        self.levels_differ = _differ(np.log(self.levels), self._error)
        self._scale = np.sqrt((shots - 3) / (shots - 1) / self.levels)
        # A mean for each setting adds noise of its own, so it is taken only where one offset does not serve.
        correlation = max(pooled.correlation, 0.0)
        offset_error = np.sqrt((1 + correlation) / (1 - correlation) / (2 * shots))
        shift = (mean - pooled.mean) / np.sqrt(2 * pooled.variance)
        self.offsets_differ = _differ(shift, offset_error * np.sqrt(self.levels))
        self._shift, self._offset_error = shift * self.offsets_differ, offset_error * self.offsets_differ
        self.start()

    def start(self) -> None:
        """Forget the records that have been rescaled."""
        self._records = np.zeros(len(self.levels))
        self._directions: dict[int, Array] = {}

    def rescaled(self, rows: Rows, numbers: Array) -> Rows:
        """Rows on the pooled scale, brought to that of their own traces `numbers` (rows,)."""
        np.add.at(self._records, numbers, rows.settings.count)
        seen, first = np.unique(numbers, return_index=True)
        self._directions.update(zip(seen.tolist(), rows.settings.take(first).directions, strict=True))
        rows.rescale(self._scale[numbers], self._shift[numbers])
        return rows

    def noise(self) -> VacuumNoise:
        """What the traces leave uncertain in the records that were rescaled."""
        used, directions = list(self._directions), np.array(list(self._directions.values()))
        return VacuumNoise(directions, self._records[used], self._error[used], self._offset_error[used])

    def understood(self) -> str:
        """A line for the account of an import."""
        return (
            f"each of {len(self.levels):,} settings is {'shifted and ' * self.offsets_differ}scaled by its own vacuum: "
            f"{self.levels.min():.3f} to {self.levels.max():.3f} of the mean variance, each good to about "
            f"{np.median(self._error):.1%}"
        )


def _differ(values: Array, errors: Array) -> bool:
    """Whether the values scatter about their weighted mean by more than their errors explain."""
    pulls = (values - np.average(values, weights=errors**-2)) / errors
    return chi_square_tail(float(pulls @ pulls), len(values) - 1) < FAULT_BELOW

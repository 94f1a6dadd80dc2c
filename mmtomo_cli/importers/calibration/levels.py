"""The detector's scale and offset, from traces or from the records themselves."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.inference.thresholds import CLEAR_SIGMAS, FAULT_BELOW
from mmtomo_cli.kernels.noise import chi_square_tail
from mmtomo_cli.sphere.rows import Rows, VacuumNoise

# Below this share of the data's power to tell an offset, its error is over ten times that of a mean.
_LEAST_LEVERAGE = 0.01
FEWEST_SHOTS = 10
"""In a shorter trace, 1/s² has tails too long for an error bar."""
MOST_TRACES = 1 << 16
"""As many settings as the Gaussian fit lists one by one."""


@dataclass(frozen=True)
class Vacuum:
    """A vacuum or dark trace in the detector's unit.

    farthest: its largest deviation, in standard deviations. correlation: that of successive shots.
    """

    shots: int
    mean: float
    variance: float
    farthest: float
    correlation: float = 0.0

    @classmethod
    def measure(cls, blocks: Iterable[Array], name: str, kind: str = "vacuum") -> "Vacuum":
        """Blocks are merged about their own means, so a large offset costs no precision."""
        shots, mean, squares, lagged, lowest, highest = 0, 0.0, 0.0, 0.0, math.inf, -math.inf
        with np.errstate(over="ignore", invalid="ignore"):
            for x in blocks:
                step, share = x.mean() - mean, len(x) / (shots + len(x))
                centred = x - x.mean()
                squares += centred @ centred + step * step * shots * share
                lagged += centred[1:] @ centred[:-1]
                shots, mean = shots + len(x), mean + step * share
                lowest, highest = min(lowest, x.min()), max(highest, x.max())
        if lowest == highest or not 0 < squares < math.inf:
            raise DataError(f"{name}: the {kind} trace has no usable variance; check --vacuum-columns")
        variance = float(squares) / (shots - 1)
        farthest = float(max(highest - mean, mean - lowest)) / math.sqrt(variance)
        return cls(shots, float(mean), variance, farthest, float(lagged / squares))

    @classmethod
    def pooled(cls, traces: Sequence["Vacuum"]) -> "Vacuum":
        """Several traces as one. The variance is that about each trace's own mean."""
        if len(traces) == 1:
            return traces[0]
        shots = np.array([trace.shots for trace in traces])
        values = [(trace.mean, trace.variance, trace.correlation) for trace in traces]
        mean, variance, correlation = np.average(values, axis=0, weights=shots - 1).tolist()
        return cls(int(shots.sum()), mean, variance, max(trace.farthest for trace in traces), correlation)

    @property
    def variance_error(self) -> float:
        """The relative standard error of the variance: √(2/(n − 1)) · √((1 + c²)/(1 − c²)).

        The second factor allows for a correlation c^k between shots k apart, where c is beyond chance.
        """
        square = self.correlation**2 if self.correlation**2 * self.shots > CLEAR_SIGMAS**2 else 0.0
        return math.sqrt(2 / (self.shots - 1) * (1 + square) / (1 - square))


class OffsetFit:
    """Least squares of X = c + r · m. A state's mean is linear in the direction r, so c is the offset."""

    def __init__(self) -> None:
        self._sums: Array = np.zeros(())
        self._origin = 0.0

    def add(self, rows: Rows) -> None:
        """Take in rows. Without phases a state's mean is zero, and only c is fitted."""
        settings = rows.settings
        design = np.ones((len(rows), 1))
        if settings.psi is not None:
            design = np.column_stack([design, settings.directions])
        with np.errstate(over="ignore", invalid="ignore"):
            # X is summed about its first mean, so a large offset costs no precision.
            self._origin = self._origin if self._sums.ndim else float(rows.x.mean())
            x = rows.x - self._origin
            squares, mixed = design.T @ (design * settings.count[:, None]), design.T @ rows.row_sums(x)
            self._sums = self._sums + np.block([[squares, mixed[:, None]], [mixed, x @ x]])

    def result(self, name: str) -> tuple[float, float]:
        """The offset and its standard error."""
        sums, ends, inner = self._sums, [0, -1], slice(1, -1)
        if not np.isfinite(sums).all():
            raise DataError(f"{name}: some quadratures are too large to fit an offset to; remove them")
        # What is left of the constant and of X once the state's mean has explained all it can.
        inverse = np.linalg.pinv(sums[inner, inner], 1e-12, hermitian=True)
        left = sums[ends][:, ends] - sums[ends, inner] @ inverse @ sums[inner, ends]
        if left[0, 0] < _LEAST_LEVERAGE * sums[0, 0]:
            raise DataError(
                f"{name}: these settings cannot separate a detector offset from the state's own mean; "
                "measure it, and give --vacuum or --offset in place of --remove-offset"
            )
        offset = left[0, 1] / left[0, 0]
        variance = max(left[1, 1] - offset * left[0, 1], 0.0) / max(sums[0, 0] - len(sums) + 1, 1)
        return float(offset) + self._origin, math.sqrt(variance / left[0, 0])


class OwnVacuums:
    """A vacuum trace for each setting, because a pulse shaper changes the LO's power with the setting.

        X = (value − m_k) · √((n_k − 3)/(n_k − 1) / 2s_k²),

    for the mean m_k and the variance s_k² of the n_k vacuum shots of setting k. The factor in n_k makes 1/s_k²
    unbiased. `pooled` is the level that all records are first scaled by. `rescaled` then corrects each setting.
    """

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

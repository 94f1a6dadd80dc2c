"""The detector's scale and offset, from a vacuum trace or from the records themselves."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.sphere.rows import Rows

# Below this share of the data's power to tell an offset, its error is over ten times that of a mean.
_LEAST_LEVERAGE = 0.01


@dataclass(frozen=True)
class Vacuum:
    """A vacuum trace in the detector's unit. `farthest` is its largest deviation, in standard deviations."""

    shots: int
    mean: float
    variance: float
    farthest: float

    @classmethod
    def measure(cls, blocks: Iterable[Array], name: str) -> "Vacuum":
        """Blocks are merged about their own means, so a large offset costs no precision."""
        shots, mean, squares, lowest, highest = 0, 0.0, 0.0, math.inf, -math.inf
        with np.errstate(over="ignore", invalid="ignore"):
            for x in blocks:
                step, share = x.mean() - mean, len(x) / (shots + len(x))
                squares += len(x) * x.var() + step * step * shots * share
                shots, mean = shots + len(x), mean + step * share
                lowest, highest = min(lowest, x.min()), max(highest, x.max())
        if lowest == highest or not 0 < squares < math.inf:
            raise DataError(f"{name}: the vacuum trace has no usable variance; check --vacuum-columns")
        variance = float(squares) / (shots - 1)
        return cls(shots, float(mean), variance, float(max(highest - mean, mean - lowest)) / math.sqrt(variance))

    @property
    def scale_error(self) -> float:
        """The relative standard error of the scale."""
        return 1 / math.sqrt(2 * (self.shots - 1))

    def warnings(self, name: str) -> list[str]:
        """What makes the scale doubtful."""
        found = []
        if self.shots < 1000:
            found.append(
                f"{name}: {self.shots} vacuum shots fix the scale only to {self.scale_error:.1%}, "
                "which no error bar includes; record a longer trace"
            )
        if self.farthest > 7:
            found.append(
                f"{name}: a value lies {self.farthest:.0f} standard deviations out, which vacuum noise never "
                "does; the scale may be wrong, so check the trace"
            )
        return found


class OffsetFit:
    """Least squares of X = c + r · m. A state's mean is linear in the direction r, so c is the offset."""

    def __init__(self) -> None:
        self._sums: Array | None = None
        self._origin = 0.0

    def add(self, rows: Rows) -> None:
        """Take in rows. Without phases a state's mean is zero, and only c is fitted."""
        settings = rows.settings
        design = np.ones((len(rows), 1))
        if settings.psi is not None:
            design = np.column_stack([design, settings.directions])
        with np.errstate(over="ignore", invalid="ignore"):
            if self._sums is None:
                self._sums, self._origin = np.zeros((design.shape[1] + 1,) * 2), float(rows.x.mean())
            x = rows.x - self._origin
            self._sums[:-1, :-1] += design.T @ (design * settings.count[:, None])
            self._sums[:-1, -1] += design.T @ rows.row_sums(x)
            self._sums[-1, -1] += x @ x

    def result(self, name: str) -> tuple[float, float]:
        """The offset and its standard error."""
        assert self._sums is not None
        if not np.isfinite(self._sums).all():
            raise DataError(f"{name}: some quadratures are too large to fit an offset to; remove them")
        sums = np.triu(self._sums) + np.triu(self._sums, 1).T
        ends, inner = [0, -1], slice(1, -1)
        # What is left of the constant and of X once the state's mean has explained all it can.
        left = sums[ends][:, ends]
        if len(sums) > 2:
            inverse = np.linalg.pinv(sums[inner, inner], 1e-12, hermitian=True)
            left = left - sums[ends, inner] @ inverse @ sums[inner, ends]
        if left[0, 0] < _LEAST_LEVERAGE * sums[0, 0]:
            raise DataError(
                f"{name}: these settings cannot separate a detector offset from the state's own mean; "
                "measure it, and give --vacuum or --offset in place of --remove-offset"
            )
        offset = left[0, 1] / left[0, 0]
        variance = max(left[1, 1] - offset * left[0, 1], 0.0) / max(sums[0, 0] - len(sums) + 1, 1)
        return float(offset) + self._origin, math.sqrt(variance / left[0, 0])

"""The detector's scale, offset and clearance, from traces or from the records themselves."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.inference.thresholds import CLEAR_SIGMAS, OUTLIER_SIGMAS
from mmtomo_cli.sphere.rows import Rows

# Below this share of the data's power to tell an offset, its error is over ten times that of a mean.
_LEAST_LEVERAGE = 0.01
# A dark trace with more of the vacuum's variance than this leaves an efficiency below 1%.
_NOISIEST = 0.99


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

    @property
    def scale_error(self) -> float:
        """The relative standard error of the scale."""
        return self.variance_error / 2

    def warnings(self, name: str, kind: str = "vacuum") -> list[str]:
        """What makes the variance doubtful."""
        found = []
        if self.shots < 1000 and kind == "vacuum":
            found.append(
                f"{name}: {self.shots} vacuum shots fix the scale only to {self.scale_error:.1%}; record a longer trace"
            )
        if self.farthest > OUTLIER_SIGMAS:
            found.append(
                f"{name}: a value lies {self.farthest:.0f} standard deviations out, which {kind} noise never "
                "does; the calibration may be wrong, so check the trace"
            )
        return found


def clearance_of(dark: Vacuum, vacuum_variance: float, vacuum_error: float, name: str) -> tuple[float, float]:
    """`clearance_from` a dark trace and the vacuum's variance, with its relative error."""
    return clearance_from(dark.variance / vacuum_variance, math.hypot(dark.variance_error, vacuum_error), name)


def clearance_from(ratio: float, relative_error: float, name: str) -> tuple[float, float]:
    """The clearance in dB for V_dark/V_vacuum, and the relative error of the efficiency 1 − V_dark/V_vacuum."""
    error = ratio * relative_error
    if ratio + CLEAR_SIGMAS * error > _NOISIEST:
        raise DataError(
            f"{name}: the dark trace is not clearly quieter than the vacuum (it has {ratio:.3g} ± {error:.1g} of its "
            "variance); record it with the local oscillator blocked, at the same gain"
        )
    return -10 * math.log10(ratio), error / (1 - ratio)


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

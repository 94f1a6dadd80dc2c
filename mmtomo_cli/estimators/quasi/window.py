"""Where a quasidistribution is evaluated: on a plane through phase space, or at listed points."""

import re as regex
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import UsageError
from mmtomo_cli.limits import MAX_POINTS
from mmtomo_cli.sphere.coordinates import phase_space

Range = tuple[float, float, int]

SMOOTH_COUNT = 121
"""Points along each side of a plane that costs little."""

_DEFAULT_COUNT = 41
_LARGEST_COORDINATE = 1e6
_ROUND_NUMBERS = np.array([1, 1.2, 1.6, 2, 2.4, 3, 4, 5, 6, 8, 10])


@dataclass(frozen=True)
class Window:
    """The points origin + x·axes[0] + y·axes[1] for x in `re` and y in `im`; or, without axes, `origin`'s rows."""

    origin: Array
    axes: Array | None = None
    re: Array | None = None
    im: Array | None = None
    labels: tuple[str, str] = ("Re α", "Im α")

    @property
    def alpha(self) -> Array:
        """(im, re, mode) on a plane, (point, mode) otherwise."""
        if self.axes is None or self.re is None or self.im is None:
            return self.origin
        return self.origin + self.re[:, None] * self.axes[0] + self.im[:, None, None] * self.axes[1]

    @property
    def points(self) -> Array:
        """(point, mode)."""
        return self.alpha.reshape(-1, self.origin.shape[-1])

    def some_points(self, side: int) -> Array:
        """Indices of up to side² points spread over the window, its corners among them."""
        shape = self.alpha.shape[:-1]
        most = side if len(shape) == 2 else side * side
        picks = [np.linspace(0, size - 1, min(most, size)).round().astype(int) for size in shape]
        return np.arange(np.prod(shape)).reshape(shape)[np.ix_(*picks)].ravel()


def choose_window(
    mean: Array,
    covariance: Array,
    *,
    cut: ArrayLike | None = None,
    plane: str | Sequence[str] | None = None,
    center: ArrayLike | None = None,
    re: Range | None = None,
    im: Range | None = None,
    at: ArrayLike | None = None,
    count: int = _DEFAULT_COUNT,
) -> Window:
    """The window asked for. A range left out gets `count` points, fitted to the Gaussian (mean, covariance)."""
    modes = len(mean) // 2
    if at is not None:
        if any(option is not None for option in (cut, plane, center, re, im)):
            raise UsageError("--at lists points; it cannot be combined with --cut, --plane, --center, --re or --im")
        points = _amplitudes("--at", at, modes, many=True)
        _check_count(len(points))
        return Window(points)
    if cut is not None and plane is not None:
        raise UsageError("give --cut or --plane, not both")
    origin = np.zeros(modes, complex) if center is None else _amplitudes("--center", center, modes)[0]
    if plane is None:
        direction = np.ones(modes, complex) if cut is None else _amplitudes("--cut", cut, modes)[0]
        if np.abs(direction).max() < 1 / _LARGEST_COORDINATE:
            raise UsageError("--cut is zero in every mode, so it gives no direction")
        axes, labels = np.array([direction, 1j * direction]), ("Re α", "Im α")
    else:
        axes, labels = _plane_axes(plane, modes)
    fitted = _fitted_ranges(phase_space(axes), mean - phase_space(origin), covariance, count)
    ranges = [_checked("--re", fitted[0] if re is None else re), _checked("--im", fitted[1] if im is None else im)]
    _check_count(ranges[0][2] * ranges[1][2])
    across, up = (np.linspace(*span).round(12) + 0.0 for span in ranges)
    return Window(origin, axes, across, up, labels)


def _check_count(points: int) -> None:
    if points > MAX_POINTS:
        raise UsageError(f"{points:,} points were asked for; the limit is {MAX_POINTS:,}")


def _checked(option: str, span: Range) -> Range:
    if np.shape(span) != (3,):
        raise UsageError(f"{option} needs (low, high, count); for other points use at")
    low, high, count = span
    if not (-_LARGEST_COORDINATE <= low <= high <= _LARGEST_COORDINATE and count >= 1 and count == int(count)):
        raise UsageError(f"{option} needs LO <= HI, within ±1e6, and a COUNT of 1 or more; got {low}:{high}:{count}")
    if low == high and count > 1:
        raise UsageError(f"{option} has LO = HI, so its COUNT must be 1")
    return low, high, int(count)


def _amplitudes(option: str, given: ArrayLike, modes: int, *, many: bool = False) -> Array:
    try:
        values = np.array(given, complex)
    except (TypeError, ValueError):
        raise UsageError(f"{option} needs {modes} complex number(s) each time, one for each mode") from None
    values = values.reshape(-1, 1) if many and modes == 1 and values.ndim < 2 else np.atleast_2d(values)
    if values.shape[1:] != (modes,) or not len(values) or (len(values) > 1 and not many):
        raise UsageError(f"{option} needs {modes} complex number(s), one for each mode; got {values.shape[-1]}")
    if not (np.abs(values) <= _LARGEST_COORDINATE).all():
        raise UsageError(f"{option} needs finite amplitudes of at most 1e6")
    return values


def _plane_axes(plane: str | Sequence[str], modes: int) -> tuple[Array, tuple[str, str]]:
    names = [name.strip().lower() for name in (plane.split(",") if isinstance(plane, str) else plane)]
    parts = [found.groups() for name in names if (found := regex.fullmatch(r"(re|im)([1-9][0-9]?)", name))]
    if len(names) != 2 or len(set(parts)) != 2 or max(int(mode) for _, mode in parts) > modes:
        raise UsageError(f"--plane needs two different axes from re1, im1 … im{modes}; got {','.join(names)!r}")
    axes = np.array([np.eye(modes)[int(mode) - 1] * (1 if part == "re" else 1j) for part, mode in parts], complex)
    across, up = (f"{part.title()} α{mode}" for part, mode in parts)
    return axes, (across, up)


def _fitted_ranges(axes: Array, mean: Array, covariance: Array, count: int) -> list[Range]:
    """3.2 standard deviations of the Gaussian's slice along the plane, in round numbers."""
    projector = np.linalg.solve(covariance, axes.T).T
    spread = np.linalg.inv(projector @ axes.T)
    halves = 3.2 * np.sqrt(np.diag(spread))
    return _round_ranges(spread @ projector @ mean, halves, count)


def tight_ranges(window: Window, values: Array) -> list[Range]:
    """Ranges for `re` and `im` that just hold what stands out in the values on a plane."""
    visible = np.abs(values).reshape(window.alpha.shape[:2]) >= 0.005 * np.abs(values).max()
    ends = np.array([np.asarray(nodes)[visible.any(axis=k)][[0, -1]] for k, nodes in enumerate((window.re, window.im))])
    return _round_ranges(ends.mean(axis=1), np.maximum(0.55 * np.ptp(ends, axis=1), 0.1), SMOOTH_COUNT)


def _round_ranges(middles: Array, halves: Array, count: int) -> list[Range]:
    ranges = []
    for middle, half in zip(middles, np.maximum(halves, halves.max() / 2), strict=True):
        decade = 10 ** np.floor(np.log10(half))
        half = float(_ROUND_NUMBERS[np.searchsorted(_ROUND_NUMBERS, min(half / decade, 10))] * decade)
        middle = round(5 * middle / half) * half / 5
        ranges.append((middle - half, middle + half, count))
    return ranges

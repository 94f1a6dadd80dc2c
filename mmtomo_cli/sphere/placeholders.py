"""Angles that are not measurements: the fill values that instruments and scripts write."""

from collections import Counter

import numpy as np

from mmtomo_cli.arrays import Array

_SMALLEST = 999.0
_NO_RAMP_REACHES = 1e9
_FILL_VALUES = np.array(
    sorted(
        [10.0**power - less for power in range(3, 10) for less in (0, 0.01, 0.1, 1) if power + less > 3]
        + [1000, 999.25, 32767, 32768, 65535]
    )
)


def looks_like_fill(values: Array) -> Array:
    """True where an angle, in its file's own unit, is a usual fill value such as −999 or 1e8."""
    size = np.abs(values)
    found = size >= _SMALLEST
    if found.any():
        large = size[found]
        exact = np.concatenate([_FILL_VALUES, _FILL_VALUES.astype(np.float32)])
        found[found] = np.isin(large, exact) | (large >= _NO_RAMP_REACHES)
    return found


class PlaceholderCount:
    """Counts fill values in a stream of angles, sparing those that a long ramp passes through."""

    def __init__(self) -> None:
        self._seen: Counter[float] = Counter()
        self._lowest, self._highest = 0.0, 0.0

    def add(self, values: Array, shots: Array | None = None) -> None:
        """Take in one column of angles, with the number of records behind each."""
        if not len(values):
            return
        lowest, highest = values.min(), values.max()
        if max(-lowest, highest) >= _SMALLEST:
            fill = looks_like_fill(values)
            kinds, kind = np.unique(values[fill].clip(-_NO_RAMP_REACHES, _NO_RAMP_REACHES), return_inverse=True)
            counts = np.bincount(kind, None if shots is None else shots[fill])
            self._seen.update(dict(zip(kinds.tolist(), counts.astype(int).tolist(), strict=True)))
            lowest, highest = values[~fill].min(initial=0.0), values[~fill].max(initial=0.0)
        self._lowest, self._highest = min(self._lowest, lowest), max(self._highest, highest)

    def found(self) -> dict[float, int]:
        """Records for each fill value well outside the range of the other angles. ±1e9 stands for all beyond."""
        margin = 0.1 * (self._highest - self._lowest)
        return {v: n for v, n in self._seen.items() if not self._lowest - margin <= v <= self._highest + margin}

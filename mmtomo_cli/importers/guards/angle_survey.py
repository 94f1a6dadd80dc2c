"""Watching the angles of an import for placeholders, and for a unit that is not the one assumed."""

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.sphere.placeholders import FEW_TURNS_IN_DEGREES, PlaceholderCount, looks_like_degrees, looks_like_fill

# A role and the unit that was stated for it, if any.
AngleKey = tuple[str, str | None]

_BEYOND = 1e9
_MOST_SAMPLED = 20_000


class _Column:
    def __init__(self) -> None:
        self.placeholders = PlaceholderCount()
        self.largest = 0.0
        self.whole = True
        # (angle, x) of every `_stride`-th row.
        self._sample, self._stride = np.empty((0, 2)), 1

    def add(self, values: Array, count: Array | None, x: Array | None) -> None:
        largest = max(-values.min(), values.max())
        real = values
        # Nothing this small can be a placeholder, and most files have nothing larger.
        if largest > FEW_TURNS_IN_DEGREES:
            self.placeholders.add(values, count)
            real = values[~looks_like_fill(values)]
            largest = np.abs(real).max(initial=0.0)
        self.largest = max(self.largest, float(largest))
        self.whole = self.whole and bool((real % 0.5 == 0).all())
        signal = np.full(len(values), np.nan) if x is None else x
        fresh = np.column_stack([values[:: self._stride], signal[:: self._stride]])
        self._sample = np.concatenate([self._sample, fresh])
        while len(self._sample) > _MOST_SAMPLED:
            self._sample, self._stride = self._sample[::2], 2 * self._stride

    def looks_like_degrees(self, is_phase: bool) -> bool:
        angle, x = self._sample.T
        return looks_like_degrees(angle, phase=is_phase, x=None if np.isnan(x).any() else x)


class AngleSurvey:
    """Takes in the angles of all sources, each in its file's own unit."""

    def __init__(self) -> None:
        self._columns: dict[AngleKey, _Column] = defaultdict(_Column)

    def add(self, key: AngleKey, values: Array, count: Array | None, x: Array | None) -> None:
        """One column of a block. `x` is given when each value is the only angle of one shot."""
        self._columns[key].add(values, count, x if key[1] is None else None)

    def placeholders(self) -> dict[AngleKey, dict[float, int]]:
        """The records at each placeholder value, for the columns that have any."""
        found = {key: column.placeholders.found() for key, column in self._columns.items()}
        return {key: values for key, values in found.items() if values}

    def placeholder_warnings(self, *, converted_only: bool = False) -> list[str]:
        """With `converted_only`, those that an analysis would miss, since it sees the angles in radians."""
        return [
            f"{sum(values.values()):,} record(s) have {role} = {_listed(values)}, which looks like a "
            "placeholder; add --drop-placeholders to leave them out"
            for (role, unit), values in self.placeholders().items()
            if not converted_only or unit not in (None, "rad")
        ]

    def warnings(self) -> list[str]:
        """What may be wrong with the angles."""
        found = self.placeholder_warnings()
        doubtful = [
            (column.largest, role)
            for (role, unit), column in self._columns.items()
            if unit is None and column.looks_like_degrees(role.startswith("psi"))
        ]
        if doubtful:
            largest, role = max(doubtful)
            found.append(
                f"angles were read as radians, but {role} reaches {largest:g} and looks like degrees; "
                "add --degrees, or --radians if they are radians"
            )
        phases = [c for (role, unit), c in self._columns.items() if unit == "deg" and role.startswith("psi")]
        if phases and all(c.largest <= 2 * math.pi + 0.01 for c in phases) and not all(c.whole for c in phases):
            found.append("angles were read as degrees, but no phase is beyond 2π; they look like radians")
        return found


def is_among(values: Array, placeholders: Mapping[float, int]) -> Array:
    """True where an angle is one of the placeholders that a survey found."""
    return np.isin(values.clip(-_BEYOND, _BEYOND), list(placeholders))


def _listed(values: Mapping[float, int]) -> str:
    return " or ".join(f"{v:g}" + (" and beyond" if abs(v) >= _BEYOND else "") for v in sorted(values)[:5])

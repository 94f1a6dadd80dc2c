"""Putting the files of one import on one scale, since one vacuum level serves them all.

Units that differ by a prefix are converted. Integer codes whose gain is not known may be pooled only if what their
files say of it is the same.
"""

import re
from collections.abc import Mapping
from typing import Any

from mmtomo_cli.errors import DataError
from mmtomo_cli.storage.stated import same_value
from mmtomo_cli.storage.units import SIGNAL_UNITS, without_prefix

StatedGain = Mapping[str, Any] | None
"""For integer codes of unknown gain, what stands beside them. `APPLIED` where the gain is known; otherwise None."""
APPLIED: StatedGain = {"gain": "applied"}

# Words that digitisers use for their gain and offset, and words that mark the rest of a bench.
_GAIN = re.compile(r"gain|scale|range|offset|lsb|resolution|sensitiv|slope|mult|vert|volts?_?per|v_?div|^y|^d[vy]$")
_NO_GAIN = re.compile(
    r"time|date|year|hor|trig|delay|freq|phase|psi|angle|eta|jitter|clearance|temp|power|pump|piezo|pzt|scan|lock|seed"
    r"|op[ao]|parametric|^x_?(org|disp|inc|ref|zero|mult|off)|^(t|dt|t0|tstart)$|^wf_"
)


def names_a_gain(key: str) -> bool:
    """Whether an attribute of this name may hold a digitiser's gain or offset."""
    return bool(_GAIN.search(key.lower())) and not _NO_GAIN.search(key.lower())


class Scales:
    """The first file that states a unit sets it for all. `fixed`: numbers in the files' unit were given as options."""

    def __init__(self, fixed: bool = False) -> None:
        self.unit: str | None = None
        self._fixed = fixed
        self._units: dict[str | None, str] = {}
        self._first: tuple[str, Mapping[str, Any]] | None = None

    def factor(self, name: str, unit: str | None) -> float:
        """What takes a file's values to `self.unit`."""
        base, size = without_prefix(unit)
        known = base in ("V", "A") or unit in SIGNAL_UNITS
        self._units.setdefault(unit if known else None, name)
        self.unit = self.unit or (unit if known else None)
        common, common_size = without_prefix(self.unit)
        if known and base != common:
            raise DataError(
                f"{name}: x is in {unit}, but in {self.unit} in {self._units[self.unit]}; bring them to one unit"
            )
        if len(self._units.keys() - {None}) > 1 and (self._fixed or None in self._units):
            listed = ", ".join(f"{file} is in {stated or 'no stated unit'}" for stated, file in self._units.items())
            doubt = "--vacuum-variance or --offset" if self._fixed else self._units[None]
            raise DataError(f"{listed}, so the unit of {doubt} is unclear; bring them to one unit")
        return size / common_size if known else 1.0

    def compare(self, name: str, stated: StatedGain, unit: str | None) -> list[str]:
        """Refuse codes whose gain differs from the first file's. Returns a warning if it may differ."""
        if without_prefix(unit)[0] in ("V", "A") and not any(map(names_a_gain, stated or ())):
            stated = APPLIED
        if stated is None:
            return []
        other, theirs = self._first = self._first or (name, stated)
        if (stated == APPLIED) != (theirs == APPLIED):
            bare, scaled = (other, name) if stated == APPLIED else (name, other)
            raise DataError(f"{bare}: holds raw digitiser codes, but {scaled} has a gain or a unit; save both in volts")
        remedy = "save volts, or state the gain and offset as the HDF5 attributes scale_factor and add_offset"
        doubts = []
        for key in sorted({*stated, *theirs}):
            pair = stated.get(key), theirs.get(key)
            if _alike(*pair):
                continue
            found = (
                f"holds integer codes with {key} = {stated.get(key, 'none')}, but {other} has {theirs.get(key, 'none')}"
            )
            in_both = key in stated and key in theirs
            if names_a_gain(key) and in_both:
                raise DataError(f"{name}: {found}, so their scales differ in an unknown way; {remedy}")
            # Whole numbers count things, and a gain seldom is one.
            is_fraction = any(isinstance(value, float) and value % 1 for value in pair)
            if names_a_gain(key) or (in_both and is_fraction and not _NO_GAIN.search(key.lower())):
                doubts.append(f"{found}; if the digitiser's range differed, the result is wrong: {remedy}")
        return doubts[:1]


def _alike(ours: Any, theirs: Any) -> bool:
    try:
        return same_value(ours, theirs)
    except (TypeError, ValueError):
        return str(ours) == str(theirs)

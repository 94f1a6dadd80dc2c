"""What a file says of an array, in its attributes or in single numbers beside it: the gain, the unit and the step."""

import math
import posixpath
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.matrix import Entry
from mmtomo_cli.importers.common.scales import APPLIED, StatedGain, names_a_gain
from mmtomo_cli.importers.common.segments import require_time
from mmtomo_cli.storage.units import unit_of

# Ours, Keysight's and PicoScope's.
_STEPS = ("dt", "XInc", "Tinterval")
_MOST_GAINS = 1 << 20


@dataclass(frozen=True)
class Surroundings:
    """A value is gain · code + offset, in `unit`. `step` is in seconds."""

    gain: float
    offset: float
    unit: str | None
    step: Any
    stated_gain: StatedGain


def surroundings(entries: Mapping[str, Entry], key: str, dtype: np.dtype[Any], name: str) -> Surroundings:
    """Keysight's YInc and YOrg apply to integers only: its floating-point values are in volts already."""
    entry, is_codes = entries[key], dtype.kind in "iu" or entries[key].stores_integers
    stated = _numbers_beside(entries, key, is_codes, name) | entry.attributes()
    if "XInc" in stated:
        require_time(str(stated.get("XUnits", "")), name)
    gain, offset, stated_gain = 1.0, 0.0, APPLIED if "scale_factor" in stated else stated if is_codes else None
    if is_codes and "YInc" in stated and "scale_factor" not in stated:
        gain, offset, stated_gain = stated["YInc"], stated.get("YOrg", 0.0), APPLIED
        if not (all(isinstance(it, int | float) and math.isfinite(it) for it in (gain, offset)) and gain):
            raise DataError(f"{name}: '{key}' has YInc {gain} and YOrg {offset}, which leave no values")
    step = next((stated[label] for label in _STEPS if label in stated), None)
    return Surroundings(gain, offset, entry.unit or unit_of(str(stated.get("YUnits", ""))), step, stated_gain)


def _numbers_beside(entries: Mapping[str, Entry], key: str, is_codes: bool, name: str) -> dict[str, Any]:
    """Beside the arrays `signal` and `vacuum`, `vacuum_gain` is the `gain` of the second alone."""
    folder, own = posixpath.split(key)
    beside = {posixpath.basename(it): entry for it, entry in entries.items() if posixpath.dirname(it) == folder}
    owners = [label for label, entry in beside.items() if entry.size >= entries[key].size / 100 > 0 and entry.size > 1]
    found = {}
    for label, entry in sorted(beside.items(), key=lambda item: len(item[0])):
        is_gain = is_codes and label != own and names_a_gain(label) and entry.size < min(entries[key].size, _MOST_GAINS)
        if entry.unsupported or not entry.size or not (is_gain or (entry.size == 1 and (is_codes or label in _STEPS))):
            continue
        words = label.split("_")
        if any(word in owners and word != own for word in words) and len(words) > 1:
            continue
        try:
            matrix = entry.open()
        except DataError:
            continue
        if matrix.dtype.kind in "fiu":
            values = np.unique(matrix.rows(0, matrix.shape[0]))
            if len(values) > 1 and entry.size in entries[key].shape and entry.size > 8:
                raise DataError(f"{name}: '{key}' holds integer codes, and '{label}' varies among them; save volts")
            found["_".join(word for word in words if word != own)] = values[0].item() if len(values) == 1 else values
    return found

"""The traces among the named arrays of a NumPy, MATLAB or HDF5 file, and what stands beside them."""

import math
import posixpath
import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.arrays.choosing import as_stored, contents, numeric, only_one, siblings, spelt
from mmtomo_cli.importers.common.columns import MOST_INPUTS, chosen_channel, is_bookkeeping, is_time, recognise
from mmtomo_cli.importers.common.matrix import Entry, Plane
from mmtomo_cli.importers.common.reading import Reading
from mmtomo_cli.importers.common.segments import Segments, laid_out, step_of

_ROLES = {"vacuum": re.compile(r"vac|shot_?noise", re.I), "dark": re.compile(r"dark|electronic", re.I)}


def read_arrays(entries: Mapping[str, Entry], kind: str, name: str, role: str, reading: Reading) -> Segments:
    """The array for a role: x, vacuum or dark. A vector is one segment."""
    datasets, channel, transpose = reading.datasets, reading.channel, bool(reading.transpose)
    key = _traces(entries, name, role, datasets, channel)
    entry, notes, axes = entries[key], [kind] + [f"'{key}'"] * bool(key), entries[key].axes()
    channel = channel if key else datasets.get(role) or channel or datasets.get("x")
    plane = _plane(entry.shape, axes, channel, name)
    if plane:
        notes.append(f"channel {plane[1] + 1} of {entry.shape[plane[0]]}")
        axes = [label for axis, label in enumerate(axes) if axis != plane[0]]
    if len(axes) == 2 and (names_time := [is_time(it) or it.lower().startswith(("sample", "point")) for it in axes]):
        transpose = transpose or names_time == [True, False]
    codes = numeric(entries, key, name, plane=plane)
    found = replace(as_stored(entries, key, codes, name), notes=tuple(notes))
    if found.step is not None and not (isinstance(found.step, int | float | np.number) and 0 < found.step < math.inf):
        raise DataError(f"{name}: its dt is {found.step}, but must be the sampling step in seconds")
    found = laid_out(found, None, None if plane else channel, transpose and codes.shape[0] > 1)
    beside = siblings(entries, key)
    if role == "x" and (psi := _phases(entries, beside, datasets, len(found), name)) is not None:
        unit = entries[psi].unit or recognise(posixpath.basename(psi)).unit
        found = replace(found, psi=numeric(entries, psi, name).as_column(), psi_unit=unit)
    return replace(found, step=found.step or _step(entries, beside, found.samples, name))


def _plane(shape: tuple[int, ...], axes: list[str], channel: str | None, name: str) -> Plane:
    """Of three axes, the channels' is the one with that name, or else the shortest."""
    if len(shape) != 3 or min(shape) < 2:
        return None
    named = [axis for axis, label in enumerate(axes) if label.lower().startswith(("ch", "input"))]
    axis = named[0] if named else min((1, 2, 0), key=shape.__getitem__)
    if shape[axis] > MOST_INPUTS:
        raise DataError(f"{name}: no axis of the shape {shape} can be channels; save it as (segments, samples)")
    return axis, chosen_channel([f"channel {k + 1}" for k in range(shape[axis])], channel, f"{name} of shape {shape}")


def _traces(
    entries: Mapping[str, Entry], name: str, role: str, datasets: Mapping[str, str], channel: str | None
) -> str:
    if list(entries) == [""]:
        return ""
    if role in datasets:
        found = spelt(entries, datasets[role])
    else:
        large = [key for key, entry in entries.items() if entry.size > 1 and not _describes(posixpath.basename(key))]
        large = [key for key in large if entries[key].size > max(entries[key].shape)] or large
        roles = {key: next((it for it, words in _ROLES.items() if words.search(key)), "x") for key in large}
        found = [key for key in large if roles[key] == role] or spelt(entries, datasets.get("x", "")) or large
        if channel and len(found) > 1:
            found = [found[chosen_channel(found, channel, name)]]
    return only_one(found, "traces", role, entries, name)


def _describes(label: str) -> bool:
    """Whether an array of this name is a time, an index or a phase."""
    return is_bookkeeping(label) or recognise(label).family in ("psi", "theta")


def _step(entries: Mapping[str, Entry], beside: Mapping[str, str], samples: int, name: str) -> float | None:
    """From a vector of times. One that counts 0, 1, 2 and has no unit states none."""
    for label, key in beside.items():
        if is_time(label) and 1 < samples == entries[key].size == max(entries[key].shape):
            time = numeric(entries, key, name).as_column()
            return step_of(time, samples, entries[key].unit or recognise(label).unit)
    return None


def _phases(
    entries: Mapping[str, Entry], beside: Mapping[str, str], datasets: Mapping[str, str], segments: int, name: str
) -> str | None:
    wanted = next((key for role, key in datasets.items() if recognise(role).family == "psi"), None)
    named = [key for label, key in beside.items() if recognise(label).family == "psi"]
    found = [
        key
        for key in (named if wanted is None else spelt(entries, wanted))
        if entries[key].size == segments == max(entries[key].shape, default=1)
    ]
    if wanted is not None and not found:
        raise DataError(
            f"{name}: --dataset psi={wanted} must name a phase for each of {segments:,} segments; "
            f"the file holds {contents(entries)}"
        )
    return found[0] if len(found) == 1 else None

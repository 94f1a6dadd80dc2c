"""Finding rows that measure the same setting."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.sphere.rows import Settings

_STEPS = 1 << 34


def _mix(key: Array) -> Array:
    key *= np.uint64(0x9E3779B97F4A7C15)
    key ^= key >> np.uint64(29)
    return key


def angle_keys(axes: list[Array], rows: int) -> Array:
    """A 64-bit key for each row, equal where all angles agree to 4e-10 rad, whole turns aside."""
    key = np.ones(rows, np.uint64)
    for axis in axes:
        turns = axis * (0.5 / np.pi)
        turns -= np.floor(turns)
        key = _mix(key) + ((turns * _STEPS + 0.5).astype(np.int64) & (_STEPS - 1)).view(np.uint64)
    return _mix(key)


def setting_keys(settings: Settings) -> Array:
    """`angle_keys` of whole settings. Rows whose shots carry different weights stay apart."""
    key = angle_keys(settings.axes, len(settings))
    if settings.weight is None:
        return key
    share = (settings.weight / settings.count).view(np.uint64)
    return _mix(key + ((share + np.uint64(1 << 19)) >> np.uint64(20)))


def count_distinct(keys: Array) -> int:
    """How many different keys there are."""
    return int(np.count_nonzero(np.diff(np.sort(keys)))) + 1


def stand_in_phases(settings: Settings) -> Settings:
    """Phase-averaged settings with uniform pseudo-random phases that depend on θ alone."""
    key = angle_keys(list(settings.theta.T), len(settings))
    psi = np.empty((settings.modes, len(settings)))
    for row in psi:
        row[:] = (_mix(_mix(key)) >> np.uint64(11)) * (2 * np.pi / 2**53)
    return replace(settings, psi=psi.T)


@dataclass(frozen=True)
class Distinct:
    """Settings without repeats, in the order of their keys, with shots and weights added up."""

    keys: Array
    settings: Settings

    @staticmethod
    def of(settings: Settings, keys: Array | None = None) -> tuple[Distinct, Array]:
        """The distinct settings, and which of them each row is."""
        keys = setting_keys(settings) if keys is None else keys
        unique, index = np.unique(keys, return_inverse=True)
        example = np.empty(len(unique), np.intp)
        example[index] = np.arange(len(keys))
        count = np.bincount(index, settings.count).astype(np.int64)
        weight = None if settings.weight is None else np.bincount(index, settings.weight)
        return Distinct(unique, replace(settings.take(example), count=count, weight=weight)), index

    @staticmethod
    def union(parts: list[Distinct]) -> Distinct:
        """The distinct settings of all parts together."""
        if len(parts) == 1:
            return parts[0]
        joined = Settings.join([part.settings for part in parts])
        return Distinct.of(joined, np.concatenate([part.keys for part in parts]))[0]

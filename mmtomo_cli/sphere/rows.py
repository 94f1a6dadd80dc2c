"""Settings with their shots: the form in which records travel through the package.

Rows that measure the same setting are found by a key of their angles.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.sphere import coordinates

_STEPS = 1 << 34


@dataclass(frozen=True)
class Settings:
    """S rows of settings for N modes, in radians.

    theta: (S, N−1). psi: (S, N), or None when phase-averaged. count: (S,) shots in each row.
    weight: (S,) each row's share of the sphere, or None.
    """

    theta: Array
    psi: Array | None
    count: Array
    weight: Array | None = None

    def __len__(self) -> int:
        return len(self.count)

    @property
    def modes(self) -> int:
        return int(self.theta.shape[1]) + 1

    @property
    def axes(self) -> list[Array]:
        """The columns of θ, then those of ψ."""
        return [*self.theta.T, *(() if self.psi is None else self.psi.T)]

    @property
    def directions(self) -> Array:
        """(S, 2N) unit vectors in phase space. Phase-averaged rows count as ψ = 0."""
        # Before Python 3.12, a cached_property would let only one thread at a time compute them.
        if "_directions" not in vars(self):
            psi = np.zeros((len(self), self.modes)) if self.psi is None else self.psi
            vars(self)["_directions"] = coordinates.directions(self.theta, psi)
        return vars(self)["_directions"]

    @property
    def z(self) -> Array:
        """(S, N) the coefficients."""
        return self.directions[:, : self.modes] - 1j * self.directions[:, self.modes :]

    def take(self, index: Array | slice) -> Settings:
        """The chosen rows."""
        return Settings(
            self.theta[index],
            None if self.psi is None else self.psi[index],
            self.count[index],
            None if self.weight is None else self.weight[index],
        )

    @staticmethod
    def join(parts: Sequence[Settings]) -> Settings:
        """The rows of all parts, in order."""
        if len(parts) == 1:
            return parts[0]
        psi = [part.psi for part in parts if part.psi is not None]
        weight = [part.weight for part in parts if part.weight is not None]
        return Settings(
            np.concatenate([part.theta for part in parts]),
            np.concatenate(psi) if psi else None,
            np.concatenate([part.count for part in parts]),
            np.concatenate(weight) if weight else None,
        )


class VacuumNoise(NamedTuple):
    """K vacuum traces, each of which calibrated the records of one setting, and what each leaves uncertain.

    direction: (K, 2N), of the setting. records: (K,) how many it calibrated.
    variance_error: (K,) the relative standard error of their variance. mean_error: (K,) that of their mean X.
    """

    direction: Array
    records: Array
    variance_error: Array
    mean_error: Array

    def squared_errors(self, r: Array) -> Array:
        """(2, S): both errors squared, for all the records at each direction r (S, 2N); 0 where it has no trace."""
        place = np.unique(np.vstack([self.direction, r]).round(7) + 0.0, axis=0, return_inverse=True)[1].ravel()
        own, wanted = place[: len(self.records)], place[len(self.records) :]
        share = self.records / np.bincount(own, self.records)[own]
        errors = (self.variance_error, self.mean_error)
        return np.array([np.bincount(own, (share * error) ** 2, len(place))[wanted] for error in errors])

    @staticmethod
    def join(parts: Sequence[VacuumNoise | None]) -> VacuumNoise | None:
        """The traces of all parts, or None if there are none."""
        found = [part for part in parts if part is not None]
        return VacuumNoise(*map(np.concatenate, zip(*found, strict=True))) if found else None


@dataclass(frozen=True)
class Rows:
    """Settings and their quadratures X, always as detected. `x` is flat, with `settings.count` shots a row."""

    settings: Settings
    x: Array

    def __len__(self) -> int:
        return len(self.settings)

    @cached_property
    def offsets(self) -> Array:
        """(S+1,) where each row starts in `x`."""
        return np.concatenate([[0], np.cumsum(self.settings.count)])

    @cached_property
    def shots(self) -> int:
        """The count that all rows share, or 0 if they differ."""
        count = self.settings.count
        return int(count[0]) if len(count) and count.min() == count.max() else 0

    def each_shot(self, per_row: Array) -> Array:
        """A value for each row, repeated for each of its shots."""
        return per_row if self.shots == 1 else np.repeat(per_row, self.settings.count, axis=0)

    def rescale(self, scale: Array, shift: Array) -> Array:
        """Overwrite x with (x − shift) · scale, given a shift and a scale for each row, and return it."""
        table = self.shots > 1
        values = self.x.reshape(len(self), -1) if table else self.x
        values -= shift[:, None] if table else self.each_shot(shift)
        values *= scale[:, None] if table else self.each_shot(scale)
        return self.x

    def row_sums(self, per_shot: Array) -> Array:
        """Sums over each row's shots, along the last axis. No row may be empty."""
        return per_shot if self.shots == 1 else np.add.reduceat(per_shot, self.offsets[:-1], axis=-1)

    def take(self, index: Array | slice) -> Rows:
        """The chosen rows. A slice must have step 1."""
        settings = self.settings.take(index)
        if isinstance(index, slice):
            first, stop, _ = index.indices(len(self))
            return Rows(settings, self.x[self.offsets[first] : self.offsets[stop]])
        if self.shots:
            return Rows(settings, (self.x if self.shots == 1 else self.x.reshape(len(self), -1))[index].ravel())
        count = settings.count
        shift = np.repeat(self.offsets[:-1][index] - (np.cumsum(count) - count), count)
        return Rows(settings, self.x[shift + np.arange(len(shift))])

    def cut(self, places: Array) -> Rows:
        """The same records, with rows also ending before the records at `places`."""
        # Not union1d, whose first call imports numpy.ma.
        offsets = np.sort(np.concatenate([self.offsets, places]))
        offsets = offsets[np.diff(offsets, prepend=-1) > 0]
        if len(offsets) == len(self.offsets):
            return self
        row = np.searchsorted(self.offsets, offsets[:-1], side="right") - 1
        return Rows(replace(self.settings.take(row), count=np.diff(offsets), weight=None), self.x)

    def keep_shots(self, keep: Array) -> Rows:
        """Only the shots where `keep` is true. Rows left empty are dropped."""
        count = np.diff(np.concatenate([[0], np.cumsum(keep)])[self.offsets])
        return Rows(replace(self.settings, count=count).take(count > 0), self.x[keep])

    def drop_outliers(self, limit: float) -> tuple[Rows, Array | slice]:
        """The records without those whose |X| is beyond `limit`, and which rows are left."""
        if max(self.x.max(), -self.x.min()) <= limit:
            return self, slice(None)
        inside = np.abs(self.x) <= limit
        return self.keep_shots(inside), self.row_sums(1 * inside) > 0

    @staticmethod
    def join(parts: Sequence[Rows]) -> Rows:
        """The rows of all parts, in order."""
        if len(parts) == 1:
            return parts[0]
        return Rows(Settings.join([part.settings for part in parts]), np.concatenate([p.x for p in parts]))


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

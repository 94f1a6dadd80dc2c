"""The contract between an estimator and the engine that runs it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Protocol, TypeVar, runtime_checkable

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance.gaussian_model import GaussianModel
from mmtomo_cli.detector import Detector
from mmtomo_cli.sphere.rows import Rows, VacuumNoise
from mmtomo_cli.sphere.weights import SettingsView
from mmtomo_cli.states.gaussian import GaussianState

Summary = dict[str, Array]
"""Named arrays that add element by element. A missing name counts as zeros."""

Outcome = TypeVar("Outcome", covariant=True)


def add_into(total: Summary, part: Summary, prefix: str = "") -> Summary:
    """Add `part` to `total`, which takes over its arrays."""
    for key, value in part.items():
        if prefix + key in total:
            total[prefix + key] += value
        else:
            total[prefix + key] = np.asarray(value)
    return total


@dataclass(frozen=True)
class Facts:
    """What is known of the whole data set before the main pass. Every shard finds the same.

    settings, angle_sets: distinct settings and distinct values of θ (rows, if too many to tell).
    reach: records with |y| = |X|/√η beyond it are outliers and are left out. largest: the most seen within it.
    kind, randomness, harmonics: see `sphere.weights.Weighting`. nodes: the steps of a grid's axes.
    weighted: the weights are the file's. photons, shape: for non-Gaussian data on a grid; see `aliasing.fit_shape`.
    shifted: the calibration is shifted for a systematic error, so only values are wanted, not checks or verdicts.
    turned: the design's axes are those of other modes than the settings' own.
    vacuum_noise: where each setting was scaled by its own vacuum.
    """

    modes: int
    records: int
    settings: int
    angle_sets: int
    phase_averaged: bool
    detector: Detector
    reach: float
    largest: float
    model: GaussianModel
    kind: str = "scattered"
    randomness: float = 0.0
    harmonics: tuple[int, ...] = ()
    nodes: tuple[Array, ...] = ()
    weighted: bool = False
    photons: float = 0.0
    shape: Array = field(default_factory=lambda: np.zeros(0))
    shifted: bool = False
    vacuum_noise: VacuumNoise | None = None
    turned: bool = False

    def vacuum_excess(self, r: Array, count: Array) -> Array:
        """(2, S): what their own vacuums add to the noise of the mean and of the variance of `count` shots at r.

        Over the shots' own noise, that is n (δ²/η + μ² ε²/4)/v and n ε²/2, for a variance that is uncertain by ε and
        an offset that is uncertain by δ.
        """
        if self.vacuum_noise is None:
            return np.zeros((2, len(r)))
        of_variance, of_offset = self.vacuum_noise.squared_errors(r)
        mean, variance = r @ self.model.mean, ((r @ self.model.covariance) * r).sum(axis=1)
        of_mean = (of_offset / self.detector.efficiency + mean**2 * of_variance / 4) / variance
        return np.asarray(count * np.array([of_mean, of_variance / 2]))

    @property
    def vacuum_inflation(self) -> float:
        """The largest factor by which its own vacuum raises the noise variance of any setting's mean or variance."""
        noise = self.vacuum_noise
        return 1.0 if noise is None else 1 + float(self.vacuum_excess(noise.direction, noise.records).max())

    @property
    def shots(self) -> float:
        """Records per setting, on average."""
        return self.records / self.settings

    @property
    def state(self) -> GaussianState:
        """The Gaussian model's state, before the loss."""
        noise = self.detector.loss_ordering / 2 * np.eye(2 * self.modes)
        return GaussianState(self.model.mean, self.model.covariance - noise)


@dataclass(frozen=True)
class Block:
    """Some records, without the outliers. Each row is one setting, or a long run of its shots.

    weight: (S,) of one record of each row, to any scale. total: (S,) records at that setting in the
    whole data set. start: a number that no other block of the data set has.
    in_order: these are the records from number `start` on, all of them and as measured.
    """

    rows: Rows
    weight: Array
    total: Array
    start: int = 0
    in_order: bool = False


def batches(offsets: Array, most_rows: int, most_records: int = 1 << 40) -> Iterator[slice]:
    """Runs of whole rows within both limits, but never less than one row. `offsets` is as in `Rows`."""
    rows = len(offsets) - 1
    most_rows = -(-rows // -(-rows // max(most_rows, 1)))
    first = 0
    while first < rows:
        fitting = int(np.searchsorted(offsets, offsets[first] + most_records, side="right")) - 1
        stop = min(first + most_rows, max(fitting, first + 1))
        yield slice(first, stop)
        first = stop


def runs(keys: Array) -> Iterator[slice]:
    """The runs of equal neighbours."""
    bounds = [0, *(np.flatnonzero(keys[1:] != keys[:-1]) + 1).tolist(), len(keys)]
    return map(slice, bounds[:-1], bounds[1:])


class Estimator(Protocol[Outcome]):
    """Turns blocks into summaries, and their sum into a result. The protocols after this one are optional."""

    @property
    def needs_groups(self) -> bool:
        """Whether rows of one setting must be brought together, as its errors need them to be."""

    def summarise(self, block: Block) -> Summary:
        """Called from many threads at once."""

    def finish(self, summary: Summary) -> Outcome: ...


@runtime_checkable
class FollowsOrder(Protocol):
    """An estimator that is also given every record in the order measured: in a block that is `in_order`, or here."""

    def summarise_in_order(self, rows: Rows, start: int | None) -> Summary:
        """`start` is the number of the first record, or None if the run's length is not known."""


@runtime_checkable
class Calibrated(Protocol):
    """An estimator that learns from a sample, before the main pass, what to expect of lone shots."""

    def calibrate(self, sample: Rows) -> None:
        """The sample has one row for each setting."""


@runtime_checkable
class ListsSettings(Protocol):
    """An estimator that is shown the settings before the main pass."""

    def list_settings(self, view: SettingsView) -> None: ...

"""What a reader is told, and what it hands on."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError, MmtomoError
from mmtomo_cli.importers.common.columns import Layout
from mmtomo_cli.importers.common.scales import Scales, StatedGain
from mmtomo_cli.sphere.rows import VacuumNoise
from mmtomo_cli.storage.atomic import reason
from mmtomo_cli.storage.streams import Input

BLOCK = 1 << 17
MOST_BINS = 2_000_000
NUMBER = "number"
"""The role, among a block's settings, of the number of each row's setting."""


@dataclass(frozen=True)
class Phases:
    """Phases given from outside a file: one for all of it, or one for each row of a matrix."""

    values: tuple[float, ...]
    unit: str | None = None

    def __len__(self) -> int:
        return len(self.values)


@dataclass(frozen=True)
class Reading:
    """How to read one file. With `x_only`, its settings are passed over, and `trace` is vacuum or dark.

    listed: for a table with a row for each setting, the columns that it has in the place of x.
    For traces, channel: one of several inputs. continuous: for --period. transpose: segments are columns.
    drop_invalid: what was never written reads as NaN. datasets: the array or channel for each role.
    All readings of one import share `scales`.
    """

    columns: tuple[str, ...] | None = None
    phases: Phases | None = None
    phase_averaged: bool = False
    x_only: bool = False
    drop_invalid: bool = False
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip_lines: int | None = None
    datasets: Mapping[str, str] = field(default_factory=dict)
    transpose: bool | None = None
    trace: str = "vacuum"
    sheet: str | None = None
    keep_zeros: bool = False
    in_time_order: bool = False
    listed: tuple[str, ...] = ()
    channel: str | None = None
    continuous: bool = False
    scales: Scales = field(default_factory=Scales, compare=False)

    @property
    def needs_phases(self) -> bool:
        """Whether the file itself must hold the phases."""
        return self.phases is None and not self.phase_averaged and not self.x_only

    @property
    def phase_count(self) -> int:
        """How many sets of shots a file without settings must hold."""
        return len(self.phases) if self.phases else 1

    def square(self, size: int) -> tuple[int, str]:
        """The `square` of an `Opened` that is read this way."""
        return size, "--no-transpose" if self.transpose else "--transpose"

    def layout(self, names: Layout) -> Layout:
        """The columns found in a file, checked and completed. Raises `LayoutError`."""
        if self.listed:
            return names.listing(self.listed)
        if self.x_only:
            return names.only_x()
        if self.phases is not None:
            return names.with_phase(self.phases.unit)
        return names.completed(self.phase_averaged)


@dataclass(frozen=True)
class Block:
    """Values as the file has them. `settings` maps roles such as 'psi1' to (S,) arrays.

    `count` is None for one shot in each row. `continues` says that the first row began in the block before.
    `place(row, index)` names where a row, or x[index] in it, stands in the file.
    """

    settings: Mapping[str, Array]
    x: Array
    place: Callable[[int, int], str]
    count: Array | None = None
    continues: bool = False

    def place_of(self, index: int) -> str:
        """Where x[index] stands in the file."""
        row = index if self.count is None else int(np.searchsorted(np.cumsum(self.count), index, side="right"))
        return self.place(row, index)


@dataclass
class Opened:
    """A file whose layout is known. Reading its blocks may add to `notes` and `warnings`.

    fills: what x reads as where it was never written. endless: the blocks come from a pipe that may never close.
    square: for a matrix that may fit either way round, its size and the flag that would turn it.
    datasets: small arrays to copy, such as the temporal mode. vacuum_noise: as a records file states it.
    """

    layout: Layout
    blocks: Iterable[Block]
    notes: list[str]
    warnings: list[str] = field(default_factory=list)
    detector: dict[str, Any] = field(default_factory=dict)
    attributes: dict[str, Any] = field(default_factory=dict)
    state: dict[str, Array] = field(default_factory=dict)
    fills: tuple[float, ...] = (0.0,)
    endless: bool = False
    datasets: dict[str, Array] = field(default_factory=dict)
    square: tuple[int, str] | None = None
    vacuum_noise: VacuumNoise | None = None
    stated_gain: StatedGain = None

    def rescale(self, gain: float, offset: float, unit: str | None) -> None:
        """From now on, x is gain · x + offset, in `unit`."""
        columns = tuple(replace(it, unit=unit) if it.family == "x" else it for it in self.layout.columns)
        self.layout = replace(self.layout, columns=columns)
        if (gain, offset) != (1, 0):
            self.blocks = (replace(block, x=gain * block.x + offset) for block in self.blocks)
            self.fills = tuple(gain * fill + offset for fill in self.fills)


@dataclass
class Extras:
    """What a step before the import adds to its account and to its file."""

    understood: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    datasets: dict[str, Array] = field(default_factory=dict)
    attributes: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Prepared(Input):
    """An input that opens itself, as traces seen through a temporal mode do. Those of one import share `extras`."""

    open: Callable[[Reading], Opened]
    extras: Extras


def one_setting(
    x: Array, phases: Phases | None, index: int, place: Callable[[int, int], str], continues: bool
) -> Block:
    """Shots that all belong to phases[index], or to no phase."""
    settings = {} if phases is None else {"psi1": np.array([phases.values[index]])}
    return Block(settings, x, place, np.array([len(x)]), continues)


class BadValue(DataError):
    """One value is wrong, in a file whose layout was understood."""


def damaged(name: str, kind: str, detail: str = "") -> DataError:
    """The error for a file that breaks its format, or ends before its header says that it does."""
    detail = f" ({detail[:200]})" if detail else ""
    return DataError(f"{name}: is a damaged or truncated {kind} file{detail}; save or copy it again")


@contextmanager
def as_damage(name: str, kind: str, faults: tuple[type[Exception], ...] = (Exception,)) -> Iterator[None]:
    """Damage surfaces as almost any exception: from zipfile, its codecs, or Python's own tokenizer."""
    try:
        yield
    except MmtomoError:
        raise
    except faults as error:
        raise damaged(name, kind, reason(error)) from error

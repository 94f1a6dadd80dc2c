"""The segments of one file, as the instrument stored them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.matrix import Matrix
from mmtomo_cli.importers.common.scales import StatedGain
from mmtomo_cli.storage.units import unit_of, without_prefix
from mmtomo_cli.storage.unwritten import COUNTING, DROP_HINT, Fills, find_unwritten

_BLOCK_SAMPLES = 1 << 20
# Times in text have few digits. Time bases that differ do so by far more.
_SAME_STEP = 1e-3
# A trace longer than this is looked into if it ends in so many fill values.
_LONG_BLANK = 4096


@dataclass(frozen=True)
class Segments:
    """A value is gain · code + offset, in `unit`. `codes` is (segments, samples), and `step` is in seconds.

    psi: (segments, 1) phases that the file holds, in `psi_unit`.
    key: the array's name; None for an instrument's file.
    uncut: the continuous trace, as one column, that these segments were cut from.
    fills: the codes of samples that were never written.
    """

    name: str
    notes: tuple[str, ...]
    codes: Matrix
    gain: float = 1.0
    offset: float = 0.0
    step: float | None = None
    unit: str | None = None
    psi: Matrix | None = None
    psi_unit: str | None = None
    key: str | None = None
    uncut: Segments | None = None
    stated_gain: StatedGain = None
    fills: Fills = (0.0,)
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return self.codes.shape[0]

    @property
    def samples(self) -> int:
        return self.codes.shape[1]

    @property
    def is_array(self) -> bool:
        return self.key is not None

    def blocks(self) -> Iterator[tuple[int, Array]]:
        """The first segment's number and the codes, a few megabytes at a time."""
        rows = max(_BLOCK_SAMPLES // self.samples // (4 if self.codes.dtype.itemsize > 2 else 1), 1)
        for first in range(0, len(self), rows):
            yield first, self.codes.read(slice(first, min(first + rows, len(self))), slice(0, self.samples))


def only_written(file: Segments, as_nan: bool) -> Segments:
    """The segments, refused as soon as some turn out never to have been written, or with NaN in their place."""
    tail = min(file.samples, _LONG_BLANK)

    def unwritten(codes: Array) -> Array | None:
        # The last samples alone clear nearly every block.
        suspects = codes[np.isin(codes[:, -1], file.fills), -tail:]
        if codes.shape[1] < tail or not any((suspects == fill).all(axis=1).any() for fill in file.fills):
            return None
        marks = find_unwritten(codes.ravel(), file.fills)
        return None if marks is None else marks.reshape(codes.shape)

    def refusal() -> DataError:
        count, first, last = 0, len(file), 0
        for start, codes in file.blocks():
            if (marks := unwritten(codes)) is not None:
                rows = start + np.flatnonzero(marks.any(axis=1))
                count, first, last = count + len(rows), min(first, rows[0]), rows[-1]
        return DataError(
            f"{file.name}: {count:,} segment(s) were never written, from segment {first} to segment {last}"
            f"{COUNTING}: they hold the fill value; {DROP_HINT}"
        )

    def read(rows: slice, columns: slice) -> Array:
        codes = file.codes.read(rows, columns)
        if (marks := unwritten(codes)) is not None and not as_nan:
            raise refusal()
        return codes if marks is None else np.where(marks, np.nan, codes)

    return replace(file, codes=Matrix(file.codes.shape, file.codes.dtype, read))


def common_step(files: Sequence[Segments], given: float | None) -> float | None:
    """The sampling step, if anything states it. One mode cannot serve files of different steps."""
    stated = [("--step", given)] * (given is not None) + [(it.name, it.step) for it in files]
    known = [(name, step) for name, step in stated if step is not None]
    for name, step in known:
        if abs(step / known[0][1] - 1) > _SAME_STEP:
            raise DataError(
                f"{name}: its sampling step is {step:.6g} s, but that of {known[0][0]} is {known[0][1]:.6g} s; "
                "record signal, vacuum and dark with one time base"
            )
    return known[0][1] if known else None


def common_length(files: Sequence[Segments]) -> int:
    """The samples in a segment."""
    for other in files:
        if other.samples != files[0].samples:
            raise DataError(
                f"{other.name}: its segments have {other.samples:,} samples, but those of {files[0].name} have "
                f"{files[0].samples:,}; record all at one length (if each column is a segment, add --transpose; "
                "for continuous traces, --period)"
            )
    return files[0].samples


def cut_short(name: str, kind: str) -> DataError:
    """The error for a file that ends before its header says that it does."""
    return DataError(f"{name}: truncated or damaged {kind} file; save or copy it again")


def no_sweep(name: str, what: str) -> DataError:
    """The error for a record that is not the samples of single sweeps."""
    return DataError(f"{name}: holds {what}, not the samples of single sweeps; save the channel itself, unprocessed")


def require_time(unit: str, name: str) -> None:
    """Refuse a record whose horizontal axis has a unit other than one of time."""
    if without_prefix(unit_of(unit))[0] not in (None, "s"):
        raise no_sweep(name, f"a spectrum or another graph against {unit}")

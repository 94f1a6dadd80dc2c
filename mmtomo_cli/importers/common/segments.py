"""The segments of one file, as the instrument stored them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.matrix import Matrix

_BLOCK_SAMPLES = 1 << 20
# Instruments store the step in single precision.
_SAME_STEP = 1e-5


@dataclass(frozen=True)
class Segments:
    """A value is gain · code + offset, in `unit`. `codes` is (segments, samples), and `step` is in seconds.

    psi: (segments, 1) phases that the file holds, in `psi_unit`.
    key: the array's name; None for an instrument's file.
    uncut: the continuous trace, as one column, that these segments were cut from.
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


def missing_library(name: str, kind: str, where: str = "") -> DataError:
    """The error for a format whose library is not installed."""
    return DataError(f"{name}: {kind} files need the extra 'scopes'; run pip install 'mmtomo[scopes]'{where}")

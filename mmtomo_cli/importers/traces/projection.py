"""Segments seen through a mode, in the form in which the importer takes any file.

On the way, the samples that the digitiser's range cut off are noticed.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.columns import Column, Layout
from mmtomo_cli.importers.common.reading import Block, Opened, Phases, Reading, one_setting
from mmtomo_cli.importers.common.segments import Segments

# Codes become floats in pieces that stay in the processor's cache.
_PIECE_SAMPLES = 1 << 15
_MOST_KEPT = 200_000
# Fewer clipped samples than this share are only noted.
_HARMFUL_CLIPPING = 1e-4
# Noise thins out towards its extreme, so this many samples there, and more than at the next value, are a pile-up.
_PILE = 8
_ENOUGH = 2000


@dataclass(frozen=True)
class Modes:
    """Segment i gives X = rows[i mod len(rows)] · segment + shifts[i mod len(rows)]."""

    rows: Array
    shifts: Array

    @classmethod
    def single(cls, mode: Array) -> Modes:
        return cls(mode[None], np.zeros(1))

    def project(self, file: Segments, codes: Array, first: int) -> Array:
        """X for the codes of the segments from number `first` on."""
        step = max(_PIECE_SAMPLES // file.samples, 1)
        folds = (first + np.arange(len(codes))) % len(self.rows)
        dots = np.empty(len(codes))
        with np.errstate(invalid="ignore", over="ignore"):
            for fold, mode in enumerate(self.rows):
                own = slice((fold - first) % len(self.rows), None, len(self.rows))
                theirs, found = codes[own], dots[own]
                for start in range(0, len(theirs), step):
                    found[start : start + step] = theirs[start : start + step].astype(float, copy=False) @ mode
            # A segment that was never written stays zero, by which the importer knows it.
            return file.gain * dots + (file.offset * self.rows.sum(axis=1))[folds] + self.shifts[folds] * (dots != 0)


class Projection:
    """The files of one role, whose segments are numbered through. It keeps a sample of X for a histogram."""

    def __init__(self, files: Sequence[Segments], modes: Modes) -> None:
        self.files, self._modes = files, modes
        self._firsts = np.cumsum([0] + [len(file) for file in files]).tolist()
        self._stride = self._firsts[-1] // _MOST_KEPT + 1
        self._samples: dict[int, Array] = {}
        self._clipped: dict[int, int] = {}

    @property
    def sample(self) -> Array:
        """Of the X that have been read, in the files' unit."""
        return np.concatenate(list(self._samples.values()))

    @property
    def clipped(self) -> int:
        """The clipped samples among those that have been read."""
        return sum(self._clipped.values())

    def open(self, reading: Reading, numbers: Sequence[int]) -> Opened:
        """Some of the files, as one source."""
        file = self.files[numbers[0]]
        columns = [Column("x", "x", unit=file.unit)]
        if reading.needs_phases:
            if file.psi is None:
                raise DataError(
                    f"{file.name}: no phases are given; add --phases, --phase-from-name or --dataset psi=NAME, "
                    "or --scanned if the phase was swept, or --phase-averaged if it was random"
                )
            columns.append(Column("psi", "psi", unit=file.psi_unit))
        segments = sum(len(self.files[number]) for number in numbers)
        notes = [*file.notes, *([f"and {len(numbers) - 1} more files"] * (len(numbers) > 1))]
        opened = Opened(reading.layout(Layout(tuple(columns))), (), [*notes, f"{file.samples:,} samples a segment"])
        runs = 1 if reading.x_only or not reading.phases else len(reading.phases)
        if segments % runs:
            raise DataError(
                f"{file.name}: --phases lists {runs:,} phases for its {segments:,} segments; give one for each file, "
                "for each segment, or for each of equal runs of segments"
            )
        if 1 < runs < segments:
            opened.warnings.append(
                f"its segments are taken as {runs} runs of {segments // runs:,}, one for each phase in turn; "
                "a file for each phase, or --dataset psi=NAME, leaves no doubt"
            )
        opened.fills = () if reading.keep_zeros else opened.fills
        opened.blocks = self._blocks(reading, numbers, opened)
        return opened

    def _blocks(self, reading: Reading, numbers: Sequence[int], opened: Opened) -> Iterator[Block]:
        for number in numbers:
            file, top, bottom, kept = self.files[number], _Edge(1), _Edge(-1), []
            for first, codes in file.blocks():
                if file.uncut is None:
                    top.add(codes)
                    bottom.add(codes)
                x = self._modes.project(file, codes, self._firsts[number] + first)
                kept.append(x[-(self._firsts[number] + first) % self._stride :: self._stride].copy())
                yield _block(file, x, first, reading, named=len(numbers) > 1)
            for _, codes in file.uncut.blocks() if file.uncut else ():
                top.add(codes)
                bottom.add(codes)
            self._samples[number], self._clipped[number] = np.concatenate(kept), top.clipped + bottom.clipped
        samples = sum((self.files[number].uncut or self.files[number]).codes.size for number in numbers)
        clipped = sum(self._clipped[number] for number in numbers)
        if clipped > _HARMFUL_CLIPPING * samples:
            opened.warnings.append(
                f"{clipped:,} samples ({clipped / samples:.2%}) are clipped at the end of the digitiser's range, "
                "which lowers the variance; record with a wider range"
            )
        elif clipped:
            opened.notes.append(f"{clipped:,} sample(s) clipped, too few to matter")


def phases_of(file: Segments, given: Phases | None, first: int, stop: int) -> Array:
    """The phases of some segments, in their own unit: those given for equal runs, or else the file's, or zero."""
    if given:
        return np.array(given.values)[np.arange(first, stop) * len(given) // len(file)]
    return np.zeros(stop - first) if file.psi is None else file.psi.rows(first, stop)[:, 0]


def _block(file: Segments, x: Array, first: int, reading: Reading, *, named: bool) -> Block:
    def place(row: int, index: int) -> str:
        return f"segment {first + index} (counting from 0)" + f" of {file.name}" * named

    phases = None if reading.x_only else reading.phases
    if (phases and len(phases) > 1) or (reading.needs_phases and file.psi is not None):
        return Block({"psi1": phases_of(file, phases, first, first + len(x))}, x, place)
    return one_setting(x, phases, 0, place, continues=first > 0)


class _Edge:
    """Counts the samples at one end of their integer type, or piled up at the highest or lowest value.

    It holds the most extreme value that is not NaN, the samples at it, and a comparison with the value next to it.
    """

    def __init__(self, sign: int) -> None:
        self._sign, self._value = sign, -math.inf
        self._outer: np.ufunc = np.fmax if sign > 0 else np.fmin
        self._inner: np.ufunc = np.fmin if sign > 0 else np.fmax
        self._count = self._compared = self._beside = 0
        self._at_limit = False

    def add(self, codes: Array) -> None:
        value = self._outer.reduce(codes, axis=None)
        if not self._sign * float(value) >= self._value:
            return
        if self._sign * float(value) > self._value:
            self._value, self._count, self._compared, self._beside = self._sign * float(value), 0, 0, 0
            limits = np.iinfo(codes.dtype) if codes.dtype.kind != "f" else None
            self._at_limit = limits is not None and value == (limits.max if self._sign > 0 else limits.min)
        there = codes == value
        count = int(np.count_nonzero(there))
        self._count += count
        if self._count >= _PILE and self._compared < _ENOUGH and not self._at_limit and count < codes.size:
            self._compared += count
            rest = codes.copy()
            rest[there] = self._inner.reduce(codes, axis=None)
            self._beside += int(np.count_nonzero(codes == self._outer.reduce(rest, axis=None)))

    @property
    def clipped(self) -> int:
        return self._count if self._at_limit or self._compared >= max(_PILE, self._beside + 1) else 0

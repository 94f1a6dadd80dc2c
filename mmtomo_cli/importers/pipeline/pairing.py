"""Which setting each record belongs to: the k-th file, row or run of records goes with the k-th setting."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.columns import LISTED
from mmtomo_cli.importers.common.reading import NUMBER, BadValue, Block, Opened, Phases, Reading
from mmtomo_cli.importers.pipeline.listings import Listing
from mmtomo_cli.importers.pipeline.phases import check_order
from mmtomo_cli.importers.pipeline.record_files import open_input
from mmtomo_cli.storage.streams import Input

# With more rows than this, a file holds single shots and not one trace for each setting.
_MOST_ROWS = 1 << 17


@dataclass(frozen=True)
class Paired:
    """A file, and how its records divide among the settings.

    first: the number of its first setting, or None if nothing needs the numbers. counts: the records of that setting
    and of each following one, or None if all belong to the first. listing: the settings, if the file holds none.
    """

    item: Input
    reading: Reading
    first: int | None = None
    counts: Array | None = None
    listing: Listing | None = None

    @contextmanager
    def open(self) -> Iterator[Opened]:
        """The file, with each row's `NUMBER` among its settings."""
        try:
            with open_input(self.item, self.reading) as opened:
                if self.first is not None:
                    opened.blocks = self._numbered(opened.blocks, self.first)
                if self.listing:
                    listed = self.listing.layout
                    columns = opened.layout.columns + tuple(it for it in listed.columns if it.family not in LISTED)
                    opened.layout = replace(opened.layout, columns=columns, modes=listed.modes, given_phase=None)
                yield opened
        except DataError as error:
            if not self.listing:
                raise
            # The readers took the settings for phases, and speak of them so.
            message = error.message.replace("--phases and --phase-from-name are", "--settings-file is")
            message = message.replace("--phases", "--settings-file")
            raise type(error)(re.sub(r"(?<![\w/'-])phase(?=s?[ ,;(]|s?$)", "setting", message)) from None

    def count_rows(self, fewest_modes: int = 1) -> tuple[Array, int]:
        """The `RowCounts.counts` of the file, and its modes. With fewer than `fewest_modes`, it is not read."""
        rows = RowCounts()
        with self.open() as opened:
            for _ in rows.watch(opened.blocks if opened.layout.modes >= fewest_modes else ()):
                if rows.too_many:
                    break
        return rows.counts, opened.layout.modes

    def _numbered(self, blocks: Iterable[Block], first: int) -> Iterator[Block]:
        ends, done = np.cumsum([] if self.counts is None else self.counts[:-1], dtype=np.int64), 0
        listed = self.listing.of_unit_length() if self.listing else {}
        for block in blocks:
            if block.count is not None and len(block.count) == 1:
                block = _cut(block, ends - done)
            starts = np.arange(len(block.x)) if block.count is None else np.cumsum(block.count) - block.count
            number = first + np.searchsorted(ends, done + starts, side="right")
            settings = {role: v for role, v in block.settings.items() if not (listed and role == "psi1")}
            settings |= {role: values[number] for role, values in listed.items()}
            yield replace(block, settings=settings | {NUMBER: number})
            done += len(block.x)


def _cut(block: Block, ends: Array) -> Block:
    """A block of one row, with rows ending before the records `ends`."""
    count = np.diff(ends[(ends > 0) & (ends < len(block.x))], prepend=0, append=len(block.x))
    settings = {role: np.repeat(values, len(count)) for role, values in block.settings.items()}
    return Block(settings, block.x, lambda row, index: block.place(0, index), count, block.continues and 0 not in ends)


class RowCounts:
    """Counts the records in each row that passes. Neighbouring single records with equal settings make one row."""

    def __init__(self) -> None:
        self._starts: list[int] = []
        self._done = 0
        self._last: list[complex] | None = None

    def watch(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """The blocks, unchanged."""
        for block in blocks:
            if not self.too_many and len(block.x):
                self._starts += (self._done + self._starts_in(block)).tolist()
            self._done += len(block.x)
            yield block

    @property
    def too_many(self) -> bool:
        return len(self._starts) > _MOST_ROWS

    @property
    def counts(self) -> Array:
        """The records in each row; none if the rows are too many."""
        return np.diff(self._starts[: 0 if self.too_many else None], append=self._done).astype(np.int64)

    def _starts_in(self, block: Block) -> Array:
        if block.count is not None and block.count.max() > 1 - block.continues:
            return np.asarray(np.cumsum(block.count) - block.count)[int(block.continues) :]
        table = np.column_stack([np.zeros(len(block.x)), *block.settings.values()])
        changes = np.append(table[0].tolist() != self._last, (table[1:] != table[:-1]).any(axis=1))
        self._last = table[-1].tolist()
        return np.flatnonzero(changes)


def as_numbers(size: int) -> Phases:
    """The numbers of the settings in the place of phases, by which any reader finds the rows of a matrix."""
    return Phases(tuple(map(float, range(size))), "rad")


def numbered(files: Sequence[Paired], fewest_modes: int) -> tuple[list[Paired], int, int]:
    """The files with their settings numbered, how many those are (0 if that cannot be told), and the modes."""
    found, size, modes = [], 0, 1
    for file in files:
        if file.listing:
            return list(files), len(file.listing), file.listing.layout.modes
        phases, counts = file.reading.phases, None
        if phases is None or len(phases) > 1:
            counts, modes = file.count_rows(1 if phases else fewest_modes)
            if not len(counts):
                return list(files), 0, modes
        # Matrices that share one list of phases repeat the same settings.
        first = 0 if phases and len(phases) > 1 else size
        found.append(replace(file, first=first, counts=counts))
        size = first + (1 if counts is None else len(counts))
    return found, size, modes


def order_doubts(listing: Listing, files: Sequence[Paired]) -> list[str]:
    """`check_order`, if there is a file for each setting."""
    names = [file.item.name for file in files]
    return check_order(names, range(len(names)), "--settings-file") if len(names) == len(listing) else []


def pair(listing: Listing, files: Sequence[Paired], warnings: list[str]) -> list[Paired]:
    """The sources of an import with a settings file. Doubts about the pairing are added to `warnings`."""
    one, matrix = (replace(files[0].reading, phases=as_numbers(size)) for size in (1, len(listing)))
    warnings += [f"{listing.name}: {text}" for text in listing.layout.warnings] + order_doubts(listing, files)
    if len(files) == len(listing):
        return [Paired(file.item, one, number, None, listing) for number, file in enumerate(files)]
    found = []
    for item in (file.item for file in files):
        # A file is one list of records, or else a matrix.
        try:
            reading, (counts, _) = one, Paired(item, one, listing=listing).count_rows()
        except BadValue:
            raise
        except DataError:
            reading, (counts, _) = matrix, Paired(item, matrix, listing=listing).count_rows()
        else:
            counts = _runs(int(counts.sum()), listing, item.name, len(files))
            if "shots" not in listing.values and counts[0] > 1:
                warnings.append(
                    f"{item.name}: its records are taken as {len(counts):,} runs of {counts[0]:,}, one for each "
                    f"setting in turn; a column shots in {listing.name} leaves no doubt"
                )
        found.append(Paired(item, reading, 0, counts, listing))
    return found


def _runs(records: int, listing: Listing, name: str, files: int) -> Array:
    """The records of each setting in one list of them: its shots, or else equal shares."""
    size, shots = len(listing), listing.values.get("shots")
    if shots is not None and shots.sum() == records:
        return shots.astype(np.int64)
    if files > 1:
        raise DataError(
            f"{listing.name}: lists {size:,} settings, but {files:,} files are given; give one for each setting, "
            "and quote a pattern after --vacuum"
        )
    if shots is None and records % size == 0:
        return np.full(size, records // size)
    wanted = f"{size:,} settings" + ("" if shots is None else f" with {shots.sum():,.0f} shots in all")
    raise DataError(
        f"{name}: holds {records:,} records, but {listing.name} lists {wanted}; give a file or a row for each "
        "setting, or put the length of each run in the column shots"
    )

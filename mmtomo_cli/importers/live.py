"""Headed text from a pipe that is still being written."""

from collections.abc import Callable, Iterator
from typing import BinaryIO

from mmtomo_cli.importers.cleaning import Conversion
from mmtomo_cli.importers.collection import Collection
from mmtomo_cli.importers.import_flags import errors_pointing_to_import, pointing_to_import
from mmtomo_cli.importers.reading import Reading
from mmtomo_cli.importers.text.reader import open_text
from mmtomo_cli.sphere.rows import Rows

# So few angles say little about their unit.
_FIRST_LOOK = 1000


def stream_rows(
    stream: BinaryIO,
    *,
    name: str,
    drop_invalid: bool = False,
    phase_averaged: bool = False,
    warn: Callable[[str], None] | None = None,
) -> Iterator[Rows]:
    """The complete lines that have arrived, one shot in each row, in constant memory.

    `warn` is told of doubts about the header at once, of doubts about the angles after the first thousand
    records and at the end, and of dropped records at the end.
    """
    collection = Collection(Conversion(drop_invalid=drop_invalid))
    told: set[str] = set()

    def tell(messages: list[str]) -> None:
        for message in messages:
            if warn and message not in told:
                told.add(message)
                warn(pointing_to_import(message))

    with errors_pointing_to_import():
        reading = Reading(phase_averaged=phase_averaged, drop_invalid=drop_invalid)
        opened = open_text(stream, name, reading, headed=True)
        opened.endless = True
        tell([f"{name}: {text}" for text in opened.layout.warnings])
        records = 0
        for rows, _ in collection.rows(opened, name):
            tell(collection.uncalibrated())
            if records < _FIRST_LOOK <= records + len(rows):
                tell(collection.survey.warnings())
            records += len(rows)
            yield rows
    tell(collection.warnings + collection.survey.warnings())
    if collection.invalid:
        tell([f"{name}: dropped {collection.invalid:,} record(s) with a missing, NaN or infinite value"])

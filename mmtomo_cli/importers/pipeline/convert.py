"""What an analysis converts by itself.

CSV with a header, or a records file with invalid values, becomes a records file that it can read. Such text from a
pipe that is still being written becomes a stream of rows.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

from mmtomo_cli.importers.common.reading import Reading
from mmtomo_cli.importers.pipeline.cleaning import Collection, Conversion
from mmtomo_cli.importers.pipeline.messages import errors_pointing_to_import, pointing_to_import
from mmtomo_cli.importers.pipeline.record_files import open_input
from mmtomo_cli.importers.tables.reader import open_text
from mmtomo_cli.sphere.rows import Rows
from mmtomo_cli.storage.atomic import os_errors
from mmtomo_cli.storage.record_writer import RecordWriter
from mmtomo_cli.storage.streams import Input

# So few angles say little about their unit.
_FIRST_LOOK = 1000


def convert(source: Input, target: Path, drop_invalid: bool, phase_averaged: bool) -> tuple[list[str], list[str]]:
    """Fill the empty file `target`, and return what was understood and the doubts about the header.

    What the diagnostics can tell from the values themselves (degrees, the vacuum's scale) is left to them.
    """
    name, reading = source.name, Reading(phase_averaged=phase_averaged, drop_invalid=drop_invalid)
    collection = Collection(Conversion(drop_invalid=drop_invalid))
    with (
        os_errors(f"{name}: cannot make a working copy in {target.parent}", "set TMPDIR"),
        errors_pointing_to_import(),
        open_input(source, reading, self_describing=True) as opened,
        RecordWriter(target) as writer,
    ):
        for rows, continues in collection.rows(opened, name):
            writer.append(rows, continues=continues)
        attributes = collection.common.attributes | opened.detector | {"dropped_invalid": collection.invalid}
        writer.finish(attributes, collection.common.state, datasets=collection.datasets)
    understood = [collection.understood[0][1], *(f"{name}: {line}" for line in collection.summary())]
    doubts = [text for _, text in collection.warnings] + list(collection.uncalibrated.values())
    doubts += [f"{name}: {text}" for text in collection.survey.placeholder_warnings(converted_only=True)]
    return understood, doubts


def stream_rows(
    stream: BinaryIO, name: str, warn: Callable[[str], None], drop_invalid: bool = False, phase_averaged: bool = False
) -> Iterator[Rows]:
    """The complete lines that have arrived, one shot in each row, in constant memory.

    `warn` is told of doubts about the header at once, of doubts about the angles after the first thousand
    records and at the end, and of dropped records at the end. It may be told the same thing twice.
    """
    collection = Collection(Conversion(drop_invalid=drop_invalid))

    def tell(*messages: str) -> None:
        for message in messages:
            warn(pointing_to_import(message))

    with errors_pointing_to_import():
        reading = Reading(phase_averaged=phase_averaged, drop_invalid=drop_invalid)
        opened = open_text(stream, name, reading, headed=True)
        opened.endless = True
        tell(*(f"{name}: {text}" for text in opened.layout.warnings))
        records = 0
        for rows, _ in collection.rows(opened, name):
            tell(*collection.uncalibrated.values())
            if records < _FIRST_LOOK <= records + len(rows):
                tell(*collection.survey.warnings())
            records += len(rows)
            yield rows
    tell(*(text for _, text in collection.warnings), *collection.survey.warnings())
    if collection.invalid:
        tell(f"{name}: {collection.summary()[-1]}")

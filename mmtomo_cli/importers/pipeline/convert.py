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
from mmtomo_cli.importers.pipeline.record_files import open_source
from mmtomo_cli.importers.tables.reader import open_text
from mmtomo_cli.sphere.rows import Rows
from mmtomo_cli.storage.atomic import PathName, os_errors
from mmtomo_cli.storage.record_writer import RecordWriter

# So few angles say little about their unit.
_FIRST_LOOK = 1000


def convert(
    source: PathName, target: Path, *, name: str, drop_invalid: bool = False, phase_averaged: bool = False
) -> tuple[list[str], list[str]]:
    """Fill the empty file `target`, and return what was understood and the doubts about the header.

    What the diagnostics can tell from the values themselves (degrees, the vacuum's scale) is left to them.
    """
    reading = Reading(phase_averaged=phase_averaged, drop_invalid=drop_invalid)
    collection = Collection(Conversion(drop_invalid=drop_invalid))
    with (
        os_errors(f"{name}: cannot make a working copy in {target.parent}", "set TMPDIR"),
        errors_pointing_to_import(),
        open_source(Path(source), name, reading, self_describing=True) as opened,
        RecordWriter(target) as writer,
    ):
        for rows, continues in collection.rows(opened, name):
            writer.append(rows, continues=continues)
        attributes = collection.attributes | opened.detector | {"dropped_invalid": collection.invalid}
        writer.finish(attributes, collection.state, datasets=collection.extra_datasets)
    understood = [*collection.understood, *(f"{name}: {line}" for line in collection.summary())]
    doubts = collection.warnings + collection.uncalibrated()
    doubts += [f"{name}: {text}" for text in collection.survey.placeholder_warnings(converted_only=True)]
    return understood, [pointing_to_import(text) for text in doubts]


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

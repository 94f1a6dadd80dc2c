"""Headed text, or a records file with invalid values, as a records file that an analysis can read."""

from pathlib import Path

from mmtomo_cli.errors import MmtomoError, StorageError
from mmtomo_cli.importers.cleaning import Conversion
from mmtomo_cli.importers.collection import Collection
from mmtomo_cli.importers.formats import open_source
from mmtomo_cli.importers.import_flags import errors_pointing_to_import, pointing_to_import
from mmtomo_cli.importers.reading import Reading
from mmtomo_cli.storage.atomic import PathName, reason
from mmtomo_cli.storage.record_writer import RecordWriter


def convert(
    source: PathName, target: Path, *, name: str, drop_invalid: bool = False, phase_averaged: bool = False
) -> tuple[list[str], list[str]]:
    """Fill the empty file `target`, and return what was understood and the doubts about the header.

    What the diagnostics can tell from the values themselves (degrees, the vacuum's scale) is left to them.
    """
    reading = Reading(phase_averaged=phase_averaged, drop_invalid=drop_invalid)
    collection = Collection(Conversion(drop_invalid=drop_invalid))
    try:
        with (
            errors_pointing_to_import(),
            open_source(Path(source), name, reading, self_describing=True) as opened,
            RecordWriter(target) as writer,
        ):
            for rows, continues in collection.rows(opened, name):
                writer.append(rows, continues=continues)
            attributes = collection.attributes | opened.detector | {"dropped_invalid": collection.invalid}
            writer.finish(attributes, collection.state)
    except MmtomoError:
        raise
    except OSError as error:
        raise StorageError(
            f"{name}: cannot make a working copy in {target.parent}: {reason(error)}; set TMPDIR"
        ) from error
    understood = [*collection.understood, *(f"{name}: {line}" for line in collection.summary())]
    doubts = collection.warnings + collection.uncalibrated()
    doubts += [f"{name}: {text}" for text in collection.survey.placeholder_warnings(converted_only=True)]
    return understood, [pointing_to_import(text) for text in doubts]

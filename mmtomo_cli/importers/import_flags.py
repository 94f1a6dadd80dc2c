"""Messages for the analyses, which read files directly and lack most options of `mmtomo import`."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from mmtomo_cli.errors import DataError

_IMPORT_ONLY = re.compile(r"(?<![\w/'-])--(?!drop-invalid|phase-averaged|eta)[a-z][a-z-]*")


def pointing_to_import(message: str) -> str:
    """The message, saying whose options it names, in words that hold on the command line and in Python."""
    flags = list(dict.fromkeys(_IMPORT_ONLY.findall(message)))
    if not flags:
        return message
    named = flags[0] if len(flags) == 1 else "these options"
    return f"{message} (for {named}, first convert the file with mmtomo import, or import_records in Python)"


@contextmanager
def errors_pointing_to_import() -> Iterator[None]:
    """Apply `pointing_to_import` to errors in the data."""
    try:
        yield
    except DataError as error:
        raise DataError(pointing_to_import(error.message)) from error

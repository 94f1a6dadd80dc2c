"""Messages for the commands that read text directly, and so lack most options of `mmtomo import`."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from mmtomo_cli.errors import DataError

_IMPORT_ONLY = re.compile(r"(?<![\w-])--(?!drop-invalid|phase-averaged|eta)[a-z][a-z-]*")


def pointing_to_import(message: str) -> str:
    """The message, saying whose options it names."""
    flags = list(dict.fromkeys(_IMPORT_ONLY.findall(message)))
    if not flags:
        return message
    subject = f"{flags[0]} is an option" if len(flags) == 1 else f"{', '.join(flags)} are options"
    return f"{message} ({subject} of mmtomo import)"


@contextmanager
def errors_pointing_to_import() -> Iterator[None]:
    """Apply `pointing_to_import` to errors in the data."""
    try:
        yield
    except DataError as error:
        raise DataError(pointing_to_import(error.message)) from error

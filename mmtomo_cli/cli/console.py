"""Messages on standard error."""

import sys

from mmtomo_cli.report.text import printable


def say(message: str) -> None:
    """One line of plain text on standard error."""
    print(printable(message), file=sys.stderr, flush=True)

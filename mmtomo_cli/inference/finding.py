"""A sign of trouble in the data."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    """One sign of bad data, with a short name for programs (`check`) and a line for people (`message`).

    doubt: why no verdict can rest on such data, or nothing if one can.
    sole: true if it explains all disagreement between data and model, so that any further warning would mislead.
    """

    check: str
    message: str
    doubt: str = ""
    sole: bool = False

"""A sign of trouble in the data."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    """One sign of trouble: a short name for programs, and a line for people.

    doubt: why no verdict can rest on such data, or nothing if one can.
    sole: it accounts for the whole misfit, so that any further warning would be a false lead.
    """

    check: str
    message: str
    doubt: str = ""
    sole: bool = False

"""A sign of trouble in the data."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    """One sign of trouble: a short name for programs, and a line for people."""

    check: str
    message: str

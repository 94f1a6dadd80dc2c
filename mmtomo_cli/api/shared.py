"""The keywords that every analysis takes."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, TypeVar

from mmtomo_cli.api.reference import StateLike
from mmtomo_cli.detector import Detector
from mmtomo_cli.engine.log import Observer

Verb = TypeVar("Verb", bound=Callable[..., Any])


@dataclass(frozen=True)
class Shared:
    """
    efficiency: η; overrides the data's.
    compare: a state for exact values; by default the one that a simulation recorded, and "none" for none.
    jobs: threads; by default the CPUs granted. scheduler: a Dask address or scheduler file.
    drop_invalid: leave out records with NaN. phase_averaged: the phases were random; do not read them.
    observer: receives notes, warnings and progress.
    """

    efficiency: float | None = None
    compare: StateLike | None = None
    jobs: int | None = None
    scheduler: str | None = None
    drop_invalid: bool = False
    phase_averaged: bool = False
    observer: Observer | None = None

    def __post_init__(self) -> None:
        if self.efficiency is not None:
            Detector(self.efficiency)

    @staticmethod
    def among(arguments: Mapping[str, Any]) -> Shared:
        """Those of a verb's arguments that are shared."""
        return Shared(**{field.name: arguments[field.name] for field in fields(Shared) if field.name in arguments})

    @property
    def reading(self) -> dict[str, bool]:
        """The keywords that say how the data are read."""
        return {"drop_invalid": self.drop_invalid, "phase_averaged": self.phase_averaged}


def documents_shared(verb: Verb) -> Verb:
    """Put the description of the shared keywords in place of `{shared}` in the verb's docstring."""
    verb.__doc__ = inspect.cleandoc(verb.__doc__ or "").replace("{shared}", inspect.cleandoc(Shared.__doc__ or ""))
    return verb

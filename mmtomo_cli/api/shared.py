"""The keywords that every analysis takes."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, TypeVar

from mmtomo_cli.api.reference import StateLike
from mmtomo_cli.detector import FLAGS, Detector, Efficiency
from mmtomo_cli.engine.log import Observer

Verb = TypeVar("Verb", bound=Callable[..., Any])


@dataclass(frozen=True)
class Shared:
    """
    efficiency: η, or one for each mode. clearance: of the vacuum over the electronic noise, in dB.
    phase_jitter: the standard deviation of the overall phase, in radians. eta_error, vacuum_error: the standard
        uncertainty of η and the relative one of the vacuum variance, for systematic errors. These override the data's.
    modes: give the reduced state of these modes, counted from 1.
    compare: a state for exact values; by default the one that a simulation recorded, and "none" for none.
    jobs: threads; by default the CPUs granted. scheduler: a Dask address or scheduler file.
    drop_invalid: leave out records with NaN. keep_wild: keep those that look like glitches.
    phase_averaged: the phases were random; do not read them.
    observer: receives notes, warnings and progress.
    """

    efficiency: Efficiency | None = None
    clearance: float | None = None
    phase_jitter: float | None = None
    eta_error: float | None = None
    vacuum_error: float | None = None
    modes: Sequence[int] | None = None
    compare: StateLike | None = None
    jobs: int | None = None
    scheduler: str | None = None
    drop_invalid: bool = False
    keep_wild: bool = False
    phase_averaged: bool = False
    observer: Observer | None = None

    def __post_init__(self) -> None:
        Detector.of(self.detector)

    @staticmethod
    def among(arguments: Mapping[str, Any]) -> Shared:
        """Those of a verb's arguments that are shared."""
        return Shared(**{field.name: arguments[field.name] for field in fields(Shared) if field.name in arguments})

    @property
    def detector(self) -> dict[str, Any]:
        """The fields of a `Detector`, None where they are not given."""
        return {key: getattr(self, "efficiency" if key == "eta" else key) for key in FLAGS}

    @property
    def reading(self) -> dict[str, bool]:
        """The keywords that say how the data are read."""
        return {"drop_invalid": self.drop_invalid, "phase_averaged": self.phase_averaged}


def documents_shared(verb: Verb) -> Verb:
    """Put the description of the shared keywords in place of `{shared}` in the verb's docstring."""
    taken = inspect.signature(verb).parameters
    lines = inspect.cleandoc(Shared.__doc__ or "").splitlines()
    text = "\n".join(line for line in lines if line.startswith(" ") or line.partition(":")[0] in taken)
    verb.__doc__ = inspect.cleandoc(verb.__doc__ or "").replace("{shared}", text)
    return verb

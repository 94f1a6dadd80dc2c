"""Several sources gathered into one set of records, with an account of what was understood."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.angle_survey import AngleSurvey
from mmtomo_cli.importers.cleaning import Cleaner, Conversion
from mmtomo_cli.importers.columns import SIGNAL_UNITS
from mmtomo_cli.importers.reading import Block, Opened, Phases
from mmtomo_cli.sphere.rows import Rows

_UNIT_NAMES = {"deg": "degrees", "rad": "radians", "mrad": "milliradians", "pi": "units of π", "turn": "turns"}


class Collection:
    """Checks that sources agree while their rows pass through."""

    def __init__(self, conversion: Conversion) -> None:
        self.survey = AngleSurvey()
        self.understood: list[str] = []
        self.warnings: list[str] = []
        self.modes = self.invalid = self.placeholders = 0
        self.phase_averaged = False
        self.signal_units: dict[str, str] = {}
        self.angle_units: set[str | None] = set()
        self.attributes: dict[str, Any] = {}
        self.state: dict[str, Array] = {}
        self._conversion = conversion
        self._first: tuple[str, tuple[str, ...]] | None = None

    def rows(self, opened: Opened, name: str, phases: Phases | None = None) -> Iterator[tuple[Rows, bool]]:
        """The rows of one more source, as `Cleaner` gives them."""
        self._admit(opened, name)
        if phases and len(phases) > 1:
            opened.blocks = _refusing_labels(opened.blocks, phases, name)
        cleaner = Cleaner(opened, name, self._conversion, self.survey)
        yield from cleaner
        self.invalid += cleaner.invalid
        self.placeholders += cleaner.placeholders
        self.angle_units |= set(cleaner.units.values())
        parts = list(opened.notes)
        if phases:
            listed = ", ".join(f"{value:g}" for value in phases.values[:8]) + ", …" * (len(phases) > 8)
            parts.append(f"phase {listed} {cleaner.units['psi1'] or 'rad'}")
        parts.append(f"{cleaner.records:,} records")
        self.understood.append(f"{name}: {'; '.join(parts)}")
        self.warnings += [f"{name}: {text}" for text in (*opened.layout.warnings, *opened.warnings)]

    def summary(self) -> list[str]:
        """What was done to all sources together."""
        lines = []
        if self.angle_units:
            names = sorted(_UNIT_NAMES[u] if u else "radians (no unit stated)" for u in self.angle_units)
            lines.append(f"angles read as {' and '.join(names)}")
        if self._conversion.drop_invalid:
            lines.append(f"dropped {self.invalid:,} record(s) with a missing, NaN or infinite value")
        return lines

    def uncalibrated(self) -> list[str]:
        """The warning due if X has a detector's unit and is not rescaled."""
        return [
            f"{name}: x is in {unit}, but is taken to have a vacuum variance of 1/2; give --vacuum or --vacuum-variance"
            for unit, name in self.signal_units.items()
        ]

    def note_signal_unit(self, unit: str | None, name: str) -> None:
        """Refuse quadratures in two units, since one scale serves them all."""
        if unit is None or unit not in SIGNAL_UNITS:
            return
        self.signal_units.setdefault(unit, name)
        first, other = next(iter(self.signal_units.items()))
        if first != unit:
            raise DataError(f"{name}: x is in {unit}, but in {first} in {other}; bring them to one unit")

    def forget_state(self) -> None:
        """These are not, or no longer, the records of the state that a simulation named."""
        self.state = {}
        self.attributes.pop("state", None)

    def _admit(self, opened: Opened, name: str) -> None:
        layout = opened.layout
        traits = (
            f"{layout.modes} mode(s)",
            "no phases" if layout.phase_averaged else "phases",
            "weights" if "weight" in layout.used else "no weights",
        )
        attributes = opened.attributes | ({"phases_ignored": True} if layout.phases_ignored else {})
        if self._first is None:
            self._first, self.modes, self.attributes = (name, traits), layout.modes, attributes
            self.phase_averaged, self.state = layout.phase_averaged, opened.state
        for ours, theirs in zip(traits, self._first[1], strict=True):
            if ours != theirs:
                raise DataError(f"{name}: has {ours}, but {self._first[0]} has {theirs}; import them apart")
        self.attributes = {
            key: value for key, value in self.attributes.items() if key in attributes and attributes[key] == value
        }
        if "state" not in self.attributes or not _same_arrays(self.state, opened.state):
            self.forget_state()
        self.note_signal_unit(layout.units.get("x"), name)


def _same_arrays(ours: dict[str, Array], theirs: dict[str, Array]) -> bool:
    return ours.keys() == theirs.keys() and all(np.array_equal(ours[key], theirs[key]) for key in ours)


def _refusing_labels(blocks: Iterable[Block], phases: Phases, name: str) -> Iterator[Block]:
    """A matrix that carries its phases in its first row or column would give them as shots."""
    firsts: list[float] = []
    for block in blocks:
        starts = slice(None) if block.count is None else np.cumsum(block.count) - block.count
        firsts += block.x[starts][int(block.continues) :].tolist() if block.count is None or block.count.all() else []
        yield block
    if len(firsts) == len(phases) and any(phases.values):
        for factor in (1, np.pi / 180, 180 / np.pi):
            if np.allclose(firsts, factor * np.array(phases.values), rtol=1e-3, atol=0):
                raise DataError(
                    f"{name}: the first value of every phase is that phase itself, not a shot; remove those "
                    "labels from the matrix (--skip-lines does for a line of text)"
                )

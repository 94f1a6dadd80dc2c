"""Several sources gathered into one set of records, with an account of what was understood."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.calibration.own_vacuums import OwnVacuums
from mmtomo_cli.importers.common.reading import Opened, Phases
from mmtomo_cli.importers.guards.angle_survey import AngleSurvey
from mmtomo_cli.importers.pipeline.cleaning import Cleaner, Conversion
from mmtomo_cli.importers.pipeline.messages import summarised
from mmtomo_cli.sphere.rows import Rows, VacuumNoise
from mmtomo_cli.storage.records import vacuum_datasets
from mmtomo_cli.storage.units import SIGNAL_UNITS, UNIT_NAMES, check_not_decibels, uncalibrated
from mmtomo_cli.storage.unwritten import KEPT


class Collection:
    """Checks that sources agree while their rows pass through."""

    def __init__(self, conversion: Conversion, own: OwnVacuums | None = None) -> None:
        self.survey = AngleSurvey()
        self._understood: list[tuple[str, str]] = []
        self._warnings: list[tuple[str, str]] = []
        self.modes = self.invalid = self.placeholders = 0
        self.phase_averaged = False
        self.signal_units: dict[str, str] = {}
        self.angle_units: set[str | None] = set()
        self.attributes: dict[str, Any] = {}
        self.state: dict[str, Array] = {}
        self.datasets: dict[str, Array] = {}
        self._conversion, self._own = conversion, own
        self._stated_noise: list[VacuumNoise | None] = []
        self._first: tuple[str, tuple[str, ...]] | None = None

    def rows(self, opened: Opened, name: str, phases: Phases | None = None) -> Iterator[tuple[Rows, bool]]:
        """The rows of one more source, as `Cleaner` gives them."""
        self._admit(opened, name)
        cleaner = Cleaner(opened, name, self._conversion, self.survey, phases)
        for rows, continues in cleaner:
            yield self._own.rescaled(rows, cleaner.numbers) if self._own else rows, continues
        self.invalid += cleaner.invalid
        self.placeholders += cleaner.placeholders
        self.angle_units |= set(cleaner.units.values())
        parts = list(opened.notes)
        if phases:
            listed = ", ".join(f"{value:g}" for value in phases.values[:8]) + ", …" * (len(phases) > 8)
            parts.append(f"phase {listed} {cleaner.units['psi1'] or 'rad'}")
        parts.append(f"{cleaner.records:,} records")
        self._understood.append((name, f"{name}: {'; '.join(parts)}"))
        self._warnings += [(name, f"{name}: {text}") for text in (*opened.layout.warnings, *opened.warnings)]

    @property
    def understood(self) -> list[str]:
        """How the sources were read."""
        return summarised(self._understood)

    @property
    def warnings(self) -> list[str]:
        """The doubts about them."""
        return summarised(self._warnings)

    @property
    def extra_datasets(self) -> dict[str, Array]:
        """The small arrays to store beside the records."""
        noise = VacuumNoise.join(self._stated_noise)
        if noise and self._conversion.phase_sign == -1:
            noise = noise._replace(direction=noise.direction * np.repeat([1, -1], self.modes))
        return self.datasets | vacuum_datasets(self._own.noise() if self._own else noise)

    def summary(self) -> list[str]:
        """What was done to all sources together."""
        lines = []
        if self.angle_units:
            names = sorted(UNIT_NAMES[u] if u else "radians (no unit stated)" for u in self.angle_units)
            lines.append(f"angles read as {' and '.join(names)}")
            lines[-1] += "; mmtomo import --degrees changes that" * (not all(self.angle_units))
        if self._conversion.drop_invalid:
            lines.append(f"dropped {self.invalid:,} record(s) with a missing, NaN or infinite value")
        return lines

    def uncalibrated(self) -> list[str]:
        """The warning due if X has a detector's unit and is not rescaled."""
        return [uncalibrated(name, unit) for unit, name in self.signal_units.items()]

    def note_signal_unit(self, unit: str | None, name: str) -> None:
        """Keep a detector's unit, for the warning due if nothing rescales it."""
        check_not_decibels(unit, name)
        if unit is not None and unit in SIGNAL_UNITS:
            self.signal_units.setdefault(unit, name)

    def forget_state(self) -> None:
        """These are not, or no longer, the records of the state that a simulation named."""
        self.state = {}
        self.attributes.pop("state", None)

    def take_phases_as_found(self) -> None:
        """The sources were read without phases, but the records have been given some since."""
        self.phase_averaged = False
        self.attributes.pop("phases_ignored", None)
        self.forget_state()

    def _admit(self, opened: Opened, name: str) -> None:
        layout = opened.layout
        traits = (
            f"{layout.modes} mode(s)",
            "no phases" if layout.phase_averaged else "phases",
            "weights" if "weight" in layout.used else "no weights",
        )
        attributes = opened.attributes | ({"phases_ignored": True} if layout.phases_ignored else {})
        attributes |= {} if opened.fills else {KEPT: 1}
        if self._first is None:
            self._first, self.modes, self.attributes = (name, traits), layout.modes, attributes
            self.phase_averaged, self.state, self.datasets = layout.phase_averaged, opened.state, opened.datasets
        for ours, theirs in zip(traits, self._first[1], strict=True):
            if ours != theirs:
                raise DataError(f"{name}: has {ours}, but {self._first[0]} has {theirs}; import them apart")
        self.attributes = {
            key: value for key, value in self.attributes.items() if key in attributes and attributes[key] == value
        }
        self.datasets = self.datasets if _same_arrays(self.datasets, opened.datasets) else {}
        if "state" not in self.attributes or not _same_arrays(self.state, opened.state):
            self.forget_state()
        self._stated_noise.append(opened.vacuum_noise)
        self.note_signal_unit(layout.units.get("x"), name)


def _same_arrays(ours: dict[str, Array], theirs: dict[str, Array]) -> bool:
    return ours.keys() == theirs.keys() and all(np.array_equal(ours[key], theirs[key]) for key in ours)

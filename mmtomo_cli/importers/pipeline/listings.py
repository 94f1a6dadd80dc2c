"""Tables with a row for each setting: settings files, and noise powers. They are read as any other table is."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.columns import LISTED, Column, Layout
from mmtomo_cli.importers.common.reading import BadValue, Block, Opened, Phases, Reading
from mmtomo_cli.importers.guards.angle_survey import AngleSurvey
from mmtomo_cli.importers.pipeline.cleaning import Cleaner, Conversion, coefficients
from mmtomo_cli.importers.pipeline.record_files import Container, naming, open_input
from mmtomo_cli.limits import MAX_POINTS, MAX_SHOTS
from mmtomo_cli.sphere import coordinates
from mmtomo_cli.sphere.rows import Settings
from mmtomo_cli.storage.atomic import PathName
from mmtomo_cli.storage.hdf5 import is_hdf5
from mmtomo_cli.storage.streams import Input, as_input

# Coefficients rounded to three decimals still pass.
_EVEN_POWER = 1.008
_LONGEST_NOTE = 100


@dataclass(frozen=True)
class Listing:
    """values: (S,) for each role of the layout, as the file has them. places: where each row stands in it."""

    name: str
    layout: Layout
    values: dict[str, Array]
    places: Array
    notes: list[str]

    def __len__(self) -> int:
        return len(self.places)

    def take(self, index: Array) -> "Listing":
        """The chosen rows."""
        return replace(self, values={role: v[index] for role, v in self.values.items()}, places=self.places[index])

    def refuse(self, bad: Array, problem: str) -> None:
        """Raise the problem for the first bad row, if there is one."""
        if bad.any():
            raise BadValue(f"{self.name}, {self.places[np.argmax(bad)]}: {problem}")

    @property
    def z(self) -> Array | None:
        """The coefficients (S, N), if the settings are not given as angles."""
        return coefficients(self.values, self.layout.modes)

    def of_unit_length(self) -> dict[str, Array]:
        """The values of the settings' own columns, with z scaled to length 1."""
        own = {role: values for role, values in self.values.items() if role not in LISTED}
        if (z := self.z) is None:
            return own
        self.refuse(np.count_nonzero(z, axis=1) == 0, "every coefficient is zero, so it is not a setting")
        largest = np.abs(z).max(axis=1)
        length = largest * np.linalg.norm(z / largest[:, None], axis=1)
        return {role: values / length for role, values in own.items()}

    def uneven_lengths(self) -> list[str]:
        """The warning due if the coefficients say that the LO's power changes, and one vacuum level serves all."""
        power = np.ones(1) if self.z is None else (np.abs(self.z) ** 2).sum(axis=1)
        return [
            f"{self.name}: |z|² goes from {power.min():.3g} to {power.max():.3g}, and the local oscillator's power may "
            "do so too; give --vacuum with a trace for each setting, or add --normalize-z if X has one vacuum level"
        ] * bool(power.max() > _EVEN_POWER * power.min())

    @property
    def understood(self) -> str:
        """How the table was read, without its many columns."""
        notes = [note[:_LONGEST_NOTE] + "…" * (len(note) > _LONGEST_NOTE) for note in self.notes]
        return f"{self.name}: {'; '.join(notes)}; {len(self):,} settings of {self.layout.modes} mode(s)"

    def settings(self, conversion: Conversion) -> tuple[Settings, list[str]]:
        """The settings in our conventions, and any doubts about their angles."""
        block = Block(self.of_unit_length(), np.ones(len(self)), lambda row, index: str(self.places[row]))
        survey = AngleSurvey()
        ((rows, _),) = Cleaner(Opened(self.layout, [block], []), self.name, conversion, survey)
        return rows.settings, [f"{self.name}: {text}" for text in (*self.layout.warnings, *survey.warnings())]


def listed_phases(name: str, phases: Sequence[Phases]) -> Listing:
    """Phases of one mode that were given outside the files, as a table."""
    values = np.array([value for given in phases for value in given.values])
    column = Column("phase", "psi", 1, next((given.unit for given in phases if given.unit), None))
    return Listing(name, Layout((column,)), {"psi1": values}, np.full(len(values), "a phase"), [])


def text_or_workbook(file: Input, stack: ExitStack) -> Container:
    """The file, unless it holds arrays."""
    with naming(file.name):
        found = Container(file, stack)
        if found.arrays() or is_hdf5(found.path, file.name):
            raise DataError(f"{file.name}: settings and noise powers are read from text or a workbook; save it as CSV")
    return found


def read_listing(file: Input, reading: Reading) -> Listing:
    """The table, with a finite number in every cell that is read."""
    blocks: list[Block] = []
    with ExitStack() as stack:
        text_or_workbook(file, stack)
        opened = stack.enter_context(open_input(file, reading, self_describing=True))
        for block in opened.blocks:
            blocks.append(block)
            if sum(len(block.x) for block in blocks) > MAX_POINTS:
                raise DataError(f"{file.name}: lists more than the limit of {MAX_POINTS:,} settings")
    values = {role: np.concatenate([block.settings[role] for block in blocks]) for role in opened.layout.used}
    places = np.array([block.place(row, row) for block in blocks for row in range(len(block.x))])
    warnings = (*opened.layout.warnings, *opened.warnings)
    listing = Listing(file.name, replace(opened.layout, warnings=warnings), values, places, opened.notes)
    finite = np.isfinite(list(values.values()))
    if reading.drop_invalid and finite.all(axis=0).any():
        listing.notes.append(f"{np.count_nonzero(~finite.all(axis=0)):,} row(s) dropped")
        return listing.take(np.flatnonzero(finite.all(axis=0)))
    for position, good in zip(opened.layout.used.values(), finite, strict=True):
        listing.refuse(~good, f"{opened.layout.columns[position].label} is missing or not a finite number")
    return listing


def read_settings_file(file: Input) -> Listing:
    """A settings file, without the rows that have no shots."""
    try:
        listing = read_listing(file, Reading(listed=("shots",)))
    except DataError as error:
        # The reader's advice names options that apply to records only.
        fault, _, advice = error.message.partition("; ")
        advice = "a settings file is a table under the header z1_re,z1_im,…,shots" if "--" in advice else advice
        raise DataError("; ".join(filter(None, (fault, advice)))) from None
    if (shots := listing.values.get("shots")) is None:
        return listing
    whole = (shots >= 0) & (shots <= MAX_SHOTS) & (shots == np.floor(shots))
    listing.refuse(~whole, f"shots must be a whole number from 0 to {MAX_SHOTS:.0e}")
    if not shots.any():
        raise DataError(f"{file.name}: holds no setting with any shots")
    return listing.take(shots > 0)


def read_settings(path: PathName) -> tuple[Array, Array | None]:
    """The settings z (S, N) of a settings file, scaled to unit length, and their shots (S,) if it has any."""
    with ExitStack() as stack:
        listing = read_settings_file(as_input(path, stack))
    z = replace(listing, values=listing.of_unit_length()).z
    if z is None:
        settings = listing.settings(Conversion())[0]
        z = coordinates.coefficients(settings.theta, np.asarray(settings.psi))
    shots = listing.values.get("shots")
    return z, None if shots is None else shots.astype(np.int64)

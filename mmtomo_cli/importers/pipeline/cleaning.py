"""From a file's own values to rows in our conventions: bad records out, units and signs converted.

Several sources are gathered into one set of records, with an account of what was understood.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.calibration.levels import OwnVacuums
from mmtomo_cli.importers.common.columns import Layout
from mmtomo_cli.importers.common.reading import NUMBER, BadValue, Block, Opened, Phases
from mmtomo_cli.importers.guards.angle_survey import AngleKey, AngleSurvey, is_among
from mmtomo_cli.importers.guards.quadratures import AxisWatch, SquareWatch, StatisticsWatch, doubt
from mmtomo_cli.importers.pipeline import histograms
from mmtomo_cli.sphere import coordinates
from mmtomo_cli.sphere.rows import Rows, Settings, VacuumNoise
from mmtomo_cli.storage.records import VACUUM_NOISE
from mmtomo_cli.storage.units import RADIANS_PER, SIGNAL_UNITS, UNIT_NAMES, check_not_decibels, uncalibrated
from mmtomo_cli.storage.unwritten import DROP_HINT, KEPT, Stretches, with_unwritten

# Coefficients rounded to three decimals still pass.
_LENGTH_TOLERANCE = 2e-3


@dataclass(frozen=True)
class Conversion:
    """X becomes (X − offset) · scale. `unit` is that of angles whose file states none.

    `of_state` is false for a vacuum or dark trace, which stays in the detector's unit.
    """

    unit: str | None = None
    phase_sign: int = 1
    offset: float = 0.0
    scale: float = 1.0
    normalize_z: bool = False
    drop_invalid: bool = False
    placeholders: Mapping[AngleKey, Mapping[float, int]] = field(default_factory=dict)
    of_state: bool = True


class Cleaner:
    """Converts one source, and counts what it keeps and drops."""

    def __init__(
        self, opened: Opened, name: str, conversion: Conversion, survey: AngleSurvey, phases: Phases | None = None
    ) -> None:
        self.records = self.invalid = self.placeholders = 0
        self.units = _angle_units(opened.layout, name, conversion.unit)
        self._opened, self._name, self._conversion, self._survey = opened, name, conversion, survey
        self._phases = phases
        self.numbers = np.empty(0, np.int64)
        """For the rows last given, the numbers of their settings, if the blocks have them."""

    def __iter__(self) -> Iterator[tuple[Rows, bool]]:
        """Rows, and whether the first of them goes on from the last one before."""
        last_row_given = False
        for block in self._watched(self._written()):
            settings, x, count = dict(block.settings), block.x, block.count
            first_kept = last_kept = True
            keep = self._shots_to_keep(block)
            if keep is not None:
                x = x[keep]
                if count is not None:
                    count = np.diff(np.concatenate([[0], np.cumsum(keep)])[np.cumsum(count)], prepend=0)
                kept = keep if count is None else count > 0
                first_kept, last_kept = bool(kept[0]), bool(kept[-1])
                settings = {role: values[kept] for role, values in settings.items()}
                count = None if count is None else count[kept]
            going_on = block.continues and last_row_given
            last_row_given = last_kept or (going_on and block.count is not None and len(block.count) == 1)
            if len(x):
                self.records, self.numbers = self.records + len(x), settings.get(NUMBER, self.numbers)
                yield self._rows(settings, x, count), going_on and first_kept
        if not self.records and not self.placeholders:
            raise DataError(f"{self._name}: holds no {'valid ' if self.invalid else ''}records")

    def _written(self) -> Iterator[Block]:
        """The blocks, with NaN for what was never written if that is to be dropped."""
        opened, found, conversion = self._opened, Stretches(), self._conversion
        blocks, dropping = opened.blocks, conversion.drop_invalid
        if "count" in opened.layout.used:
            blocks = histograms.records_of(opened, self._name, conversion.scale if conversion.of_state else None)
        for block, marks in with_unwritten(blocks, lambda block: block.x, opened.fills):
            found.add(block.x, marks, block.place_of)
            if dropping or not found.records:
                yield block if marks is None else replace(block, x=np.where(marks, np.nan, block.x))
            elif opened.endless or found.enough:
                break
        if found.records and not dropping:
            raise BadValue(found.refusal(self._name).message)
        if found.records:
            opened.notes.append(f"{found.records:,} records never written ({found})")

    def _watched(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """The blocks, while their values are checked for being shots, and at the right settings."""
        opened, axes, statistics = self._opened, AxisWatch(self._name, self._phases), StatisticsWatch(self._name)
        square = SquareWatch(opened.square[0]) if opened.square else None
        for block in blocks:
            axes.add(block)
            statistics.add(block)
            if square:
                square.add(block)
            yield block
        axes.finish()
        statistics.finish()
        opened.warnings += axes.warnings
        if square and opened.square and square.transpose_fits(self._directions):
            opened.warnings.append(doubt(opened.square[0], f"give {opened.square[1]}"))

    def _directions(self, settings: Mapping[str, Array]) -> Array:
        with np.errstate(invalid="ignore"):
            return self._settings(settings, np.ones(len(next(iter(settings.values()))), np.int64)).directions

    def _shots_to_keep(self, block: Block) -> Array | None:
        """None if all are kept."""

        def each_shot(per_row: Array) -> Array:
            return per_row if block.count is None else np.repeat(per_row, block.count)

        keep = None
        finite = {role: np.isfinite(values) for role, values in (*block.settings.items(), ("x", block.x))}
        if not all(good.all() for good in finite.values()) or (block.count is not None and not block.count.all()):
            shots = {role: good if role == "x" else each_shot(good) for role, good in finite.items()}
            keep = np.logical_and.reduce(list(shots.values()))
            if not keep.all() and not self._conversion.drop_invalid:
                index = int(np.argmin(keep))
                role = next(role for role, good in shots.items() if not good[index])
                value = (block.x if role == "x" else each_shot(block.settings[role]))[index]
                problem = "missing or NaN" if np.isnan(value) else "infinite"
                raise BadValue(f"{self._name}, {block.place_of(index)}: {role} is {problem}; {DROP_HINT}")
            self.invalid += int((~keep).sum())
        for role, unit in self.units.items():
            if found := self._conversion.placeholders.get((role, unit)):
                fill = each_shot(is_among(block.settings[role], found))
                self.placeholders += int((fill if keep is None else fill & keep).sum())
                keep = ~fill if keep is None else keep & ~fill
        self._check_settings(block)
        return keep

    def _check_settings(self, block: Block) -> None:
        def refuse(bad: Array, problem: str, values: Array) -> None:
            if bad.any():
                row = int(np.argmax(bad))
                index = row if block.count is None else int(block.count[:row].sum())
                raise DataError(f"{self._name}, {block.place(row, index)}: {problem.format(values[row])}")

        if (weight := block.settings.get("weight")) is not None:
            refuse(np.isfinite(weight) & (weight < 0), "weight is {:g}; it cannot be negative", weight)
        if (z := coefficients(block.settings, self._opened.layout.modes)) is not None:
            with np.errstate(over="ignore", invalid="ignore"):
                length = np.linalg.norm(z, axis=1)
            finite = np.isfinite(z).all(axis=1)
            refuse(finite & ((length == 0) | np.isinf(length)), "z has length {:g}, so it is no setting", length)
            if not self._conversion.normalize_z:
                refuse(
                    finite & (np.abs(length - 1) > _LENGTH_TOLERANCE),
                    "z has length {:.4g}, not 1; if X has one vacuum level at all settings, add --normalize-z",
                    length,
                )

    def _rows(self, settings: dict[str, Array], x: Array, count: Array | None) -> Rows:
        conversion, size = self._conversion, len(x if count is None else count)
        for role, unit in self.units.items():
            settings[role] = np.ascontiguousarray(settings[role])
            self._survey.add(
                (role, unit), settings[role], count, x if self._opened.layout.modes == 1 and size == len(x) else None
            )
        if conversion.offset or conversion.scale != 1:
            with np.errstate(over="ignore"):
                x = (x - conversion.offset) * conversion.scale
        return Rows(self._settings(settings, np.ones(size, np.int64) if count is None else count), x)

    def _settings(self, settings: Mapping[str, Array], count: Array) -> Settings:
        layout = self._opened.layout

        def table(family: str, width: int) -> Array:
            roles = [f"{family}{j + 1}" for j in range(width)]
            factors = [RADIANS_PER[self.units[role] or "rad"] for role in roles]
            columns = [settings[r] if f == 1 else settings[r] * f for r, f in zip(roles, factors, strict=True)]
            return columns[0][:, None] if width == 1 else np.column_stack(columns or [np.empty((len(count), 0))])

        if (z := coefficients(settings, layout.modes)) is not None:
            theta, psi = coordinates.angles(z)
        else:
            theta, psi = (table("theta", layout.modes - 1), table("psi", 0 if layout.phase_averaged else layout.modes))
        signed = psi if self._conversion.phase_sign == 1 else 0.0 - psi
        return Settings(theta, None if layout.phase_averaged else signed, count, settings.get("weight"))


def coefficients(settings: Mapping[str, Array], modes: int) -> Array | None:
    """z (rows, modes), unless the settings are angles."""

    def table(family: str) -> Array:
        return np.column_stack([settings[f"{family}{j + 1}"] for j in range(modes)])

    if "z_re1" not in settings:
        return table("z") if "z1" in settings else None
    z = table("z_re").astype(complex)
    z.imag = table("z_im")
    return z


def _angle_units(layout: Layout, name: str, assumed: str | None) -> dict[str, str | None]:
    units = {}
    for role, stated in layout.units.items():
        if not role.startswith(("theta", "psi")):
            continue
        if stated in RADIANS_PER and assumed and stated != assumed:
            flag = "--degrees" if assumed == "deg" else "--radians"
            raise DataError(f"{name}: {role} is stated in {stated}, which contradicts {flag}; leave {flag} out")
        if stated and stated not in RADIANS_PER and not assumed:
            raise DataError(
                f"{name}: {role} is stated in '{stated}', which is not a known unit of angle; "
                "write deg, rad, mrad, pi or turns there, or add --degrees or --radians if it is one of those"
            )
        units[role] = stated if stated in RADIANS_PER else assumed
    return units


def doubts_about(opened: Opened, name: str) -> list[tuple[str, str]]:
    """The warnings about a source that has been read, as `summarised` takes them."""
    return [(name, f"{name}: {text}") for text in (*opened.layout.warnings, *opened.warnings)]


class Collection:
    """Checks that sources agree while their rows pass through.

    understood, warnings: how the sources were read, and the doubts about them, as `summarised` takes them.
    uncalibrated: for each unit of a detector that X has, the warning due if nothing rescales it.
    """

    common: Opened
    """The first source, with only those attributes and small arrays that the others have too."""

    def __init__(self, conversion: Conversion, own: OwnVacuums | None = None) -> None:
        self.survey = AngleSurvey()
        self.understood: list[tuple[str, str]] = []
        self.warnings: list[tuple[str, str]] = []
        self.uncalibrated: dict[str, str] = {}
        self.invalid = self.placeholders = 0
        self._angle_units: set[str | None] = set()
        self._conversion, self._own = conversion, own
        self._stated_noise: list[VacuumNoise | None] = []

    def rows(self, opened: Opened, name: str, phases: Phases | None = None) -> Iterator[tuple[Rows, bool]]:
        """The rows of one more source, as `Cleaner` gives them."""
        self._admit(opened, name)
        cleaner = Cleaner(opened, name, self._conversion, self.survey, phases)
        for rows, continues in cleaner:
            yield self._own.rescaled(rows, cleaner.numbers) if self._own else rows, continues
        self.invalid += cleaner.invalid
        self.placeholders += cleaner.placeholders
        self._angle_units |= set(cleaner.units.values())
        if phases:
            listed = ", ".join(f"{value:g}" for value in phases.values[:8]) + ", …" * (len(phases) > 8)
            opened.notes.append(f"phase {listed} {cleaner.units['psi1'] or 'rad'}")
        opened.notes.append(f"{cleaner.records:,} records")
        self.understood.append((name, f"{name}: {'; '.join(opened.notes)}"))
        self.warnings += doubts_about(opened, name)

    @property
    def datasets(self) -> dict[str, Array]:
        """The small arrays to store beside the records."""
        noise = VacuumNoise.join(self._stated_noise)
        if self._own:
            noise = self._own.noise()
        elif noise and self._conversion.phase_sign == -1:
            noise = noise._replace(direction=noise.direction * np.repeat([1, -1], self.common.layout.modes))
        return self.common.datasets | dict(zip(VACUUM_NOISE, noise or (), strict=False))

    def summary(self) -> list[str]:
        """What was done to all sources together."""
        lines = []
        if self._angle_units:
            names = sorted(UNIT_NAMES[u] if u else "radians (no unit stated)" for u in self._angle_units)
            lines.append(f"angles read as {' and '.join(names)}")
            lines[-1] += "; mmtomo import --degrees changes that" * (not all(self._angle_units))
        if self._conversion.drop_invalid:
            lines.append(f"dropped {self.invalid:,} record(s) with a missing, NaN or infinite value")
        return lines

    def forget_state(self) -> None:
        """These are not, or no longer, the records of the state that a simulation named."""
        self.common.state = {}
        self.common.attributes.pop("state", None)

    def _admit(self, opened: Opened, name: str) -> None:
        attributes = opened.attributes | ({"phases_ignored": True} if opened.layout.phases_ignored else {})
        attributes |= {} if opened.fills else {KEPT: 1}
        if not self.understood:
            self.common = replace(opened, attributes=attributes)
        common = self.common
        for ours, theirs in zip(_traits(opened.layout), _traits(common.layout), strict=True):
            if ours != theirs:
                raise DataError(f"{name}: has {ours}, but {self.understood[0][0]} has {theirs}; import them apart")
        common.attributes = {key: value for key, value in common.attributes.items() if attributes.get(key) == value}
        common.datasets = common.datasets if _same_arrays(common.datasets, opened.datasets) else {}
        if "state" not in common.attributes or not _same_arrays(common.state, opened.state):
            self.forget_state()
        self._stated_noise.append(opened.vacuum_noise)
        unit = opened.layout.units.get("x") or ""
        check_not_decibels(unit, name)
        if unit in SIGNAL_UNITS:
            self.uncalibrated.setdefault(unit, uncalibrated(name, unit))


def _traits(layout: Layout) -> tuple[str, str, str]:
    phases = "no phases" if layout.phase_averaged else "phases"
    return f"{layout.modes} mode(s)", phases, "weights" if "weight" in layout.used else "no weights"


def _same_arrays(ours: dict[str, Array], theirs: dict[str, Array]) -> bool:
    return ours.keys() == theirs.keys() and all(np.array_equal(ours[key], theirs[key]) for key in ours)

"""From a file's own values to rows in our conventions: bad records out, units and signs converted."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.columns import Layout
from mmtomo_cli.importers.common.reading import NUMBER, BadValue, Block, Opened, Phases
from mmtomo_cli.importers.guards.angle_survey import AngleKey, AngleSurvey, is_among
from mmtomo_cli.importers.guards.axes import AxisWatch, StatisticsWatch
from mmtomo_cli.importers.guards.transposition import SquareWatch, doubt
from mmtomo_cli.importers.pipeline import histograms
from mmtomo_cli.sphere import coordinates
from mmtomo_cli.sphere.rows import Rows, Settings
from mmtomo_cli.storage.units import RADIANS_PER
from mmtomo_cli.storage.unwritten import DROP_HINT, Stretches, with_unwritten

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
        opened, found, dropping = self._opened, Stretches(), self._conversion.drop_invalid
        blocks = opened.blocks
        if "count" in opened.layout.used:
            blocks = histograms.records_of(
                opened, self._name, self._conversion.scale if self._conversion.of_state else None
            )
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
                row = int(each_shot(np.arange(len(block.x if block.count is None else block.count)))[index])
                value = block.x[index] if role == "x" else block.settings[role][row]
                problem = "missing or NaN" if np.isnan(value) else "infinite"
                raise BadValue(f"{self._name}, {block.place(row, index)}: {role} is {problem}; {DROP_HINT}")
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
        if (z := self._coefficients(block.settings)) is not None:
            with np.errstate(over="ignore", invalid="ignore"):
                length = np.linalg.norm(z, axis=1)
            finite = np.isfinite(z).all(axis=1)
            refuse(finite & ((length == 0) | np.isinf(length)), "z has length {:g}, so no direction", length)
            if not self._conversion.normalize_z:
                refuse(
                    finite & (np.abs(length - 1) > _LENGTH_TOLERANCE),
                    "z has length {:.4g}, not 1; if X has one vacuum level at all settings, add --normalize-z",
                    length,
                )

    def _coefficients(self, settings: Mapping[str, Array]) -> Array | None:
        modes = range(1, self._opened.layout.modes + 1)
        if "z1" in settings:
            return np.column_stack([settings[f"z{j}"] for j in modes])
        if "z_re1" not in settings:
            return None
        z = np.column_stack([settings[f"z_re{j}"] for j in modes]).astype(complex)
        z.imag = np.column_stack([settings[f"z_im{j}"] for j in modes])
        return z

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

        if (z := self._coefficients(settings)) is not None:
            theta, psi = coordinates.angles(z)
        else:
            theta, psi = (table("theta", layout.modes - 1), table("psi", 0 if layout.phase_averaged else layout.modes))
        signed = psi if self._conversion.phase_sign == 1 else 0.0 - psi
        return Settings(theta, None if layout.phase_averaged else signed, count, settings.get("weight"))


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

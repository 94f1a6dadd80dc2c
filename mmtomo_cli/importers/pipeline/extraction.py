"""One extraction: the files are opened, cut if need be, and given a mode. The importer does the rest."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.reading import Extras, Phases, Prepared, Reading
from mmtomo_cli.importers.common.segments import Segments, common_length, common_step
from mmtomo_cli.importers.pipeline.job import ImportReport
from mmtomo_cli.importers.pipeline.trace_files import open_captures, read_mode
from mmtomo_cli.importers.traces import pulses
from mmtomo_cli.importers.traces.covariance import Covariance, Grid, PhasesOf
from mmtomo_cli.importers.traces.finding import Found, find_mode, require_enough
from mmtomo_cli.importers.traces.level import Level, compare_levels
from mmtomo_cli.importers.traces.projection import Modes, Projection, phases_of
from mmtomo_cli.importers.traces.shapes import Shape, Time, in_seconds, unit_mode
from mmtomo_cli.storage.streams import Input
from mmtomo_cli.storage.units import RADIANS_PER

# A shape that loses more of its power than this to the segment's ends gets a warning.
_CUT_OFF = 0.01
# Of a shaper's many files, about so many have their LO power compared with that of their own vacuum.
_CHECKED_PAIRS = 8
# A mode is sought in about so many segments, spread through the capture, and in all only if its noise then costs more.
_ENOUGH, _SLIGHT_LOSS = 250_000, 0.005


@dataclass(frozen=True)
class Picture:
    """What a plot shows. variances: against `times` in samples, in `unit` squared. quadratures: calibrated X.

    response: with "find", the light's mode as the detector filtered it, against `times`, scaled like the weights.
    """

    times: Array
    unit: str | None
    variances: Mapping[str, Array]
    eigenvalues: Array
    quadratures: Mapping[str, Array]
    response: Array | None = None


@dataclass(frozen=True)
class ExtractReport(ImportReport):
    """What an extraction wrote.

    mode: the temporal mode (samples,), of unit length. step: the time between samples in seconds, if known.
    period: that of the pulses in samples, as refined on the first file. picture: the data that `plot` draws.
    eigenvalues: with "find", those of the signal's covariance less the vacuum's, in vacuum variances.
    clipped: the samples at the end of the digitiser's range, in all files.
    """

    mode: Array = field(default_factory=lambda: np.empty(0), repr=False)
    step: float | None = None
    period: float | None = None
    eigenvalues: Array | None = field(default=None, repr=False)
    clipped: int = 0
    picture: Picture | None = field(default=None, repr=False)


@dataclass
class Extraction:
    """`inputs` has the files for x, vacuum and dark. None is read before the importer has checked its own options.

    mode: None if it is to be found. step: as given, and then as the files state it.
    phases: gives those listed or named for each file; None if the records have none. unit: of angles that state none.
    own_vacuums: each file of the signal has its own of the vacuum, and may have its own LO power.
    """

    inputs: Mapping[str, Sequence[Input]]
    stack: ExitStack
    mode: Shape | Input | Array | None
    reading: Reading
    step: float | None
    period: Time | None
    start: Time | None
    window: tuple[Time, Time] | None
    for_plot: bool
    phases: Callable[[], tuple[Sequence[Phases | None], list[str]]] | None
    unit: str
    own_vacuums: bool
    extras: Extras = field(default_factory=Extras)
    _sums: dict[str, Covariance] = field(default_factory=dict)
    _found: Found | None = None
    _period: float | None = None

    def prepared(self, role: str, numbers: Sequence[int]) -> Prepared:
        """Some files of one role, as one source for the importer."""
        first = self.inputs[role][numbers[0]]
        return Prepared(first.path, first.name, lambda how: self._projections[role].open(how, numbers), self.extras)

    def report(self, imported: ImportReport) -> ExtractReport:
        """The importer's report, with what is known of the traces."""
        return ExtractReport(
            **vars(imported),
            mode=self.extras.datasets["mode"],
            step=self.step,
            period=self._period,
            eigenvalues=self._found.eigenvalues if self._found else None,
            clipped=sum(projection.clipped for projection in self._projections.values()),
            picture=self._picture(imported) if self._sums else None,
        )

    @cached_property
    def _projections(self) -> dict[str, Projection]:
        """The files of each role, seen through the mode."""
        files = open_captures(self.inputs, self.reading, self.stack, self.extras.warnings)
        self.step = common_step([file for group in files.values() for file in group], self.step)
        files = files if self.period is None else self._cut(files, self.period)
        samples = common_length([file for group in files.values() for file in group])
        if self.step:
            self.extras.understood.append(f"sampling step {in_seconds(self.step)}")
        self._grid = self._window(samples)
        if self.mode is None:
            mode, modes = self._find(files, samples)
        else:
            mode = self._given(self.mode, samples)
            modes = Modes.single(mode)
            self._check_layout(files["x"])
            if self.for_plot:
                self._measure(files, _ENOUGH)
        self.extras.datasets["mode"] = mode
        name = files["x"][0].name + " and the other traces" * (len(files["x"]) > 1)
        if self.own_vacuums:
            pairs = list(zip(files["x"], files["vacuum"], strict=True))[:: len(files["x"]) // _CHECKED_PAIRS + 1]
            levels = (compare_levels([x], [vacuum], mode, x.name) for x, vacuum in pairs)
            level = max(levels, key=lambda found: len(found.warnings))
        else:
            level = compare_levels(files["x"], files["vacuum"], mode, name) if "vacuum" in files else Level()
        self.extras.understood += level.understood
        self.extras.warnings += [*level.warnings, *(self._found.warnings(name, level) if self._found else ())]
        # No mode is fitted to the dark trace, and its mean need not be the vacuum's.
        return {
            role: Projection(group, Modes.single(mode) if role == "dark" else modes) for role, group in files.items()
        }

    def _cut(self, files: Mapping[str, list[Segments]], given: Time) -> dict[str, list[Segments]]:
        period, start = given.samples(self.step), self.start
        columns = {role: [pulses.as_column(file, period) for file in group] for role, group in files.items()}
        if start is None:
            trains = {role: [pulses.refined(trace, period) for trace in group] for role, group in columns.items()}
            trains["x"], vacuum, doubts = pulses.aligned(trains["x"], trains.get("vacuum", []))
            self.extras.warnings += doubts
            trains |= {"vacuum": vacuum} if vacuum else {}
        else:
            first = start.samples(self.step)
            trains = {
                role: [pulses.Train(trace, period, first, given=True) for trace in group]
                for role, group in columns.items()
            }
        self._period = trains["x"][0].period
        self.extras.warnings += [text for group in trains.values() for train in group for text in train.warnings()]
        return {role: [train.cut(round(period)) for train in group] for role, group in trains.items()}

    def _window(self, samples: int) -> Grid:
        if self.window is None:
            return Grid.over(0, samples)
        low, high = (round(time.samples(self.step)) for time in self.window)
        if not 0 <= low < high <= samples:
            raise DataError(f"--window is samples {low} to {high}, but must lie within a segment's 0 to {samples}")
        return Grid.over(low, high)

    def _measure(self, files: Mapping[str, list[Segments]], enough: int) -> None:
        for role in ("x", "vacuum")[: 1 + ("vacuum" in files)]:
            phases, every = self._phases(files[role]) if role == "x" else None, sum(map(len, files[role])) // enough
            self._sums[role] = Covariance.measure(files[role], self._grid, phases, max(every, 1))

    def _phases(self, signal: Sequence[Segments]) -> PhasesOf | None:
        if self.phases is None:
            return None
        given, _ = self.phases()

        def in_radians(number: int, first: int, stop: int) -> Array:
            file, listed = signal[number], given[number]
            unit = (listed.unit if listed else file.psi_unit) or ""
            return phases_of(file, listed, first, stop) * RADIANS_PER.get(unit, RADIANS_PER[self.unit])

        return in_radians

    def _find(self, files: Mapping[str, list[Segments]], samples: int) -> tuple[Array, Modes]:
        names, grid = (files["x"][0].name, files["vacuum"][0].name), self._grid
        for role, name in zip(("x", "vacuum"), names, strict=True):
            require_enough(sum(map(len, files[role])), name)
        most = max(sum(map(len, files[role])) for role in ("x", "vacuum"))
        for enough in (_ENOUGH, most):
            self._measure(files, enough)
            found = self._found = find_mode(self._sums["x"], self._sums["vacuum"], names)
            if most < 2 * enough or (found.occupied[0] and found.loss < _SLIGHT_LOSS):
                break
        self.extras.understood += found.understood()
        if grid.width > 1:
            self.extras.understood.append(
                f"the mode is constant over each {grid.width} samples; --window makes it finer"
            )
        # The folds' modes differ a little, and would turn the detector's baseline into different offsets.
        shifts = (found.mode - found.held_out) @ self._sums["vacuum"].mean
        return grid.expand(found.mode[None], samples)[0], Modes(grid.expand(found.held_out, samples), shifts)

    def _given(self, given: Shape | Input | Array, samples: int) -> Array:
        if isinstance(given, Shape):
            mode, outside, description = given.sampled(samples, self.step)
            if outside > _CUT_OFF:
                self.extras.warnings.append(f"--mode {given.name}: {outside:.0%} of it lies outside the segments")
        else:
            description = given.name if isinstance(given, Input) else "the given samples"
            mode = unit_mode(read_mode(given, self.step) if isinstance(given, Input) else given, samples, description)
        self.extras.understood.append(f"mode: {description}")
        return mode

    def _check_layout(self, signal: Sequence[Segments]) -> None:
        first = signal[0]
        if first.is_array and first.uncut is None and first.samples > 20 * sum(map(len, signal)):
            self.extras.warnings.append(
                f"{first.name}: read as {len(first):,} segment(s) of {first.samples:,} samples; if each column is a "
                "segment, add --transpose, and for a continuous trace, --period; quadratures go to mmtomo import"
            )

    def _picture(self, imported: ImportReport) -> Picture:
        matrices = {role: sums.matrix() for role, sums in self._sums.items()}
        if self._found:
            eigenvalues = self._found.eigenvalues
        else:
            eigenvalues = np.linalg.eigvalsh(matrices["x"] - matrices.get("vacuum", 0)) * 2 * imported.scale**2
            eigenvalues = eigenvalues[np.argsort(-np.abs(eigenvalues))]
        return Picture(
            self._grid.times,
            self._projections["x"].files[0].unit,
            {role: np.diag(matrix) / self._grid.width for role, matrix in matrices.items()},
            eigenvalues,
            {role: (it.sample - imported.offset) * imported.scale for role, it in self._projections.items()},
            self._found.response / self._grid.width**0.5 if self._found else None,
        )

"""An import of noise powers: a table of them, a trace for each setting, or one trace over a phase sweep.

With the shot noise S and the dark noise D, a power P is stored as a detector with their clearance would show it:

    v = η_e (P − D)/(S − D) + 1 − η_e,    η_e = 1 − D/⟨S⟩,

which is P/S where one shot noise serves all settings. All are linear powers.
"""

import math
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError, UsageError
from mmtomo_cli.importers.common.columns import listed_family
from mmtomo_cli.importers.common.reading import BadValue
from mmtomo_cli.importers.pipeline import options
from mmtomo_cli.importers.pipeline.job import ImportReport, Job
from mmtomo_cli.importers.pipeline.listings import Listing, listed_phases, read_listing, text_or_workbook
from mmtomo_cli.importers.pipeline.messages import summarised
from mmtomo_cli.importers.pipeline.pairing import Paired, order_doubts
from mmtomo_cli.importers.pipeline.record_files import naming
from mmtomo_cli.importers.powers import levels
from mmtomo_cli.importers.powers.fringe import fit_fringe
from mmtomo_cli.importers.tables.analysers import FEWEST_POINTS, Sweep, read_sweeps
from mmtomo_cli.importers.tables.reader import text_lines
from mmtomo_cli.kernels.noise import PER_DECIBEL
from mmtomo_cli.sphere.rows import Settings
from mmtomo_cli.storage.powers import NoisePowers, write_powers

_UNITS = {"dbm": "dBm", "db": "dB", "power": "power", "amplitude": "amplitude"}
_MUST_AGREE = ("resolution bandwidth", "video bandwidth", "average type", "average count", "trace mode", "detector")
# No light is so far below the shot noise, so such decibels are not relative to it.
_DEEPEST = 1e-3


class PowersJob:
    """`job` has the files, and the options that all imports share."""

    def __init__(self, job: Job, band: str | Sequence[float] | None, unit: str | None) -> None:
        self.job, self.band = job, options.band(band)
        self.unit = options.choice("--power-unit", unit and unit.lower(), _UNITS)
        self._reading = replace(job.sources[0].reading, listed=("error", "power"))
        self._warnings = job.said.warnings
        self._said: list[tuple[str, str]] = []
        self._stated: dict[str, dict[str, str]] = {}
        self._units: dict[str, str] = {}

    def run(self, target: Path) -> ImportReport:
        """Read the powers and fill `target`."""
        job, listing, files, name = self.job, self.job.listing, self.job.sources, self.job.sources[0].item.name
        if listing:
            job.said.understood.append(listing.understood)
            self._warnings += order_doubts(listing, files)
        elif phases := [file.reading.phases for file in files if file.reading.phases]:
            listing = listed_phases("--phases", phases[:1] if len(phases[0]) > 1 else phases)
        if job.scanned:
            settings, power, error = self._swept(files)
        else:
            listing, power, error = self._at_settings(files, listing) if listing else self._tabled(files)
            settings, doubts = listing.settings(job.conversion)
            one_level = not (job.conversion.normalize_z or job.traces["vacuum"])
            self._warnings += doubts + (listing.uneven_lengths() if one_level else [])
        if job.traces["vacuum"]:
            power, error = self._over_shot_noise(power, error)
        elif next(iter(self._units.values())) not in ("dB", "SNU") or power.min() < _DEEPEST:
            raise DataError(
                f"{self._said[0][1]}; to compare that with the shot noise, add --vacuum with its trace in the same unit"
            )
        self._warnings += levels.check_alike(self._stated, _MUST_AGREE + ("centre frequency",) * (self.band is None))
        job.detectors.add({}, name, settings.modes)
        decibels = 10 * np.log10(power)
        lines = [*job.said.understood, *summarised(self._said), *job.detectors.understood()]
        lines.append(
            f"{len(power):,} noise power(s) of {settings.modes} mode(s), "
            f"from {decibels.min():+.2f} to {decibels.max():+.2f} dB over the shot noise"
        )
        detector = job.detectors.attributes(name)
        attributes = detector | job.account(lines, self._warnings)
        errors = None if error is None else error / PER_DECIBEL
        write_powers(target, NoisePowers(name, settings, decibels, errors, attributes))
        eta, warnings = detector.pop("eta", None), tuple(self._warnings)
        return ImportReport(len(power), settings.modes, tuple(lines), warnings, eta, 0, 1, 0, 0, **detector)

    def _tabled(self, files: Sequence[Paired]) -> tuple[Listing, Array, Array | None]:
        """The settings, powers and relative errors in a table."""
        try:
            table = read_listing(files[0].item, self._reading)
        except BadValue:
            raise
        except DataError:
            sweeps = []
            with suppress(DataError):
                sweeps = self._sweeps(files[0])
            if not (len(sweeps) == 1 or any(sweep.stated for sweep in sweeps)):
                raise
            raise DataError(
                f"{self._one_sweep(files[0]).name}: is a trace of {len(sweeps[0].values):,} powers near "
                f"{np.median(sweeps[0].values):.4g}, with no column of settings; add --settings-file, --phases, "
                "--phase-from-name or --scanned"
            ) from None
        if "power" not in table.values or len(files) > 1 or self.band:
            raise DataError(
                f"{table.name}: give powers and their settings as one table, with a column noise_db and without --band"
            )
        units = table.layout.units
        unit, values = self._unit(units["power"], table.name), table.values["power"]
        self._said.append((table.name, table.understood))
        power = levels.linear_power(values, unit, table.name)
        if "error" not in table.values:
            self._said.append((table.name, f"{table.name}: has no column error_db; the scatter will give the errors"))
            return table, power, None
        table.refuse(table.values["error"] <= 0, "the error must be above zero")
        return table, power, levels.relative_error(table.values["error"], values, units["error"] or unit)

    def _at_settings(self, files: Sequence[Paired], listing: Listing) -> tuple[Listing, Array, Array | None]:
        """A trace for each setting, in as many files or in one; or one column of powers, with a row for each."""
        size, name = len(listing), files[0].item.name
        sweeps = self._sweeps(files[0]) if len(files) == 1 < size else []
        errors = [sweep for sweep in sweeps if listed_family(sweep.label) == "error"]
        named = [sweep for sweep in sweeps if listed_family(sweep.label) == "power"]
        columns = named or [sweep for sweep in sweeps if listed_family(sweep.label) != "error"]
        if len(columns) == 1 and len(columns[0].values) == size:
            (column,) = columns
            unit = self._unit(column.unit, name)
            self._said.append((name, f"{name}: {size:,} powers, a row for each setting"))
            if errors and errors[0].values.min() <= 0:
                raise DataError(f"{name}: every error must be above zero")
            error = levels.relative_error(errors[0].values, column.values, errors[0].unit or unit) if errors else None
            return listing, levels.linear_power(column.values, unit, name), error
        sweeps = sweeps if len(sweeps) == size else [self._one_sweep(file) for file in files]
        if len(sweeps) != size:
            raise DataError(f"{listing.name}: lists {size:,} settings, but there are {len(sweeps):,} trace(s) for them")
        return listing, *self._means(sweeps)

    def _swept(self, files: Sequence[Paired]) -> tuple[Settings, Array, Array | None]:
        if len(files) > 1:
            raise UsageError("--scanned fits one sweep of noise powers; import the files one at a time")
        sweep = self._one_sweep(files[0])
        if levels.is_spectrum(sweep.axis, sweep.axis_unit, sweep.stated):
            raise DataError(f"{sweep.name}: is a spectrum, but --scanned needs a trace over time, at zero span")
        time, power = self._points(sweep)
        fringe = fit_fringe(time, 10 * np.log10(power), sweep.name)
        self._said.append((sweep.name, f"{sweep.name}: {len(power):,} powers; {fringe.understood}"))
        self._warnings += fringe.warnings
        settings = Settings(np.empty((len(power), 0)), fringe.psi[:, None], np.ones(len(power), np.int64))
        return settings, 10 ** (fringe.decibels / 10), np.full(len(power), fringe.error * PER_DECIBEL)

    def _over_shot_noise(self, power: Array, error: Array | None) -> tuple[Array, Array | None]:
        """v and its relative error. What all settings share of the calibration goes to the detector."""
        detectors, traces, size = self.job.detectors, self.job.traces, len(power)
        shot, shot_error = self._means([self._one_sweep(file) for file in traces["vacuum"]], "shot noise")
        if len(shot) not in (1, size):
            raise DataError(f"--vacuum names {len(shot):,} traces for {size:,} settings; give one, or one for each")
        common_error, dark = float(np.linalg.norm(shot_error)) / len(shot), 0.0
        for file in traces["dark"]:
            name = file.item.name
            (dark,), (dark_error,) = self._means([self._one_sweep(file)], "dark noise")
            detectors.take_clearance(dark / shot.mean(), math.hypot(dark_error, common_error), name)
            if power.min() <= dark or shot.min() <= dark:
                raise DataError(f"{name}: the dark noise is above a power measured with light; check the traces")
            detectors.widen_eta_error()
        efficiency = 1 - dark / shot.mean()
        relative = efficiency * (power - dark) / (shot - dark) + 1 - efficiency
        if len(shot) > 1:
            self.job.said.understood.append(f"each of {size:,} settings is scaled by its own shot noise")
            return relative, None if error is None else np.hypot(error, shot_error)
        detectors.take_vacuum_error(common_error, "from the shot noise's trace")
        return relative, error

    def _sweeps(self, file: Paired) -> list[Sweep]:
        with ExitStack() as stack, naming(file.item.name):
            text = text_or_workbook(file.item, stack).text(self._reading.sheet)
            return read_sweeps(*text_lines(text.stream, file.item.name, self._reading))

    def _one_sweep(self, file: Paired) -> Sweep:
        sweeps, name, chosen = self._sweeps(file), file.item.name, file.reading.datasets.get("x")
        role = file.reading.trace if file.reading.x_only else "x"
        numbers = [str(number + 1) for number in range(len(sweeps))]
        if chosen not in numbers and (chosen or len(sweeps) > 1):
            near = ", ".join(f"{k} near {np.median(s.values):.4g}" for k, s in zip(numbers[:6], sweeps, strict=False))
            raise DataError(
                f"{name}: holds {len(sweeps)} trace(s) ({near}); choose which by its number, as --dataset {role}=1"
            )
        sweep = sweeps[int(chosen or 1) - 1]
        return replace(sweep, name=f"{name}, trace {chosen}") if chosen else sweep

    def _unit(self, stated: str | None, name: str) -> str:
        """The file's unit, which must be that of the files before it."""
        unit = self._units[name] = levels.checked_unit(stated, self.unit, name)
        first, other = next(iter(self._units.items()))
        if unit != other and self.unit not in (unit, other):
            raise DataError(f"{name}: its powers are in {unit}, but in {first} in {other}; bring them to one unit")
        return unit

    def _points(self, sweep: Sweep) -> tuple[Array, Array]:
        """The axis and the linear powers within the band."""
        self._stated[sweep.name] = sweep.stated
        has_axis = sweep.axis is not None and np.ptp(sweep.axis) > 0
        axis = np.asarray(sweep.axis) if has_axis else np.arange(len(sweep.values), dtype=float)
        ends = f"its first column goes from {axis.min():g} to {axis.max():g}" if has_axis else "it has no axis"
        if self.band is None and levels.is_spectrum(sweep.axis, sweep.axis_unit, sweep.stated):
            raise DataError(f"{sweep.name}: is a spectrum ({ends}); choose the frequencies with --band LOW:HIGH")
        # Beside a sweep, the band is a stretch of its time, which the other traces need not share.
        band = None if self.job.scanned and len(self._stated) > 1 else self.band
        inside = np.full(len(axis), True) if band is None else (axis >= band[0]) & (axis <= band[1]) & has_axis
        if inside.sum() < FEWEST_POINTS:
            where = f" within --band ({ends})" * (band is not None)
            raise DataError(f"{sweep.name}: has {inside.sum()} point(s){where}; an error bar needs {FEWEST_POINTS}")
        return axis[inside], levels.linear_power(sweep.values[inside], self._unit(sweep.unit, sweep.name), sweep.name)

    def _means(self, sweeps: Sequence[Sweep], what: str = "") -> tuple[Array, Array]:
        """The mean linear power of each trace, and its relative error."""
        traces = [self._points(sweep)[1] for sweep in sweeps]
        means, errors, length = levels.mean_powers(traces, sloped=self.band is not None and not self.job.scanned)
        for sweep, trace, mean, error in zip(sweeps, traces, means, errors, strict=True):
            self._warnings += levels.check_no_spike(trace, sweep.name)
            found = f"{len(trace):,} powers near {levels.in_unit(mean, self._units[sweep.name])}"
            line = f"{found}, good to {error / PER_DECIBEL:.2g} dB; correlated over {length:.1f} points"
            self._said.append((sweep.name, f"{sweep.name}{f' ({what})' * bool(what)}: {line}"))
        return means, errors

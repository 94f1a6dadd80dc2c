"""One import, from checked options to a finished file and the account of it."""

import math
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path

from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.calibration.detectors import Detectors
from mmtomo_cli.importers.calibration.levels import OffsetFit, OwnVacuums
from mmtomo_cli.importers.common.reading import Extras, Prepared
from mmtomo_cli.importers.pipeline.cleaning import Collection, Conversion
from mmtomo_cli.importers.pipeline.listings import Listing
from mmtomo_cli.importers.pipeline.messages import summarised
from mmtomo_cli.importers.pipeline.pairing import Paired, pair
from mmtomo_cli.importers.pipeline.vacuum import read_dark, read_vacuums
from mmtomo_cli.sphere.rows import Rows
from mmtomo_cli.storage.record_writer import RecordWriter
from mmtomo_cli.version import VERSION

# One clearance serves all settings while their total efficiencies differ by less than this, as a standard deviation.
_UNEVEN_EFFICIENCY = 0.01


@dataclass(frozen=True)
class ImportReport:
    """What an import wrote. The stored X is (X in the file − offset) · scale.

    efficiency, clearance, phase_jitter, eta_error, vacuum_error: the detector as recorded; None where nothing is.
    phase_error, dropped_turning: of a scanned phase, its uncertainty and the records left out at its turning points.
    """

    records: int
    modes: int
    understood: tuple[str, ...]
    warnings: tuple[str, ...]
    efficiency: float | tuple[float, ...] | None
    offset: float
    scale: float
    dropped_invalid: int
    dropped_placeholders: int
    clearance: float | None = None
    phase_jitter: float | None = None
    eta_error: float | None = None
    vacuum_error: float | None = None
    phase_error: float | None = None
    dropped_turning: int = 0


@dataclass
class Job:
    """listing: the settings file. traces: the files of the vacuum and of the dark noise.

    calibrated: the user gave the vacuum's scale. said: the account of all that comes before the sources are read.
    """

    sources: list[Paired]
    listing: Listing | None
    traces: dict[str, list[Paired]]
    conversion: Conversion
    detectors: Detectors
    said: Extras
    calibrated: bool
    remove_offset: bool
    drop_placeholders: bool
    scanned: bool

    def run(self, target: Path) -> ImportReport:
        """Pair the sources with their settings, calibrate them, and fill `target`."""
        own, level_error = None, 0.0
        if self.listing:
            self.sources = pair(self.listing, self.sources, self.said.warnings)
        if self.traces["vacuum"]:
            vacuum, own, self.sources = read_vacuums(self.traces["vacuum"], self.sources, self.said)
            scale, level_error = math.sqrt(0.5) / math.sqrt(vacuum.variance), vacuum.variance_error
            self.conversion = replace(self.conversion, offset=vacuum.mean, scale=scale)
            if not own:
                self.detectors.take_vacuum_error(level_error, "from the vacuum trace")
        if self.listing and not (self.conversion.normalize_z or own):
            self.said.warnings += self.listing.uneven_lengths()
        for file in self.traces["dark"]:
            dark = read_dark(file, self.sources[0].reading, self.said)
            ratio = dark.variance / (0.5 / self.conversion.scale**2)
            self.detectors.take_clearance(ratio, math.hypot(dark.variance_error, level_error), file.item.name)
            spread = (ratio / own.levels).std() if own and own.levels_differ else 0.0
            if spread > _UNEVEN_EFFICIENCY:
                self.said.warnings.append(
                    f"{file.item.name}: the electronic noise takes a share of the vacuum that varies by {spread:.1%} "
                    "with the setting, but one clearance is used for all; even out the local oscillator's power"
                )
        return self._write(own, target)

    def account(self, understood: list[str], warnings: list[str]) -> dict[str, str]:
        """The attributes that tell how the file was made."""
        told = {"understood": understood, "warnings": warnings, "sources": [it.item.name for it in self.sources]}
        return {key: "\n".join(lines) for key, lines in told.items()} | {"program_version": VERSION}

    def _write(self, own: OwnVacuums | None, target: Path) -> ImportReport:
        # A copy, since `own` counts the records that it rescales, and there may be a second pass.
        collection, fit, first = Collection(self.conversion, deepcopy(own)), OffsetFit(), self.sources[0].item
        extras = first.extras if isinstance(first, Prepared) else Extras()
        with RecordWriter(target) as writer:
            stream = self._rows(collection)
            if self.scanned:
                from mmtomo_cli.importers.scanned.scan import with_phases

                stream = with_phases(stream, target.parent, self.conversion.phase_sign, extras)
            for _, rows, continues in stream:
                writer.append(rows, continues=continues)
                if self.remove_offset:
                    fit.add(rows)
            found = collection.survey.placeholders()
            if not (self.drop_placeholders and found and not self.conversion.placeholders):
                return self._finish(collection, fit, writer, extras)
        # Only the whole of a column tells a placeholder from a ramp that passes through the same value.
        self.conversion = replace(self.conversion, placeholders=found)
        return self._write(own, target)

    def _rows(self, collection: Collection) -> Iterator[tuple[str, Rows, bool]]:
        """The source's name, its next rows, and whether the first of them goes on from the last one before."""
        for source in self.sources:
            name, phases = source.item.name, None if source.listing else source.reading.phases
            with source.open() as opened:
                for part, (rows, continues) in enumerate(collection.rows(opened, name, phases)):
                    if not part:
                        self.detectors.add(opened.detector, name, opened.layout.modes)
                    yield name, rows, continues

    def _finish(self, collection: Collection, fit: OffsetFit, writer: RecordWriter, extras: Extras) -> ImportReport:
        conversion, detectors, common = self.conversion, self.detectors, collection.common
        subject = self.sources[0].item.name + " and the other sources" * (len(self.sources) > 1)
        if not writer.records:
            raise DataError(f"{subject}: every record has a placeholder angle; check the columns")
        lines = [self.listing.understood] if self.listing else []
        lines += [*summarised(collection.understood), *extras.understood, *self.said.understood, *collection.summary()]
        if self.drop_placeholders:
            lines.append(f"dropped {collection.placeholders:,} record(s) with a placeholder angle")
        if conversion.phase_sign == -1:
            lines.append("phases negated")
        if conversion.normalize_z:
            lines.append("z scaled to length 1")
        residual = 0.0
        if self.remove_offset:
            residual, error = fit.result(subject)
            lines.append(f"fitted offset {residual:.4g} ± {error:.2g} (at vacuum variance 1/2) removed")
        offset = conversion.offset + residual / conversion.scale
        rescaled = offset != 0 or conversion.scale != 1
        if rescaled:
            lines.append(f"X = (value {'+' if offset < 0 else '-'} {abs(offset):.6g}) * {conversion.scale:.6g}")
        if not self.calibrated:
            lines.append("vacuum variance taken as 1/2; --vacuum or --vacuum-variance changes that")
        detectors.widen_eta_error()
        averaged = ", phase-averaged" * (common.layout.phase_averaged and not self.scanned)
        lines += [*detectors.understood(), f"{writer.records:,} records of {common.layout.modes} mode(s){averaged}"]
        warnings = [*self.said.warnings, *extras.warnings, *summarised(collection.warnings)]
        warnings += [*collection.survey.warnings(), *detectors.warnings()]
        warnings += [] if self.calibrated else collection.uncalibrated.values()

        if self.scanned:
            common.attributes.pop("phases_ignored", None)
        if self.scanned or rescaled or conversion.phase_sign == -1 or conversion.unit == "deg":
            collection.forget_state()
        detector = detectors.attributes(subject)
        earlier = [f"earlier: {line}" for line in str(common.attributes.get("understood", "")).splitlines()]
        attributes = common.attributes | extras.attributes | detector | self.account(earlier + lines, warnings)
        writer.finish(attributes, common.state, offset=residual, datasets=collection.datasets | extras.datasets)
        return ImportReport(
            writer.records,
            common.layout.modes,
            tuple(lines),
            tuple(warnings),
            detector.pop("eta", None),
            offset,
            conversion.scale,
            collection.invalid,
            collection.placeholders,
            phase_error=extras.attributes.get("phase_error"),
            dropped_turning=extras.attributes.get("dropped_turning", 0),
            **detector,
        )

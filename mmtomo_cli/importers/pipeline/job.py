"""One import, from checked options to a finished file and the account of it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.calibration.detectors import Detectors
from mmtomo_cli.importers.calibration.levels import OffsetFit, clearance_from
from mmtomo_cli.importers.common.reading import Extras, Prepared
from mmtomo_cli.importers.pipeline.cleaning import Collection, Conversion
from mmtomo_cli.importers.pipeline.pairing import Paired
from mmtomo_cli.importers.pipeline.vacuum import Trace
from mmtomo_cli.sphere.rows import Rows
from mmtomo_cli.storage.record_writer import RecordWriter
from mmtomo_cli.version import VERSION

# The most that a `Detector` takes. So short a trace has its own warning.
_LARGEST_VACUUM_ERROR = 0.5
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
    """`calibrated` says that the user gave the vacuum's scale. The fields in `detector` override the files' own."""

    conversion: Conversion
    detector: dict[str, Any]
    calibrated: bool
    remove_offset: bool
    drop_placeholders: bool
    scanned: bool = False
    warnings: list[str] = field(default_factory=list)
    understood: list[str] = field(default_factory=list)
    _traces: list[Trace] = field(default_factory=list)
    _origins: dict[str, str] = field(default_factory=dict)
    _clearance_error: float = 0.0

    def calibrate(self, trace: Trace) -> None:
        """Take the scale, its uncertainty and the offset from a vacuum trace."""
        vacuum = trace.vacuum
        scale = math.sqrt(0.5) / math.sqrt(vacuum.variance)
        self.conversion = replace(self.conversion, offset=vacuum.mean, scale=scale)
        self._traces.append(trace)
        if "vacuum_error" not in self.detector and not trace.own:
            self.detector["vacuum_error"] = min(vacuum.variance_error, _LARGEST_VACUUM_ERROR)
            self._origins["vacuum_error"] = "from the vacuum trace"

    def take_clearance(self, dark: Trace) -> None:
        """Compare a dark trace with the vacuum level, which must be known by now."""
        level, error = 0.5 / self.conversion.scale**2, self._traces[0].vacuum.variance_error if self._traces else 0.0
        ratio, ratio_error = dark.vacuum.variance / level, math.hypot(dark.vacuum.variance_error, error)
        self.detector["clearance"], self._clearance_error = clearance_from(ratio, ratio_error, dark.name)
        self._origins["clearance"] = "from the dark trace"
        self._traces.append(dark)
        own = self._traces[0].own
        spread = (ratio / own.levels).std() if own and own.levels_differ else 0.0
        if spread > _UNEVEN_EFFICIENCY:
            self.warnings.append(
                f"{dark.name}: the electronic noise takes a share of the vacuum that varies by {spread:.1%} with the "
                "setting, but one clearance is used for all; even out the local oscillator's power"
            )

    def run(self, sources: Sequence[Paired], target: Path) -> ImportReport:
        """Read the sources and fill `target`."""
        if own := self._traces[0].own if self._traces else None:
            own.start()
        collection, detectors, fit = Collection(self.conversion, own), Detectors(self.detector), OffsetFit()
        for trace in self._traces:
            collection.note_signal_unit(trace.unit, trace.name)
        first = sources[0].item
        extras = first.extras if isinstance(first, Prepared) else Extras()
        with RecordWriter(target) as writer:
            stream = _rows(sources, collection, detectors)
            if self.scanned:
                from mmtomo_cli.importers.scanned.scan import Scan

                stream = Scan(target.parent, self.conversion.phase_sign, extras).with_phases(stream)
            for _, rows, continues in stream:
                writer.append(rows, continues=continues)
                if self.remove_offset:
                    fit.add(rows)
            if self.scanned:
                collection.take_phases_as_found()
            found = collection.survey.placeholders()
            if not (self.drop_placeholders and found and not self.conversion.placeholders):
                return self._finish(collection, detectors, fit, writer, [it.item.name for it in sources], extras)
        # Only the whole of a column tells a placeholder from a ramp that passes through the same value.
        return replace(self, conversion=replace(self.conversion, placeholders=found)).run(sources, target)

    def _trace_lines(self) -> Iterator[str]:
        for trace in self._traces:
            found = trace.vacuum
            yield from trace.understood
            good = f"; the scale is good to {found.scale_error:.2%}" if trace.kind == "vacuum" else ""
            yield f"{trace.kind} mean {found.mean:.6g}, variance {found.variance:.6g}{good}"
            yield from [trace.own.understood()] if trace.own else []

    def _detector_lines(self, detectors: Detectors) -> list[str]:
        origins = dict(self._origins)
        if self._clearance_error:
            effect = f"{self._clearance_error:.2g} of the efficiency"
            if detectors.widen_eta_error(self._clearance_error):
                origins["eta_error"] = f"with the uncertainty of the clearance, {effect}"
            else:
                origins["clearance"] += f"; its uncertainty, {effect}, is negligible"
        return detectors.understood(origins)

    def _finish(
        self,
        collection: Collection,
        detectors: Detectors,
        fit: OffsetFit,
        writer: RecordWriter,
        names: list[str],
        extras: Extras,
    ) -> ImportReport:
        conversion = self.conversion
        subject = names[0] + " and the other sources" * (len(names) > 1)
        if not writer.records:
            raise DataError(f"{subject}: every record has a placeholder angle; check the columns")
        lines = [*self.understood, *collection.understood, *extras.understood]
        lines += [*self._trace_lines(), *collection.summary()]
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
        lines += self._detector_lines(detectors)
        averaged = ", phase-averaged" * collection.phase_averaged
        lines.append(f"{writer.records:,} records of {collection.modes} mode(s){averaged}")
        warnings = list(self.warnings)
        for trace in self._traces:
            warnings += trace.warnings + trace.vacuum.warnings(trace.name, trace.kind)
        warnings += [*extras.warnings, *collection.warnings, *collection.survey.warnings(), *detectors.warnings()]
        warnings += [] if self.calibrated else collection.uncalibrated()

        if rescaled or conversion.phase_sign == -1 or conversion.unit == "deg":
            collection.forget_state()
        detector = detectors.attributes(subject)
        attributes = collection.attributes | extras.attributes | detector
        earlier = [f"earlier: {line}" for line in str(attributes.get("understood", "")).splitlines()]
        attributes |= account(earlier + lines, warnings, names)
        datasets = collection.extra_datasets | extras.datasets
        writer.finish(attributes, collection.state, offset=residual, datasets=datasets)
        return ImportReport(
            writer.records,
            collection.modes,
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


def account(understood: list[str], warnings: list[str], sources: list[str]) -> dict[str, str]:
    """The attributes that tell how a file was made."""
    told = {"understood": understood, "warnings": warnings, "sources": sources}
    return {key: "\n".join(lines) for key, lines in told.items()} | {"program_version": VERSION}


def _rows(sources: Sequence[Paired], collection: Collection, detectors: Detectors) -> Iterator[tuple[str, Rows, bool]]:
    """The source's name, its next rows, and whether the first of them goes on from the last one before."""
    for source in sources:
        item, phases = source.item, None if source.listing else source.reading.phases
        with source.open() as opened:
            for part, (rows, continues) in enumerate(collection.rows(opened, item.name, phases)):
                if not part:
                    detectors.add(opened.detector, item.name, collection.modes)
                yield item.name, rows, continues

"""One import, from checked options to a finished file and the account of it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.calibration import OffsetFit
from mmtomo_cli.importers.cleaning import Conversion
from mmtomo_cli.importers.collection import Collection
from mmtomo_cli.importers.formats import open_source
from mmtomo_cli.importers.reading import Reading
from mmtomo_cli.importers.vacuum import read_vacuum
from mmtomo_cli.storage.record_writer import RecordWriter
from mmtomo_cli.storage.streams import Input
from mmtomo_cli.version import VERSION


@dataclass(frozen=True)
class ImportReport:
    """What an import wrote. The stored X is (X in the file − offset) · scale."""

    records: int
    modes: int
    understood: tuple[str, ...]
    warnings: tuple[str, ...]
    efficiency: float | None
    offset: float
    scale: float
    dropped_invalid: int
    dropped_placeholders: int


@dataclass
class Job:
    """`calibrated` says that the user gave the vacuum's scale, and `efficiency` overrides the files' own."""

    conversion: Conversion
    efficiency: float | None
    calibrated: bool
    remove_offset: bool
    drop_placeholders: bool
    warnings: list[str] = field(default_factory=list)
    _vacuum_lines: list[str] = field(default_factory=list)
    _vacuum_unit: tuple[str | None, str] = (None, "")

    def calibrate(self, file: Input, like: Reading, columns: tuple[str, ...] | None, dataset: str | None) -> None:
        """Take the scale and the offset from a vacuum trace."""
        trace = read_vacuum(file, like, columns, dataset)
        vacuum = trace.vacuum
        scale = math.sqrt(0.5) / math.sqrt(vacuum.variance)
        self.conversion = replace(self.conversion, offset=vacuum.mean, scale=scale)
        self.warnings += trace.warnings
        self._vacuum_unit = trace.unit, file.name
        self._vacuum_lines = [
            trace.understood,
            f"vacuum mean {vacuum.mean:.6g}, variance {vacuum.variance:.6g}; "
            f"the scale is good to {vacuum.scale_error:.2%}",
        ]

    def run(self, sources: Sequence[tuple[Input, Reading]], target: Path) -> ImportReport:
        """Read the sources and fill `target`."""
        collection, fit = Collection(self.conversion), OffsetFit()
        collection.note_signal_unit(*self._vacuum_unit)
        with RecordWriter(target) as writer:
            for item, reading in sources:
                with open_source(item.path, item.name, reading) as opened:
                    for rows, continues in collection.rows(opened, item.name, reading.phases):
                        writer.append(rows, continues=continues)
                        if self.remove_offset:
                            fit.add(rows)
                self._efficiency(collection)
            found = collection.survey.placeholders()
            if not (self.drop_placeholders and found and not self.conversion.placeholders):
                return self._finish(collection, fit, writer, [item.name for item, _ in sources])
        # Only the whole of a column tells a placeholder from a ramp that passes through the same value.
        return replace(self, conversion=replace(self.conversion, placeholders=found)).run(sources, target)

    def _efficiency(self, collection: Collection) -> float | None:
        if self.efficiency is not None:
            return self.efficiency
        (first, name), *others = collection.efficiencies.items()
        if others:
            raise DataError(f"{_disagreement(collection)}; import them apart, or give one value with --eta")
        if first is not None and not 0 < first <= 1:
            raise DataError(f"{name}: its eta is {first:g}, outside (0, 1]; give the efficiency with --eta")
        return first

    def _finish(self, collection: Collection, fit: OffsetFit, writer: RecordWriter, names: list[str]) -> ImportReport:
        conversion, efficiency = self.conversion, self._efficiency(collection)
        subject = names[0] + " and the other sources" * (len(names) > 1)
        if not writer.records:
            raise DataError(f"{subject}: every record has a placeholder angle; check the columns")
        lines = [*collection.understood, *self._vacuum_lines, *collection.summary()]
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
            lines.append("vacuum variance taken as 1/2")
        origin = "given" if self.efficiency is not None else "from the source"
        lines.append("no eta stated" if efficiency is None else f"eta = {efficiency:g} ({origin})")
        averaged = ", phase-averaged" * collection.phase_averaged
        lines.append(f"{writer.records:,} records of {collection.modes} mode(s){averaged}")
        warnings = [*self.warnings, *collection.warnings, *collection.survey.warnings()]
        warnings += [] if self.calibrated else collection.uncalibrated()
        if len(set(collection.efficiencies) - {None}) > 1:
            warnings.append(f"{_disagreement(collection)}; --eta now stands for all")

        if rescaled or conversion.phase_sign == -1 or conversion.unit == "deg":
            collection.forget_state()
        attributes: dict[str, Any] = dict(collection.attributes)
        earlier = [f"earlier: {line}" for line in str(attributes.get("understood", "")).splitlines()]
        attributes |= {} if efficiency is None else {"eta": efficiency}
        attributes |= {
            "understood": "\n".join(earlier + lines),
            "warnings": "\n".join(warnings),
            "sources": "\n".join(names),
            "program_version": VERSION,
        }
        writer.finish(attributes, collection.state, offset=residual)
        return ImportReport(
            writer.records,
            collection.modes,
            tuple(lines),
            tuple(warnings),
            efficiency,
            offset,
            conversion.scale,
            collection.invalid,
            collection.placeholders,
        )


def _disagreement(collection: Collection) -> str:
    stated = sorted(collection.efficiencies.items(), key=lambda item: item[0] is None)[:2]
    first, second = (f"{name} has {'no eta' if eta is None else f'eta {eta:g}'}" for eta, name in stated)
    return f"{first}, but {second}"

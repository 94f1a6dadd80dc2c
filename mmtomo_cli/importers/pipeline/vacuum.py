"""Reading a vacuum or dark trace, which may be laid out like the records or hold quadratures alone."""

import re
from dataclasses import dataclass, replace

from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.calibration.levels import Vacuum
from mmtomo_cli.importers.common.reading import BadValue, Reading
from mmtomo_cli.importers.guards.angle_survey import AngleSurvey
from mmtomo_cli.importers.pipeline.cleaning import Cleaner, Conversion
from mmtomo_cli.importers.pipeline.record_files import open_input
from mmtomo_cli.storage.streams import Input


@dataclass(frozen=True)
class Trace:
    """A trace's statistics, its stated unit, and how it was read."""

    vacuum: Vacuum
    unit: str | None
    understood: str
    warnings: list[str]
    name: str
    kind: str


def read_vacuum(
    file: Input, like: Reading, columns: tuple[str, ...] | None, dataset: str | None, kind: str = "vacuum"
) -> Trace:
    """Without `columns` or `dataset`, the trace is read `like` the records, or failing that by itself."""
    alone = replace(
        like, x_only=True, trace=kind, columns=columns, phases=None, datasets={"x": dataset} if dataset else {}
    )
    attempts = [alone]
    if columns is None:
        named = dataset or like.datasets.get("x")
        matrix = like.phases if like.phases and len(like.phases) > 1 else None
        alike = replace(alone, columns=like.columns, phases=matrix, datasets={"x": named} if named else {})
        alone = replace(alone, skip_lines=None, sheet=None)
        # Any table could pass for a matrix, so a header has the first word there.
        attempts = [alone, alike] if matrix and not named else [alike] + [alone] * (alone != alike)
    errors = []
    for reading in attempts:
        try:
            return _read(file, reading)
        except DataError as error:
            errors.append(error)
    # An error about one value comes from the attempt that had the layout right.
    telling = next((error for error in errors if isinstance(error, BadValue)), errors[-1])
    raise DataError(re.sub(r"(?<![\w/'-])--columns\b", "--vacuum-columns", telling.message))


def _read(file: Input, reading: Reading) -> Trace:
    with open_input(file, reading) as opened:
        opened.layout, opened.square = replace(opened.layout, modes=1, phase_averaged=True), None
        cleaner = Cleaner(
            opened, file.name, Conversion(drop_invalid=reading.drop_invalid, of_state=False), AngleSurvey()
        )
        vacuum = Vacuum.measure((rows.x for rows, _ in cleaner), file.name, reading.trace)
    notes = [*opened.notes, f"{vacuum.shots:,} shots"] + [f"{cleaner.invalid:,} dropped"] * bool(cleaner.invalid)
    doubts = [f"{file.name}: {text}" for text in (*opened.layout.warnings, *opened.warnings)]
    understood = f"{file.name} ({reading.trace}): {'; '.join(notes)}"
    return Trace(
        vacuum,
        opened.layout.units.get("x"),
        understood,
        doubts + vacuum.warnings(file.name, reading.trace),
        file.name,
        reading.trace,
    )

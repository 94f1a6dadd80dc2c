"""Reading a vacuum trace, which may be laid out like the records or hold quadratures alone."""

from dataclasses import replace

from mmtomo_cli.errors import DataError
from mmtomo_cli.storage.importers.angle_survey import AngleSurvey
from mmtomo_cli.storage.importers.calibration import Vacuum
from mmtomo_cli.storage.importers.cleaning import Cleaner, Conversion
from mmtomo_cli.storage.importers.formats import open_source
from mmtomo_cli.storage.importers.inputs import Input
from mmtomo_cli.storage.importers.reading import Reading


def read_vacuum(
    trace: Input, like: Reading, columns: tuple[str, ...] | None, dataset: str | None
) -> tuple[Vacuum, str | None, str]:
    """The trace's statistics, its stated unit, and a line that says how it was read.

    Without `columns` or `dataset`, it is read as what it says it is, or failing that `like` the records.
    """
    alone = replace(
        like, x_only=True, columns=columns, phases=None, datasets={"x": dataset} if dataset else {}
    )
    try:
        return _read(trace, replace(alone, skip_lines=None) if columns is None else alone)
    except DataError:
        named = dataset or like.datasets.get("x")
        matrix = like.phases if like.phases and len(like.phases) > 1 else None
        alike = replace(alone, columns=like.columns, phases=matrix, datasets={"x": named} if named else {})
        if columns is None and alike != replace(alone, skip_lines=None):
            try:
                return _read(trace, alike)
            except DataError as second:
                if "--drop-invalid" in str(second):
                    error = second
        raise DataError(str(error).replace("--columns", "--vacuum-columns")) from None


def _read(trace: Input, reading: Reading) -> tuple[Vacuum, str | None, str]:
    with open_source(trace.path, trace.name, reading) as opened:
        opened.layout = replace(opened.layout, modes=1, phase_averaged=True)
        cleaner = Cleaner(opened, trace.name, Conversion(drop_invalid=reading.drop_invalid), AngleSurvey())
        vacuum = Vacuum.measure((rows.x for rows, _ in cleaner), trace.name)
    notes = [
        *opened.notes,
        f"{vacuum.shots:,} shots",
        *[f"{cleaner.invalid:,} dropped"] * bool(cleaner.invalid),
    ]
    return vacuum, opened.layout.units.get("x"), f"{trace.name} (vacuum): {'; '.join(notes)}"

"""The importer's doubts about a records file that an analysis reads in place. Only samples of it are read."""

from collections.abc import Iterator

import numpy as np

from mmtomo_cli.importers.common.reading import BLOCK, Block
from mmtomo_cli.importers.guards.angle_survey import AngleSurvey
from mmtomo_cli.importers.guards.quadratures import AxisWatch, StatisticsWatch, doubt, picks, transpose_fits
from mmtomo_cli.storage.records import Source
from mmtomo_cli.storage.units import RADIANS_ASSUMED, RADIANS_PER, SIGNAL_UNITS, UNIT_NAMES, uncalibrated

_ROWS_AT_ONCE = 16
_MOST_SETTINGS = 1 << 20


def examine(source: Source) -> tuple[list[str], list[str]]:
    """What was understood of the file beyond its plain values, and the warnings."""
    converted = {key: unit for key in ("theta", "psi") if (unit := source.units.get(key, "rad")) != "rad"}
    doubts = [f"{source.name}: {text}" for text in (*_placeholders(source, converted), *_matrix_doubts(source))]
    if source.units.get("x") in SIGNAL_UNITS:
        doubts.append(uncalibrated(source.name, source.units["x"]))
    notes = [f"{source.name}: {key} read in {UNIT_NAMES[unit]}" for key, unit in converted.items()]
    notes += [f"{source.name}: {key} unpacked by its scale_factor and add_offset" for key in source.packed]
    angles = ["psi"] * (not source.phase_averaged) + ["theta"] * (source.modes > 1)
    if "program_version" not in source.attributes and not source.units.keys() >= set(angles):
        notes.append(RADIANS_ASSUMED)
    return notes, doubts


def _placeholders(source: Source, converted: dict[str, str]) -> list[str]:
    """A value such as −999 stands out only in the file's own unit."""
    survey = AngleSurvey()
    for key, unit in converted.items():
        settings = source.settings(0, min(source.rows, _MOST_SETTINGS // source.modes))
        for mode, angle in enumerate(getattr(settings, key).T):
            survey.add((f"{key}{mode + 1}", unit), np.round(angle / RADIANS_PER[unit], 6), settings.count, None)
    return survey.placeholder_warnings()


def _matrix_doubts(source: Source) -> Iterator[str]:
    if len(source.shape) < 2 or source.shape[1] == 1:
        return
    size, shots = source.shape
    if "program_version" not in source.attributes:
        head = source.read([(0, min(source.records, BLOCK // shots * shots or BLOCK))])
        block = Block({}, head.x, lambda row, index: source.place(index), head.settings.count)
        axes = AxisWatch(source.name)
        for watch in (axes, StatisticsWatch(source.name)):
            watch.add(block)
            watch.finish()
        yield from axes.warnings
    if size == shots:
        picked, x, directions = picks(size), [], []
        for at in range(0, len(picked), _ROWS_AT_ONCE):
            rows = source.read([(row * size, (row + 1) * size) for row in picked[at : at + _ROWS_AT_ONCE].tolist()])
            x.append(rows.x.reshape(-1, size)[:, picked])
            directions.append(rows.settings.directions)
        if transpose_fits(np.concatenate(x), np.concatenate(directions)):
            yield doubt(size, "give --transpose")
    if source.phase_averaged and source.modes == shots + 1 and "phase_averaged" not in source.attributes:
        yield (
            f"'theta' has the shape of 'x' and is read as the angles between {source.modes} modes; if it is the "
            "phase of each shot, name it with --dataset psi=theta"
        )

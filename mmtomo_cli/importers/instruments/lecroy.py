"""LeCroy's .trc files, single sweeps and sequences (the templates LECROY_2_2 and 2_3).

The libraries for them either join a sequence into one trace or open the file for writing, and all load it whole.
"""

import math
from pathlib import Path

import numpy as np

from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.matrix import RawMatrix
from mmtomo_cli.importers.common.segments import Segments, cut_short, no_sweep, require_time
from mmtomo_cli.importers.instruments.fields import unpacked
from mmtomo_cli.storage.units import unit_of

MARK = b"WAVEDESC"
# Each field's place after the mark, and its type. `lengths` are those of the blocks that precede the samples.
_FIELDS = {
    "template": (16, "16s"),
    "words": (32, "h"),
    "lengths": (36, "6i"),
    "data_bytes": (60, "2i"),
    "points": (116, "i4x2i"),
    "acquired": (144, "2i"),
    "scale": (156, "2f"),
    "planned": (174, "H"),
    "step": (176, "f"),
    "units": (196, "48s48s"),
    "record_type": (316, "h"),
}
_SWEEP, _OLD_SEQUENCE = 0, 7
_NOT_SAMPLES = {
    **dict.fromkeys((1, 8), "samples interleaved from many sweeps"),
    **dict.fromkeys((6, 9), "pairs of minimum and maximum"),
    2: "a histogram",
    5: "a spectrum",
}


def read_lecroy(path: Path, name: str, head: bytes) -> Segments:
    """The segments that were acquired. A sequence that was stopped early keeps room for all that were planned."""
    start = head.index(MARK)
    field = unpacked(path, start, _FIELDS, "<" if head[start + 34 :][:1] == b"\1" else ">", cut_short(name, "LeCroy"))
    (template,), (kind,), (acquired, sweeps) = field["template"], field["record_type"], field["acquired"]
    if not template.startswith("LECROY_2_"):
        raise DataError(f"{name}: has the template {template!r}, but only LECROY_2_x is read; export it as text")
    data_bytes, second_array = field["data_bytes"]
    if kind not in (_SWEEP, _OLD_SEQUENCE) or second_array:
        raise no_sweep(name, _NOT_SAMPLES.get(kind, "a computed graph, or two values for each sample"))
    if sweeps > 1:
        raise no_sweep(name, f"the average of {sweeps:,} sweeps")
    require_time(field["units"][1], name)

    dtype = np.dtype(("<" if head[start + 34] else ">") + ("i2" if field["words"][0] else "i1"))
    (points, first_valid, last_valid), (step,), (gain, offset) = field["points"], field["step"], field["scale"]
    # Some programs that write these files leave the last valid point at 0.
    valid = range(max(first_valid, 0), min(last_valid + 1 if last_valid else points, points))
    planned, first = max(field["planned"][0], acquired, 1), start + sum(field["lengths"])
    stored = planned if valid.stop < points else max(acquired, 1)
    sound = points > 0 and points % stored == 0 and data_bytes == points * dtype.itemsize and min(field["lengths"]) >= 0
    sound = sound and 0 < step < math.inf and 0 < abs(gain) < math.inf and math.isfinite(offset)
    if not sound or first + data_bytes > path.stat().st_size:
        raise cut_short(name, "LeCroy")
    samples, segments = len(valid), 1
    if planned > 1:
        samples = points // stored
        skipped = math.ceil(valid.start / samples)
        segments, valid = min(acquired, valid.stop // samples) - skipped, range(skipped * samples, valid.stop)
    if min(samples, segments) < 1:
        raise DataError(f"{name}: the acquisition was stopped before its first segment; record it again")
    codes = RawMatrix(path, name, first + valid.start * dtype.itemsize, (segments, samples), dtype)
    notes = ["LeCroy sequence" if planned > 1 else "LeCroy"]
    notes += [f"{segments:,} of {planned:,} segments are valid"] * (segments < planned)
    return Segments(name, tuple(notes), codes, gain, -offset, step, unit_of(field["units"][0]))

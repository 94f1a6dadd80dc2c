"""LeCroy's .trc files, single sweeps and sequences (the templates LECROY_2_2 and 2_3).

The libraries for them either join a sequence into one trace or open the file for writing, and all load it whole.
"""

import math
import struct
from pathlib import Path

import numpy as np

from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.matrix import RawMatrix
from mmtomo_cli.importers.common.segments import Segments, cut_short
from mmtomo_cli.storage.units import unit_of

MARK = b"WAVEDESC"
_DESCRIPTOR_BYTES = 346
# Each field's place after the mark, and its type. `lengths` are those of the blocks that precede the samples.
_FIELDS = {
    "words": (32, "h"),
    "lengths": (36, "6i"),
    "data_bytes": (60, "2i"),
    "points": (116, "i"),
    "segments": (144, "i"),
    "scale": (156, "2f"),
    "step": (176, "f"),
    "unit": (196, "48s"),
}


def read_lecroy(path: Path, name: str, start: int) -> Segments:
    """The segments of the file whose mark stands at byte `start`."""
    with open(path, "rb") as file:
        file.seek(start)
        descriptor = file.read(_DESCRIPTOR_BYTES)
    if len(descriptor) < _DESCRIPTOR_BYTES:
        raise cut_short(name, "LeCroy")
    order = "<" if descriptor[34] else ">"
    field = {key: struct.unpack_from(order + kind, descriptor, at) for key, (at, kind) in _FIELDS.items()}
    dtype = np.dtype(order + ("i2" if field["words"][0] else "i1"))
    (points,), (step,), (gain, offset) = field["points"], field["step"], field["scale"]
    segments, first = max(field["segments"][0], 1), start + sum(field["lengths"])
    data_bytes, second_array = field["data_bytes"]
    if second_array:
        raise DataError(
            f"{name}: holds two values for each sample, as a spectrum or extrema do; save the plain channel"
        )
    sound = (
        points > 0 and points % segments == 0 and data_bytes == points * dtype.itemsize and min(field["lengths"]) >= 0
    )
    sound = sound and 0 < step < math.inf and 0 < abs(gain) < math.inf and math.isfinite(offset)
    if not sound or first + data_bytes > path.stat().st_size:
        raise cut_short(name, "LeCroy")
    codes = RawMatrix(path, name, first, (segments, points // segments), dtype)
    unit = unit_of(field["unit"][0].split(b"\0")[0].decode("latin-1"))
    return Segments(name, ("LeCroy sequence" if segments > 1 else "LeCroy",), codes, gain, -offset, step, unit)

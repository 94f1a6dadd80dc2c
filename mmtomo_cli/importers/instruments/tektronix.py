"""Tektronix's .wfm files, FastFrame included (versions 1 to 3 of the Reference Waveform File Format).

Tektronix's own library opens a file for writing, holds it in memory, and takes time quadratic in the frames.
"""

import io
import math
import struct
from pathlib import Path
from typing import Any

import numpy as np

from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.matrix import RawMatrix
from mmtomo_cli.importers.common.segments import Segments, cut_short, no_sweep, require_time
from mmtomo_cli.importers.instruments.fields import unpacked
from mmtomo_cli.storage.units import unit_of

MARKS = (b"\x0f\x0f:WFM#", b"\xf0\xf0:WFM#")
# Where each version describes its values, its time axis and the first frame's curve.
_BLOCKS = {b"001": (166, 478, 790), b"002": (168, 480, 792), b"003": (168, 488, 808)}
_TYPES = ("i2", "i4", "u4", "u8", "f4", "f8", "u1", "i1")
_VECTOR = 2
_TEXT, _DOUBLE = 1, 3
_NOT_SAMPLES = {1: "pairs of minimum and maximum", 2: "a histogram", 3: "a histogram"}


def read_tektronix(path: Path, name: str, head: bytes) -> Segments:
    """The frames that were acquired, without the samples that pad each one for interpolation."""
    if head[7:10] not in _BLOCKS:
        raise DataError(f"{name}: a Tektronix file of an unknown version, or truncated; export it as CSV or MATLAB")
    order, (values, time, curve) = "<" if head.startswith(MARKS[0]) else ">", _BLOCKS[head[7:10]]
    places = {
        "sizes": (11, "IBi"),
        "later_frames": (72, "I"),
        "kind": (122, "i"),
        "accumulated": (134, "2I"),
        "acquired": (150, "IH"),
        "values": (values, "2d4x20s32x2i"),
        "time": (time, "d12x20s"),
        "curve": (curve + 10, "4I"),
    }
    field = unpacked(path, 0, places, order, cut_short(name, "Tektronix"))
    (following, item, first), (gain, offset, unit, form, storage) = field["sizes"], field["values"]
    if field["kind"] != (_VECTOR,) or storage:
        raise no_sweep(name, _NOT_SAMPLES.get(storage, "a digital waveform or a picture"))
    if min(field["accumulated"]) > 1:
        raise no_sweep(name, f"the average or envelope of {field['accumulated'][0]:,} sweeps")
    step, time_unit = field["time"]
    require_time(time_unit, name)

    stored, (acquired, summary) = field["later_frames"][0] + 1, field["acquired"]
    if acquired > stored:
        raise DataError(f"{name}: states {acquired:,} frames, but holds {stored:,}; save it again with all frames")
    has_summary = head[7:10] != b"001" and summary > 0 and stored > 1
    frames = (acquired or stored) - has_summary
    # A frame's bytes run from `begin` to `end`, and its samples from `start` to `stop`.
    begin, start, stop, end = field["curve"]
    last = first + stored * (end - begin)
    sound = 0 <= form < len(_TYPES) and item == np.dtype(_TYPES[form]).itemsize and begin <= start < stop <= end
    sound = sound and min(frames, first) > 0 and 0 < step < math.inf and gain and math.isfinite(gain + offset)
    if not sound or max(15 + following, last) > path.stat().st_size:
        raise cut_short(name, "Tektronix")
    if any(key.startswith(b"IQ_") for key in _closing_keys(path, last, order, name)):
        raise no_sweep(name, "pairs of I and Q")

    padded = RawMatrix(path, name, first, (frames, (end - begin) // item), np.dtype(order + _TYPES[form]))
    notes = ["Tektronix FastFrame" if stored > 1 else "Tektronix"] + ["its summary frame is no segment"] * has_summary
    notes += [f"{acquired:,} of {stored:,} frames were acquired"] * (0 < acquired < stored)
    codes = padded.columns((start - begin) // item, (stop - start) // item)
    return Segments(name, tuple(notes), codes, gain, offset, step, unit_of(unit))


def _closing_keys(path: Path, start: int, order: str, name: str) -> list[bytes]:
    """The names in the list of settings that may follow the frames. Only they tell a file of I and Q."""
    with open(path, "rb") as file:
        file.seek(start)
        rest = io.BytesIO(file.read(1 << 24).partition(b"tekmeta!")[2] or bytes(4))

    def take(kind: str) -> Any:
        return struct.unpack(order + kind, rest.read(struct.calcsize(order + kind)))[0]

    keys = []
    try:
        for _ in range(take("I")):
            keys.append(rest.read(take("I")))
            kind = take("B")
            take(f"{take('I')}s" if kind == _TEXT else "d" if kind == _DOUBLE else "I")
    except struct.error:
        raise cut_short(name, "Tektronix") from None
    return keys

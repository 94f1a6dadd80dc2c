"""Oscilloscopes' binary files: the fields of a header, and then the samples.

LeCroy's .trc files, single sweeps and sequences (the templates LECROY_2_2 and 2_3).
The libraries for them either join a sequence into one trace or open the file for writing, and all load it whole.

Tektronix's .wfm files, FastFrame included (versions 1 to 3 of the Reference Waveform File Format).
Tektronix's own library opens a file for writing, holds it in memory, and takes time quadratic in the frames.
"""

import io
import math
import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.matrix import RawMatrix
from mmtomo_cli.importers.common.reading import damaged
from mmtomo_cli.importers.common.scales import APPLIED
from mmtomo_cli.importers.common.segments import Segments, no_sweep, require_time
from mmtomo_cli.storage.units import unit_of

_LONGEST_HEADER = 1024
_LECROY_MARK = b"WAVEDESC"
_SWEEP, _OLD_SEQUENCE = 0, 7
_LECROY_NOT_SAMPLES = {
    **dict.fromkeys((1, 8), "samples interleaved from many sweeps"),
    **dict.fromkeys((6, 9), "pairs of minimum and maximum"),
    2: "a histogram",
    5: "a spectrum",
}
_TEKTRONIX_MARKS = (b"\x0f\x0f:WFM#", b"\xf0\xf0:WFM#")
# Where each version describes its values, its time axis and the first frame's curve.
_BLOCKS = {b"001": (166, 478, 790), b"002": (168, 480, 792), b"003": (168, 488, 808)}
_TYPES = ("i2", "i4", "u4", "u8", "f4", "f8", "u1", "i1")
_VECTOR = 2
_TEXT, _DOUBLE = 1, 3
_TEKTRONIX_NOT_SAMPLES = {1: "pairs of minimum and maximum", 2: "a histogram", 3: "a histogram"}


def _fields(path: Path, start: int, order: str, too_short: DataError) -> Callable[[int, str], list[Any]]:
    """What reads the values at a byte after `start`, in a format of `struct`. Text ends at its first zero byte."""
    with open(path, "rb") as file:
        file.seek(start)
        header = file.read(_LONGEST_HEADER)

    def field(at: int, kind: str) -> list[Any]:
        if at + struct.calcsize(order + kind) > len(header):
            raise too_short
        values = struct.unpack_from(order + kind, header, at)
        return [it.split(b"\0")[0].decode("latin-1") if isinstance(it, bytes) else it for it in values]

    return field


def maker_of(head: bytes) -> str | None:
    """Whose format a file's first bytes show, if any."""
    if head.startswith(_TEKTRONIX_MARKS):
        return "Tektronix"
    return "LeCroy" if _LECROY_MARK in head[:64] else None


def read_lecroy(path: Path, name: str, head: bytes) -> Segments:
    """The segments that were acquired. A sequence that was stopped early keeps room for all that were planned."""
    start = head.index(_LECROY_MARK)
    order = "<" if head[start + 34 :][:1] == b"\1" else ">"
    field = _fields(path, start, order, damaged(name, "LeCroy"))
    template, words = field(16, "16sh")
    # The lengths of the blocks that precede the samples.
    *lengths, data_bytes, second_array = field(36, "8i")
    points, first_valid, last_valid = field(116, "i4x2i")
    acquired, sweeps = field(144, "2i")
    gain, offset = field(156, "2f")
    planned, step = field(174, "Hf")
    unit, time_unit = field(196, "48s48s")
    (kind,) = field(316, "h")
    if not template.startswith("LECROY_2_"):
        raise DataError(f"{name}: has the template {template!r}, but only LECROY_2_x is read; export it as text")
    if kind not in (_SWEEP, _OLD_SEQUENCE) or second_array:
        raise no_sweep(name, _LECROY_NOT_SAMPLES.get(kind, "a computed graph, or two values for each sample"))
    if sweeps > 1:
        raise no_sweep(name, f"the average of {sweeps:,} sweeps")
    require_time(time_unit, name)

    dtype = np.dtype(("<" if head[start + 34] else ">") + ("i2" if words else "i1"))
    # Some programs that write these files leave the last valid point at 0.
    valid = range(max(first_valid, 0), min(last_valid + 1 if last_valid else points, points))
    planned, first = max(planned, acquired, 1), start + sum(lengths)
    stored = planned if valid.stop < points else max(acquired, 1)
    sound = points > 0 and points % stored == 0 and data_bytes == points * dtype.itemsize and min(lengths) >= 0
    sound = sound and 0 < step < math.inf and 0 < abs(gain) < math.inf and math.isfinite(offset)
    if not sound or first + data_bytes > path.stat().st_size:
        raise damaged(name, "LeCroy")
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
    return Segments(name, tuple(notes), codes, gain, -offset, step, unit_of(unit), stated_gain=APPLIED)


def read_tektronix(path: Path, name: str, head: bytes) -> Segments:
    """The frames that were acquired, without the samples that pad each one for interpolation."""
    if head[7:10] not in _BLOCKS:
        raise DataError(f"{name}: is a Tektronix file of an unknown version, or truncated; export it as CSV or MATLAB")
    order, (values, time, curve) = "<" if head.startswith(_TEKTRONIX_MARKS[0]) else ">", _BLOCKS[head[7:10]]
    field = _fields(path, 0, order, damaged(name, "Tektronix"))
    following, item, first = field(11, "IBi")
    (later_frames,) = field(72, "I")
    kind, *accumulated = field(122, "i8x2I")
    acquired, summary = field(150, "IH")
    gain, offset, unit, form, storage = field(values, "2d4x20s32x2i")
    step, time_unit = field(time, "d12x20s")
    # A frame's bytes run from `begin` to `end`, and its samples from `start` to `stop`.
    begin, start, stop, end = field(curve + 10, "4I")
    if kind != _VECTOR or storage:
        raise no_sweep(name, _TEKTRONIX_NOT_SAMPLES.get(storage, "a digital waveform or a picture"))
    if min(accumulated) > 1:
        raise no_sweep(name, f"the average or envelope of {accumulated[0]:,} sweeps")
    require_time(time_unit, name)

    stored = later_frames + 1
    if acquired > stored:
        raise DataError(f"{name}: states {acquired:,} frames, but holds {stored:,}; save it again with all frames")
    has_summary = head[7:10] != b"001" and summary > 0 and stored > 1
    frames = (acquired or stored) - has_summary
    last = first + stored * (end - begin)
    sound = 0 <= form < len(_TYPES) and item == np.dtype(_TYPES[form]).itemsize and begin <= start < stop <= end
    sound = sound and min(frames, first) > 0 and 0 < step < math.inf and gain and math.isfinite(gain + offset)
    if not sound or max(15 + following, last) > path.stat().st_size:
        raise damaged(name, "Tektronix")
    if any(key.startswith(b"IQ_") for key in _closing_keys(path, last, order, name)):
        raise no_sweep(name, "pairs of I and Q")

    padded = RawMatrix(path, name, first, (frames, (end - begin) // item), np.dtype(order + _TYPES[form]))
    notes = ["Tektronix FastFrame" if stored > 1 else "Tektronix"] + ["its summary frame is no segment"] * has_summary
    notes += [f"{acquired:,} of {stored:,} frames were acquired"] * (0 < acquired < stored)
    codes = padded.columns((start - begin) // item, (stop - start) // item)
    return Segments(name, tuple(notes), codes, gain, offset, step, unit_of(unit), stated_gain=APPLIED)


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
        raise damaged(name, "Tektronix") from None
    return keys

"""Small files in the instruments' formats, and what an extraction reads from any file."""

import struct
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from mmtomo_cli.importers.common.reading import Reading
from mmtomo_cli.importers.pipeline.trace_files import open_segments
from mmtomo_cli.storage.streams import Input


def values_of(path, datasets=None, **choices):
    """The (segments, samples) values in the file's unit, and the segments that they come from."""
    with ExitStack() as stack:
        found = open_segments(Input(Path(path), str(path)), "x", Reading(datasets=datasets or {}, **choices), stack)
        return found.gain * np.concatenate([codes for _, codes in found.blocks()]).astype(float) + found.offset, found


def write_lecroy(path, codes, gain, offset, step, order="<"):
    """A sequence whose volts are gain · code − offset, with some user text and the table of trigger times."""
    data, text, times = codes.astype(codes.dtype.newbyteorder(order)).tobytes(), b"a note", bytes(16 * len(codes))
    descriptor = bytearray(346)
    descriptor[:26] = b"WAVEDESC".ljust(16, b"\0") + b"LECROY_2_3"
    for place, kind, values in [
        (32, "2h", (codes.itemsize - 1, order == "<")),
        (36, "7i", (346, len(text), 0, len(times), 0, 0, len(data))),
        (116, "i4x2i", (codes.size, 0, codes.size - 1)),
        (144, "2i", (len(codes), 1)),
        (174, "H", (min(len(codes), 0xFFFF),)),
        (156, "2f", (gain, offset)),
        (176, "f", (step,)),
        (196, "s", (b"V",)),
        (244, "s", (b"S",)),
        (296, "d4bh", (0.0, 0, 0, 1, 1, 2020)),
    ]:
        struct.pack_into(order + kind, descriptor, place, *values)
    body = bytes(descriptor) + text + times + data
    Path(path).write_bytes(b"#9%09d" % len(body) + body)


def patch(path, place, kind, *values):
    """Change a field of a little-endian file. Places in a .trc file count from its descriptor."""
    data = bytearray(Path(path).read_bytes())
    struct.pack_into("<" + kind, data, place + max(data[:64].find(b"WAVEDESC"), 0), *values)
    Path(path).write_bytes(data)


def write_frames(path, codes, gain, offset, step, order="<", version=3, pad=3):
    """A .wfm file without its library, whose writer is slow and knows one version. The padding holds 99."""
    values, time, curve = {1: (166, 478, 790), 2: (168, 480, 792), 3: (168, 488, 808)}[version]
    frames, item = len(codes), codes.itemsize
    data = np.pad(codes, ((0, 0), (pad, pad)), constant_values=99).astype(codes.dtype.newbyteorder(order))
    header = bytearray(curve + 30 + 54 * (frames - 1))
    header[:10] = (b"\x0f\x0f" if order == "<" else b"\xf0\xf0") + b":WFM#00%d" % version
    for place, kind, fields in [
        (11, "IBi", (len(header) + data.nbytes - 7, item, len(header))),
        (72, "I2xi", (frames - 1, 1)),
        (122, "i", (2,)),
        (146, "2I", (frames, frames)),
        (values, "2d4x20s32xi", (gain, offset, b"V", {"i2": 0, "f4": 4, "i1": 7}[codes.dtype.str[1:]])),
        (time, "d12x20s", (step, b"s")),
        (curve + 14, "4I", (pad * item, data[0].nbytes - pad * item, data[0].nbytes, data[0].nbytes)),
    ]:
        struct.pack_into(order + kind, header, place, *fields)
    Path(path).write_bytes(header + data.tobytes() + bytes(8))


def tdms_part(objects, data=b"", flags=0b1110, order="<", length=None):
    """One part of a TDMS file, in forms that npTDMS does not write. An object is (path, index, properties)."""

    def text(words):
        return struct.pack(order + "I", len(words)) + words.encode()

    def stated(value):
        if isinstance(value, str):
            return struct.pack(order + "I", 0x20) + text(value)
        return struct.pack(
            order + ("Id" if isinstance(value, float) else "II"), 10 if isinstance(value, float) else 7, value
        )

    meta = struct.pack(order + "I", len(objects)) if flags & 2 else b""
    for path, (kind, *index), properties in objects:
        meta += text(path) + struct.pack(order + kind + "I", *index, len(properties))
        meta += b"".join(text(key) + stated(value) for key, value in properties.items())
    lengths = struct.pack(order + "IqQ", 4713, length or len(meta) + len(data), len(meta))
    return b"TDSm" + struct.pack("<I", flags | 64 * (order == ">")) + lengths + meta + data


def write_tektronix(path, codes, gain, offset, step):
    import tm_data_types

    waveform = tm_data_types.FastFrameAnalogWaveform.create_fastframe(*codes.shape, dtype=codes.dtype)
    for index, frame in enumerate(codes):
        waveform.fill_frame(index, frame)
    waveform.y_axis_spacing, waveform.y_axis_offset, waveform.x_axis_spacing = gain, offset, step
    tm_data_types.write_file(str(path), waveform)


def write_tdms(path, channels, **properties):
    """`channels` maps names in the group `run` to their writes, one for each row."""
    from nptdms import ChannelObject, TdmsWriter

    with TdmsWriter(str(path)) as writer:
        for rows in zip(*channels.values(), strict=True):
            stated = {"wf_samples": len(rows[0]), **properties}
            writer.write_segment(
                [ChannelObject("run", key, row, stated) for key, row in zip(channels, rows, strict=True)]
            )

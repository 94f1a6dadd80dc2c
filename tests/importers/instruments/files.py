"""Small files in the instruments' formats, and what an extraction reads from any file."""

import struct
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from mmtomo_cli.importers.pipeline.trace_files import Choices, open_segments
from mmtomo_cli.storage.streams import Input


def values_of(path, datasets=None, **choices):
    """The (segments, samples) values in the file's unit, and the segments that they come from."""
    with ExitStack() as stack:
        found = open_segments(Input(Path(path), str(path)), "x", Choices(datasets or {}, **choices), stack)
        return found.gain * np.concatenate([codes for _, codes in found.blocks()]).astype(float) + found.offset, found


def write_lecroy(path, codes, gain, offset, step, order="<"):
    """A sequence whose volts are gain · code − offset, with some user text and the table of trigger times."""
    data, text, times = codes.astype(codes.dtype.newbyteorder(order)).tobytes(), b"a note", bytes(16 * len(codes))
    descriptor = bytearray(346)
    descriptor[:26] = b"WAVEDESC".ljust(16, b"\0") + b"LECROY_2_3"
    for place, kind, values in [
        (32, "2h", (codes.itemsize - 1, order == "<")),
        (36, "7i", (346, len(text), 0, len(times), 0, 0, len(data))),
        (116, "i", (codes.size,)),
        (144, "i", (len(codes),)),
        (156, "2f", (gain, offset)),
        (176, "f", (step,)),
        (196, "s", (b"V",)),
        (296, "d4bh", (0.0, 0, 0, 1, 1, 2020)),
    ]:
        struct.pack_into(order + kind, descriptor, place, *values)
    body = bytes(descriptor) + text + times + data
    Path(path).write_bytes(b"#9%09d" % len(body) + body)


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

"""Tektronix's .wfm files, FastFrame included, through tm_data_types."""

import shutil
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.matrix import RawMatrix
from mmtomo_cli.importers.common.segments import Segments, cut_short, missing_library
from mmtomo_cli.storage.atomic import scratch_file
from mmtomo_cli.storage.streams import spool
from mmtomo_cli.storage.units import unit_of

LITTLE_ENDIAN, BIG_ENDIAN = b"\x0f\x0f:WFM#", b"\xf0\xf0:WFM#"


def read_tektronix(path: Path, name: str, head: bytes, stack: ExitStack) -> Segments:
    """The frames. The library holds a file in memory, so its codes move to a scratch file before the next is read."""
    if head.startswith(BIG_ENDIAN):
        raise DataError(f"{name}: a big-endian Tektronix file, which cannot be read; export it as a MATLAB array")
    # Bytes 11 to 15 count those that follow. The library would not miss the last of them.
    if path.stat().st_size < 15 + int.from_bytes(head[11:15], "little"):
        raise cut_short(name, "Tektronix")
    waveform = _load(path, name)
    notes = ["Tektronix"]
    if hasattr(waveform, "frames"):
        frames = [np.asarray(frame.y_axis_values) for _, frame in waveform.frames()]
        notes = ["Tektronix FastFrame"] + ["its summary frame is no segment"] * (len(frames) < waveform.num_frames)
    else:
        frames = [np.asarray(waveform.y_axis_values)]
    gain, offset, step = float(waveform.y_axis_spacing), float(waveform.y_axis_offset), float(waveform.x_axis_spacing)
    if not (frames and frames[0].size and gain and step > 0 and np.isfinite([gain, offset, step]).all()):
        raise cut_short(name, "Tektronix")
    copy = spool((frame.tobytes() for frame in frames), name, stack)
    codes = RawMatrix(copy, name, 0, (len(frames), frames[0].size), frames[0].dtype)
    return Segments(name, tuple(notes), codes, gain, offset, step, unit_of(str(waveform.y_axis_units)))


def _load(path: Path, name: str) -> Any:
    try:
        import tm_data_types
    except ImportError:
        raise missing_library(name, "Tektronix", " under Python 3.11 or later") from None
    with ExitStack() as stack:
        # The library goes by the name's ending.
        if path.suffix.lower() != ".wfm":
            path = Path(shutil.copyfile(path, stack.enter_context(scratch_file(".wfm"))))
        try:
            waveform = tm_data_types.read_file(str(path))
        except Exception as error:
            # Damage surfaces as almost any exception.
            raise cut_short(name, "Tektronix") from error
    if not isinstance(waveform, tm_data_types.AnalogWaveform):
        raise DataError(f"{name}: holds a digital or IQ waveform; save an analog channel")
    return waveform

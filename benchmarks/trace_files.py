"""`extract` on ten times the segments, in every format: python -m benchmarks.trace_files [FORMAT...]

The time is the processor's, without start-up, which would hide a cost that grows too fast.
"""

import shutil
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.harness import ROOT, WORK, Table, once

FOLDER = WORK / "trace_files"
# Segments and samples: enough to fill the readers' blocks at the smaller size.
SIZES = {
    **dict.fromkeys(("npy", "npz", "mat4", "mat5", "hdf5", "trc", "wfm"), (30_000, 100)),
    **dict.fromkeys(("tdms", "tdms-groups"), (3000, 1000)),
    "keysight": (600, 5000),
    "text-rows": (1000, 300),
    "text-columns": (2000, 1000),
    "text-sequence": (2000, 150),
    "text-files": (100, 1000),
}
# These two give each segment a name, and the names are held. The limits are the bytes for each that the manual states.
NAMED = {"tdms-groups": 1000, "text-files": 10_000}


def write(kind, segments, samples):
    import h5py
    import numpy as np
    from scipy.io import savemat

    from tests.importers.instruments.files import tdms_part, write_frames, write_lecroy

    codes = np.random.default_rng(0).integers(-999, 999, (segments, samples), np.int16)
    path, times = FOLDER / str(segments) / f"traces.{kind}", np.arange(samples)
    path.parent.mkdir(parents=True)
    if kind in ("npy", "npz"):
        (np.save if kind == "npy" else np.savez)(path, codes)
    elif kind.startswith("mat"):
        savemat(path, {"A": codes}, format=kind[-1])
    elif kind in ("trc", "wfm"):
        (write_lecroy if kind == "trc" else write_frames)(path, codes, 1e-3, 0, 1e-9)
    elif kind.startswith("tdms"):
        groups = [f"Record {k}" if kind == "tdms-groups" else "run" for k in range(segments)]
        objects = ([(f"/'{group}'/'ch0'", ("3IQ", 20, 2, 1, samples), {"wf_samples": samples})] for group in groups)
        path.write_bytes(b"".join(tdms_part(it, row.tobytes()) for it, row in zip(objects, codes, strict=True)))
    elif kind in ("hdf5", "keysight"):
        with h5py.File(path, "w") as file:
            group = file.create_group("Channel 1")
            group.attrs.update(NumSegments=segments, YInc=1e-3)
            group.update(
                {"x": codes} if kind == "hdf5" else {f"Channel 1 Seg{k + 1}Data": it for k, it in enumerate(codes)}
            )
    elif kind in ("text-rows", "text-columns"):
        np.savetxt(path, codes if kind == "text-rows" else codes.T, "%d", ",")
    else:
        for k, part in enumerate(codes if kind == "text-files" else [codes.ravel()]):
            rows = map("{},{}\n".format, np.resize(times, len(part)).tolist(), part.tolist())
            path.with_stem(f"shot{k}").write_text("Time (ns),CH1\n" + "".join(rows))


def read(kind, segments):
    """Leaves the least time of a few extractions in a file."""
    import warnings

    from mmtomo_cli import extract

    warnings.simplefilter("ignore")
    files, seconds = sorted((FOLDER / str(segments)).iterdir()), []
    options = {"mode": "box", "phase_averaged": True, "transpose": kind == "text-columns", "force": True}
    while len(seconds) < 2 or sum(seconds) < 1:
        start = time.process_time()
        assert extract(files, FOLDER / "out.h5", **options).records == segments
        seconds.append(time.process_time() - start)
    (FOLDER / "seconds").write_text(str(min(seconds)))


def call(function, *arguments):
    """A command for a process of its own, since a child's peak memory starts at its parent's."""
    code = f"import sys; sys.path.insert(0, {str(ROOT)!r}); from benchmarks.trace_files import {function}; "
    return [sys.executable, "-c", f"{code}{function}(*{arguments!r})"]


def main(kinds):
    table = Table("format", "segments", "seconds", "at 10×", "ratio", "MB", "MB at 10×", "time", "memory")
    for kind in kinds:
        (segments, samples), seconds, megabytes = SIZES[kind], [], []
        for count in (segments, 10 * segments):
            shutil.rmtree(FOLDER, ignore_errors=True)
            subprocess.run(call("write", kind, count, samples), check=True)
            megabytes.append(once(call("read", kind, count)).megabytes)
            seconds.append(float(Path(FOLDER, "seconds").read_text()))
        growth = (megabytes[1] - megabytes[0]) * 2**20 / (9 * segments)
        table.add(
            kind,
            f"{segments:,}",
            *(f"{value:.3f}" for value in seconds),
            f"{seconds[1] / seconds[0]:.1f}",
            *(f"{value:.0f}" for value in megabytes),
            table.verdict("≤ 12×", seconds[1] <= 12 * seconds[0]),
            table.verdict(f"not flat, ≤ {NAMED[kind]:,} B a name", growth <= NAMED[kind])
            if kind in NAMED
            else table.verdict("flat", megabytes[1] <= 1.1 * megabytes[0]),
        )
    shutil.rmtree(FOLDER)
    table.finish()


if __name__ == "__main__":
    main(sys.argv[1:] or list(SIZES))

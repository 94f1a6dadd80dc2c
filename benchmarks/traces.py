"""`extract` against the time to read and sum its files: python -m benchmarks.traces [SEGMENTS]"""

import sys

import numpy as np

from benchmarks.harness import WORK, Table, best, mmtomo, once

SAMPLES, BATCH, VACUUM = 200, 50_000, 100_000
FLOOR = "import sys, numpy\nfor name in sys.argv[1:]: numpy.load(name).sum()"


def capture(name, segments, lit):
    """A .npy file of int8 segments. One batch is repeated in new orders, which costs no less to work on."""
    from tests.importers.traces.captures import Scope, photon, two_sided

    rng = np.random.default_rng(int(lit))
    batch = Scope(rng).capture(BATCH, *[(two_sided(SAMPLES, 100, 12), photon(BATCH, rng))] * lit)
    with open(WORK / name, "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "|i1", "fortran_order": False, "shape": (segments, SAMPLES)}
        )
        for first in range(0, segments, BATCH):
            file.write(rng.permutation(batch)[: segments - first].tobytes())


def made(name, segments, lit):
    """In a process of its own, since a child's peak memory starts at its parent's."""
    code = f"import sys; sys.path.insert(0, {str(WORK.parents[1])!r}); from benchmarks.traces import capture; "
    once([sys.executable, "-c", f"{code}capture({name!r}, {segments}, {lit})"])
    return name


def main(segments):
    table = Table("mode", "segments", "seconds", "floor", "ratio", "MB", "MB at 10×", "time", "memory")
    names = made("traces.npy", segments, True), made("traces_vacuum.npy", VACUUM, False)
    large = made("traces_large.npy", 10 * segments, True)
    try:
        for mode, most in (("two-sided:centre=102,tau=12", 3), ("find", 10)):
            rest = f"--mode {mode} --vacuum {names[1]} --phase-averaged -o traces.h5 --force"
            ours, floor = best(mmtomo(f"extract {names[0]} {rest}"), [sys.executable, "-c", FLOOR, *names], repeats=3)
            more, ratio = once(mmtomo(f"extract {large} {rest}")).megabytes, ours.seconds / floor.seconds
            table.add(
                mode.partition(":")[0],
                f"{segments:,}",
                f"{ours.seconds:.2f}",
                f"{floor.seconds:.2f}",
                f"{ratio:.1f}",
                f"{ours.megabytes:.0f}",
                f"{more:.0f}",
                table.verdict(f"≤ {most}×", ratio <= most),
                table.verdict("< 400 MB and flat", ours.megabytes < 400 and more < 1.1 * ours.megabytes),
            )
    finally:
        for name in (*names, large, "traces.h5"):
            (WORK / name).unlink(missing_ok=True)
    table.finish()


if __name__ == "__main__":
    main(int(float(sys.argv[1])) if len(sys.argv) > 1 else 1_000_000)

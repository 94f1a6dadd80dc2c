"""Timing whole processes against the read floor, and printing the outcome."""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
WORK = ROOT / "build" / "bench"
MMTOMO = [str(Path(sys.executable).with_name("mmtomo"))]

_FLOOR = """
import sys, h5py
with h5py.File(sys.argv[1]) as file:
    for key in {"theta", "psi", "x", "count", "weight"} & set(file):
        file[key][()].sum()
"""
# An installed package is compiled; so must this one be.
_ENVIRONMENT = {key: value for key, value in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float


def once(command):
    """Wall time and peak resident memory of one process."""
    WORK.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile() as log:
        start = time.perf_counter()
        process = subprocess.Popen(command, cwd=WORK, env=_ENVIRONMENT, stdout=subprocess.DEVNULL, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = status
        if status:
            log.seek(0)
            raise SystemExit(f"{' '.join(command)} failed:\n{log.read().decode()}")
    return Cost(seconds, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))


def best(*commands, repeats=5, before=None):
    """For each command, its shortest time and largest memory. They take turns, so they share any noise."""
    rounds = []
    while len(rounds) < repeats and (len(rounds) < 2 or sum(cost.seconds for costs in rounds for cost in costs) < 20):
        if before:
            before()
        rounds.append([once(command) for command in commands])
    return [Cost(min(c.seconds for c in costs), max(c.megabytes for c in costs)) for costs in zip(*rounds, strict=True)]


def mmtomo(arguments):
    return MMTOMO + arguments.split()


def floor(name):
    """A process that only imports h5py, reads the file's datasets and sums them."""
    return [sys.executable, "-c", _FLOOR, name]


def simulated(name, arguments):
    """The name of a simulated file, which is made if it is not there."""
    if not (WORK / name).exists():
        once(mmtomo(f"simulate {arguments} --seed 1 -o {name}"))
    return name


class Table:
    """Rows of a Markdown table. A target missed in any table of the process makes `finish` fail."""

    missed = False

    def __init__(self, *header):
        self._rows = [header]

    def add(self, *cells):
        self._rows.append([str(cell) for cell in cells])
        print(f"done: {cells[0]}", file=sys.stderr)

    def verdict(self, target, met):
        Table.missed |= not met
        return f"{target}: {'met' if met else 'MISSED'}"

    def within(self, cost, base, times, megabytes):
        """The verdict on a cost that may be so many times that of `base`, in so many megabytes."""
        met = cost.seconds <= times * base.seconds and cost.megabytes <= megabytes
        return self.verdict(f"{times}×, {megabytes} MB", met)

    def show(self):
        widths = [max(map(len, column)) for column in zip(*self._rows, strict=True)]
        lines = [self._rows[0], ["-" * width for width in widths], *self._rows[1:]]
        for line in lines:
            print("| " + " | ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)) + " |")
        print(flush=True)

    def finish(self):
        self.show()
        raise SystemExit(Table.missed)

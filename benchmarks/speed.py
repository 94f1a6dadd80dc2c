"""Every speed and memory target, in one table. Needs 3 GB of disk and about five minutes."""

import json
import subprocess
import sys

from benchmarks.harness import MMTOMO, ROOT, WORK, Table, best, floor, mmtomo, once, simulated
from tests.real_data import GKP

PAPER = "split-squeezed --eta 0.8 --design"
FILES = {
    "paper-q": f"{PAPER} paper-q",
    "paper-q-x10": f"{PAPER} paper-q --shots 500",
    "paper-moments": f"{PAPER} paper-moments",
    "scattered": f"{PAPER} random --settings 5e6",
    "one-mode": "squeezed-coherent:alpha=1+1j --eta 0.9 --design random --settings 5e6",
    "2e7": f"{PAPER} paper-q --shots 200",
    "2e8": f"{PAPER} paper-q --shots 2000",
}
# Label, command, file, the most times the floor, and the most megabytes.
RUNS = [
    ("Q, 41 × 41", "reconstruct-q", "paper-q", 4, 400),
    ("Q, 41 × 41", "reconstruct-q", "scattered", 10, 400),
    ("ρ, cutoff 3", "reconstruct-rho --cutoff 3", "paper-q", 4, 500),
    ("ρ, cutoff 3", "reconstruct-rho --cutoff 3", "scattered", 15, 500),
    ("ρ, cutoff 30", "reconstruct-rho --cutoff 30", "one-mode", 10, 500),
    ("moments to order 6", "moments --order 6", "paper-moments", 4, 500),
    ("the same, analytic", "moments --order 6 --method analytic", "paper-moments", 12, 500),
    ("moments to order 4", "moments --order 4", "scattered", 20, 500),
    ("ML fit, at most 4 photons", "reconstruct-rho --method ml --max-photons 4 --no-errors", "paper-q", 150, 1000),
]
LARGE = {"Q": "reconstruct-q", "ρ": "reconstruct-rho --cutoff 3", "moments": "moments --order 4"}

table = Table("run", "seconds", "× floor", "MB", "target")


def data(name):
    return simulated(f"{name}.h5", FILES[name])


def apart(*arguments):
    command = [sys.executable, "-m", "benchmarks.in_process", *map(str, arguments)]
    return json.loads(subprocess.run(command, cwd=ROOT, check=True, capture_output=True).stdout)


def row(label, cost, base, verdict):
    ratio = f"{cost.seconds / base.seconds:.1f}" if base else ""
    table.add(label, f"{cost.seconds:.2f}", ratio, f"{cost.megabytes:.0f}", verdict)


def against_floor(label, command, name, times, megabytes, before=None):
    base, cost = best(floor(name), mmtomo(command), before=before)
    row(label, cost, base, table.within(cost, base, times, megabytes))
    return cost, base


def analyses():
    for number, (label, command, name, *bounds) in enumerate(RUNS):
        cost, base = against_floor(f"{label}; {name}", f"{command} {data(name)}", data(name), *bounds)
        if number == 0:
            direct = apart("direct_sum", WORK / data(name))
            table.add("direct SciPy sum, scaled from a slice", f"{direct:.0f}", f"{direct / base.seconds:.0f}", "", "")
            base, more = best(floor(data("paper-q-x10")), mmtomo(f"{command} {data('paper-q-x10')}"))
            row(
                "Q at ten times the shots",
                more,
                base,
                table.verdict("same memory ±25%", more.megabytes < 1.25 * cost.megabytes),
            )
    command = f"simulate {FILES['paper-moments']} -o scratch.h5"
    against_floor("simulate paper-moments", command, data("paper-moments"), 5, 400, before=remove_scratch)


def remove_scratch():
    (WORK / "scratch.h5").unlink(missing_ok=True)


def measured_data():
    if not GKP.is_dir():
        table.add("ML on the GKP data", "", "", "", "skipped: the data are absent")
        return
    once([*MMTOMO, "import", *map(str, GKP.glob("*.npy")), "--phase-from-name", "-o", "gkp.h5", "--force"])
    against_floor("ML, cutoff 25; GKP", "reconstruct-rho gkp.h5 --method ml --cutoff 25", "gkp.h5", 5, 500)
    ours, plain, bins, steps = apart("likelihood_race", WORK / "gkp.h5")
    table.add(f"plain RρR to the same likelihood ({bins} bins, {steps} steps), no start-up", f"{plain:.2f}", "", "", "")
    table.add("ML, no start-up", f"{ours:.2f}", "", "", table.verdict("half of RρR", ours <= plain / 2))


def importing():
    def csv(rows, style):
        path = WORK / f"table-{rows}-{style[2:]}.csv"
        if not path.exists():
            apart("write_table", path, rows, style)
        return path.name

    for style in ("%.6f", "%.6e", "%.18e"):
        name = csv(5_000_000, style)
        loadtxt = [sys.executable, "-c", f"import numpy; numpy.loadtxt('{name}', delimiter=',', skiprows=1)"]
        commands = (
            mmtomo(f"import {file} -o scratch{k}.h5 --force") for k, file in enumerate((name, csv(500_000, style)))
        )
        base, cost, small = best(loadtxt, *commands)
        ratio = cost.seconds / base.seconds
        met = ratio <= 2.5 and cost.megabytes < 1.25 * small.megabytes
        row(f"import 5e6 rows of {style}: {ratio:.2f}× loadtxt", cost, None, table.verdict("2.5×, flat memory", met))


def large_runs():
    for label, command in LARGE.items():
        runs = (
            f"{command} {data(name)} {more}"
            for name, more in (("2e7", "--jobs 2"), ("2e8", "--jobs 2"), ("2e8", "--jobs 1"))
        )
        base, small, two, one = best(floor(data("2e8")), *map(mmtomo, runs))
        growth, memory, gain = two.seconds / small.seconds, two.megabytes / small.megabytes, one.seconds / two.seconds
        linear = table.verdict("linear, flat memory", growth <= 11 and memory < 1.25)
        row(f"{label}, 2e8 records: {growth:.1f}× the time and {memory:.2f}× the memory of 2e7", two, base, linear)
        row(
            f"{label}, 2e8 records, one thread: {gain:.2f}× the time of two",
            one,
            base,
            table.verdict("1.5×", gain >= 1.5),
        )
    whole, shard, nothing = best(
        *(
            mmtomo(f"reconstruct-q 2e8.h5 --jobs 1 --force -o scratch.h5 {more}")
            for more in ("", "--shard 3/8", "--shard 1/100000")
        )
    )
    share = (shard.seconds - nothing.seconds) / (whole.seconds - nothing.seconds)
    label = f"Q, 2e8 records, one shard of 8: {nothing.seconds:.2f} s fixed and {share:.2f} of the rest"
    row(label, shard, None, table.verdict("about 1/8", share < 1.5 / 8))


if __name__ == "__main__":
    for part in (analyses, measured_data, importing, large_runs):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
    table.finish()

"""Maximum likelihood beside the release, whole process, in one run. Takes about three minutes."""

import h5py
import numpy as np

from benchmarks.harness import WORK, Table, best
from benchmarks.release import current, released
from benchmarks.scaling import data

RUNS = {
    "ML, two modes, cutoff 8, 20,000 random settings × 50 shots": "--cutoff 8",
    "the same at cutoff 5 with --bootstrap 50": "--cutoff 5 --bootstrap 50",
}
FASTER = 3


def agreement(before, after):
    """How the two results differ, in words, and whether that is within their tolerance and their errors' own noise."""
    with h5py.File(WORK / before) as old, h5py.File(WORK / after) as new:
        lost = float(old["derived/log_likelihood"][()] - new["derived/log_likelihood"][()])
        largest = np.abs(old["value"][()] - new["value"][()]).max()
        text, same = f"ρ within {largest:.0e}, log-likelihood within {abs(lost):.0e}", lost <= 0.1
        if "stderr_real" in old:
            # The release's errors are the replicas' scatter alone, without the bias.
            ratio = np.median(new["replicas"][()].real.std(axis=0, ddof=1) / old["stderr_real"][()])
            text, same = f"{text}, scatter × {ratio:.2f}", same and abs(ratio - 1) < 0.15
    return text, same


def main():
    table = Table("run", "release, s", "now, s", "faster", "MB", "accuracy", "target")
    for label, options in RUNS.items():
        command = f"reconstruct-rho {data(2)} --method ml {options} --compare none --force -o"
        old, new = best(released(f"{command} ml-release.h5"), current(f"{command} ml-now.h5"))
        text, same = agreement("ml-release.h5", "ml-now.h5")
        gain = old.seconds / new.seconds
        met = table.verdict(f"{FASTER}×", gain >= FASTER and same)
        table.add(label, f"{old.seconds:.1f}", f"{new.seconds:.1f}", f"{gain:.1f}×", f"{new.megabytes:.0f}", text, met)
    table.finish()


if __name__ == "__main__":
    main()

"""Maximum likelihood with errors, beside release 4fce027 with its bootstrap. Whole processes, in about five minutes."""

import h5py
import numpy as np

from benchmarks.harness import WORK, Table, best, mmtomo, once, simulated
from benchmarks.release import current, released
from benchmarks.scaling import data

COMMIT = "4fce027"
# By the number of modes: how many times as long the errors may take.
SLOWER = {1: 2, 2: 3}


def runs():
    """For each label: the modes, the file and the options."""

    def one_mode(name, state, shots):
        return 1, simulated(f"ml-{name}.h5", f"{state} --eta 0.8 --phases 24 --shots {shots}")

    def two_modes(name, state):
        return 2, simulated(f"ml-{name}.h5", f"{state} --eta 0.8 --design random --settings 80 --shots 1000")

    return {
        "a photon": (*one_mode("photon", "fock:n=1", 2000), ""),
        "a cat, α = 2": (*one_mode("cat", "cat:alpha=2", 4000), ""),
        "thermal light, 2 photons": (*one_mode("thermal", "thermal:nbar=2", 700), ""),
        "the same at cutoff 20": (*one_mode("thermal", "thermal:nbar=2", 700), "--cutoff 20"),
        "a N00N state": (*two_modes("noon", "noon:n=2"), ""),
        "split squeezed light": (*two_modes("split", "split-squeezed:r=0.4,modes=2"), ""),
        "the same on 20,000 settings × 50 shots, cutoff 5": (2, data(2), "--cutoff 5"),
    }


def agreement(before, after):
    """How two fits at one cutoff differ, in words, and whether that is within their tolerance."""
    with h5py.File(WORK / before) as old, h5py.File(WORK / after) as new:
        lost = float(old["derived/log_likelihood"][()] - new["derived/log_likelihood"][()])
        largest = np.abs(old["value"][()] - new["value"][()]).max()
    return f"ρ within {largest:.0e}, log-likelihood within {abs(lost):.0e}", abs(lost) <= 0.1


def large_bases():
    """Above 64 basis states, where the errors are searched for."""
    table = Table("run", "seconds", "without errors", "MB", "target")
    paper = simulated("paper-q.h5", "split-squeezed --eta 0.8 --design paper-q")
    for label, options in {
        "three modes on paper-q, at most 4 photons": f"{paper} --max-photons 4",
        "four modes on 20,000 settings × 50 shots, at most 3 photons": f"{data(4)} --max-photons 3",
    }.items():
        whole, fit = (once(mmtomo(f"reconstruct-rho {options} --method ml {more}")) for more in ("", "--no-errors"))
        met = table.verdict("two minutes, 1000 MB", whole.seconds <= 120 and whole.megabytes <= 1000)
        table.add(label, f"{whole.seconds:.0f}", f"{fit.seconds:.0f}", f"{whole.megabytes:.0f}", met)
    table.show()


def main():
    large_bases()
    table = Table("run", "release, s", "now, s", "ratio", "MB", "with a given cutoff", "target")
    for label, (modes, name, options) in runs().items():
        command = f"reconstruct-rho {name} --method ml {options} --compare none --force -o"
        old, new = best(released(f"{command} ml-release.h5 --bootstrap 50", COMMIT), current(f"{command} ml-now.h5"))
        text, same = agreement("ml-release.h5", "ml-now.h5") if options else ("", True)
        ratio = new.seconds / old.seconds
        met = table.verdict(f"{SLOWER[modes]}×", ratio <= SLOWER[modes] and same)
        table.add(label, f"{old.seconds:.1f}", f"{new.seconds:.1f}", f"{ratio:.1f}×", f"{new.megabytes:.0f}", text, met)
    table.finish()


if __name__ == "__main__":
    main()

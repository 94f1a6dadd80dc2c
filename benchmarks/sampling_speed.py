"""The sampling estimators beside the release, and what a real detector adds to them. Takes about three minutes."""

from benchmarks.harness import Table, best, simulated
from benchmarks.release import current, released
from benchmarks.scaling import data as scaling_data
from benchmarks.speed import data

UNCERTAIN = "--eta-error 0.02 --vacuum-error 0.01"


def row(table, label, base, cost, figure, target, met):
    table.add(
        label, f"{base.seconds:.2f}", f"{cost.seconds:.2f}", f"{cost.megabytes:.0f}", figure, table.verdict(target, met)
    )


def beside_the_release(table):
    for label, command, gain in [
        ("diagonal, two modes, cutoff 10, 20,000 settings × 50 shots", f"{scaling_data(2)} --diagonal --cutoff 10", 3),
        ("ρ, three modes, cutoff 3, 5e6 scattered settings", f"{data('scattered')} --cutoff 3", 2),
    ]:
        before, now = best(released(f"reconstruct-rho {command}"), current(f"reconstruct-rho {command}"))
        found = before.seconds / now.seconds
        row(table, label, before, now, f"{found:.1f}× faster", f"{gain}× faster", found >= gain)


def beside_a_plain_detector(table):
    million = simulated("million.h5", "split-squeezed --eta 0.8 --design random --settings 1e6")
    for label, command, flags in [
        ("Q, paper-q, both uncertainties", f"reconstruct-q {data('paper-q')}", UNCERTAIN),
        ("ρ, cutoff 3, paper-q, both uncertainties", f"reconstruct-rho {data('paper-q')} --cutoff 3", UNCERTAIN),
        ("ρ, cutoff 3, 1e6 scattered, both uncertainties", f"reconstruct-rho {million} --cutoff 3", UNCERTAIN),
        ("Q, 1e6 scattered, unlike modes", f"reconstruct-q {million}", "--eta 0.9,0.7,0.8"),
    ]:
        plain, more = best(current(command), current(f"{command} {flags}"))
        found = more.seconds / plain.seconds
        row(table, label, plain, more, f"{found:.1f}× the plain run", "3×", found <= 3)


def main():
    table = Table("run", "seconds before", "seconds", "MB", "ratio", "target")
    beside_the_release(table)
    beside_a_plain_detector(table)
    table.finish()


if __name__ == "__main__":
    main()

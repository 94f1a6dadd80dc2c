"""Tens of modes, errors included: on `pairs` with 5,000 shots, and on a plan for squeezing. About ten minutes."""

from benchmarks.harness import Table, best, floor, mmtomo, once, simulated
from benchmarks.release import released

COMMIT = "4fce027"
PAIRS_RECORDS = 3 * 64**2 * 5000


def comb(modes):
    return f"comb:modes={modes},chirp=2 --eta 0.8"


def fit(name, command="reconstruct-gaussian"):
    return mmtomo(f"{command} {name} -o result.h5 --force")


def row(table, label, cost, base, of, times, megabytes):
    ratio = cost.seconds / base.seconds
    verdict = table.within(cost, base, times, megabytes)
    table.add(label, f"{cost.seconds:.1f}", f"{ratio:.3g}× {of}", f"{cost.megabytes:.0f}", verdict)


def few_tens(table):
    name = simulated("comb32.h5", f"{comb(32)} --design pairs --shots 5000")
    read, gaussian, moments = best(floor(name), fit(name), fit(name, "moments --order 2"))
    row(table, "reconstruct-gaussian, 32 modes", gaussian, read, "the floor", 30, 600)
    row(table, "moments --order 2, 32 modes", moments, read, "the floor", 20, 400)


def planning(records):
    return f"plan {comb(64)} --target squeezing --records {records} --force -o plan{records}.csv"


def planned(records):
    return simulated(f"plan{records}.h5", f"{comb(64)} --settings-file plan{records}.csv")


def sixty_four(table):
    before, now = once(released(planning(PAIRS_RECORDS), COMMIT)), once(mmtomo(planning(PAIRS_RECORDS)))
    row(table, "plan --target squeezing, 64 modes", now, before, f"release {COMMIT}", 0.25, 1000)
    name = simulated("comb64.h5", f"{comb(64)} --design pairs --shots 5000")
    read, on_pairs, on_plan = best(floor(name), fit(name), fit(planned(PAIRS_RECORDS)))
    row(table, "reconstruct-gaussian, 64 modes", on_pairs, read, "the floor", 100, 2000)
    row(table, "the same on that plan", on_plan, on_pairs, "pairs", 3, 2000)
    once(mmtomo(planning(PAIRS_RECORDS // 10)))
    tenth = once(fit(planned(PAIRS_RECORDS // 10)))
    flat = table.verdict("flat memory", on_plan.megabytes < 1.25 * tenth.megabytes)
    table.add("the same with a tenth of the records", f"{tenth.seconds:.1f}", "", f"{tenth.megabytes:.0f}", flat)


def main():
    table = Table("case", "seconds", "ratio", "MB", "target")
    few_tens(table)
    sixty_four(table)
    table.finish()


if __name__ == "__main__":
    main()

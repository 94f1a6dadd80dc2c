"""Tens of modes on `pairs` with 5,000 shots, errors included: time over the read floor, and memory."""

from benchmarks.harness import Table, best, floor, mmtomo, simulated

LIMITS = {32: (30, 600), 64: (100, 2000)}


def main():
    table = Table("case", "seconds", "× floor", "MB", "target")
    for modes, (ratio, megabytes) in LIMITS.items():
        name = simulated(f"comb{modes}.h5", f"comb:modes={modes},chirp=2 --design pairs --shots 5000 --eta 0.8")
        commands = ["reconstruct-gaussian", "moments --order 2"][: 2 if modes == 32 else 1]
        read, *costs = best(floor(name), *(mmtomo(f"{command} {name} -o result.h5 --force") for command in commands))
        for command, cost in zip(commands, costs, strict=True):
            met = cost.seconds <= ratio * read.seconds and cost.megabytes <= megabytes
            figures = (f"{cost.seconds:.1f}", f"{cost.seconds / read.seconds:.0f}", f"{cost.megabytes:.0f}")
            table.add(f"{command}, {modes} modes", *figures, table.verdict(f"{ratio}× and {megabytes} MB", met))
    table.finish()


if __name__ == "__main__":
    main()

"""How the cost grows with modes, cutoff, order and records. Takes about five minutes."""

from benchmarks.harness import Table, mmtomo, once, simulated


def data(modes, settings=20_000, shots=50):
    arguments = f"split-squeezed:r=0.4,modes={modes} --eta 0.9 --design random --settings {settings} --shots {shots}"
    return simulated(f"scaling-{modes}-{settings}-{shots}.h5", arguments)


def cell(command, name):
    cost = once(mmtomo(f"{command} {name} --compare none"))
    return f"{cost.seconds:.1f} s, {cost.megabytes:.0f} MB"


COMMANDS = {
    "Q": "reconstruct-q",
    "ρ, cutoff 2": "reconstruct-rho --cutoff 2",
    "moments, order 4": "moments --order 4",
    "ML fit, 2 photons": "reconstruct-rho --method ml --no-errors --max-photons 2",
}
SIZES = [
    ("ρ, one mode", 1, "reconstruct-rho --cutoff", (10, 30, 100)),
    ("ρ, two modes", 2, "reconstruct-rho --cutoff", (3, 5, 8)),
    ("ρ, three modes", 3, "reconstruct-rho --cutoff", (2, 3, 4)),
    ("diagonal, two modes", 2, "reconstruct-rho --diagonal --cutoff", (5, 10, 20)),
    ("ML fit, one mode", 1, "reconstruct-rho --method ml --no-errors --cutoff", (10, 30, 60)),
    ("ML fit, two modes", 2, "reconstruct-rho --method ml --no-errors --cutoff", (3, 5, 8)),
    ("moments, three modes", 3, "moments --order", (6, 8, 10)),
]


def main():
    table = Table("modes", *COMMANDS)
    for modes in range(1, 7):
        table.add(modes, *(cell(command, data(modes)) for command in COMMANDS.values()))
    table.show()
    table = Table("records (3 modes)", *COMMANDS)
    for shots in (5, 50, 500):
        table.add(f"{20_000 * shots:,}", *(cell(command, data(3, shots=shots)) for command in COMMANDS.values()))
    table.show()
    table = Table("cutoff or order", "small", "medium", "large")
    for label, modes, command, sizes in SIZES:
        table.add(label, *(f"{size}: {cell(f'{command} {size}', data(modes))}" for size in sizes))
    table.show()


if __name__ == "__main__":
    main()

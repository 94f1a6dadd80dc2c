"""Verdicts, errors and warnings of `moments` over many seeds, on data that `simulate` did not make."""

import sys
from dataclasses import replace

import numpy as np

from benchmarks.harness import Table
from benchmarks.honesty.combs import COLUMNS, COMBS, coverage_cells, experiment, misses
from mmtomo_cli import inspect, moments, reconstruct_gaussian
from tests import fock_optics as fock
from tests import optics
from tests.optics import marginals, mixed, pixels_and_pairs, records_at, steps, variances
from tests.random_combs import KINDS
from tests.references import Gaussian, Heard, quiet, scores

SEEDS = 200
PAIRS = pixels_and_pairs(2, (0, 45, 90, 135))


def runs(draw, seeds=SEEDS, **options):
    return [moments(draw(np.random.default_rng(seed)), **quiet(**{"order": 2} | options)) for seed in range(seeds)]


def gaussian(z, records, covariance, mean=0.0, eta=0.8):
    return lambda rng: records_at(
        z, marginals(z, records // len(z), covariance, rng, mean=mean, eta=eta), efficiency=eta
    )


def of_table(rho, z, records):
    table = fock.Table(rho, z, eta=0.8)
    return lambda rng: table.measure(records // len(z), rng)


def either(first, second):
    """A classical mixture: each shot comes from one of two sources."""

    def draw(rng):
        one, other = first(rng), second(rng)
        return replace(one, x=np.where(rng.random(one.x.shape) < 0.5, one.x, other.x))

    return draw


def innocent(records):
    half, bright = fock.mixture((0.5, [1, 0]), (0.5, [0, 1])), np.array([1.0, -1, 0.5, 0.5])
    vacuum, four = variances(0, 0, 0, 0), pixels_and_pairs(4)
    return {
        "vacuum": gaussian(PAIRS, records, vacuum),
        "coherent ⊗ coherent": gaussian(PAIRS, records, vacuum, bright),
        "thermal ⊗ vacuum": gaussian(PAIRS, records, variances(6, 0, 6, 0)),
        "squeezed ⊗ squeezed": gaussian(PAIRS, records, variances(-6, 6, 6, -6)),
        "four squeezed modes": gaussian(four, records, variances(-6, 3, -3, 0, 6, -3, 3, 0)),
        "half a photon ⊗ half a photon": of_table(fock.product(half, half), PAIRS, records),
        "a mixture of coherent pairs": either(*(gaussian(PAIRS, records, vacuum, s * bright) for s in (1, -1))),
        "a split thermal beam": gaussian(PAIRS, records, mixed(variances(6, 0, 6, 0))),
    }


def verdicts():
    table = Table("moments: innocent state", "records", "entangled_p < 0.05", "withheld", "warned", "target")
    for records in (10_000, 100_000):
        for name, draw in innocent(records).items():
            results = runs(draw)
            p = np.array([result.derived["entangled_p"].value.min() for result in results])
            false, warned = np.mean(p < 0.05), np.mean([bool(result.provenance.warnings) for result in results])
            met = table.verdict("5%", false <= 0.05 + 2 * np.sqrt(0.05 * 0.95 / SEEDS))
            table.add(name, f"{records:,}", f"{false:.1%}", f"{np.isnan(p).mean():.1%}", f"{warned:.1%}", met)
    entangled = runs(gaussian(PAIRS, 50_000, mixed(variances(-2, 2, 2, -2))))
    shown = np.mean([result.derived["entangled_p"].value[0] < 1e-3 for result in entangled])
    table.add("(entangled, 2 dB: p < 0.001)", "50,000", f"{shown:.1%}", "", "", table.verdict("90%", shown >= 0.9))
    return table


def coverage():
    """Through the whole of both analyses. The last column compares the best squeezing and the lowest ν of the two."""

    def plain(kinds, sizes):
        def draw(rng):
            covariance, z, shots, eta = experiment(rng, kinds, sizes)
            return covariance, gaussian(z, shots * len(z), covariance, rng.normal(0, 1, len(covariance)), eta)(rng), {}

        return draw

    def real_detector(rng):
        covariance, z, shots, _ = experiment(rng, COMBS, (2, 3, 4))
        detector = {"eta": rng.uniform(0.6, 0.95, z.shape[1]), "clearance": 12, "jitter": rng.uniform(0, 0.2)}
        return covariance, optics.measure(z, shots // 2, covariance, rng, **detector), {}

    def miscalibrated(rng):
        covariance, z, shots, _ = experiment(rng, COMBS, (1, 2, 3))
        x = rng.normal(1, 0.01) ** 0.5 * marginals(z, shots, covariance, rng, eta=rng.normal(0.8, 0.02))
        return covariance, records_at(z, x, efficiency=0.8), {"eta_error": 0.02, "vacuum_error": 0.01}

    def with_both_errors(quantity):
        if quantity.low is None or quantity.systematic is None:
            return quantity
        return replace(quantity, stderr=np.hypot(quantity.stderr, quantity.systematic)).within()

    table = Table("moments", "runs", *list(COLUMNS)[:-2], "warned", "agree within a third of an error")
    for name, draw in {
        "combs of 2 to 8 modes": plain(COMBS, (2, 3, 4, 6, 8)),
        "all other kinds": plain([kind for kind in KINDS if kind not in COMBS], (2, 3, 4, 6)),
        "unlike efficiencies, electronic noise and jitter": real_detector,
        "η ± 0.02, vacuum ± 1%": miscalibrated,
    }.items():
        found, warned, agree = [], [], []
        for run in range(SEEDS // 2):
            covariance, records, options = draw(np.random.default_rng([*name.encode(), run]))
            result = moments(records, **quiet(order=2, **options))
            other = reconstruct_gaussian(records, **quiet(bootstrap=2, **options))
            found.append(misses({key: with_both_errors(q) for key, q in result.derived.items()}, covariance)[:-2])
            warned += [bool(each.provenance.warnings) for each in (result, other)]
            pairs = ((result.derived[key], other.derived[key]) for key in ("squeezing_db", "symplectic_eigenvalues"))
            agree += [abs(a.value[0] - b.value[0]) < a.stderr[0] / 3 for a, b in pairs]
        shares = (f"{np.mean(warned):.1%}", np.mean(warned) <= 0.02), (f"{np.mean(agree):.0%}", np.mean(agree) >= 0.95)
        table.add(name, len(found), *coverage_cells(table, found), *(table.verdict(*share) for share in shares))
    return table


def hard_cases():
    table = Table("moments: all values", "within one error", "warned", "target")

    def add(name, results, found):
        share, warned = np.mean(np.abs(found) < 1), np.mean([bool(result.provenance.warnings) for result in results])
        table.add(
            name,
            f"{share:.1%}",
            f"{warned:.0%}",
            table.verdict("68% ± 5, or a warning", abs(share - 0.68) <= 0.05 or warned > 0.95),
        )

    for modes in (2, 3):
        state, z = Gaussian(modes), optics.random_settings(modes, 200, np.random.default_rng(0))
        detector = {"eta": (0.9, 0.6, 0.75)[:modes], "clearance": 12, "jitter": 0.15}
        results = runs(lambda rng: optics.measure(z, 200, state.cov, rng, mean=state.mean, **detector), 100, order=4)  # noqa: B023
        exact = state.moments(results[0].m, results[0].n)
        add(f"{modes} unlike modes, 12 dB, 0.15 rad; order 4", results, [scores(result, exact) for result in results])

    z = steps(12)

    def wandering(rng):
        x = marginals(z, 20_000, variances(0, 0), rng, mean=np.array([1.0, 0]))
        return records_at(z, x + optics.slow_noise(x.shape, 0.003, 300, rng))

    results = runs(wandering)
    means = [result.derived["mean"] for result in results]
    add("slow noise: the mean", results, [(mean.value - [1, 0]) / mean.stderr for mean in means])
    for order, records in ((4, 1200), (6, 48_000), (10, 1200)):
        results = runs(gaussian(z, records, 1.5 * np.eye(2)), order=order)
        at, exact = results[0].index([order // 2], [order // 2]), np.prod(np.arange(1, order // 2 + 1))
        found = [(result.value[at].real - exact) / result.stderr_real[at] for result in results]
        add(f"thermal, order {order}, {records:,} records", results, found)
    return table


def strong_squeezing():
    """The bound is of first order. It leaves out the turn of the axis, which a few steps of phase fix only roughly."""
    table = Table("moments: scatter over the bound (within one error)", "pure", "6 dB more antisqueezing", "target")
    designs = {
        "200 phases": (steps(200), 600, 0.27, (3, 10, 15, 20)),
        "12 phases, one on the axis": (steps(12), 10_000, 0.0, (6, 15, 20)),
    }
    for design, (z, shots, angle, levels) in designs.items():
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        for level in levels:
            cells, ratios = [], []
            for excess in (0, 6):
                covariance = turn @ variances(-level, level + excess) @ turn.T
                results = runs(gaussian(z, shots * len(z), covariance, eta=1.0))
                miss, error = np.transpose(
                    [(q.value[0] + level, q.stderr[0]) for q in (r.derived["squeezing_db"] for r in results)]
                )
                bound = 10 / np.log(10) * optics.squeezing_bound(z, shots, covariance) / (10 ** (-level / 10) / 2)
                ratios.append(np.sqrt(np.mean(miss**2)) / bound)
                cells.append(f"{ratios[-1]:.2f} ({np.mean(np.abs(miss) < error):.0%})")
            table.add(f"−{level} dB, {design}", *cells, table.verdict("1.2", max(ratios) <= 1.2))
    return table


def clean_data():
    """`inspect` makes the checks that every analysis shares."""
    rng, levels = np.random.default_rng(0), np.eye(3)
    sweep, scattered = np.exp(-1j * np.linspace(0, 40, 10_000))[:, None], optics.random_settings(3, 5000, rng)
    cat = fock.coherent(1.5, 14) - fock.coherent(-1.5, 14)
    averaged = gaussian(steps(1), 20_000, variances(5, 5))
    cases = {
        "vacuum, 12 phases": gaussian(steps(12), 12_000, variances(0, 0)),
        "vacuum, 600 records": gaussian(steps(6), 600, variances(0, 0)),
        "coherent, α = 30, swept": gaussian(sweep, 10_000, variances(0, 0), np.array([30, 30])),
        "thermal, phase-averaged": lambda rng: replace(averaged(rng), psi=None),
        "−15/+21 dB, 12 phases": gaussian(steps(12), 60_000, variances(-15, 21), eta=1.0),
        "−6/+12 dB, swept": gaussian(sweep, 10_000, variances(-6, 12), eta=1.0),
        "squeezed, 6 bits": lambda rng: (
            (r := gaussian(steps(24, 2 * np.pi), 48_000, variances(-4, 4))(rng)) and replace(r, x=np.round(r.x * 6) / 6)
        ),
        "one photon, 6 phases": of_table(fock.mixture((1, levels[1])), steps(6), 12_000),
        "odd cat, 18 phases": of_table(fock.mixture((1, cat)), steps(18), 18_000),
        "N00N, pairs": of_table(
            fock.mixture((1, np.outer(levels[2], levels[0]) + np.outer(levels[0], levels[2]))), PAIRS, 16_000
        ),
        "two-mode squeezed, pairs": gaussian(PAIRS, 32_000, mixed(variances(-8, 8, 8, -8))),
        "three modes, scattered": gaussian(scattered, 5000, mixed(variances(-5, 0, 0, 5, 0, 0))),
    }
    table = Table("inspect: clean data", "runs with a finding", "target")
    for name, draw in cases.items():
        reports = (inspect(draw(np.random.default_rng(seed)), observer=Heard())[0] for seed in range(SEEDS))
        share = np.mean([bool(report.findings) for report in reports])
        table.add(name, f"{share:.1%}", table.verdict("1%", share <= 0.01))
    return table


PARTS = {part.__name__: part for part in (verdicts, coverage, hard_cases, strong_squeezing, clean_data)}


def main(names=()):
    for name in names or PARTS:
        PARTS[name]().show()


if __name__ == "__main__":
    main(sys.argv[1:])

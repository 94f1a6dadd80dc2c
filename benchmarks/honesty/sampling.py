"""Sampled quasidistributions and pattern functions over many seeds: verdicts, false alarms and coverage.

Takes about five minutes. The records come from the optical tables in tests/, and the true values from The Walrus and
closed forms. An argument scales the number of seeds, such as 0.1 for a quick look.
"""

import math
import sys
from dataclasses import replace

import numpy as np

from benchmarks.harness import Table
from mmtomo_cli import reconstruct_q, reconstruct_rho
from tests import fock_optics, optics
from tests.fock_optics import coherent, mixture
from tests.photons import measure_photon
from tests.references import Gaussian, coefficients, product_grid, quiet, scores

SEEDS = 200
ETA, UNLIKE = 0.9, np.array([0.9, 0.6, 0.75])
# The bound on s is −0.11 at this η. A photon present with the chance (1 − s)/2 then has W_s(0) = 0 exactly.
NEAR, BORDER = -0.3, 0.65
PLANE = {"re": (-2, 2, 9), "im": (-2, 2, 9)}
PHASES = optics.steps(24)
SPLIT = 0.5**0.5 * np.array([1, 1j])


def gauss_grid(angles, phases):
    """Two modes, at the Gauss–Legendre nodes in sin² θ."""
    theta = np.arcsin(np.sqrt((1 + np.polynomial.legendre.leggauss(angles)[0]) / 2))
    return coefficients(*product_grid([theta], [2 * np.pi * np.arange(phases) / phases] * 2))


def scattered(modes, count):
    return lambda rng: optics.random_settings(modes, count, rng)


def stepped_theta(count):
    """Six Gauss angles, each with random phases."""
    sizes = np.abs(gauss_grid(6, 1))
    return lambda rng: np.repeat(sizes, count // 6, axis=0) * np.exp(2j * np.pi * rng.random((count // 6 * 6, 2)))


def source(measure, settings, *state, **options):
    """A function from a number of records and a generator to records. `settings` may be drawn anew each time."""

    def draw(records, rng):
        z = settings(rng) if callable(settings) else settings
        return measure(z, round(records / len(z)), *state, rng, **{"eta": ETA, **options})

    return draw


def gaussian(settings, *decibels, **options):
    return source(optics.measure, settings, optics.variances(*decibels), **options)


def photon(settings, chance, **options):
    return source(measure_photon, settings, chance, **options)


def in_fock_basis(z, *parts, **detector):
    table = fock_optics.Table(mixture(*parts), z, **{"eta": ETA, **detector})
    return lambda records, rng: table.measure(round(records / len(z)), rng)


def cat(alpha):
    return coherent(alpha, 20) + coherent(-alpha, 20)


def noon(n):
    ket = np.zeros((n + 1, n + 1), complex)
    ket[n, 0], ket[0, n] = 1, 1j
    return ket


def generators():
    return (np.random.default_rng(seed) for seed in range(SEEDS))


def at_most(table, found, share):
    """The verdict on a count that should be at most this share of the runs, give or take two standard errors."""
    return table.verdict(f"{share:.0%}", sum(found) <= SEEDS * share + 2 * math.sqrt(SEEDS * share * (1 - share)))


def verdicts(draw, records, **options):
    runs = [reconstruct_q(draw(records, rng), **quiet(**options)) for rng in generators()]
    return np.array([run.derived["negative_p"].value for run in runs]), [bool(run.provenance.warnings) for run in runs]


def false_verdicts():
    print(f"Sampled `negative_p` of innocent states, at η = {ETA} and s = {NEAR}, {SEEDS} seeds a row.\n")
    table = Table("state", "points", "records", "p < 0.05", "withheld", "warned", "target")
    origin = {"at": [0]}
    for name, draw, window in [
        ("vacuum", gaussian(PHASES, 0, 0), PLANE),
        ("coherent", gaussian(PHASES, 0, 0, mean=np.array([1.0, 0.5])), PLANE),
        ("thermal", gaussian(PHASES, 4, 4), PLANE),
        ("squeezed 6 dB", gaussian(PHASES, -6, 6), PLANE),
        ("two coherent states, mixed", in_fock_basis(PHASES, (0.5, coherent(1, 14)), (0.5, coherent(-1, 14))), PLANE),
        ("half a photon", photon(PHASES, 0.5), origin),
        ("65% photon, where W_s(0) = 0", photon(PHASES, BORDER), origin),
        ("the same, split; 200 random settings", photon(scattered(2, 200), BORDER, mode=SPLIT), {"at": [[0, 0]]}),
        ("squeezed × thermal; 200 random settings", gaussian(scattered(2, 200), -4, 3, 4, 3), PLANE),
    ]:
        for records in (10_000, 100_000):
            p, warned = verdicts(draw, records, ordering=NEAR, **window)
            shares = (f"{np.mean(found):.1%}" for found in (p < 0.05, np.isnan(p), warned))
            table.add(name, 81 if window is PLANE else 1, f"{records:,}", *shares, at_most(table, p < 0.05, 0.05))
    return table


def power():
    print(f"Sampled `negative_p` of negative states: 50,000 records, 81 points, {SEEDS} seeds a row.\n")
    table = Table("state", "η", "s", "p < 0.001", "target")
    for name, eta, s, draw in [
        ("70% photon", ETA, -0.25, photon(PHASES, 0.7)),
        ("photon", 0.8, -0.5, photon(PHASES, 1, eta=0.8)),
        ("even cat, α = 1.5", 0.8, -0.4, in_fock_basis(PHASES, (1, cat(1.5)), eta=0.8)),
        ("split photon; 200 random settings", ETA, -0.4, photon(scattered(2, 200), 1, mode=SPLIT)),
    ]:
        shown = np.mean(verdicts(draw, 50_000, ordering=s, **PLANE)[0] < 1e-3)
        table.add(name, eta, s, f"{shown:.1%}", table.verdict("90%", shown >= 0.9))
    return table


def false_alarms():
    print(f"Runs with a warning on clean data: 20,000 records, default range and cutoff, {SEEDS} seeds a row.\n")
    table = Table("state", "settings", "reconstruct-q", "reconstruct-rho", "cutoffs", "target")
    fine, grid = optics.steps(36), gauss_grid(6, 13)
    for name, design, draw in [
        ("vacuum", "12 phases", gaussian(optics.steps(12), 0, 0)),
        ("coherent, α = 1.5", "36 phases", gaussian(fine, 0, 0, mean=np.array([1.5, 1.5]))),
        ("squeezed 6 dB", "24 phases", gaussian(PHASES, -6, 6)),
        ("thermal", "2,000 random", gaussian(scattered(1, 2000), 5, 5)),
        ("photon", "15 phases", photon(optics.steps(15), 1)),
        ("displaced photon", "24 phases", photon(PHASES, 0.8, alpha=0.7j)),
        ("even cat, α = 1.5", "18 phases", in_fock_basis(optics.steps(18), (1, cat(1.5)))),
        ("squeezed, 0.15 rad of jitter", "12 phases", gaussian(optics.steps(12), -6, 6, jitter=0.15)),
        ("squeezed × thermal", "6 × 13 × 13", gaussian(grid, -3, 2, 3, 2)),
        ("the same, η = 0.9 and 0.7", "6 × 13 × 13", gaussian(grid, -3, 2, 3, 2, eta=np.array([0.9, 0.7]))),
        ("two coherent states", "6 angles, 300 random phases", gaussian(stepped_theta(300), *[0] * 4, mean=0.6)),
        ("N00N, 2 photons", "6 × 13 × 13", in_fock_basis(grid, (1, noon(2)))),
        ("photon in three modes", "500 random", photon(scattered(3, 500), 1, mode=3**-0.5)),
    ]:
        of_q, of_rho, cutoffs, window = [], [], set(), {}
        for rng in generators():
            records = draw(20_000, rng)
            if not records.phase_jitter:
                quasi = reconstruct_q(records, **quiet(**window))
                of_q.append(bool(quasi.provenance.warnings))
                # The first run's default range serves the others, with fewer points.
                window = {"re": (*quasi.re[[0, -1]], 7), "im": (*quasi.im[[0, -1]], 7)}
            rho = reconstruct_rho(records, **quiet())
            of_rho.append(bool(rho.provenance.warnings))
            cutoffs.add(rho.cutoff)
        shares = (f"{np.mean(found):.1%}" if found else "refuses" for found in (of_q, of_rho))
        met = table.verdict("1%", max(sum(of_q), sum(of_rho)) <= SEEDS / 100)
        table.add(name, design, *shares, ", ".join(map(str, sorted(cutoffs))), met)
    return table


def covered(table, name, runs):
    share = np.mean(np.abs(np.concatenate(runs)) < 1)
    # The mean of a value's scores shows a bias √seeds times smaller than one run does.
    bias = np.abs(np.mean(runs, axis=0)).max()
    table.add(*name, f"{share:.1%}", f"{bias:.2f}", table.verdict("68% ± 5", abs(share - 0.68) <= 0.05))


def points_around(state):
    return state.alpha + np.random.default_rng(0).normal(0, 0.5, (12, state.modes, 2)) @ [1, 1j]


def unlike_modes():
    print(f"Coverage at η = 0.9, 0.6 and 0.75 with 12 dB of clearance: 20,000 records, {SEEDS} seeds a row.\n")
    table = Table("result", "modes", "settings", "within one error", "worst mean score", "target")
    for modes, design, settings, cutoff in [
        (2, "7 × 11 × 11", gauss_grid(7, 11), 3),
        (3, "500 random", scattered(3, 500), 2),
    ]:
        state, of_q, of_rho = Gaussian(modes), [], []
        detector = {"mean": state.mean, "eta": UNLIKE[:modes], "clearance": 12}
        steady, shaky = (source(optics.measure, settings, state.cov, jitter=size, **detector) for size in (0, 0.15))
        points, exact = points_around(state), state.density(cutoff)
        for rng in generators():
            of_q.append(scores(reconstruct_q(steady(20_000, rng), at=points, **quiet()), state.quasi(points)))
            of_rho.append(scores(reconstruct_rho(shaky(20_000, rng), cutoff=cutoff, **quiet()), exact))
        covered(table, ("Q", modes, design), of_q)
        covered(table, (f"ρ, cutoff {cutoff}, 0.15 rad of jitter", modes, design), of_rho)
    return table


def combined_scores(result, exact):
    """Deviations in units of the statistical and systematic errors together, and of the first alone."""
    miss, stderr = result.value - exact, np.array(result.errors())
    known = stderr > 0
    miss = np.array([miss.real, miss.imag])[known]
    return miss / np.hypot(stderr, result.errors("systematic"))[known], miss / stderr[known]


def uncertain_calibration():
    print(f"Coverage with η = 0.85 ± 0.03 and the vacuum's variance ± 3%: 30,000 records, {SEEDS} seeds a row.\n")
    table = Table("result", "within stderr alone", "within the combined error", "worst mean score", "target")
    state, stated = Gaussian(1), {"eta_error": 0.03, "vacuum_error": 0.03}
    points, exact = points_around(state), state.density(4)
    found = {"Q": [], "ρ, cutoff 4": [], "its mean photon number": []}
    for rng in generators():
        truth = {"eta": rng.normal(0.85, 0.03), "vacuum_level": rng.normal(1, 0.03)}
        records = source(optics.measure, PHASES, state.cov, mean=state.mean, **truth)(30_000, rng)
        records = replace(records, efficiency=0.85)
        found["Q"].append(combined_scores(reconstruct_q(records, at=points, **quiet(**stated)), state.quasi(points)))
        rho = reconstruct_rho(records, cutoff=4, **quiet(**stated))
        found["ρ, cutoff 4"].append(combined_scores(rho, exact))
        photons = rho.derived["mean_photons"]
        miss = photons.value - np.diag(exact).real @ np.arange(4)
        found["its mean photon number"].append(
            (miss / np.hypot(photons.stderr, photons.systematic), miss / photons.stderr)
        )
    for name, runs in found.items():
        both, alone = zip(*runs, strict=True)
        covered(table, (name, f"{np.mean(np.abs(alone) < 1):.1%}"), both)
    return table


PARTS = (false_verdicts, power, false_alarms, unlike_modes, uncertain_calibration)


def main():
    for part in PARTS:
        part().show()


if __name__ == "__main__":
    SEEDS = round(SEEDS * float(sys.argv[1])) if sys.argv[1:] else SEEDS
    main()

"""Results in random bases, nullifiers of random cluster states, and the verdict on steering."""

import numpy as np
from scipy.stats import unitary_group
from thewalrus.symplectic import interferometer

import mmtomo_cli as mmtomo
from benchmarks.harness import Table
from tests.clusters import cluster, nullifier_levels, records_of, twin_beams
from tests.optics import mixed, random_settings, variances
from tests.references import Gaussian, product_grid, quiet, scores, uniform_settings


def add_coverage(table, name, runs):
    away = np.concatenate(runs)
    share = np.mean(np.abs(away) < 1)
    figures = f"{share:.0%}", f"{np.nanmean(away):+.2f}", f"{np.nanmax(np.abs(away)):.1f}", np.isnan(away).sum()
    table.add(name, len(runs), *figures, table.verdict("60 to 80%", 0.6 <= share <= 0.8))


def coverage_table(title):
    return Table(title, "runs", "within one error", "mean deviation", "worst", "undefined", "target")


def bases(runs=24):
    table, rng = coverage_table("in a random basis"), np.random.default_rng(0)
    for modes in (2, 3):
        found = {}
        for run in range(runs):
            state, levels = Gaussian(modes), rng.uniform(0, 3, modes)
            state.cov = mixed(variances(*-levels, *levels + rng.uniform(0, 1, modes)), rng)
            state.alpha = 0.5 * random_settings(modes, 1, rng)[0]
            state.mean = 2**0.5 * np.append(state.alpha.real, state.alpha.imag)
            angles = uniform_settings(modes, 2000, rng)
            if modes == 2 and run % 2:
                angles = product_grid([np.arange(0.5, 8) * np.pi / 16], [np.arange(9) * 2 * np.pi / 9] * 2)
            records = state.draw(*angles, 20_000 // len(angles[0]), 0.9, rng)
            options = quiet(basis=unitary_group.rvs(modes, random_state=rng))
            turn, points = interferometer(options["basis"]), random_settings(modes, 8, rng)
            state.mean, state.cov = turn @ state.mean, turn @ state.cov @ turn.T
            moments = mmtomo.moments(records, order=3, **options)
            for name, result, exact in (
                ("Q", mmtomo.reconstruct_q(records, at=points, **options), state.quasi(points)),
                ("ρ", mmtomo.reconstruct_rho(records, cutoff=2, **options), state.density(2)),
                ("moments", moments, state.moments(moments.m, moments.n)),
                ("V", mmtomo.reconstruct_gaussian(records, bootstrap=40, **options), state.cov),
            ):
                found.setdefault(name, []).append(scores(result, exact))
        for name, away in found.items():
            add_coverage(table, f"{name}, {modes} modes", away)
    table.show()


def nullifiers():
    table, rng = coverage_table("nullifiers of a random cluster"), np.random.default_rng(1)
    for modes, runs in ((2, 100), (3, 60), (5, 40), (8, 20), (16, 10)):
        away = []
        for run in range(runs):
            graph, covariance = cluster(modes, rng)
            records = records_of(covariance, 3000 * modes**2 * rng.choice([1, 4]), rng, rng.uniform(0.7, 1))
            verb, own = (mmtomo.moments, {"order": 2}) if run % 2 else (mmtomo.reconstruct_gaussian, {"bootstrap": 2})
            level = verb(records, nullifiers=graph, **quiet(**own)).derived["nullifier_db"]
            away.append(scores(level, nullifier_levels(graph, covariance)))
        add_coverage(table, f"{modes} modes", away)
    table.show()


def steering(runs=100):
    table, rng = Table("steering", "runs", "p < 0.05", "p < 0.001", "target"), np.random.default_rng(2)
    # Twin beams steer once each keeps more than half. A pure bystander is at the edge too.
    cases = {
        "twin beams, half lost": (lambda: twin_beams(rng.uniform(2, 10), [0.5, 0.5], rng), False),
        "the same, beside 1 or 2 pure modes": (lambda: twin_beams(6, [0.5, 0.5], rng, rng.integers(3, 5)), False),
        "twin beams, 50 to 70% lost": (lambda: twin_beams(rng.uniform(2, 10), rng.uniform(0.3, 0.5, 2), rng), False),
        "6 dB, 10% lost, 1e5 records": (lambda: twin_beams(6, [0.9, 0.9], rng), True),
    }
    for name, (draw, steers) in cases.items():
        found = []
        for run in range(runs // 5 if steers else runs):
            records = records_of(draw(), 1e5 if steers else rng.choice([1e4, 1e5]), rng, rng.choice([0.8, 1]))
            verb, own = (mmtomo.moments, {"order": 2}) if run % 2 else (mmtomo.reconstruct_gaussian, {"bootstrap": 2})
            p = verb(records, **quiet(**own)).derived["steering_p"].value
            found.append(p.max() if steers else p.min())
        some, shown = (np.mean(np.less(found, level)) for level in (0.05, 0.001))
        target = table.verdict("always", shown == 1) if steers else table.verdict("at most 5%", some <= 0.05)
        table.add(name, len(found), f"{some:.0%}", f"{shown:.0%}", target)
    table.show()


def main():
    bases()
    nullifiers()
    steering()

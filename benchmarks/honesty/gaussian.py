"""Errors, verdicts and warnings of `reconstruct-gaussian`, on random experiments that `simulate` did not make."""

import sys
from dataclasses import replace

import numpy as np

from benchmarks.harness import Table
from benchmarks.honesty import combs
from benchmarks.honesty.combs import COLUMNS, COMBS, ETA, coverage_cells, drawn_fit, estimate_of, experiment, misses
from mmtomo_cli import reconstruct_gaussian, to_state
from mmtomo_cli.covariance.physical import ROUGH
from mmtomo_cli.covariance.spectra import denoised
from mmtomo_cli.covariance.witnesses import Witnesses
from mmtomo_cli.states.gaussian import GaussianState
from tests.combs import comb, product
from tests.optics import marginals, measure, pixels_and_pairs, random_settings, records_at
from tests.random_combs import KINDS, random_design
from tests.references import quiet

SEEDS = 100
DETECTOR = {"eta": (0.9, 0.6, 0.75), "clearance": 12, "jitter": 0.15}


def generators(count, label):
    """Each row has its own."""
    return (np.random.default_rng([*label.encode(), run]) for run in range(count))


def covering(table, share):
    return f"{share:.0%}" + table.verdict("", 0.55 <= round(share, 2) <= 0.88).removesuffix(": met")


def add_spectrum(table, label, count, draw):
    """Each setting's sums are drawn directly, and go through the fit."""
    runs = []
    for rng in generators(count, label):
        covariance, *design = draw(rng)
        runs.append(misses(combs.spectrum(estimate_of(drawn_fit(covariance, *design, rng)), covariance), covariance))
    table.add(label, count, *coverage_cells(table, runs))


def spectrum():
    table = Table("state", "runs", *COLUMNS)
    for kind in KINDS:
        add_spectrum(table, kind, SEEDS, lambda rng, kind=kind: experiment(rng, [kind]))
    add_spectrum(table, "one mode", SEEDS, lambda rng: experiment(rng, [*COMBS, "strong", "thermal"], [1]))
    return table


def hard_designs():
    """Combs of the first three kinds. A plan is made for a guess that is itself one run on a tenth of the records."""

    def many_modes(rng):
        return KINDS[rng.choice(COMBS)](rng, 32), pixels_and_pairs(32), rng.integers(4000, 20_000), ETA

    def few_records(rng):
        covariance, z, _, eta = experiment(rng, COMBS, (2, 3, 4))
        return covariance, z, rng.integers(2000, 10_000) // len(z), eta

    def from_a_pilot(rng):
        covariance, z, shots, eta = experiment(rng, COMBS, (2, 3, 4, 6))
        guess = combs.gaussian(drawn_fit(covariance, z, shots // 10, eta, rng).covariance)
        found = combs.planned(guess, rng.choice(["squeezing", "covariance"], p=[0.75, 0.25]), shots * len(z), eta)
        return covariance, found.settings, found.shots, eta

    table = Table("design", "runs", *COLUMNS)
    add_spectrum(table, "2,000 to 10,000 records", SEEDS, few_records)
    add_spectrum(table, "planned", SEEDS, from_a_pilot)
    add_spectrum(table, "32 modes", 40, many_modes)
    return table


def entries():
    """The physical V of random combs, with errors from 40 replicas."""
    table = Table("modes", "state", "runs", "physical", "nearer than the linear fit", "entries cover")
    for modes, count in ((4, SEEDS), (16, 10)):
        for kind in ("pure", "three squeezers", "equal squeezers"):
            runs, form = [], np.kron([[0, 0.5j], [-0.5j, 0]], np.eye(modes))
            for rng in generators(count, kind):
                truth = KINDS[kind](rng, modes)
                fit = drawn_fit(truth, *random_design(rng, modes), ETA, rng)
                estimate, away = estimate_of(fit), fit.covariance - truth
                (source,) = fit.projection.nearest(fit.regression.unknowns(denoised(estimate)[None]), ROUGH)
                stderr = np.sqrt(np.mean((fit.projection.replicas(source, 40, rng) - source) ** 2, axis=0))
                gain = np.linalg.norm(estimate.covariance - truth) / np.linalg.norm(away)
                runs.append([np.linalg.eigvalsh(fit.covariance + form)[0] > -1e-12, gain, np.mean(abs(away) < stderr)])
            physical, gain, inside = np.mean(runs, axis=0)
            cells = table.verdict(f"{physical:.0%}", physical == 1), f"{gain:.2f}×", covering(table, inside)
            table.add(modes, kind, count, *cells)
    return table


def verdicts():
    """Through the whole analysis. Products of pure squeezed modes lie on the edge of both tests."""
    table = Table("state", "records", "runs", "p < 0.05 for any mode", "for any cut", "withheld", "with a warning")
    for modes, records, shots in ((2, 10**4, 500), (4, 2000, 1), (4, 10**5, 2000), (8, 10**5, 500)):
        runs = []
        for rng in generators(SEEDS, f"{modes} {records}"):
            z = (
                random_settings(modes, records // shots, rng)
                if shots == 1 or rng.random() < 0.5
                else pixels_and_pairs(modes)
            )
            x = marginals(z, records // len(z), product(modes, rng.integers(1 << 32)), rng, eta=ETA)
            runs.append(reconstruct_gaussian(records_at(z, x, efficiency=ETA), **quiet(bootstrap=2)))
        lowest = [[run.derived[name].value.min() for run in runs] for name in ("entangled_p", "cut_entangled_p")]
        rates, warned = (np.array(lowest) < 0.05).mean(axis=1), np.mean([bool(run.provenance.warnings) for run in runs])
        table.add(
            f"{modes} squeezed modes",
            f"{records:,}",
            SEEDS,
            *(table.verdict(f"{rate:.0%}", rate <= 0.05) for rate in rates),
            f"{np.isnan(lowest[0]).mean():.0%}",
            table.verdict(f"{warned:.0%}", warned <= 0.02),
        )
    return table


def all_cuts():
    table = Table("ten modes, 5,000 shots", "runs", "all 511 cuts shown", "median p of the weakest cut")
    states = {
        "random supermodes at −6, −4 and −2 dB": lambda rng: comb(10, seed=rng.integers(1 << 32)),
        "`comb:modes=10`": lambda rng: to_state("comb:modes=10").covariance,
    }
    for name, draw in states.items():
        fits = (drawn_fit(draw(rng), pixels_and_pairs(10), 5000, ETA, rng) for rng in generators(10, name))
        found = (Witnesses(estimate_of(fit)).entanglement(all_cuts=True)["cut_entangled_p"] for fit in fits)
        weakest = np.array([p.value.max() for p in found])
        shown = int((weakest < 1e-3).sum())
        table.add(name, 10, table.verdict(str(shown), shown >= 9), f"{np.median(weakest):.0e}")
    return table


def whole_detector():
    """Three displaced modes behind beam splitters, with η = (0.9, 0.6, 0.75), 12 dB of clearance and 0.15 rad."""
    names = ("covariance", "mean", "mean_photons", "squeezing_db")
    table = Table(
        "settings", "thermal photons", "runs", "entries cover", "mean", "photons", "squeezing", "with a warning"
    )
    mean, pairs = np.array([1.0, -0.5, 0, 0.3, 2, -1]), pixels_and_pairs(3)

    def miscalibrated(truth, rng):
        shifted = DETECTOR | {"eta": np.array(DETECTOR["eta"]) + rng.normal(0, 0.02)}
        records = measure(pairs, 3000, truth, rng, mean=mean, vacuum_level=rng.normal(1, 0.02), **shifted)
        return replace(records, efficiency=DETECTOR["eta"])

    def plain(settings, shots):
        return lambda truth, rng: measure(settings(rng), shots, truth, rng, mean=mean, **DETECTOR)

    for name, excess, draw, options in (
        ("pairs", 0, plain(lambda rng: pairs, 2000), {}),
        ("pairs", 0.2, plain(lambda rng: pairs, 2000), {}),
        ("70,000 random ones", 0.2, plain(lambda rng: random_settings(3, 70_000, rng), 1), {}),
        ("pairs, η ± 0.02 and vacuum ± 2%", 0.2, miscalibrated, {"eta_error": 0.02, "vacuum_error": 0.02}),
    ):
        runs, seeds = [], SEEDS // (2 if "random" in name else 1)
        for rng in generators(seeds, name):
            truth = comb(3, -np.sort(rng.uniform(0, 7, 3))[::-1], excess, rng.integers(1 << 32))
            given = quiet(compare=GaussianState(mean, truth), bootstrap=50, **options)
            result = reconstruct_gaussian(draw(truth, rng), **given)
            found = [result.derived[key].take(0 if key == "squeezing_db" else ...) for key in names]
            errors = [np.hypot(q.stderr, 0 if q.systematic is None else q.systematic) for q in found]
            inside = [np.mean(np.abs(q.value - q.exact) < error) for q, error in zip(found, errors, strict=True)]
            runs.append([*inside, bool(result.provenance.warnings)])
        *shares, warned = np.mean(runs, axis=0)
        table.add(name, excess, seeds, *(covering(table, share) for share in shares), f"{warned:.1%}")
    return table


PARTS = {part.__name__: part for part in (spectrum, hard_designs, entries, verdicts, all_cuts, whole_detector)}


def main(names=()):
    for name in names or PARTS:
        PARTS[name]().show()


if __name__ == "__main__":
    main(sys.argv[1:])

"""Errors, verdicts and warnings of `reconstruct-gaussian` over many seeds, on data that `simulate` did not make."""

import itertools
import sys
from dataclasses import replace

import numpy as np
from mmtomo_cli.estimators.gaussian.bootstrap import sources_of
from mmtomo_cli.estimators.gaussian.derived import Ensemble

from benchmarks.harness import Table
from benchmarks.honesty.combs import ETA, drawn_fit, leading_db
from mmtomo_cli import reconstruct_gaussian, to_state
from mmtomo_cli.detector import Detector
from mmtomo_cli.states.gaussian import GaussianState
from tests.combs import comb, product
from tests.optics import marginals, measure, pixels_and_pairs, random_settings, records_at
from tests.references import quiet

SEEDS = 200
STATES = {"pure": {}, "0.05 thermal photons": {"excess": 0.05}, "30% loss": {"loss": 0.3}}
DETECTOR = {"eta": (0.9, 0.6, 0.75), "clearance": 12, "jitter": 0.15}


def covering(table, share):
    return f"{share:.0%}" + table.verdict("", 0.63 <= round(share, 2) <= 0.80).removesuffix(": met")


def on_pairs(covariance, shots, seed, **options):
    z = pixels_and_pairs(len(covariance) // 2)
    x = marginals(z, shots, covariance, np.random.default_rng(seed), eta=ETA)
    return reconstruct_gaussian(records_at(z, x, efficiency=ETA), **quiet(**options))


def accuracy():
    """Each setting's sums are drawn directly, and go through the fit and 40 replicas."""
    header = ("modes", "state", "shots", "runs", "physical", "nearer than the linear fit", "entries cover")
    table = Table(*header, "squeezing: bias ± scatter (dB)", "covers")

    def values(means, covariances):
        return {"covariance": covariances, "squeezing_db": leading_db(covariances)[..., None]}

    for (modes, shots), (name, state) in itertools.product(((4, 2000), (16, 2000), (32, 5000)), STATES.items()):
        truth, z, runs, seeds = comb(modes, **state), pixels_and_pairs(modes), [], SEEDS // (2 if modes > 16 else 1)
        exact, form = values(None, truth), np.kron([[0, 0.5j], [-0.5j, 0]], np.eye(modes))
        for rng in map(np.random.default_rng, range(1000, 1000 + seeds)):
            fit = drawn_fit(z, shots, truth, rng)
            sources = sources_of(fit.covariance, fit.projection, rng)
            replicas = fit.projection.replicas(sources, 40, rng)
            found = Ensemble(fit.mean, fit.covariance, sources, [fit.mean] * 40, replicas, Detector(ETA)).quantities(
                values
            )
            miss = {name: quantity.value - exact[name] for name, quantity in found.items()}
            linear = fit.regression.covariance(fit.regression.linear)
            runs.append(
                [
                    np.linalg.eigvalsh(fit.covariance + form)[0] > -1e-12,
                    np.linalg.norm(linear - truth) / np.linalg.norm(miss["covariance"]),
                    miss["squeezing_db"][0],
                    *(np.mean(np.abs(miss[name]) < found[name].stderr) for name in ("covariance", "squeezing_db")),
                ]
            )
        physical, gain, bias, entries, squeezing = np.mean(runs, axis=0)
        table.add(
            modes,
            name,
            f"{shots:,}",
            seeds,
            table.verdict(f"{physical:.0%}", physical == 1),
            f"{gain:.2f}×" if modes < 16 else table.verdict(f"{gain:.2f}×", gain >= 1.3),
            covering(table, entries),
            f"{bias:+.2f} ± {np.std(runs, axis=0)[2]:.2f}",
            covering(table, squeezing),
        )
    return table


def verdicts():
    table = Table("state", "records", "runs", "p < 0.05 for any mode", "for any cut", "withheld", "with a warning")
    for modes, records in ((2, 10**4), (4, 10**4), (4, 10**5), (10, 10**5)):
        runs = [on_pairs(product(modes, seed), records // (3 * modes**2), seed, bootstrap=2) for seed in range(SEEDS)]
        lowest = [[run.derived[name].value.min() for run in runs] for name in ("entangled_p", "cut_entangled_p")]
        rates, warned = (np.array(lowest) < 0.05).mean(axis=1), np.mean([bool(run.provenance.warnings) for run in runs])
        table.add(
            f"{modes} squeezed modes",
            f"{records:,}",
            SEEDS,
            *(table.verdict(f"{rate:.1%}", rate <= 0.08) for rate in rates),
            f"{np.isnan(lowest[0]).mean():.1%}",
            table.verdict(f"{warned:.1%}", warned <= 0.01),
        )
    return table


def all_cuts():
    table = Table("ten modes", "shots", "runs", "all 511 cuts shown", "median p of the weakest cut")
    states = {
        "random supermodes at −6, −4 and −2 dB": comb(10),
        "`comb:modes=10`": to_state("comb:modes=10").covariance,
    }
    for name, covariance in states.items():
        for shots in (5000, 20_000):
            weakest = [
                on_pairs(covariance, shots, s, bootstrap=2).derived["cut_entangled_p"].value.max() for s in range(10)
            ]
            table.add(name, f"{shots:,}", 10, int((np.array(weakest) < 1e-3).sum()), f"{np.median(weakest):.0e}")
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
        truth, runs, seeds = comb(3, excess=excess), [], SEEDS // (2 if "random" in name else 1)
        for rng in map(np.random.default_rng, range(seeds)):
            given = quiet(compare=GaussianState(mean, truth), bootstrap=50, **options)
            result = reconstruct_gaussian(draw(truth, rng), **given)
            found = [result.derived[key].take(0 if key == "squeezing_db" else ...) for key in names]
            errors = [np.hypot(q.stderr, 0 if q.systematic is None else q.systematic) for q in found]
            inside = [np.mean(np.abs(q.value - q.exact) < error) for q, error in zip(found, errors, strict=True)]
            runs.append([*inside, bool(result.provenance.warnings)])
        *shares, warned = np.mean(runs, axis=0)
        table.add(name, excess, seeds, *(covering(table, share) for share in shares), f"{warned:.1%}")
    return table


PARTS = {part.__name__: part for part in (accuracy, verdicts, all_cuts, whole_detector)}


def main(names=()):
    for name in names or PARTS:
        PARTS[name]().show()


if __name__ == "__main__":
    main(sys.argv[1:])

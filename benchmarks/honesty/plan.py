"""What a plan gains, and whether its errors come true, on data that `simulate` did not make."""

import sys
from dataclasses import replace

import numpy as np

from benchmarks.harness import Table
from benchmarks.honesty.combs import ETA, drawn_fit, leading_db
from mmtomo_cli import moments, reconstruct_gaussian, reconstruct_q, reconstruct_rho
from mmtomo_cli.api.plan import plan
from mmtomo_cli.states.gaussian import GaussianState
from tests.combs import comb
from tests.optics import marginals, pixels_and_pairs, records_at
from tests.references import quiet

SEEDS = 100
SHOTS = 2000


def planned(state, target, records, **options):
    return plan(state, target=target, records=records, efficiency=ETA, **quiet(**options))


def gaussian(covariance, mean=0.0):
    return GaussianState(mean + np.zeros(len(covariance)), covariance)


def misses(z, shots, truth, seeds):
    """The errors of the covariance (seeds, 2N, 2N) and of the best squeezing, from sums drawn directly."""
    fits = np.array([drawn_fit(z, shots, truth, np.random.default_rng(seed)).covariance for seed in seeds])
    return fits - truth, leading_db(fits) - leading_db(truth)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def agreement(table, ratio):
    return table.verdict(f"{ratio:.2f}", abs(ratio - 1) <= 0.15)


def squeezing():
    """The pilot takes a tenth of the records, and they are not used again."""
    table = Table(
        "modes", "records", "`pairs` (dB)", "planned", "gain", "predicted / found", "from a pilot", "its gain"
    )
    for modes, seeds in ((4, range(SEEDS)), (16, range(60))):
        truth, z = comb(modes), pixels_and_pairs(modes)
        records, piloted = SHOTS * len(z), []
        best = planned(gaussian(truth), "squeezing", records)
        usual, right = (rms(misses(*design, truth, seeds)[1]) for design in ((z, SHOTS), (best.settings, best.shots)))
        for seed in range(10):
            x = marginals(z, SHOTS // 10, truth, np.random.default_rng(10_000 + seed), eta=ETA)
            pilot = reconstruct_gaussian(records_at(z, x, efficiency=ETA), **quiet(bootstrap=2))
            found = planned(pilot, "squeezing", records - x.size)
            piloted.append(misses(found.settings, found.shots, truth, range(4 * seed, 4 * seed + 4))[1])
        table.add(
            modes,
            f"{records:,}",
            f"{usual:.3f}",
            f"{right:.3f}",
            table.verdict(f"{usual / right:.1f}×", usual >= 4 * right),
            agreement(table, best.error / right),
            f"{rms(piloted):.3f}",
            table.verdict(f"{usual / rms(piloted):.1f}×", rms(piloted) <= usual),
        )
    return table


def covariance():
    table = Table("modes", "records", "`pairs` (rms entry)", "planned", "gain", "predicted / found")
    for modes, seeds in ((4, range(SEEDS)), (16, range(10))):
        truth, z = comb(modes), pixels_and_pairs(modes)
        best = planned(gaussian(truth), "covariance", SHOTS * len(z))
        usual, right = (rms(misses(*design, truth, seeds)[0]) for design in ((z, SHOTS), (best.settings, best.shots)))
        ratio = agreement(table, rms(best.expected.stderr) / right)
        table.add(modes, f"{best.records:,}", f"{usual:.4f}", f"{right:.4f}", f"{usual / right:.2f}×", ratio)
    return table


def other_targets():
    """Through the whole analysis. The errors found are about the exact values, so they include any aliasing."""
    table = Table(
        "state", "target", "settings", "runs", "predicted / found, rms", "for the worst value", "with a warning"
    )
    two = gaussian(comb(2, (-4, -2)), np.array([0.5, 0, -0.5, 1]))

    def of_gaussian(z, shots, rng):
        return marginals(z, shots, two.covariance, rng, mean=two.mean, eta=ETA)

    def of_photon(z, shots, rng):
        """A photon behind the loss is a photon or the vacuum: X² is χ² with three degrees of freedom, or one."""
        freedom = np.where(rng.random((len(z), shots)) < ETA * np.abs(z.sum(axis=1, keepdims=True)) ** 2 / 2, 3, 1)
        return np.sqrt(rng.chisquare(freedom) / 2) * rng.choice([-1, 1], freedom.shape)

    cases = [
        ("two squeezed, displaced modes", two, of_gaussian, "order=4", moments, {"order": 4}),
        ("the same", two, of_gaussian, "1,0:0,1", moments, {"moment": "1,0:0,1"}),
        ("the same", two, of_gaussian, "q", reconstruct_q, {}),
        ("the same", two, of_gaussian, "rho", reconstruct_rho, {"cutoff": 3}),
        ("a photon split over two modes", "w:modes=2", of_photon, "order=4", moments, {"order": 4}),
        ("the same", "w:modes=2", of_photon, "rho", reconstruct_rho, {"cutoff": 2}),
    ]
    for name, state, draw, target, verb, options in cases:
        found, runs, warned = planned(state, target, 50_000, cutoff=options.get("cutoff")), [], []
        if target == "q":
            ranges = (word[2:].split("=") for word in found.command.split()[1:])
            options = {key: tuple(map(float, text.split(":"))) for key, text in ranges}
        for rng in map(np.random.default_rng, range(SEEDS // 2)):
            x = [draw(z[None], shots, rng)[0] for z, shots in zip(found.settings, found.shots, strict=True)]
            records = replace(records_at(found.settings, np.concatenate(x), efficiency=ETA), count=found.shots)
            result = verb(records, **quiet(compare=state, **options))
            miss = result.value - result.exact
            runs.append([miss.real, miss.imag] if np.iscomplexobj(miss) else miss)
            warned.append(bool(result.provenance.warnings))
        scatter, predicted = np.sqrt(np.mean(np.square(runs), axis=0)), found.expected.stderr
        ratios = (rms(predicted) / rms(scatter), found.error / scatter.flat[predicted.argmax()])
        table.add(
            name,
            f"`{target}`",
            len(found.shots),
            SEEDS // 2,
            agreement(table, ratios[0]),
            f"{ratios[1]:.2f}",
            f"{np.mean(warned):.0%}",
        )
    return table


PARTS = {part.__name__: part for part in (squeezing, covariance, other_targets)}


def main(names=()):
    for name in names or PARTS:
        PARTS[name]().show()


if __name__ == "__main__":
    main(sys.argv[1:])

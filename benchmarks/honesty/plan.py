"""What a plan gains, and whether its errors come true, on data that `simulate` did not make."""

import sys
from dataclasses import replace

import numpy as np

from benchmarks.harness import Table
from benchmarks.honesty.combs import ETA, drawn_fit, estimate_of, gaussian, planned
from mmtomo_cli import moments, reconstruct_q, reconstruct_rho
from mmtomo_cli.covariance import spectra
from tests.combs import comb
from tests.optics import marginals, pixels_and_pairs, records_at
from tests.references import quiet

SEEDS = 100
SHOTS = 2000


def random_comb(modes, rng):
    """Three supermodes of random shapes, at about −6, −4 and −2 dB, behind up to 20% of loss."""
    return comb(modes, rng.normal((-6, -4, -2), 0.4), seed=rng.integers(1 << 32), loss=rng.uniform(0, 0.2))


def squeezing_miss(truth, z, shots, rng):
    """In dB, from sums drawn directly."""
    found = spectra.squeezing(estimate_of(drawn_fit(truth, z, shots, ETA, rng))).value[0]
    return found - 10 * np.log10(2 * np.linalg.eigvalsh(truth)[0])


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def agreement(table, ratio):
    return table.verdict(f"{ratio:.2f}", abs(ratio - 1) <= 0.15)


def squeezing():
    """The pilot takes a tenth of the records, and they are not used again."""
    table = Table(
        "modes", "records", "`pairs` (dB)", "planned", "gain", "predicted / found", "from a pilot", "its gain"
    )
    for modes, states, repeats in ((4, 10, 15), (16, 4, 15)):
        z, runs, predicted = pixels_and_pairs(modes), [], []
        records = SHOTS * len(z)
        for rng in map(np.random.default_rng, range(states)):
            truth = random_comb(modes, rng)
            best = planned(gaussian(truth), "squeezing", records)
            pilot = drawn_fit(truth, z, SHOTS // 10, ETA, rng).covariance
            second = planned(gaussian(pilot), "squeezing", 0.9 * records)
            designs = ((z, SHOTS), (best.settings, best.shots), (second.settings, second.shots))
            runs += [[squeezing_miss(truth, *design, rng) for design in designs] for _ in range(repeats)]
            predicted.append(best.error)
        usual, right, piloted = map(rms, np.transpose(runs))
        table.add(
            modes,
            f"{records:,}",
            f"{usual:.3f}",
            f"{right:.3f}",
            table.verdict(f"{usual / right:.1f}×", usual >= 4 * right),
            agreement(table, rms(predicted) / right),
            f"{piloted:.3f}",
            table.verdict(f"{usual / piloted:.1f}×", piloted <= usual),
        )
    return table


def covariance():
    table = Table("modes", "records", "`pairs` (rms entry)", "planned", "gain", "predicted / found")
    for modes, states, repeats in ((4, 10, 10), (16, 2, 5)):
        z, runs, predicted = pixels_and_pairs(modes), [], []
        for rng in map(np.random.default_rng, range(states)):
            truth = random_comb(modes, rng)
            best = planned(gaussian(truth), "covariance", SHOTS * len(z))
            designs = ((z, SHOTS), (best.settings, best.shots)) * repeats
            runs += [rms(drawn_fit(truth, *design, ETA, rng).covariance - truth) for design in designs]
            predicted.append(best.expected.stderr)
        usual, right = rms(runs[::2]), rms(runs[1::2])
        ratio = agreement(table, rms(predicted) / right)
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

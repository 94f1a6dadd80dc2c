"""`plan --target negativity` and the run that follows it, on random combs and records that `simulate` did not make."""

import sys

import numpy as np

from benchmarks.harness import Table
from mmtomo_cli import DataError, moments, plan, reconstruct_q
from mmtomo_cli.planning.negativity import check_pilots
from tests.heralds import best_mode, draw, one_mode_records, parity, pilot, random_comb
from tests.references import quiet

ETA, RECORDS = 0.8, 20_000


def second_run(found, covariance, added, rng):
    """W(0), its error and `negative_p`, from the plan's phases as records of one mode."""
    x = draw(found.settings, found.shots, covariance, added, rng, ETA)
    result = reconstruct_q(one_mode_records(found.settings, x, ETA), method="ml", ordering=0, **quiet())
    origin = np.unravel_index(np.abs(result.alpha).argmin(), result.value.shape)
    return result.value[origin], result.stderr[origin], result.derived["negative_p"].value


def one_comb(modes, heralds, seed):
    rng = np.random.default_rng([modes, seed, 1])
    covariance, added = random_comb(modes, rng)
    heralded, plain = pilot(heralds, covariance, added, rng, ETA), pilot(10 * heralds, covariance, 0 * added, rng, ETA)
    found = plan(heralded, target="negativity", unheralded=plain, records=RECORDS, **quiet())
    best, planned = best_mode(covariance, added, rng), found.settings[0]
    truth = parity(covariance, added, planned) * 2 / np.pi
    value, stderr, p = second_run(found, covariance, added, rng)
    return {
        "overlap": abs(np.vdot(best, planned)) ** 2,
        "best": parity(covariance, added, best),
        "p": p,
        "gaussian_p": second_run(found, covariance + added, 0 * added, rng)[2],
        "forecast": (found.expected.value - truth) / found.pilot_error,
        "error_ratio": found.error / stderr,
        "miss": (value - truth) / found.error,
    }


def planned_modes(seeds):
    table = Table(
        *("modes", "pilot heralds", "median overlap", "lowest", "shown, of those below −0.3", "Gaussian light shown"),
        *("expected W(0) within its uncertainty", "expected / stated error", "rms miss / expected error"),
    )
    for modes, heralds in ((4, 10_000), (10, 100_000)):
        runs = [one_comb(modes, heralds, seed) for seed in range(seeds)]
        of = {key: np.array([run[key] for run in runs]) for key in runs[0]}
        overlap, shown, false = np.median(of["overlap"]), of["p"][of["best"] < -0.3] < 1e-3, of["gaussian_p"] < 1e-3
        table.add(
            modes,
            f"{heralds:,}",
            table.verdict(f"{overlap:.3f} ≥ 0.9", overlap >= 0.9),
            f"{of['overlap'].min():.2f}",
            table.verdict(f"{shown.sum()} of {len(shown)} ≥ 80%", shown.mean() >= 0.8),
            table.verdict(f"{false.sum()} of {seeds}", not false.any()),
            f"{np.mean(np.abs(of['forecast']) < 1):.0%}",
            "{:.2f} to {:.2f}, median {:.2f}".format(*np.quantile(of["error_ratio"], [0.16, 0.84, 0.5])),
            f"{np.sqrt(np.mean(of['miss'] ** 2)):.2f}",
        )
    table.show()


def false_heralds(seeds):
    """The refusal, when no herald is true. Its score should be standard normal."""
    table = Table("modes", "heralds", "runs", "accepted", "mean score", "its spread")
    for modes, heralds in ((2, 1_000), (4, 10_000)):
        accepted, scores = 0, []
        for seed in range(seeds):
            rng = np.random.default_rng([modes, seed, 2])
            covariance, added = random_comb(modes, rng)
            runs = (pilot(count, covariance, 0 * added, rng, ETA) for count in (heralds, 3 * heralds))
            estimates = [moments(run, order=2, **quiet()).estimate for run in runs]
            after, before = (each.linear(np.eye(2 * modes)) for each in estimates)
            scores.append((after.value - before.value) / np.hypot(after.stderr, before.stderr))
            try:
                check_pilots(*estimates, print)
                accepted += 1
            except DataError:
                pass
        few = table.verdict(accepted, accepted <= 1 + seeds // 500)
        table.add(modes, f"{heralds:,}", seeds, few, f"{np.mean(scores):.2f}", f"{np.std(scores):.2f}")
    table.show()


def main(seeds=15):
    planned_modes(seeds)
    false_heralds(6 * seeds)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
    sys.exit(Table.missed)

"""Errors and verdicts from noise powers, and from shots that a vacuum for each setting scales, over many seeds."""

import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import Table
from mmtomo_cli import DataError, import_records, moments, reconstruct_gaussian
from tests.analyser_bench import BALANCED, FILTERS, detected, random_comb, random_design, save_table, sweep
from tests.optics import pixels_and_pairs, records_at
from tests.references import Heard, quiet

METHODS = {"reconstruct-gaussian": (reconstruct_gaussian, {"bootstrap": 40}), "moments": (moments, {"order": 2})}
COLUMNS = ("runs", "entries cover", "squeezing covers", "its bias (dB)", "false verdicts", "warned")


def covering(table, share):
    return f"{share:.0%}" + table.verdict("", 0.55 <= share <= 0.88).removesuffix(": met")


def scored(path, truth, separable):
    """By method: the share of entries within one error, the same for the squeezing, its miss, and the two alarms."""
    exact, scores = 10 * np.log10(2 * np.linalg.eigvalsh(truth)[0]), []
    for method, options in METHODS.values():
        result = method(path, **quiet(**options))
        entries, squeezing = result.derived["covariance"], result.derived["squeezing_db"]
        miss, shown = squeezing.value[0] - exact, (result.derived["entangled_p"].value < 1e-3).any()
        inside = np.mean(np.abs(entries.value - truth) < entries.stderr)
        warned = bool(result.provenance.warnings)
        scores.append([inside, abs(miss) < squeezing.stderr[0], miss, shown if separable else np.nan, warned])
    return scores


def summarise(table, label, runs):
    for method, (entries, squeezing, bias, false, warned) in zip(METHODS, np.nanmean(runs, axis=0), strict=True):
        verdicts = f"{false:.1%}" + table.verdict("", false < 0.05).removesuffix(": met")
        shares = (covering(table, share) for share in (entries, squeezing))
        table.add(label, method, len(runs), *shares, f"{bias:+.2f}", verdicts, f"{warned:.1%}")


def combs(folder):
    """Tables of powers with 0.02 to 0.2 dB of noise. Every third state is a product."""
    table, path = Table("modes", "method", *COLUMNS), folder / "powers.h5"
    for lowest, highest, seeds in ((2, 4, 150), (5, 8, 90), (9, 16, 45)):
        runs = []
        for seed in range(seeds):
            rng = np.random.default_rng([1, lowest, seed])
            modes, eta, error = rng.integers(lowest, highest + 1), rng.uniform(0.6, 1), 0.02 * 10 ** rng.random()
            truth, z = random_comb(modes, rng, seed % 3 == 0), random_design(modes, rng)
            noise = 10 * np.log10(detected(z, truth, eta)) + rng.normal(0, error, len(z))
            source = save_table(folder / "table.csv", z, noise_db=noise, error_db=np.full(len(z), error))
            import_records(source, path, noise_powers=True, efficiency=eta, force=True)
            runs.append(scored(path, truth, seed % 3 == 0))
        summarise(table, f"{lowest} to {highest}", runs)
    return table


def sweeps(folder):
    """One mode with 3 to 12 dB of squeezing, by what the video filter acts on."""
    table, path = Table("filter on", "runs", "refused", "bias (dB)", "median error (dB)", "covers"), folder / "sweep.h5"
    for kind, acts_on in enumerate(FILTERS):
        runs, seeds = [], 100
        for seed in range(seeds):
            rng = np.random.default_rng([2, kind, seed])
            truth = -rng.uniform(3, 12)
            np.savetxt(source := folder / "sweep.csv", np.transpose(sweep(truth, acts_on, rng)), "%.5f")
            try:
                import_records(
                    source, path, noise_powers=True, scanned=True, power_unit="db", force=True, observer=Heard()
                )
            except DataError:
                continue
            found = moments(path, **quiet()).derived["squeezing_db"]
            runs.append([found.value[0] - truth, found.stderr[0]])
        miss, error = np.transpose(runs)
        bias = f"{miss.mean():+.3f}" + table.verdict("", abs(miss.mean()) < 0.05).removesuffix(": met")
        table.add(
            acts_on,
            seeds,
            seeds - len(runs),
            bias,
            f"{np.median(error):.2f}",
            covering(table, np.mean(abs(miss) < error)),
        )
    return table


def own_vacuums(folder):
    """Two to five modes in volts, with unequal shots, and LO powers and offsets that vary with the setting."""
    table, path = Table("vacuum shots", "method", *COLUMNS), folder / "shots.h5"
    for kind, label in enumerate(("as many as the signal's", "1,000 at each setting")):
        runs = []
        for seed in range(90):
            rng = np.random.default_rng([3, kind, seed])
            modes, eta = rng.integers(2, 6), rng.uniform(0.6, 1)
            truth, z = random_comb(modes, rng, seed % 3 == 0), random_design(modes, rng)
            shots = (100 * 50 ** rng.random(len(z))).astype(int)
            gain, offset = rng.uniform(0.8, 1.2, len(z)), rng.normal(0, 0.2 * (seed % 2), len(z))
            for name, counts, level in (
                ("x", shots, detected(z, truth, eta)),
                ("vacuum", 0 * shots + 1000 if kind else shots, 1),
            ):
                volts = rng.normal(np.repeat(offset, counts), np.repeat(gain * np.sqrt(level), counts))
                np.save(folder / f"{name}.npy", volts.reshape(len(z), -1) if kind and name == "vacuum" else volts)
            given = {"settings_file": save_table(folder / "plan.csv", z, shots=shots), "vacuum": folder / "vacuum.npy"}
            import_records(folder / "x.npy", path, efficiency=eta, force=True, **given)
            runs.append(scored(path, truth, seed % 3 == 0))
        summarise(table, label, runs)
    return table


def lo_power(folder):
    """Eight modes on `balanced-pairs` with 20,000 shots, or as powers as good, and no vacuum for each setting."""
    table, z = Table("LO with two pixels", "data", "runs", "named as the cause"), pixels_and_pairs(8, factors=BALANCED)
    for loss in (0, 0.01, 0.02):
        for data, seeds in (("shots", 10), ("powers", 60)):
            named = 0
            for seed in range(seeds):
                rng, path = np.random.default_rng([4, seed]), folder / "lo.h5"
                level = detected(z, random_comb(8, rng), 0.8) * (1 - loss * (np.count_nonzero(z, axis=1) == 2))
                if data == "shots":
                    path = records_at(z, np.sqrt(level / 2)[:, None] * rng.standard_normal((len(z), 20_000)))
                else:
                    noise, error = 10 * np.log10(level * rng.gamma(1e4, 1e-4, len(z))), np.full(len(z), 0.0434)
                    source = save_table(folder / "lo.csv", z, noise_db=noise, error_db=error)
                    import_records(source, path, noise_powers=True, force=True)
                named += "oscillator's power seems" in "".join(
                    moments(path, **quiet(order=2, efficiency=0.8)).provenance.warnings
                )
            table.add(f"{loss:.0%} less", data, seeds, f"{named / seeds:.0%}")
    return table


PARTS = {part.__name__: part for part in (combs, sweeps, own_vacuums, lo_power)}


def main(names=()):
    with tempfile.TemporaryDirectory() as folder:
        for name in names or PARTS:
            PARTS[name](Path(folder)).show()


if __name__ == "__main__":
    main(sys.argv[1:])

"""`extract --mode find` on benches drawn at random: python -m benchmarks.random_benches [COUNT [FIRST SEED]]

A result is right if the variance of X at each phase is within three errors, or 5% of its excess over the vacuum's, of
what the best linear weights give on the same segments. Those come from the simulator's own matrices.
"""

import sys
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from scipy.signal import butter, lfilter

import mmtomo_cli as mmtomo
from benchmarks.harness import Table
from tests.importers.scanned.scans import gaussian, odd_cat
from tests.importers.traces.captures import photon, unit

SETTLING = 60
# The words by which a warning names each fault. Too little light is a true cause on any bench.
CAUSES = {"LO": "local oscillator", "jitter": "trigger jitters", "new hum": "hum", "clipping": "clipped"}
FAINT = ("no mode stands out", "so noisy")


@dataclass
class Outcome:
    """Of one run. `said` holds the warnings, or the refusal."""

    description: str
    fault: str | None
    right: bool
    named: bool
    said: tuple[str, ...]


def random_mode(rng, samples):
    width = np.exp(rng.uniform(np.log(2), np.log(samples / 12)))
    t = (np.arange(samples) - rng.uniform(0.35, 0.55) * samples) / width
    shapes = {
        "gaussian": np.exp(-(t**2) / 2),
        "two-sided": np.exp(-np.abs(t)),
        "falling": np.exp(-np.abs(t)) * (t > 0),
        "rising": np.exp(-np.abs(t)) * (t < 0),
        "box": 1.0 * (np.abs(t) < 1.5),
        "beating": np.exp(-(t**2) / 2) * np.cos(2 * t),
    }
    name = rng.choice(list(shapes))
    return f"{name} {width:.1f}/{samples}", unit(shapes[name])


def random_detector(rng):
    radius, angle = rng.uniform(0.7, 0.93), rng.uniform(0.3, 1.2)
    filters = {
        "low-pass": butter(rng.integers(1, 5), rng.uniform(0.1, 0.7)),
        "ringing": ([1.0], [1, -2 * radius * np.cos(angle), radius**2]),
        "AC-coupled": butter(1, [rng.uniform(0.002, 0.03), rng.uniform(0.2, 0.7)], "bandpass"),
    }
    name = rng.choice(list(filters))
    return name, filters[name]


def random_state(rng, segments):
    """The name, the phases and the quadratures."""
    psi = (np.arange(segments) * 6 // segments) * np.pi / 6 + rng.uniform(0, np.pi)
    psi = rng.permutation(psi) if rng.random() < 0.5 else psi
    name, decibels = rng.choice(["photon", "squeezed", "cat", "coherent"]), rng.uniform(1.5, 6)
    if name == "photon":
        return name, np.zeros(segments), photon(segments, rng, rng.uniform(0.3, 0.9))
    if name == "squeezed":
        return f"−{decibels:.1f} dB", psi, gaussian(psi, rng, -decibels, decibels * rng.uniform(1, 1.6))
    return name, psi, odd_cat(psi, rng, 1.2) if name == "cat" else gaussian(psi, rng, alpha=rng.uniform(0.5, 2))


def bench(seed, folder):
    rng = np.random.default_rng(seed)
    samples, segments = int(rng.integers(60, 250)), int(5000 * 10 ** rng.random())
    (shape, mode), (kind, detector) = random_mode(rng, samples), random_detector(rng)
    state, psi, x = random_state(rng, segments)
    fault = rng.choice(list(CAUSES)) if rng.random() < 0.25 else None

    # In units of the shot noise's deviation in one sample: volts = field @ response + noise + hum.
    response = lfilter(*detector, np.eye(SETTLING + samples))[:, SETTLING:]
    response /= np.sqrt(np.mean(np.diag(response.T @ response)) / 2)
    noise, bits = 10 ** (-rng.uniform(8, 25) / 20), rng.choice([6, 8, 8, 12])
    hum, turn = rng.uniform(0.1, 1) * (rng.random() < 0.4), 10 ** rng.uniform(-4, -0.7) * np.arange(samples)
    hums = np.array([np.cos(turn), np.sin(turn)])
    reach = 2.2 if fault == "clipping" else 7 + hum + 2 * np.abs(x).max() * np.abs(mode @ response[SETTLING:]).max()
    code = reach / 2 ** (bits - 1)

    def capture(count, x=None, power=1.0, hum=hum, jitter=0):
        field = np.sqrt(0.5, dtype="f4") * rng.standard_normal((count, SETTLING + samples), "f4")
        if x is not None:
            modes = mode.astype("f4")[(np.arange(samples) - rng.integers(-jitter, jitter + 1, (count, 1))) % samples]
            field[:, SETTLING:] += (x - np.sum(field[:, SETTLING:] * modes, axis=1)).astype("f4")[:, None] * modes
        angle = rng.uniform(0, 2 * np.pi, count)
        volts = field @ (power**0.5 * response).astype("f4") + noise * rng.standard_normal((count, samples), "f4")
        volts += (hum * np.c_[np.cos(angle), np.sin(angle)] @ hums).astype("f4")
        return np.rint(volts / code).clip(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1).astype("i1" if bits < 9 else "i2")

    change = {
        "LO": {"power": 1 + rng.choice([-1, 1]) * rng.uniform(0.05, 0.2)},
        "jitter": {"jitter": round(0.4 / np.sum(mode**4))},
        "new hum": {"hum": hum + 0.4},
    }.get(fault, {})
    signal, vacuum = capture(segments, x, **change), capture(int(segments * rng.uniform(1, 2)))
    np.savez(folder / "signal.npz", x=signal, psi=psi)
    np.save(folder / "vacuum.npy", vacuum)
    phases = {"phase_averaged": True} if state == "photon" else {"radians": True}
    said = mmtomo.extract(
        folder / "signal.npz", folder / "out.h5", mode="find", vacuum=folder / "vacuum.npy", force=True, **phases
    ).warnings
    with h5py.File(folder / "out.h5") as file:
        ours = file["x"][()].ravel()

    covariance = response.T @ response / 2 + hum**2 * hums.T @ hums / 2 + (noise**2 + code**2 / 12) * np.eye(samples)
    filtered = mode @ response[SETTLING:]
    weights = np.linalg.solve(covariance, filtered)
    # A fault spoils the best weights' records too, so then the reference is the light, at their efficiency.
    efficiency = filtered @ weights / 2
    best = (signal @ weights) / np.sqrt(2 * np.var(vacuum @ weights))
    right, kept = True, []
    for at in (psi == phase for phase in np.unique(psi)):
        expected = efficiency * (np.mean(x[at] ** 2) - 0.5) if fault else np.mean(best[at] ** 2) - 0.5
        error = np.hypot(np.std(ours[at] ** 2) / np.sqrt(at.sum()), (expected + 0.5) * np.sqrt(2 / len(vacuum)))
        kept.append((np.mean(ours[at] ** 2) - 0.5, expected))
        right &= abs(kept[-1][0] - expected) <= max(3 * error, 0.05 * abs(expected))
    share = np.sum(np.prod(kept, axis=1)) / np.sum(np.square(kept)[:, 1])
    description = f"{state}, {shape}, {kind}, hum {hum:.1f}, {bits} bits, {segments:,}: {share:.3f} of the best signal"
    causes = [CAUSES[fault]] if fault else FAINT
    return Outcome(description, fault, right, any(cause in text for cause in causes for text in said), said)


def judge(run, what):
    """Print the runs that were wrong or got a warning, and then the table."""
    count, first = (*map(int, sys.argv[1:]), *(100, 0)[len(sys.argv) - 1 :])
    outcomes = []
    warnings.simplefilter("ignore", mmtomo.MmtomoWarning)
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(first, first + count):
            it = run(seed, Path(folder))
            outcomes.append(it)
            if not it.right or it.said:
                verdict = "right" if it.right else "named" if it.named else "WRONG"
                said = [text.partition(": ")[2][:70] for text in it.said]
                print(f"{seed} {verdict}: {it.fault or 'clean'}; {it.description}", *said, sep="\n    ", flush=True)
    good, clean = sum(it.right or it.named for it in outcomes), [it for it in outcomes if not it.fault]
    quiet = sum(not it.said for it in clean)
    table = Table(what, "runs", "target")
    table.add("right", f"{sum(it.right for it in outcomes)} of {count}", "")
    table.add("right, or told the true cause", f"{good} of {count}", table.verdict("≥ 95%", good >= 0.95 * count))
    table.add("clean, and no warning", f"{quiet} of {len(clean)}", table.verdict("≥ 90%", quiet >= 0.9 * len(clean)))
    table.finish()


if __name__ == "__main__":
    judge(bench, "benches")

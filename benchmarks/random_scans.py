"""`--scanned` on scans drawn at random: python -m benchmarks.random_scans [COUNT [FIRST SEED]]

A result is right if the least and the greatest variance and the size of the mean are each within three errors, or 5%,
of what the light's own quadratures give at the true phases.
"""

import h5py
import numpy as np
from scipy.signal import butter, lfilter

import mmtomo_cli as mmtomo
from benchmarks.random_benches import Outcome, judge
from tests.importers.scanned.scans import drive, gaussian, moments, odd_cat

# The words by which a message names each fault. A faint fringe is a true cause in any scan.
CAUSES = {"hum": "hum", "wander": "wandering zero", "correlated": "correlated", "fast": "too fast", "jitter": "jitters"}
FAINT = ("X says little", "too little on the phase", "too fast")


def random_state(rng):
    """The name, and what draws X at given phases."""
    low, alpha = -rng.uniform(1, 6), rng.uniform(0.5, 3) * np.exp(2j * np.pi * rng.random())
    squeezing = {"low": low, "high": -low * rng.uniform(1, 1.8)}
    states = {
        f"{low:.1f} dB": lambda psi: gaussian(psi, rng, **squeezing),
        f"α = {abs(alpha):.1f}": lambda psi: gaussian(psi, rng, alpha=alpha),
        f"{low:.1f} dB, α = {abs(alpha) / 2:.1f}": lambda psi: gaussian(psi, rng, **squeezing, alpha=alpha / 2),
        "cat": lambda psi: odd_cat(psi, rng, 1.2),
    }
    name = rng.choice(list(states), p=[0.4, 0.25, 0.2, 0.15])
    return name, states[name]


def scan(seed, folder):
    rng = np.random.default_rng(seed)
    records, kind = int(50_000 * 6 ** rng.random()), rng.choice(["ramp", "sawtooth", "triangle", "sine"])
    sweeps, turns, (state, draw) = int(rng.integers(1, 6)), rng.uniform(1.5, 4), random_state(rng)
    fault = rng.choice(list(CAUSES)) if rng.random() < 0.5 else None
    if fault == "fast":
        turns = records / sweeps / 10 ** rng.uniform(1.2, 2.2)
    psi, time = drive(kind, records, sweeps, turns, rng.uniform(0, 2 * np.pi)), np.arange(records) / records
    if fault == "jitter":
        psi += lfilter([0.1], [1, -0.995], rng.normal(0, rng.uniform(0.08, 0.15), records))
    light = x = draw(psi)
    if fault == "hum":
        x = light + rng.uniform(0.1, 0.6) * np.sin(2 * np.pi * 10 ** rng.uniform(1.5, 3.3) * time + rng.uniform(0, 7))
    if fault == "wander":
        walk = np.cumsum(rng.normal(size=records))
        x = light + rng.uniform(0.07, 0.25) * (walk - walk.mean()) / walk.std()
    if fault == "correlated":
        band = butter(rng.integers(1, 5), 10 ** rng.uniform(-1.4, -0.4))
        noise, (mean, square) = lfilter(*band, rng.normal(size=records)), moments(psi, light, at=psi)
        light = x = mean + np.sqrt(square) * noise / noise.std()
    code = np.abs(x).max() / 2 ** (rng.choice([8, 12]) - 1)
    np.save(folder / "scan.npy", code * np.rint(x / code))

    description, right = f"{state}, {sweeps} × {kind} of {turns:.1f} turns, {records:,}", False
    try:
        report = mmtomo.import_records(folder / "scan.npy", folder / "out.h5", scanned=True, force=True)
    except mmtomo.DataError as refusal:
        said = (str(refusal),)
    else:
        with h5py.File(folder / "out.h5") as file:
            ours, true = moments(file["psi"][()].ravel(), file["x"][()].ravel()), moments(psi, light)
        errors = np.array([2 * true[0], 2 * true[1], np.sqrt(2 * true[1])]) * np.sqrt(2 / report.records)
        said, right = report.warnings, bool(np.all(np.abs(ours - true) <= np.maximum(3 * errors, 0.05 * true)))
        description += f": {ours.round(3)} for {true.round(3)}, {report.records / records:.0%} kept"
    causes = [CAUSES[fault]] if fault else FAINT
    return Outcome(description, fault, right, any(cause in text for cause in causes for text in said), said)


if __name__ == "__main__":
    judge(scan, "scans")

"""Remake the simulated exports of a spectrum analyser at zero span: a sweep of the phase, shot noise and dark noise."""

import numpy as np

from benchmarks.harness import ROOT

HERE = ROOT / "mmtomo_cli" / "sample_data"
POINTS, SECONDS = 1001, 0.5
# The light before the loss, in dB over the vacuum, and the detection efficiency.
SQUEEZING, ANTISQUEEZING, EFFICIENCY = -8.0, 10.0, 0.85
# The analyser: the level of the shot noise in dBm, its clearance over the dark noise and the scatter of a trace in dB.
SHOT_NOISE, CLEARANCE, SCATTER = -78.0, 15.0, 0.15
HEADER = "Center Frequency,5000000,Hz\nSpan,0,Hz\nRBW,300000,Hz\nVBW,1000,Hz\nDetector,RMS\nTime (s),Power (dBm)"


def linear(decibels):
    return 10 ** (decibels / 10)


def main():
    rng = np.random.default_rng(7)
    time = np.linspace(0, SECONDS, POINTS)
    # A piezo's ramp is never quite straight.
    psi = 0.9 + 19 * time + 5 * time**2
    light = linear(SQUEEZING) * np.cos(psi) ** 2 + linear(ANTISQUEEZING) * np.sin(psi) ** 2
    detected = EFFICIENCY * light + 1 - EFFICIENCY
    dark = linear(-CLEARANCE)
    for name, power in {"sweep": (1 - dark) * detected + dark, "vacuum": 1.0, "dark": dark}.items():
        level = SHOT_NOISE + 10 * np.log10(power * rng.normal(1, linear(SCATTER) - 1, POINTS))
        table = np.column_stack([time, level])
        np.savetxt(HERE / f"analyser_{name}.csv", table, "%.4f,%.2f", header=HEADER, comments="")


if __name__ == "__main__":
    main()

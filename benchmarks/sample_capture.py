"""Remake the simulated capture of a heralded photon: signal, vacuum and dark, as an 8-bit oscilloscope saves them."""

import numpy as np
from scipy.signal import butter, lfilter

from benchmarks.harness import ROOT
from mmtomo_cli import simulate

HERE = ROOT / "mmtomo_cli" / "sample_data"
STEP, SAMPLES, SETTLING = 2e-9, 48, 32
SEGMENTS = {"signal": 14_000, "vacuum": 13_000, "dark": 3_000}
# The photon's share of the mode, and the decay time of its cavity.
SHARE, TAU = 0.75, 9e-9
# The detector: its bandwidth in hertz, and in the digitiser's codes its gain, its noise and its baseline.
BANDWIDTH, GAIN, NOISE, BASELINE = 90e6, 40.0, 4.0, 3.0


def light(kind, rng):
    """The quadrature in each sample's own time bin. The first samples only let the detector's filter settle."""
    shape = SEGMENTS[kind], SETTLING + SAMPLES
    if kind == "dark":
        return np.zeros(shape)
    field = rng.normal(0, np.sqrt(0.5), shape)
    if kind == "signal":
        time = (np.arange(shape[1]) - SETTLING - 22) * STEP
        mode = np.exp(-np.abs(time) / TAU)
        mode /= np.linalg.norm(mode)
        photon = simulate("fock:n=1", phases=1, shots=shape[0], efficiency=SHARE, seed=5).x.ravel()
        field += np.outer(photon - field @ mode, mode)
    return field


def main():
    rng = np.random.default_rng(6)
    for kind in SEGMENTS:
        filtered = lfilter(*butter(2, BANDWIDTH, fs=1 / STEP), light(kind, rng))[:, SETTLING:]
        codes = np.rint(GAIN * filtered + rng.normal(BASELINE, NOISE, filtered.shape))
        np.savez(HERE / f"photon_{kind}.npz", traces=codes.clip(-128, 127).astype(np.int8), dt=STEP)


if __name__ == "__main__":
    main()

"""Remake the sample files. All are simulated."""

import numpy as np

from benchmarks.harness import ROOT
from mmtomo_cli import simulate, simulate_to_file

HERE = ROOT / "mmtomo_cli" / "sample_data"
GAIN, OFFSET = 0.042, 0.0031


def main():
    state = "two-mode-squeezed:r=0.6"
    simulate_to_file(state, HERE / "two_mode.h5", angles=6, phases=13, shots=150, efficiency=0.8, seed=1, force=True)
    simulate_to_file("cat:alpha=1.5", HERE / "cat.h5", phases=18, shots=3000, efficiency=0.85, seed=2, force=True)

    # What a lab would hold: volts against degrees, with a shot-noise trace beside them.
    run = simulate("photon-subtracted:r=0.4", phases=20, shots=1500, efficiency=0.8, seed=3)
    table = np.column_stack([np.degrees(np.repeat(run.psi, 1500)), GAIN * run.x.ravel() + OFFSET])
    np.savetxt(HERE / "run.csv", table, "%.0f,%.5f", header="Phase (deg),X (V)", comments="")
    vacuum = simulate("vacuum", phases=1, shots=40_000, seed=4)
    np.savetxt(HERE / "shot_noise.csv", GAIN * vacuum.x.ravel() + OFFSET, "%.5f", header="X (V)", comments="")


if __name__ == "__main__":
    main()

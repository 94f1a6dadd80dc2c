"""Records of one photon shared between modes, drawn without the package."""

import numpy as np

from tests.optics import records_at


def measure_photon(z, shots, chance, rng, *, mode=1.0, eta=1.0, alpha=0.0):
    """A photon that is present with this `chance` in the `mode` (N,), all displaced by `alpha` (N,).

    It reaches the detector's mode with the probability |Σ z_j √η_j mode_j|². Then X² is Gamma(3/2), else Gamma(1/2).
    """
    passed = z * np.sqrt(eta)
    present = rng.random((len(z), shots)) < chance * np.abs((passed * mode).sum(axis=1, keepdims=True)) ** 2
    x = np.sqrt(rng.gamma(0.5 + present)) * rng.choice([-1, 1], present.shape)
    return records_at(z, x + np.sqrt(2) * (passed * alpha).sum(axis=1, keepdims=True).real, efficiency=eta)

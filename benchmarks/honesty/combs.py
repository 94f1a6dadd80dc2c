"""Comb states and their statistics, made without the package, for the tables of reconstruct-gaussian and plan."""

import numpy as np
from mmtomo_cli.estimators.gaussian.determined import free_entries

from mmtomo_cli.covariance.measurement import Measurement
from mmtomo_cli.detector import Detector
from mmtomo_cli.estimators.gaussian.fit import fit_table
from mmtomo_cli.estimators.gaussian.sums import Table

ETA = 0.8


def drawn_table(z, shots, covariance, rng):
    """Each half's count, sum and sum of squares of y = X/√η, from their normal and χ² distributions."""
    r = np.hstack([z.real, -z.imag])
    variance = ((r @ covariance) * r).sum(axis=1) + (1 - ETA) / (2 * ETA)
    shots = np.broadcast_to(shots, len(z))
    count = np.array([shots // 2, shots - shots // 2], float)
    first = rng.normal(0, np.sqrt(count * variance))
    second = first**2 / count + variance * rng.chisquare(count - 1)
    return Table(r, np.zeros(r.shape[1]), np.stack([count, first, second, 0 * count, 0 * count], axis=1))


def drawn_fit(z, shots, covariance, rng):
    """The package's fit to such a table."""
    modes = z.shape[1]
    return fit_table(
        drawn_table(z, shots, covariance, rng), Measurement(Detector(ETA), modes), free_entries(modes, None)
    )


def leading_db(covariance):
    return 10 * np.log10(2 * np.linalg.eigvalsh(covariance)[..., 0])

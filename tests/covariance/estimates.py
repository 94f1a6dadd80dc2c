"""Estimates with the errors of the best linear fit, drawn without records. benchmarks/honesty uses the real fit."""

import numpy as np

from mmtomo_cli.covariance.estimate import CovarianceEstimate
from tests.optics import pixels_and_pairs
from tests.random_combs import linear_errors


def estimates(covariance, runs, rng, z=None, shots=2000):
    """So many runs of one experiment at η = 0.8."""
    z = pixels_and_pairs(len(covariance) // 2) if z is None else z
    errors, noise = np.split(linear_errors(z, shots, covariance, 0.8, runs + 256, rng), [runs])
    return [CovarianceEstimate(np.zeros(len(error)), covariance + error, 0 * error, noise) for error in errors]

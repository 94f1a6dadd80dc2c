"""Quasidistributions of a reconstructed density matrix."""

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.density.result import DensityResult
from mmtomo_cli.estimators.likelihood.search import Mapper
from mmtomo_cli.states.measures import reduced_state
from mmtomo_cli.states.phase_space import quasi_of_density


def quasi_values(rho: DensityResult, points: Array, ordering: float, mapper: Mapper) -> tuple[Array, Array]:
    """W_s at the points (P, N), and its scatter over the bootstrap replicas (NaN without them)."""

    def evaluate(matrix: Array) -> Array:
        return quasi_of_density(matrix, [rho.cutoff] * rho.modes, points, ordering)

    if rho.replicas is None:
        return evaluate(rho.value), np.full(len(points), np.nan)
    return evaluate(rho.value), np.std(list(mapper(evaluate, rho.replicas)), axis=0, ddof=1)


def gaussian_outline(rho: DensityResult) -> tuple[Array, Array]:
    """The mean and each mode's variances, which are enough to frame a plot."""
    levels = np.arange(rho.cutoff)
    lower = np.diag(np.sqrt(levels[1:]), 1)
    means, variances = np.zeros((2, 2, rho.modes))
    for mode in range(rho.modes):
        if rho.diagonal:
            matrix = np.diag(np.bincount(rho.fock[:, mode], rho.value))
        else:
            matrix = reduced_state(rho.value, [rho.cutoff] * rho.modes, [mode])
        alpha, square = np.trace(matrix @ lower), np.trace(matrix @ lower @ lower).real
        means[:, mode] = np.sqrt(2) * alpha.real, np.sqrt(2) * alpha.imag
        variances[:, mode] = levels @ np.diag(matrix).real + 0.5 + np.array([square, -square]) - means[:, mode] ** 2
    return means.ravel(), np.diag(variances.ravel())

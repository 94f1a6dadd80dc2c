"""How much a set of settings can tell apart, whatever the weights."""

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.kernels import polynomials
from mmtomo_cli.limits import MAX_ORDER
from mmtomo_cli.sphere.levels import circle_bins
from mmtomo_cli.sphere.rows import Settings

_MOST_SETTINGS = 30_000
_MOST_TERMS = 1400


def thinned(settings: Settings) -> Settings:
    """Enough of the settings to judge a rank by, picked out of step with any grid."""
    if len(settings) <= _MOST_SETTINGS:
        return settings
    place = np.arange(_MOST_SETTINGS) ** 2 * 0.6180339887498949 % 1
    return settings.take((place * len(settings)).astype(np.intp))


def distinct_phases(phases: Array) -> int:
    """How many values a phase takes, half turns aside."""
    return len(np.unique(circle_bins(phases, 1 << 16, np.pi)[0]))


def rank(gram: Array) -> int:
    """The number of independent functions, from the sums of their products over the settings."""
    values = np.linalg.eigvalsh(gram)
    return int((values > 1e-12 * values[-1]).sum())


def complete_order(settings: Settings) -> tuple[int, bool]:
    """The highest order up to which every moment is determined, and whether higher ones went untested."""
    step = 2 if settings.psi is None else 1
    variables = 2 * settings.modes // step
    points = thinned(settings).directions.T[:variables] ** step
    for degree in range(1, MAX_ORDER // step + 1):
        terms = polynomials.term_count(variables, degree)
        if terms > len(settings) or terms > _MOST_TERMS:
            return step * (degree - 1), terms <= len(settings)
        powers = polynomials.exponents(variables, degree)
        (sums,) = polynomials.monomial_sums(points, np.ones((1, points.shape[1])), [2 * degree])
        norms = polynomials.multinomials(powers) ** (step / 2)
        if rank(sums[polynomials.product_positions(variables, degree, degree)] * np.outer(norms, norms)) < terms:
            return step * (degree - 1), False
    return MAX_ORDER, True

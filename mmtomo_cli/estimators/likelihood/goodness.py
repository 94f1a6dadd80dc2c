"""Whether the fitted state explains the records: Neyman's smooth test, in classes of nearby settings.

With F the distribution function of X that the state predicts for a class of n records, the sums

    z_j = Σ_records √(2/n) cos(j π F(X)),     j = 1 … J

are independent and standard normal, and χ² = Σ z_j². The cosines have no edges, so a digitiser's steps leave them
alone as long as each wave spans a few steps. J is lowered until it does.
"""

import math

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.likelihood.chunks import Chunk, bin_functions
from mmtomo_cli.estimators.likelihood.data import Gathered
from mmtomo_cli.estimators.likelihood.search import Likelihood
from mmtomo_cli.kernels.noise import chi_square_tail
from mmtomo_cli.sphere.rows import Settings

_CLASSES = 24
_MOST_WAVES = 20
_RECORDS_PER_WAVE = 20
# The fullest step holds about 1.4 times the chance of a tie. So J = this/ties gives the shortest wave four steps.
_WAVES_PER_TIE = 0.35


def goodness_of_fit(
    likelihood: Likelihood, rho: Array, settings: Settings, gathered: Gathered
) -> tuple[float, int, float]:
    """χ², its degrees of freedom and its p-value. Fitted parameters are not subtracted, so the p-value errs high."""
    model, moments, width = likelihood.model, likelihood.model.moments(rho), gathered.width
    reach = max(*(np.abs(chunk.x).max() for chunk in likelihood.chunks), math.sqrt(model.terms) + 5)
    half = math.ceil(reach / width) + 2
    phi = bin_functions(model, width * np.arange(-half, half + 1), width)
    centres = settings.directions[sorted({int(k * 0.381966 % 1 * len(settings)) for k in range(_CLASSES)})]

    def tables(chunk: Chunk) -> tuple[Array, Array]:
        """The counts (classes, bins), and the sums (classes, k) of c over the records."""
        member, (v, count) = np.argmax(centres @ chunk.directions, axis=0), chunk.seen_by(model)
        sums = ((member == np.arange(len(centres))[:, None]) * count) @ model.coefficients(moments, v)[0].T
        return chunk.histograms(member, width, (len(centres), phi.shape[1]), -half), sums

    seen, sums = np.zeros((len(centres), phi.shape[1])), np.zeros((len(centres), model.terms))
    for counts, more in likelihood.mapper(tables, likelihood.chunks):
        seen, sums = seen + counts, sums + more
    most = min(_MOST_WAVES, max(int(_WAVES_PER_TIE / max(gathered.ties, 1e-9)), 1))
    scores = np.concatenate([_scores(*pair, most) for pair in zip(seen, (width * sums @ phi).clip(0), strict=True)])
    if not (freedom := len(scores)):
        return math.nan, 0, math.nan
    chi_square = float(scores @ scores)
    return chi_square, freedom, chi_square_tail(chi_square, freedom)


def _scores(seen: Array, expected: Array, most: int) -> Array:
    """The z_j of one class, from its counts in fine bins."""
    records = max(expected.sum(), 1.0)
    used = (seen > 0) | (expected > 1e-6)
    distribution = (np.cumsum(expected) - expected / 2)[used] / records
    orders = np.arange(1, min(most, int(records / _RECORDS_PER_WAVE)) + 1)
    return np.asarray(math.sqrt(2 / records) * np.cos(np.pi * np.outer(orders, distribution)) @ (seen - expected)[used])

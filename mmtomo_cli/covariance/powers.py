"""Noise powers as a producer of the covariance. The mean is taken as zero, so a power is the variance of X:

    v_k = 10^(noise_db/10)/2η = r_kᵀ (seen covariance) r_k,     with the relative standard error ε_k.

The regression has the weights 1/(ε_k v_k)², with v_k from the fit: the measured ones would favour points that fell low.
Real points scatter by more than their noise explains, and then all errors are widened by √(χ²/dof).
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance import packing
from mmtomo_cli.covariance.determined import PROBES, check_determined, free_entries
from mmtomo_cli.covariance.estimate import CovarianceEstimate
from mmtomo_cli.covariance.measurement import Measurement
from mmtomo_cli.covariance.regression import Regression
from mmtomo_cli.errors import DataError
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.inference.thresholds import FAULT_BELOW
from mmtomo_cli.kernels.noise import PER_DECIBEL, chi_square_tail, correlation_length

_ROUNDS = 4
# A fit that is further than this factor from a point gives it no better weight than the point itself does.
_FARTHEST = 3.0
# Fewer points than this beyond the unknowns give no error from their scatter.
_FEWEST_SPARE = 3
# So many points without errors are likely a trace, whose neighbours are correlated.
_TRACE_POINTS = 100
# An eigenvalue of the information of evenly weighted settings this far below the largest is rounding.
_UNSEEN = 1e-9


@dataclass(frozen=True)
class PowersFit:
    """r: (S, 2N). variance, fitted: (S,) of y. weight: (S,), widened as the `regression` is.

    unassumed: the regression with no entry assumed to be zero. chi_square: before the widening; NaN without errors.
    unseen: (PROBES, 2N, 2N) random changes of V that the settings would not notice.
    """

    measurement: Measurement
    r: Array
    variance: Array
    fitted: Array
    weight: Array
    regression: Regression
    unassumed: Regression
    chi_square: float
    freedom: int
    unseen: Array

    @property
    def widening(self) -> float:
        """The factor on the stated errors."""
        return math.sqrt(self.chi_square / self.freedom) if self.chi_square > self.freedom > 0 else 1.0

    @property
    def p_value(self) -> float:
        """Of one state explaining all the powers within their stated errors.

        NaN if they scatter far less than that, as a sweep's correlated points do. χ² then tests nothing.
        """
        p = chi_square_tail(self.chi_square, self.freedom) if self.freedom and self.chi_square >= 0 else math.nan
        return p if p < 1 - FAULT_BELOW else math.nan

    def estimate(self) -> CovarianceEstimate:
        """The linear estimate, about a mean of zero."""
        size = self.r.shape[1]
        return self.regression.estimate(np.zeros(size), np.zeros((size, size))).calibrated(self.measurement.detector)

    def quantities(self) -> dict[str, Quantity]:
        """The test of the fit, and the powers as detected, with the fit to them and for one mode their phases."""
        gain, untested = self.measurement.detector.gain, "no power with a stated error is left over to test the fit"
        if self.freedom and self.chi_square >= 0:
            untested = "the powers scatter far less than their errors, as the correlated points of a sweep do"
        measured, fitted = (10 * np.log10(2 * gain**2 * v.clip(1e-30)) for v in (self.variance, self.fitted))
        error = self.weight**-0.5 / self.variance / PER_DECIBEL
        figures = {"chi_square": self.chi_square, "chi_square_dof": self.freedom, "fit_p_value": self.p_value}
        found = {
            name: Quantity(np.array(float(figure)), note=untested * math.isnan(figure))
            for name, figure in (figures | {"error_factor": self.widening}).items()
        }
        found["noise_db"] = Quantity(measured, error, dims=("setting",), fitted=fitted)
        if self.measurement.modes == 1:
            found["noise_phase"] = Quantity(np.arctan2(self.r[:, 1], self.r[:, 0]), dims=("setting",))
        return found


def fit_powers(
    measurement: Measurement, r: Array, noise_db: Array, error_db: Array | None, assume: str | None, *, partly: bool
) -> PowersFit:
    """The fit to S powers at the settings r (S, 2N). Unless `partly`, they must determine all of V."""
    modes, size = measurement.modes, 2 * measurement.modes
    variance = 10 ** (noise_db / 10) / 2 / measurement.detector.efficiency
    error = np.ones(len(r)) if error_db is None else PER_DECIBEL * error_db
    vacuum = packing.along(r, measurement.seen_covariance(np.zeros(size), np.eye(size) / 2))
    free = free_entries(modes, assume)
    try:
        check_determined(r, np.ones(len(r)), assume)
        null = np.zeros((0, len(free)))
    except DataError:
        if not partly:
            raise
        values, vectors = np.linalg.eigh(
            packing.dense(Regression.of_settings(measurement, r, 1 + 0 * error, error).information)
        )
        null = vectors[:, values < _UNSEEN * values[-1]].T

    def regressions(weight: Array) -> tuple[Regression, Regression]:
        whole = Regression.of_settings(measurement, r, weight, variance - vacuum)
        if not len(null):
            return whole.restricted(free), whole
        # What the settings do not see is held at the vacuum's value, without noise.
        seen = packing.dense(whole.information)
        return replace(whole, information=seen + seen.diagonal().mean() * null.T @ null, scatter=seen), whole

    fitted = variance
    for _ in range(_ROUNDS):
        weight = (error * fitted.clip(variance / _FARTHEST, variance * _FARTHEST)) ** -2
        regression = regressions(weight)[0]
        fitted = packing.along(r, measurement.seen_covariance(np.zeros(size), regression.covariance(regression.linear)))
    pulls, freedom = (variance - fitted) * np.sqrt(weight), max(len(r) - len(free) + len(null), 0)
    chi_square = float(pulls @ pulls)
    if error_db is not None:
        factor = max(chi_square / freedom, 1) if freedom else 1
    elif freedom >= _FEWEST_SPARE:
        length = correlation_length([pulls]) if freedom >= _TRACE_POINTS else 1.0
        factor, chi_square = max(chi_square / freedom * length, 1e-10), math.nan
    else:
        raise DataError(f"{len(r)} noise powers are too few to take errors from their scatter; add a column error_db")
    unseen = regression.matrix(np.random.default_rng(0).standard_normal((PROBES, len(null))) @ null)
    weight = weight / factor
    return PowersFit(measurement, r, variance, fitted, weight, *regressions(weight), chi_square, freedom, unseen)

"""The linear estimate of the mean and the covariance, with its errors. Every method that measures V hands one over.

The error covariance of V has (2N)⁴ entries, so it is held as a few hundred draws ξ of the error. Any linear function
tr(W V) then has the standard error √⟨tr(W ξ)²⟩, and a change of modes acts on each draw as it does on V.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Detector, Variation
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.inference.systematic import systematic_error

MATRIX = ("quadrature", "other_quadrature")
UNDETERMINED = "the settings do not determine it"


class Shift(NamedTuple):
    """The changes of the mean (2N,) and of V (2N, 2N) that one shifted calibration makes."""

    variation: Variation
    mean: Array
    covariance: Array


@dataclass(frozen=True)
class CovarianceEstimate:
    """An unbiased estimate of the state before the loss. It may break the uncertainty relation by its noise.

    mean (2N,), covariance (2N, 2N): NaN where the settings do not determine them. Phase-averaged data give those of
    the averaged state, with a zero mean and a diagonal V.
    mean_spread (2N, 2N): the covariance of the mean's error. noise (B, 2N, 2N): draws of the error of V.
    """

    mean: Array
    covariance: Array
    mean_spread: Array
    noise: Array
    shifts: tuple[Shift, ...] = ()

    def calibrated(self, detector: Detector, stored: Array | None = None) -> CovarianceEstimate:
        """The estimate with a shift for each uncertainty that the detector states. stored: as from `stored_shifts`."""
        if stored is not None:
            pairs = zip(detector.variations(), stored, strict=False)
            return replace(self, shifts=tuple(Shift(variation, rows[-1], rows[:-1]) for variation, rows in pairs))
        gains, shifts = detector.quadrature_gains(self.modes), []
        detected = detector.detected_covariance(self.covariance)
        for variation in detector.variations():
            mean = self.mean * variation.scale * gains / variation.detector.quadrature_gains(self.modes)
            covariance = variation.detector.undone_covariance(variation.scale**2 * detected)
            shifts.append(Shift(variation, mean - self.mean, covariance - self.covariance))
        return replace(self, shifts=tuple(shifts))

    @property
    def modes(self) -> int:
        return len(self.mean) // 2

    @property
    def is_complete(self) -> bool:
        """Whether every entry of V is determined."""
        return bool(np.isfinite(self.covariance).all())

    def reduced(self, keep: Sequence[int]) -> CovarianceEstimate:
        """The estimate for the modes in `keep`, counted from 0."""
        rows = quadratures_of(keep, self.modes)
        block = (..., rows[:, None], rows)
        shifts = tuple(Shift(variation, mean[rows], matrix[block]) for variation, mean, matrix in self.shifts)
        return CovarianceEstimate(
            self.mean[rows], self.covariance[block], self.mean_spread[block], self.noise[block], shifts
        )

    def turned(self, matrix: Array) -> CovarianceEstimate:
        """The estimate for the quadratures T (x, p), with T (2K, 2N). It must be complete."""
        shifts = tuple(Shift(variation, matrix @ mean, matrix @ v @ matrix.T) for variation, mean, v in self.shifts)
        covariance, spread, noise = (matrix @ v @ matrix.T for v in (self.covariance, self.mean_spread, self.noise))
        return CovarianceEstimate(matrix @ self.mean, covariance, spread, noise, shifts)

    def stored_shifts(self) -> Array | None:
        """(shifts, 2N + 1, 2N): each V's change, above the mean's. Unlike losses give them only in the pixels."""
        return np.array([[*shift.covariance, shift.mean] for shift in self.shifts]) if self.shifts else None

    def linear(self, witnesses: Array) -> Quantity:
        """tr(W V) with both its errors, for symmetric matrices W (…, 2N, 2N) that were not chosen on these data."""
        stderr = np.sqrt(np.mean(traces(witnesses, self.noise) ** 2, axis=-1))
        systematic = self.systematic(lambda _, covariance: traces(witnesses, covariance))
        return Quantity(traces(witnesses, self.covariance), stderr, systematic=systematic)

    def systematic(
        self, function: Callable[[Array, Array], Array], at: tuple[Array, Array] | None = None
    ) -> Array | None:
        """The systematic error of function(mean, V), or None if the calibration is exact.

        at: the mean and V that are shifted, if not the estimate's own. No constraint follows the shift, since it
        would hide one to the unphysical side.
        """
        if not self.shifts:
            return None
        mean, covariance = at or (self.mean, self.covariance)
        shifted = [(s.variation, function(mean + s.mean, covariance + s.covariance)) for s in self.shifts]
        return systematic_error(function(mean, covariance), shifted)

    def mean_photons(self) -> Quantity:
        """⟨n_j⟩ = (V_xx + V_pp + μ_x² + μ_p² − 1)/2, less what the noise of μ adds to its square."""
        own = np.tile(np.eye(self.modes), 2)  # (N, 2N): the two quadratures of each mode
        slopes = own * self.mean
        of_mean = ((slopes @ self.mean_spread) * slopes + (own @ self.mean_spread**2) * own / 2).sum(axis=1)
        of_variances = np.mean((np.einsum("bii->bi", self.noise) @ own.T / 2) ** 2, axis=0)
        value = photon_numbers(self.mean, self.covariance - self.mean_spread)
        stderr, systematic = np.sqrt(of_mean + of_variances), self.systematic(photon_numbers)
        return Quantity(value, stderr, dims=("mode",), systematic=systematic).within(0)


def traces(witnesses: Array, matrices: Array) -> Array:
    """tr(W M) for every symmetric W (…, 2N, 2N) and M (…, 2N, 2N), with the axes of W first."""
    return np.asarray(np.tensordot(witnesses, matrices, ([-2, -1], [-2, -1])))


def decibels(variance: Array) -> Array:
    """10 log₁₀ of a variance over the vacuum's; NaN unless it is positive."""
    return np.asarray(10 * np.log10(2 * np.where(variance > 0, variance, np.nan)))


def photon_numbers(mean: Array, covariance: Array) -> Array:
    """⟨n_j⟩ (N,) of a state with this mean and covariance."""
    return np.asarray(((np.diag(covariance) + mean**2).reshape(2, -1).sum(axis=0) - 1) / 2)


def quadratures_of(keep: Sequence[int], modes: int) -> Array:
    """The rows of x and then of p that belong to the modes in `keep`."""
    return np.array([*keep, *(mode + modes for mode in keep)])

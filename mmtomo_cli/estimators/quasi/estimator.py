"""s-ordered quasidistributions from records."""

import math
from dataclasses import replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Detector
from mmtomo_cli.errors import DataError
from mmtomo_cli.estimators.averaging.aliasing import unseen_harmonics
from mmtomo_cli.estimators.averaging.sphere_average import Integrand, SphereAverage
from mmtomo_cli.estimators.quasi.averaged import AveragedQuasi
from mmtomo_cli.estimators.quasi.plane import QuasiOnPlane
from mmtomo_cli.estimators.quasi.points import QuasiAtPoints
from mmtomo_cli.estimators.quasi.result import QuasiResult
from mmtomo_cli.estimators.quasi.shape import ShapeCheck
from mmtomo_cli.estimators.quasi.window import Window
from mmtomo_cli.estimators.result import Provenance, Quantity
from mmtomo_cli.estimators.summary import Block, Facts, Summary

_FEW_SETTINGS = 3000
_LARGEST_LATTICE = 3_000_000
_CLOSEST_TO_BOUND = 1e-9


def check_ordering(ordering: float, detector: Detector) -> None:
    """Refuse an s at or above −(1 − η)/η, where the sampling function does not exist."""
    bound = detector.highest_ordering
    if ordering >= bound - _CLOSEST_TO_BOUND:
        raise DataError(
            f"s = {ordering:g} cannot be sampled at eta = {detector.efficiency:g}: s must be below {bound:.6g}, "
            f"such as --s {math.floor(10 * bound - 2 + 1e-9) / 10:g}; for higher s, "
            "run reconstruct-rho --method ml -o rho.h5 and then reconstruct-q rho.h5"
        )


def quasi_result(window: Window, ordering: float, value: Array, stderr: Array) -> QuasiResult:
    """A result from one value and error for each point of the window."""
    derived = {
        name: Quantity(np.asarray(value[at]), None if np.isnan(stderr[at]) else np.asarray(stderr[at]))
        for name, at in (("minimum", np.argmin(value)), ("maximum", np.argmax(value)))
    }
    alpha = window.alpha
    value, stderr = value.reshape(alpha.shape[:-1]), stderr.reshape(alpha.shape[:-1])
    return QuasiResult(value, stderr, alpha, ordering, window.re, window.im, window.labels, None, derived)


class QuasiEstimator:
    """W_s(α) = ∫ dΩ E[S_N(X/√η − X̃; s + (1 − η)/η)], Eqs. (14) and (20), by the quickest of three routes."""

    def __init__(self, facts: Facts, ordering: float, window: Window) -> None:
        check_ordering(ordering, facts.detector)
        self.facts, self.ordering, self.window = facts, ordering, window
        self._index: Array | slice = slice(None)
        integrand = self._averaged(facts) if facts.phase_averaged else self._resolved(facts)
        shape = [ShapeCheck(facts, ordering, window.points, integrand.checked)] if facts.shape.any() else []
        self._average = SphereAverage(facts, integrand, *shape)

    @property
    def needs_groups(self) -> bool:
        return self._average.needs_groups

    def summarise(self, block: Block) -> Summary:
        return self._average.summarise(block)

    def finish(self, summary: Summary) -> QuasiResult:
        average = self._average.finish(summary)
        value, stderr = average.value[self._index], average.stderr[self._index]
        result = quasi_result(self.window, self.ordering, value, stderr)
        aliasing = average.warnings or unseen_harmonics(self.facts, self.facts.photons)
        return replace(result, provenance=Provenance(warnings=aliasing + self._noise_limit(stderr)))

    def _noise_limit(self, stderr: Array) -> tuple[str, ...]:
        """A warning if every error exceeds the model's peak, Π_j (π λ_j)^(−1/2) for the eigenvalues of V − s/2."""
        width = self.facts.state.covariance - self.ordering / 2 * np.eye(2 * self.facts.modes)
        peak = 1 / np.prod(np.sqrt(np.pi * np.linalg.eigvalsh(width)))
        if stderr.min() < peak:
            return ()
        return (
            f"the errors ({stderr.min():.2g} and up) exceed the height of the whole distribution (about {peak:.2g}), "
            "so these values are noise; lower --s or take more records",
        )

    def _resolved(self, facts: Facts) -> Integrand:
        window, points = self.window, self.window.points
        checked = window.some_points(21 if facts.kind == "sweep" or facts.settings <= _FEW_SETTINGS else 5)
        many = facts.settings > _FEW_SETTINGS and facts.shots < 4000 and facts.modes > 1 and len(points) > 16
        if many and window.axes is not None and window.re is not None and window.im is not None:
            plane = QuasiOnPlane(facts, self.ordering, points, checked, window.axes, window.re, window.im)
            if plane.cells <= _LARGEST_LATTICE:
                return plane
        return QuasiAtPoints(facts, self.ordering, points, checked)

    def _averaged(self, facts: Facts) -> Integrand:
        sizes, index = np.unique(np.abs(self.window.points).round(12), axis=0, return_inverse=True)
        self._index = index.ravel()
        if facts.settings <= _FEW_SETTINGS:
            checked = np.arange(0, len(sizes), len(sizes) // 25 + 1)
            integrand = AveragedQuasi(facts, self.ordering, sizes + 0j, checked)
            if facts.reach / integrand.spacing < 20_000:
                return integrand
            raise DataError(f"s = {self.ordering:g} is too close to its bound for phase-averaged data; lower it")
        return QuasiAtPoints(facts, self.ordering, sizes + 0j, np.zeros(0, int))

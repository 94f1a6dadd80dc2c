"""s-ordered quasidistributions from records."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Detector
from mmtomo_cli.errors import DataError
from mmtomo_cli.estimators.averaging.aliasing import unseen_harmonics
from mmtomo_cli.estimators.averaging.sphere_average import SphereAverage
from mmtomo_cli.estimators.quasi.assessment import Grain, found_noise, judge
from mmtomo_cli.estimators.quasi.integrand import ShapeCheck
from mmtomo_cli.estimators.quasi.result import QuasiResult
from mmtomo_cli.estimators.quasi.sums import AveragedQuasi, QuasiAtPoints, QuasiOnPlane
from mmtomo_cli.estimators.quasi.window import Window
from mmtomo_cli.inference.result import Provenance, Quantity
from mmtomo_cli.summaries.contract import Block, Facts, Summary

_FEW_SETTINGS = 3000
_LARGEST_LATTICE = 3_000_000
_CLOSEST_TO_BOUND = 1e-9


def check_ordering(ordering: float, detector: Detector) -> None:
    """Refuse an s at or above −(1 − η)/η of the lossiest mode, where the sampling function does not exist."""
    bound = min(each.highest_ordering for each in (detector, *(shift.detector for shift in detector.variations())))
    if ordering < bound - _CLOSEST_TO_BOUND:
        return
    margin = "" if bound == detector.highest_ordering else " and within its uncertainty"
    other = f"use --method ml --s {ordering:g}" if ordering <= 0 else "use --method ml for any s up to 0"
    raise DataError(
        f"direct sampling cannot give s = {ordering:g} at {detector.efficiency_text()}{margin}: s must be below "
        f"{bound:.6g}, such as --s {math.floor(10 * bound - 2 + 1e-9) / 10:g}; or {other}"
    )


def check_jitter(detector: Detector, phase_averaged: bool) -> None:
    """Refuse jitter, unless the phases are averaged anyway. Undoing it needs exp(σ² d²/2) for every harmonic d."""
    if detector.phase_jitter and not phase_averaged:
        raise DataError(
            f"no sampling function of a quasidistribution undoes a phase jitter of {detector.phase_jitter:g} rad; "
            "use --method ml, which does, or --phase-jitter 0 for the state as the jitter blurs it"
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


class QuasiEstimator(SphereAverage):
    """W_s(α) = ∫ dΩ E[S_N(X/√η − X̃; s + (1 − η)/η)], Eqs. (14) and (20), by the quickest of three routes."""

    def __init__(self, facts: Facts, ordering: float, window: Window) -> None:
        check_ordering(ordering, facts.detector)
        check_jitter(facts.detector, facts.phase_averaged)
        self.ordering, self.window = ordering, window
        self._index: Array | slice = slice(None)
        self._integrand = self._averaged(facts) if facts.phase_averaged else self._resolved(facts)
        shape = [ShapeCheck(self._integrand)] if facts.shape.any() and not facts.shifted else []
        super().__init__(facts, self._integrand, *shape)

    def summarise(self, block: Block) -> Summary:
        return super().summarise(block) | ({} if self.facts.shifted else Grain.sums(block))

    def finish(self, summary: Summary) -> QuasiResult:
        return self.finish_with(summary, lambda result: result)

    def finish_with(self, summary: Summary, add_systematics: Callable[[QuasiResult], QuasiResult]) -> QuasiResult:
        """The result, judged once its values have their systematic errors."""
        average = self.average(summary)
        value, stderr = average.value[self._index], average.stderr[self._index]
        result = add_systematics(quasi_result(self.window, self.ordering, value, stderr))
        if self.facts.shifted:
            return result
        noise = found_noise(self.facts, self.ordering, value, stderr)
        unseen = unseen_harmonics(self.facts, self.facts.photons)
        doubt = "the values are only noise" if noise else "the phases are too few for this state" if unseen else ""
        verdict, impossible = judge(result, len(average.value), Grain.of(summary, self._integrand), average.bias, doubt)
        warnings = (*(average.bias.warnings or unseen), *noise, *impossible)
        return replace(result, derived=result.derived | verdict, provenance=Provenance(warnings=warnings))

    def _resolved(self, facts: Facts) -> QuasiAtPoints:
        window, points = self.window, self.window.points
        checked = window.some_points(21 if facts.kind == "sweep" or facts.settings <= _FEW_SETTINGS else 5)
        many = facts.settings > _FEW_SETTINGS and facts.shots < 4000 and facts.modes > 1 and len(points) > 16
        if many and window.axes is not None and window.re is not None and window.im is not None:
            plane = QuasiOnPlane(facts, self.ordering, points, checked, window.axes, window.re, window.im)
            if plane.cells <= _LARGEST_LATTICE:
                return plane
        return QuasiAtPoints(facts, self.ordering, points, checked)

    def _averaged(self, facts: Facts) -> AveragedQuasi | QuasiAtPoints:
        sizes, index = np.unique(np.abs(self.window.points).round(12), axis=0, return_inverse=True)
        self._index = index.ravel()
        if facts.settings <= _FEW_SETTINGS:
            checked = np.arange(0, len(sizes), len(sizes) // 25 + 1)
            integrand = AveragedQuasi(facts, self.ordering, sizes + 0j, checked)
            if facts.reach / integrand.spacing < 20_000:
                return integrand
            raise DataError(f"s = {self.ordering:g} is too close to its bound for phase-averaged data; lower it")
        return QuasiAtPoints(facts, self.ordering, sizes + 0j, np.zeros(0, int))

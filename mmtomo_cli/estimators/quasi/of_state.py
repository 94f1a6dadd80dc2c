"""Quasidistributions of a reconstructed state, with their errors: of a density matrix, or of a Gaussian state.

Each value is linear in ρ. The lowest and the highest are found by witnesses, which here are the points of the window.
"""

import math
from dataclasses import replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.density.estimate import Estimate
from mmtomo_cli.estimators.density.result import DensityResult
from mmtomo_cli.estimators.gaussian.result import GaussianResult
from mmtomo_cli.estimators.likelihood.search import Mapper
from mmtomo_cli.estimators.quasi.estimator import quasi_result
from mmtomo_cli.estimators.quasi.result import QuasiResult
from mmtomo_cli.estimators.quasi.window import Window
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.inference.verdicts import no_verdict, verdict
from mmtomo_cli.states.measures import reduced_state
from mmtomo_cli.states.phase_space import quasi_of_density, quasi_operators

_NUMBERS_AT_ONCE = 1 << 20


def quasi_of_result(rho: DensityResult, window: Window, ordering: float, mapper: Mapper) -> QuasiResult:
    """W_s of the stored state in the window, with its errors and intervals, its extremes and `negative_p`."""
    points, estimate = window.points, rho.estimate()
    value = values_alone(rho, points, ordering)
    fitted = {"minimum": np.asarray(value.min()), "maximum": np.asarray(value.max())}
    result = quasi_result(window, ordering, value, np.full(len(value), np.nan))
    if estimate is None:
        derived = {name: Quantity(extreme) for name, extreme in fitted.items()}
        return replace(result, derived=derived | no_verdict("negative", rho.withheld()))

    # No state's W_s exceeds this in size, and from s = −1 down none is negative.
    height = (2 / (math.pi * (1 - ordering))) ** rho.modes
    limits = -height if ordering > -1 else 0.0, height

    def at(places: Array) -> Estimate:
        return estimate.expectations(quasi_operators(estimate.fock, points[places], ordering, rho.diagonal))

    def summarise(places: Array) -> tuple[Quantity, Array, Array]:
        """The points' errors and intervals; and each chooser's least of W and of −W (2, choosers), with its place."""
        found = at(places)
        quantity = replace(found.measured().within(*limits), stderr=found.about(value[places]).stderr)
        signed = np.array([found.choosers(), -found.choosers()])
        return quantity, signed.min(axis=-1), places[signed.argmin(axis=-1)]

    pieces = min(len(points) * (estimate.debiased.size + len(estimate.deviations)) // _NUMBERS_AT_ONCE + 1, len(points))
    parts, least, places = zip(*mapper(summarise, np.array_split(np.arange(len(points)), pieces)), strict=True)
    present = [key for key in ("stderr", "systematic", "low", "high") if vars(parts[0])[key] is not None]
    arrays = {key: np.concatenate([vars(part)[key] for part in parts]).reshape(result.value.shape) for key in present}
    lowest, highest = map(at, np.take_along_axis(np.array(places), np.argmin(least, axis=0)[None], axis=0)[0])
    derived = {
        "minimum": replace(lowest.bracketed().within(*limits), fitted=fitted["minimum"]),
        "maximum": replace(highest.bracketed().within(*limits), fitted=fitted["maximum"]),
    }
    derived |= verdict("negative", lowest.held_out(), withheld=rho.withheld())
    return replace(result, derived=derived, **arrays)  # type: ignore[arg-type]


def values_alone(rho: DensityResult, points: Array, ordering: float) -> Array:
    """W_s (P,) of the stored state itself."""
    return quasi_of_density(rho.value, [rho.cutoff] * rho.modes, points, ordering)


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


def quasi_of_gaussian(state: GaussianResult, window: Window, ordering: float) -> QuasiResult:
    """W_s in the window, with its errors."""
    value, stderr, systematic = state.quasi(window.points, ordering)
    result, whole = quasi_result(window, ordering, value, stderr), Quantity(value, stderr, systematic=systematic)
    derived = {"minimum": whole.take((np.argmin(value), ...)), "maximum": whole.take((np.argmax(value), ...))}
    derived |= verdict("negative", derived["minimum"], withheld="a Gaussian fit is never negative; use --method ml")
    return replace(
        result, derived=derived, systematic=None if systematic is None else systematic.reshape(result.value.shape)
    )

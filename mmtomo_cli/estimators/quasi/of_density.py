"""Quasidistributions of a reconstructed density matrix, with the errors and the verdict that its other fits give."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.density import spread, witnesses
from mmtomo_cli.estimators.density.result import DensityResult
from mmtomo_cli.estimators.likelihood.search import Mapper
from mmtomo_cli.estimators.quasi.estimator import quasi_result
from mmtomo_cli.estimators.quasi.result import QuasiResult
from mmtomo_cli.estimators.quasi.window import Window
from mmtomo_cli.inference.result import Provenance, Quantity, or_nan
from mmtomo_cli.states.measures import reduced_state
from mmtomo_cli.states.phase_space import quasi_of_densities, quasi_of_sparse

# Values, over all fits and some of the points, that are held at once.
_VALUES_AT_ONCE = 1 << 20
# If a mode's two top levels hold less than this, the state may go on unseen, and W weighs every level alike.
_FAINT_TOP = 0.1
_FADING = "faint levels near the cutoff enter it, so its interval may not cover 68%"


def quasi_of_result(rho: DensityResult, window: Window, ordering: float, mapper: Mapper) -> QuasiResult:
    """W_s in the window, with its errors, intervals and `negative_p`."""
    fits, points = rho.fits(), window.points
    evaluate, withheld = _evaluator(rho, ordering), witnesses.withheld(rho)
    # No state's W_s exceeds this in size, and from s = −1 down none is negative.
    height = (2 / (math.pi * (1 - ordering))) ** rho.modes
    limits = -height if ordering > -1 else 0.0, height

    probabilities = rho.value if rho.diagonal else np.diag(rho.value).real
    fading = (probabilities @ (rho.fock >= rho.cutoff - 2)).min() < _FAINT_TOP

    def summarise(part: Array) -> tuple[Quantity, Array, Array]:
        """The points' values with their errors; and for each half that chooses, its lowest value and point."""
        values = evaluate(points[part])
        quantity = spread.measured(values, Quantity(values["value"]), limits)
        if quantity.low is not None and fading:
            quantity = replace(quantity, note=_FADING)
        halves = values["value"][None] if withheld else witnesses.choosers(values)
        return quantity, halves.min(axis=1), part[halves.argmin(axis=1)]

    pieces = len(points) * (2 * len(fits.get("replicas", ())) + 1) // _VALUES_AT_ONCE + 1
    parts, lowest, places = zip(*mapper(summarise, np.array_split(np.arange(len(points)), pieces)), strict=True)
    arrays = {
        key: np.concatenate([vars(part)[key] for part in parts])
        for key in ("value", "stderr", "systematic", "low", "high")
        if vars(parts[0])[key] is not None
    }
    whole = replace(parts[0], **arrays)  # type: ignore[arg-type]
    result = quasi_result(window, ordering, whole.value, or_nan(whole.stderr, whole.value))
    # The interval of a point says nothing of the lowest or highest of many.
    alone = whole if len(points) == 1 else replace(whole, low=None, high=None, note="")
    derived = {
        "minimum": alone.take((np.argmin(whole.value), ...)),
        "maximum": alone.take((np.argmax(whole.value), ...)),
    }
    notes = tuple({f"each value has an interval, low to high; {part.note}" for part in parts if part.note})
    if withheld:
        derived |= witnesses.no_verdict("negative", withheld)
    else:
        assert rho.wider is not None and rho.wider_fock is not None
        chosen = points[np.take_along_axis(np.array(places), np.argmin(lowest, axis=0)[None], axis=0)[0]]
        values = evaluate(chosen) | {"wider": quasi_of_sparse(rho.wider, rho.wider_fock, chosen, ordering)}
        found = witnesses.split_witness(values, height / math.sqrt(max(rho.provenance.records, 1)))
        derived |= witnesses.judged("negative", found)
    more = {key: array.reshape(result.value.shape) for key, array in arrays.items() if key not in ("value", "stderr")}
    return replace(result, derived=derived, provenance=Provenance(notes=notes), **more)  # type: ignore[arg-type]


def _evaluator(rho: DensityResult, ordering: float) -> Callable[[Array], dict[str, Array]]:
    """Points (P, N) → W_s of each of the result's fits."""
    stacks = rho.fits() | {"value": rho.value[None]}
    states, ends = np.concatenate(list(stacks.values())), np.cumsum([len(stack) for stack in stacks.values()])

    def evaluate(points: Array) -> dict[str, Array]:
        values = np.split(quasi_of_densities(states, [rho.cutoff] * rho.modes, points, ordering), ends[:-1])
        return dict(zip(stacks, values, strict=True)) | {"value": values[0][0]}

    return evaluate


def values_alone(rho: DensityResult, points: Array, ordering: float) -> Array:
    """W_s (P,) of the estimate itself."""
    return quasi_of_densities(rho.value[None], [rho.cutoff] * rho.modes, points, ordering)[0]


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

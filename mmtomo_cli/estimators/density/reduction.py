"""The state of some of the modes, from a density-matrix result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.density import derived
from mmtomo_cli.estimators.density.spread import with_note
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.inference.systematic import FIGURES_OF_A_FIT
from mmtomo_cli.kernels.oscillator import fock_basis

if TYPE_CHECKING:
    from mmtomo_cli.estimators.density.result import DensityResult

_ERRORS = ("stderr", "systematic")
_BOUNDED = "the errors of the reduced elements are upper bounds, since pattern functions keep no correlations"


def traced(states: Array, fock: Array, keep: Sequence[int], diagonal: bool) -> tuple[Array, Array]:
    """Matrices (…, d, d) or diagonals (…, d) in any occupations `fock` (d, N), summed over the modes not kept.

    With them come the occupations of the kept modes, first mode slowest.
    """
    kept, place = np.unique(fock[:, list(keep)], axis=0, return_inverse=True)
    rest = np.delete(fock, list(keep), axis=1) @ (fock.max() + 1.0) ** np.arange(fock.shape[1] - len(keep))
    axes = 1 if diagonal else 2
    result = np.zeros((*states.shape[:-axes], *[len(kept)] * axes), states.dtype)
    for occupation in np.unique(rest):
        (source,) = np.nonzero(rest == occupation)
        target = place.ravel()[source]
        if diagonal:
            result[..., target] += states[..., source]
        else:
            result[..., target[:, None], target] += states[..., source[:, None], source]
    return result, kept


def reduced(rho: DensityResult, keep: Sequence[int]) -> DensityResult:
    """Every fit is traced alike. Errors without fits behind them are added up, which can only overstate them."""
    names = [*rho.fits(), *(f"{kind}_{part}" for kind in _ERRORS for part in ("real", "imag"))]
    arrays = {name: vars(rho)[name] for name in names if vars(rho)[name] is not None}
    changes: dict[str, Any] = {name: traced(array, rho.fock, keep, rho.diagonal)[0] for name, array in arrays.items()}
    if rho.wider is not None and rho.wider_fock is not None:
        changes["wider"], changes["wider_fock"] = traced(rho.wider, rho.wider_fock, keep, rho.diagonal)
    result = replace(rho, fock=fock_basis(len(keep), rho.cutoff), exact=None, **changes)
    if rho.method == "ml":
        figures = (*FIGURES_OF_A_FIT, "fit_p_value")
        return result.assessed({name: rho.derived[name] for name in figures if name in rho.derived})
    quantities = _photon_statistics(rho, result, keep)
    if not rho.diagonal:
        others = derived.state_quantities(result.value, result.fock)
        quantities |= {name: derived.without_error(quantity) for name, quantity in others.items()}
    if len(keep) == 1:
        result = _with_diagonal_errors(result, quantities["total_photon_distribution"])
    summed = len(keep) < rho.modes and not (rho.diagonal and len(keep) == 1)
    notes = (*rho.provenance.notes, *[_BOUNDED] * summed)
    return replace(result, derived=quantities, provenance=replace(rho.provenance, notes=notes))


def _photon_statistics(rho: DensityResult, result: DensityResult, keep: Sequence[int]) -> dict[str, Quantity]:
    """Those of each mode were sampled directly, and keep their true errors."""

    def summed(array: Array) -> Array:
        return np.asarray(derived.photon_functionals(result.fock) @ (array if rho.diagonal else np.diag(array).real))

    found = derived.photon_quantities(result.fock, summed(result.value))
    for kind in _ERRORS:
        if (error := vars(result)[f"{kind}_real"]) is not None:
            bounds = derived.photon_quantities(result.fock, summed(error))
            found = {name: replace(quantity, **{kind: bounds[name].value}) for name, quantity in found.items()}  # type: ignore[arg-type]
    found = {name: with_note(quantity, "its error is an upper bound") for name, quantity in found.items()}
    sampled = {name: replace(rho.derived[name], exact=None) for name in found if name in rho.derived}
    for name, quantity in sampled.items():
        if quantity.dims[:1] == ("mode",):
            found[name] = quantity.take(list(keep))
        elif name == "trace" or len(keep) == rho.modes:
            found[name] = quantity
    if len(keep) == 1:
        found["total_photon_distribution"] = replace(found["photon_distribution"].take(0), dims=("total_photons",))
    return found


def _with_diagonal_errors(result: DensityResult, distribution: Quantity) -> DensityResult:
    """One mode's diagonal is its photon-number distribution, whose errors are known."""
    changes: dict[str, Any] = {}
    for kind in _ERRORS:
        if (bound := vars(result)[f"{kind}_real"]) is not None and (known := vars(distribution)[kind]) is not None:
            changes[f"{kind}_real"] = known if result.diagonal else bound + np.diag(known - np.diag(bound))
    return replace(result, **changes)

"""The state of some of the modes, from a density-matrix result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.density import derived
from mmtomo_cli.estimators.density.estimate import STATES
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.inference.systematic import FIGURES_OF_A_FIT
from mmtomo_cli.kernels.oscillator import fock_basis, traced

if TYPE_CHECKING:
    from mmtomo_cli.estimators.density.result import DensityResult

_ERRORS = ("stderr", "systematic")
_BOUNDED = "the errors of the reduced elements are upper bounds, since pattern functions keep no correlations"


def reduced(rho: DensityResult, keep: Sequence[int]) -> DensityResult:
    """Every stored state is traced alike. Errors of pattern functions are added up, which can only overstate them."""
    names = [*rho.fits(), *(f"{kind}_{part}" for kind in _ERRORS for part in ("real", "imag"))]
    bases = dict.fromkeys(names, rho.fock) | dict.fromkeys(("wider", *STATES), rho.wider_fock)
    present = {name: basis for name, basis in bases.items() if vars(rho)[name] is not None and basis is not None}
    changes: dict[str, Any] = {
        name: traced(vars(rho)[name], basis, keep, rho.diagonal) for name, basis in present.items()
    }
    if rho.wider_fock is not None:
        changes["wider_fock"] = np.unique(rho.wider_fock[:, list(keep)], axis=0)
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

    def summed(array: Array | None) -> Array | None:
        if array is None:
            return None
        return np.asarray(derived.photon_functionals(result.fock) @ (array if rho.diagonal else np.diag(array).real))

    sums = Quantity(
        np.asarray(summed(result.value)), summed(result.stderr_real), systematic=summed(result.systematic_real)
    )
    found = derived.photon_quantities(result.fock, sums)
    found = {name: derived.with_note(quantity, "its error is an upper bound") for name, quantity in found.items()}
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

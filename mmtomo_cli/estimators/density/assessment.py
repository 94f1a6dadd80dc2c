"""The errors of a maximum-likelihood state's elements, and its derived quantities and verdicts, from its `Estimate`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.density import witnesses
from mmtomo_cli.estimators.density.derived import photon_functionals, photon_quantities
from mmtomo_cli.estimators.density.estimate import Estimate
from mmtomo_cli.inference.result import COMPANIONS, Quantity
from mmtomo_cli.inference.verdicts import verdict
from mmtomo_cli.kernels.oscillator import fock_basis, moved


def elements(estimate: Estimate, value: Array, fock: Array) -> tuple[Quantity, Quantity]:
    """The real and imaginary parts of the stored state `value`, in the occupations `fock`, with their errors."""
    diagonal, found = value.ndim == 1, []
    for part in (np.real, np.imag):
        own = estimate.map(part).about(part(moved(value, fock, estimate.fock, diagonal)))
        stderr, systematic = (
            None if error is None else moved(error, estimate.fock, fock, diagonal)
            for error in (own.stderr, own.systematic)
        )
        found.append(Quantity(part(value), stderr, systematic=systematic))
    return found[0], found[1]


def assessed(
    estimate: Estimate, value: Array, fock: Array, fitted: dict[str, Quantity], records: int, withheld: str
) -> dict[str, Quantity]:
    """The quantities of the true state, each beside the `fitted` one of the stored state `value`.

    withheld: why no verdict can rest on the estimate, if there is a reason.
    """
    modes, cutoff, found = fock.shape[1], int(fock.max()) + 1, _photon_statistics(estimate, fock, records)
    of_state = {"trace": replace(found.pop("trace"), value=fitted["trace"].value, low=None, high=None)}
    if "purity" in fitted:
        found["purity"] = witnesses.purity(estimate)
        lowest = np.linalg.eigh(value)[1][:, 0]
        projector = moved(np.outer(lowest, lowest.conj()), fock, estimate.fock)
        population = estimate.expectations(projector[None]).about(fitted["smallest_eigenvalue"].value[None])
        of_state["smallest_eigenvalue"] = population.take((0, ...))
    if "reduced_state_real" in fitted:
        each = [estimate.reduced([mode]) for mode in range(modes)]
        states = fitted["reduced_state_real"].value + 1j * fitted["reduced_state_imag"].value
        parts = [elements(own, state, fock_basis(1, cutoff)) for own, state in zip(each, states, strict=True)]
        for name, part in zip(("reduced_state_real", "reduced_state_imag"), zip(*parts, strict=True), strict=True):
            of_state[name] = replace(_by_mode(part), dims=fitted[name].dims)
    if "log_negativity" in fitted:
        found["reduced_purity"] = _by_mode([witnesses.purity(own) for own in each])
        # Two modes have only one cut.
        cuts = [witnesses.negativity(estimate, mode) for mode in range(1 if modes == 2 else modes)]
        found["log_negativity"], witness = map(_by_mode, zip(*(cuts * (modes // len(cuts))), strict=True))
        of_state |= verdict("entangled", witness, len(cuts), withheld)
    return fitted | {name: replace(quantity, fitted=fitted[name].value) for name, quantity in found.items()} | of_state


def _photon_statistics(estimate: Estimate, fock: Array, records: int) -> dict[str, Quantity]:
    """They are linear in ρ. The mean counts the levels beyond the stored state's cutoff too."""
    functionals = photon_functionals(estimate.fock, int(fock.max()) + 1)
    found = estimate.diagonals().map(lambda probabilities: probabilities @ functionals.T).measured()
    # A level that the basis leaves out is not known to be empty, any more than to one record.
    found = replace(found, stderr=np.where(functionals.any(axis=1), np.asarray(found.stderr), 1 / max(records, 1)))
    quantities = photon_quantities(fock, found)
    return {name: each.within(0, np.inf if name == "mean_photons" else 1) for name, each in quantities.items()}


def _by_mode(quantities: Sequence[Quantity]) -> Quantity:
    present = [key for key in ("value", *COMPANIONS) if vars(quantities[0])[key] is not None]
    arrays = {key: np.array([vars(quantity)[key] for quantity in quantities]) for key in present}
    return Quantity(**arrays, dims=("mode",))  # type: ignore[arg-type]

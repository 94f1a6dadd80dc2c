"""The errors of a maximum-likelihood state's elements, and its derived quantities and verdicts, from its `Estimate`.

The purity, the negativity, the fidelity and the verdict on entanglement are each found by their witnesses.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.density.derived import photon_functionals, photon_quantities
from mmtomo_cli.estimators.density.estimate import Estimate
from mmtomo_cli.inference.result import COMPANIONS, Quantity
from mmtomo_cli.inference.verdicts import verdict
from mmtomo_cli.kernels.oscillator import fock_basis, moved
from mmtomo_cli.states.measures import is_pure, partial_transpose, square_root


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
        found["purity"] = purity(estimate)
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
        found["reduced_purity"] = _by_mode([purity(own) for own in each])
        # Two modes have only one cut.
        cuts = [negativity(estimate, mode) for mode in range(1 if modes == 2 else modes)]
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


def purity(estimate: Estimate) -> Quantity:
    """tr ρ², whose root is the most of tr(Aρ) over all A with tr A² = 1."""
    choosers = estimate.choosers()
    witnesses = choosers / np.linalg.norm(choosers, axis=(1, 2), keepdims=True)
    root = estimate.expectations(witnesses).bracketed(symmetric=True)
    return _function_of(root, root.value**2, 2 * root.value).within(0, 1)


def negativity(estimate: Estimate, mode: int) -> tuple[Quantity, Quantity]:
    """log₂‖ρ^Γ‖₁ for the transposition Γ of one mode, and the witness of that mode's entanglement.

    ‖ρ^Γ‖₁ is the most of tr(A^Γ ρ) over −1 ≤ A ≤ 1, which A = sign(ρ^Γ) reaches. An eigenvalue that is negative within
    its noise adds to the error and not to the value, so A is the sign of ρ^Γ + √⟨(a^Γ)²⟩, with the lowest eigenvalue
    always counted as negative. Its eigenvector φ gives the witness ⟨φ|ρ^Γ|φ⟩, which no separable state makes negative.
    """
    # The smallest product basis that holds the states: this mode's levels, times the occupations of the rest.
    levels, rest = estimate.fock[:, mode], np.unique(np.delete(estimate.fock, mode, 1), axis=0, return_inverse=True)[1]
    dims = [int(levels.max()) + 1, int(rest.max()) + 1]
    place = levels * dims[1] + rest.ravel()
    inside = np.ix_(place, place)

    def transposed(state: Array) -> Array:
        product = np.zeros((math.prod(dims),) * 2, complex)
        product[inside] = state
        return partial_transpose(product, dims, [0])

    noise = _root(np.mean([change @ change for change in map(transposed, estimate.responses)], axis=0))
    signs, lowest = [], []
    for chooser in estimate.choosers():
        values, kets = np.linalg.eigh(transposed(chooser) + noise)
        sign = np.where(values <= max(values[0], 0), -1, 1)
        signs.append(partial_transpose(kets * sign @ kets.conj().T, dims, [0])[inside])
        lowest.append(partial_transpose(np.outer(kets[:, 0], kets[:, 0].conj()), dims, [0])[inside])
    norm = estimate.expectations(np.array(signs)).bracketed()
    physical = np.maximum(norm.value, 1)
    logarithm = _function_of(norm, np.log2(physical), 1 / (physical * math.log(2))).within(0)
    return logarithm, estimate.expectations(np.array(lowest)).held_out()


def fidelity(estimate: Estimate, target: Array) -> Quantity:
    """(tr √(√σ ρ √σ))² for the target σ, in the estimate's basis. It is the least of tr(Zρ) tr(Z⁻¹σ) over Z > 0.

    With σ = B B† and M = B† ρ B, the least is at Z = B M^(−1/2) B†, where tr(Z⁻¹σ) = tr √M. A chooser c need
    not be positive, so c + √(c² + ⟨a²⟩) stands for ρ. That is 2c wherever c is above its noise.
    """
    if not target.any() or (target.ndim == 2 and is_pure(target)):
        return estimate.expectations(target[None]).measured().take((0, ...)).within(0, 1)
    if target.ndim == 1:
        choosers, noise = estimate.choosers(), np.mean(estimate.responses**2, axis=0)
        rho = np.maximum(choosers + np.sqrt(choosers**2 + noise), np.finfo(float).eps)
        witnesses = np.sqrt(target.clip(0) / rho) * np.sqrt(target.clip(0) * rho).sum(axis=1, keepdims=True)
    else:
        choosers, noise = estimate.choosers(), np.mean(estimate.responses @ estimate.responses, axis=0)
        root = square_root(target)
        values, kets = np.linalg.eigh(root.conj().T @ (choosers + _root(choosers @ choosers + noise)) @ root)
        roots, kets = np.sqrt(np.maximum(values, np.finfo(float).eps))[:, None], root @ kets
        witnesses = kets * (roots.sum(axis=2, keepdims=True) / roots) @ kets.conj().swapaxes(1, 2)
    return estimate.expectations(witnesses).bracketed().within(0, 1)


def _root(matrices: Array) -> Array:
    values, kets = np.linalg.eigh(matrices)
    return np.asarray(kets * np.sqrt(values.clip(0))[..., None, :] @ kets.conj().swapaxes(-1, -2))


def _function_of(quantity: Quantity, value: Array, slope: Array) -> Quantity:
    """A function of the quantity, given its value and its derivative there."""
    errors = {key: vars(quantity)[key] for key in ("stderr", "systematic")}
    scaled = {key: np.asarray(abs(slope) * error) for key, error in errors.items() if error is not None}
    return replace(quantity, value=np.asarray(value), **scaled)  # type: ignore[arg-type]

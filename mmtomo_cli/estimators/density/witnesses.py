"""The purity, the negativity, the fidelity and the verdict on entanglement of an `Estimate`, each by its witnesses."""

import math
from dataclasses import replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.density.estimate import Estimate
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.states.measures import is_pure, partial_transpose, square_root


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

    values, kets = np.linalg.eigh(np.mean([change @ change for change in map(transposed, estimate.responses)], axis=0))
    noise, signs, lowest = kets * np.sqrt(values.clip(0)) @ kets.conj().T, [], []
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

    With σ = B B† and M = B† ρ B, the least is at Z = B M^(−1/2) B†, where tr(Z⁻¹σ) = tr √M.
    """
    if not target.any() or (target.ndim == 2 and is_pure(target)):
        return estimate.expectations(target[None]).measured().take((0, ...)).within(0, 1)
    witnesses = []
    for chooser in estimate.choosers():
        # A chooser need not be positive. Its positive part, mixed with the interior state, has full rank.
        if target.ndim == 1:
            rho = np.maximum(chooser.clip(0) + estimate.interior, np.finfo(float).eps)
            witnesses.append(np.sqrt(target.clip(0) / rho) * np.sqrt(target.clip(0) * rho).sum())
            continue
        root, positive = square_root(target), square_root(chooser)
        values, kets = np.linalg.eigh(root.conj().T @ (positive @ positive.conj().T + estimate.interior) @ root)
        roots, kets = np.sqrt(np.maximum(values, np.finfo(float).eps)), root @ kets
        witnesses.append(kets * (roots.sum() / roots) @ kets.conj().T)
    return estimate.expectations(np.array(witnesses)).bracketed().within(0, 1)


def _function_of(quantity: Quantity, value: Array, slope: Array) -> Quantity:
    """A function of the quantity, given its value and its derivative there."""
    errors = {key: vars(quantity)[key] for key in ("stderr", "systematic")}
    scaled = {key: np.asarray(abs(slope) * error) for key, error in errors.items() if error is not None}
    return replace(quantity, value=np.asarray(value), **scaled)  # type: ignore[arg-type]

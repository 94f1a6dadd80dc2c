"""What follows from a density matrix: photon statistics, purity, entanglement, fidelity."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.states import measures

LARGEST_SPECTRUM = 2500
_NOT_POSITIVE = "it is not defined for an estimate that is not positive; --method ml gives a positive one"


def photon_functionals(fock: Array, cutoff: int | None = None) -> Array:
    """Rows (quantities, d) that give the trace, each mode's P(n), P(total) and each ⟨n⟩ from ρ's diagonal.

    The distributions end below `cutoff`, or where the occupations `fock` (d, N) do.
    """
    levels = np.arange(cutoff or fock.max() + 1)[:, None]
    marginals = [photons == levels for photons in fock.T]
    return np.concatenate([np.ones((1, len(fock))), *marginals, fock.sum(axis=1) == levels, fock.T])


def photon_quantities(fock: Array, found: Quantity) -> dict[str, Quantity]:
    """The trace and the photon statistics inside the cutoff, from what was `found` for their functionals."""
    modes, cutoff = fock.shape[1], int(fock.max()) + 1
    layout: list[tuple[str, tuple[int, ...], tuple[str, ...]]] = [
        ("trace", (), ()),
        ("photon_distribution", (modes, cutoff), ("mode", "photons")),
        ("total_photon_distribution", (cutoff,), ("total_photons",)),
        ("mean_photons", (modes,), ("mode",)),
    ]
    quantities, start = {}, 0
    for name, shape, dims in layout:
        places = start + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        quantities[name], start = replace(found.take((places, ...)), dims=dims), start + places.size
    return quantities


def state_quantities(rho: Array, fock: Array) -> dict[str, Quantity]:
    """tr ρ², the reduced states, and log₂‖ρ^(T_j)‖₁ for each mode j, of a matrix (D^N, D^N), where defined."""
    modes = fock.shape[1]
    dims = [int(fock.max()) + 1] * modes
    quantities: dict[str, Quantity] = {}
    reduced = np.stack([measures.reduced_state(rho, dims, [mode]) for mode in range(modes)])
    if modes > 1:
        axes = ("mode", "photons", "other_photons")
        quantities["reduced_state_real"] = Quantity(reduced.real, dims=axes)
        quantities["reduced_state_imag"] = Quantity(reduced.imag, dims=axes)
    if len(fock) > LARGEST_SPECTRUM:
        return quantities
    smallest = np.linalg.eigvalsh(rho)[0].round(13) + 0.0
    quantities["smallest_eigenvalue"] = Quantity(np.asarray(smallest))
    positive = smallest > -1e-9

    def if_positive(measure: Callable[[], Array], axes: tuple[str, ...]) -> Quantity:
        if positive:
            return Quantity(measure(), dims=axes)
        return Quantity(np.full((modes,) * len(axes), np.nan), dims=axes, note=_NOT_POSITIVE)

    def negativities() -> Array:
        return np.stack([measures.log_negativity(rho, dims, [mode]) for mode in range(modes)])

    quantities["purity"] = if_positive(lambda: measures.purity(rho), ())
    if modes > 1:
        quantities["reduced_purity"] = if_positive(lambda: measures.purity(reduced), ("mode",))
        quantities["log_negativity"] = if_positive(negativities, ("mode",))
    return quantities


def all_quantities(value: Array, fock: Array, diagonal: bool) -> dict[str, Quantity]:
    """Everything that a matrix (D^N, D^N), or its diagonal alone, determines."""
    probabilities = value if diagonal else np.diag(value).real
    quantities = photon_quantities(fock, Quantity(photon_functionals(fock) @ probabilities))
    return quantities if diagonal else quantities | state_quantities(value, fock)


def fidelity(value: Array, target: Array) -> Quantity:
    """The squared Uhlmann fidelity to the target, or the classical one between two diagonals."""
    if value.ndim == 1:
        overlap = np.sqrt(value.clip(0) * target.clip(0)).sum() ** 2
        if value.min() > -1e-9:
            return Quantity(np.asarray(overlap), note="it compares the photon-number distributions alone")
    elif len(value) > LARGEST_SPECTRUM:
        return Quantity(np.asarray(np.nan), note=f"it is not computed above {LARGEST_SPECTRUM} states")
    elif measures.is_pure(target) or measures.is_positive(value):
        return Quantity(np.asarray(measures.fidelity(value, target)))
    return Quantity(np.asarray(np.nan), note=_NOT_POSITIVE)


def without_error(quantity: Quantity, bound: float | None = None) -> Quantity:
    """A quantity of a pattern-function estimate, marked so that its digits are not taken at face value."""
    doubt = "carries the estimate's noise; no error bar" if bound is None else f"its error is at most {bound:.2g}"
    return quantity if np.isnan(quantity.value).all() else with_note(quantity, doubt)


def with_note(quantity: Quantity, note: str) -> Quantity:
    """The quantity with one more remark."""
    return replace(quantity, note="; ".join(filter(None, (quantity.note, note))))

"""What follows from a density matrix: photon statistics, purity, entanglement, fidelity."""

from collections.abc import Callable

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.density import spread
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.states import measures

_LARGEST_SPECTRUM = 2500
# The quantities that get an interval, each with the least and the most that it can be.
_LIMITS = {
    **dict.fromkeys(
        ("photon_distribution", "total_photon_distribution", "purity", "reduced_purity", "fidelity"), (0.0, 1.0)
    ),
    **dict.fromkeys(("mean_photons", "log_negativity"), (0.0, np.inf)),
}
_NOT_POSITIVE = "not defined for an estimate that is not positive; --method ml gives a positive one"


def photon_functionals(fock: Array) -> Array:
    """Rows (quantities, D^N) that give the trace, each mode's P(n), P(total) and each ⟨n⟩ from ρ's diagonal."""
    levels = np.arange(fock.max() + 1)[:, None]
    marginals = [photons == levels for photons in fock.T]
    return np.concatenate([np.ones((1, len(fock))), *marginals, fock.sum(axis=1) == levels, fock.T])


def photon_quantities(fock: Array, values: Array, stderr: Array | None = None) -> dict[str, Quantity]:
    """The trace and the photon statistics inside the cutoff, from the values (…, quantities) of their functionals."""
    modes, cutoff = fock.shape[1], int(fock.max()) + 1
    layout: list[tuple[str, tuple[int, ...], tuple[str, ...]]] = [
        ("trace", (), ()),
        ("photon_distribution", (modes, cutoff), ("mode", "photons")),
        ("total_photon_distribution", (cutoff,), ("total_photons",)),
        ("mean_photons", (modes,), ("mode",)),
    ]
    quantities, start = {}, 0
    for name, shape, dims in layout:
        part = slice(start, start + int(np.prod(shape)))
        error = None if stderr is None else stderr[part].reshape(shape)
        quantities[name], start = (
            Quantity(values[..., part].reshape(values.shape[:-1] + shape), error, dims=dims),
            part.stop,
        )
    return quantities


def state_quantities(rho: Array, fock: Array) -> dict[str, Quantity]:
    """tr ρ², the reduced states, and log₂‖ρ^(T_j)‖₁ for each mode j, of matrices (…, D^N, D^N), where defined."""
    modes = fock.shape[1]
    dims = [int(fock.max()) + 1] * modes
    quantities: dict[str, Quantity] = {}
    reduced = np.stack([measures.reduced_state(rho, dims, [mode]) for mode in range(modes)], axis=-3)
    if modes > 1:
        axes = ("mode", "photons", "other_photons")
        quantities["reduced_state_real"] = Quantity(reduced.real, dims=axes)
        quantities["reduced_state_imag"] = Quantity(reduced.imag, dims=axes)
    if len(fock) > _LARGEST_SPECTRUM:
        return quantities
    smallest = np.linalg.eigvalsh(rho)[..., 0].round(13) + 0.0
    quantities["smallest_eigenvalue"] = Quantity(np.asarray(smallest))
    positive = bool(np.all(smallest > -1e-9))

    def if_positive(measure: Callable[[], Array], axes: tuple[str, ...]) -> Quantity:
        if positive:
            return Quantity(measure(), dims=axes)
        return Quantity(np.full(rho.shape[:-2] + (modes,) * len(axes), np.nan), dims=axes, note=_NOT_POSITIVE)

    def negativities() -> Array:
        return np.stack([measures.log_negativity(rho, dims, [mode]) for mode in range(modes)], axis=-1)

    quantities["purity"] = if_positive(lambda: measures.purity(rho), ())
    if modes > 1:
        quantities["reduced_purity"] = if_positive(lambda: measures.purity(reduced), ("mode",))
        quantities["log_negativity"] = if_positive(negativities, ("mode",))
    return quantities


def all_quantities(value: Array, fock: Array, diagonal: bool) -> dict[str, Quantity]:
    """Everything that matrices (…, D^N, D^N), or their diagonals alone, determine."""
    probabilities = value if diagonal else np.einsum("...ii->...i", value).real
    quantities = photon_quantities(fock, probabilities @ photon_functionals(fock).T)
    return quantities if diagonal else quantities | state_quantities(value, fock)


def fidelity(value: Array, target: Array) -> dict[str, Quantity]:
    """The squared Uhlmann fidelity to the target, or the classical one between two diagonals; or a stack's."""
    if value.ndim > target.ndim:
        return {"fidelity": Quantity(np.array([fidelity(each, target)["fidelity"].value for each in value]))}
    if value.ndim == 1:
        overlap = np.sqrt(value.clip(0) * target.clip(0)).sum() ** 2
        if value.min() > -1e-9:
            return {"fidelity": Quantity(np.asarray(overlap), note="of the photon-number distributions alone")}
    elif len(value) > _LARGEST_SPECTRUM:
        return {"fidelity": Quantity(np.asarray(np.nan), note=f"not computed above {_LARGEST_SPECTRUM} states")}
    elif measures.is_pure(target) or measures.is_positive(value):
        return {"fidelity": Quantity(np.asarray(measures.fidelity(value, target)))}
    return {"fidelity": Quantity(np.asarray(np.nan), note=_NOT_POSITIVE)}


def without_error(quantity: Quantity, bound: float | None = None) -> Quantity:
    """A quantity of a pattern-function estimate, marked so that its digits are not taken at face value."""
    doubt = "carries the estimate's noise; no error bar" if bound is None else f"its error is at most {bound:.2g}"
    return quantity if np.isnan(quantity.value).all() else spread.with_note(quantity, doubt)


def assessed(
    quantities: Callable[[Array], dict[str, Quantity]], fits: spread.Values, records: int
) -> dict[str, Quantity]:
    """The quantities of the fit `value`, with the errors, intervals and doubts that the other fits give them.

    quantities: of one state, or of a stack of them along a first axis.
    """
    others = {key: quantities(states) for key, states in fits.items() if key != "value"}
    found = quantities(fits["value"])
    for name, quantity in found.items():
        values = {key: group[name].value for key, group in others.items()}
        values["value"] = quantity.value
        found[name] = spread.where_determined(spread.measured(values, quantity, _LIMITS.get(name)), values, records)
    return found

"""The known state behind a simulation or `--compare`, and its exact values beside a result."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.engine.log import Observer
from mmtomo_cli.engine.survey import Survey
from mmtomo_cli.errors import DataError, UsageError
from mmtomo_cli.estimators.diagnostics import Finding
from mmtomo_cli.estimators.results import DensityResult, MomentsResult, Quantity, QuasiResult, Result
from mmtomo_cli.limits import MAX_CUTOFF
from mmtomo_cli.states.measures import is_pure
from mmtomo_cli.states.state import State
from mmtomo_cli.storage import hdf5
from mmtomo_cli.storage.dataset import Dataset

StateLike = str | os.PathLike[str] | State | DensityResult
AnyResult = TypeVar("AnyResult", bound=Result)

_NO_COMPARISON = "none"


def to_state(given: StateLike, modes: int | None = None) -> State:
    """A state from its name, an .npz file, a ρ result, its file or a Qobj. `modes`, if given, is what it must have."""
    from mmtomo_cli.states.catalogue import parse_state
    from mmtomo_cli.states.stored import from_arrays, state_from_density

    label = "a rho result"
    if isinstance(given, str | os.PathLike):
        label = os.fspath(given)
        if label.endswith((".h5", ".hdf5")) or (os.path.isfile(label) and hdf5.is_hdf5(label)):
            from mmtomo_cli.storage.result_files import read_result

            stored = read_result(label)
            if not isinstance(stored, DensityResult):
                raise DataError(f"{label}: is no result of reconstruct-rho, so it holds no state")
            given = stored
        else:
            given = parse_state(label, modes)
    if isinstance(given, DensityResult):
        matrix = np.diag(given.value) if given.diagonal else given.value
        given = state_from_density(matrix, [given.cutoff] * given.modes, label)
    elif hasattr(given, "isket"):
        qobj: Any = given
        given = from_arrays({"ket" if qobj.isket else "rho": qobj.full(), "dims": np.array(qobj.dims[0])}, "a Qobj")
    elif not hasattr(given, "draw"):
        raise UsageError(f"a state is a name, a path, a rho result or a qutip.Qobj, not a {type(given).__name__}")
    if modes is not None and given.modes != modes:
        raise UsageError(f"--compare {given.label} has {given.modes} mode(s), but the data have {modes}")
    return given


def recorded_state(dataset: Dataset) -> State | None:
    """The state that every file of a simulation carries, if they agree on one."""
    from mmtomo_cli.states.stored import from_arrays

    first = dataset.sources[0]
    for source in dataset.sources:
        if source.state.keys() != first.state.keys():
            return None
        if not all(np.array_equal(source.state[key], values) for key, values in first.state.items()):
            return None
    if not first.state:
        return None
    state = from_arrays(first.state, str(first.attributes.get("state", first.name)))
    return state if state.modes == dataset.modes else None


def choose_state(compare: StateLike | None, recorded: State | None, modes: int, log: Observer) -> State | None:
    """The state to compare with."""
    if compare is None:
        return recorded
    state = None if isinstance(compare, str) and compare == _NO_COMPARISON else to_state(compare, modes)
    for message in state.warnings if state else ():
        log.warn(message)
    return state


def unexplained(found: Survey, recorded: State | None) -> list[Finding]:
    """The survey's findings, less a doubt about the unit of X that the recorded state settles."""
    if recorded is None or not any(finding.check == "convention" for finding in found.findings):
        return found.findings
    unit, model = np.eye(recorded.modes, dtype=int), found.facts.model
    photons = recorded.moments(unit, unit, 1.0).real.sum()
    expected = 2 * photons + recorded.modes * (1 + found.facts.loss_ordering)
    agrees = abs((np.trace(model.covariance) + model.mean @ model.mean) / expected - 1) < 0.2
    return [finding for finding in found.findings if not (agrees and finding.check == "convention")]


def with_exact(result: AnyResult, state: State | None) -> AnyResult:
    """The result with the state's exact values beside its own."""
    if state is None:
        return result
    if isinstance(result, QuasiResult):
        exact, derived = _quasi(result, state), result.derived
    else:
        exact, derived = _density(result, state) if isinstance(result, DensityResult) else _moments(result, state)
    label = "" if exact is None else state.label
    return replace(result, exact=exact, derived=derived, provenance=replace(result.provenance, compared_with=label))


def _beside(derived: dict[str, Quantity], exact: dict[str, Array]) -> dict[str, Quantity]:
    return {name: replace(quantity, exact=exact.get(name)) for name, quantity in derived.items()}


def _quasi(result: QuasiResult, state: State) -> Array | None:
    points = result.alpha.reshape(-1, result.modes)
    if not result.provenance.phase_averaged:
        return state.quasi(points, result.ordering).reshape(result.value.shape)
    from mmtomo_cli.states.phase_space import quasi_of_density

    cutoff = min(MAX_CUTOFF, int(3e5 ** (1 / result.modes)))
    probabilities = state.probabilities(cutoff)
    if probabilities.sum() < 1 - 1e-5:
        return None
    sizes, index = np.unique(np.abs(points).round(12), axis=0, return_inverse=True)
    values = quasi_of_density(probabilities, [cutoff] * result.modes, sizes + 0j, result.ordering)
    return values[index.ravel()].reshape(result.value.shape)


def _density(result: DensityResult, state: State) -> tuple[Array, dict[str, Quantity]]:
    from mmtomo_cli.estimators.density_derived import all_quantities, fidelity, with_scatter, without_error

    exact = state.probabilities(result.cutoff) if result.diagonal else state.density(result.cutoff)
    values = {name: quantity.value for name, quantity in all_quantities(exact, result.fock).items()}
    overlap = with_scatter(lambda rho: fidelity(rho, exact), result.value, result.replicas)
    if result.method == "pattern" and result.stderr_real is not None and result.stderr_imag is not None:
        # For a pure state the fidelity is linear in the elements, whose correlations are not kept.
        bound = float(np.vdot(np.abs(exact), np.hypot(result.stderr_real, result.stderr_imag)))
        linear = not result.diagonal and is_pure(exact)
        overlap = {name: without_error(quantity, bound if linear else None) for name, quantity in overlap.items()}
    return exact, _beside(result.derived, values) | overlap


def _moments(result: MomentsResult, state: State) -> tuple[Array, dict[str, Quantity]]:
    from mmtomo_cli.estimators.moment_derived import core_moments, derived_values

    values = {}
    if result.derived:
        core = core_moments(result.modes, 4 if "g2" in result.derived else 2, result.provenance.phase_averaged)
        batch = derived_values(core, state.moments(core[:, : result.modes], core[:, result.modes :], 1.0)[None])
        # A supermode is defined only up to its sign, and not at all where two are equally squeezed.
        values = {name: np.where(np.isfinite(v[0]), v[0], np.nan) for name, v in batch.items() if name != "supermodes"}
    exact = state.moments(result.m, result.n, result.ordering) if len(result.m) else np.zeros(0, complex)
    return exact, _beside(result.derived, values)

"""The known state behind a simulation or `--compare`, and its exact values beside a result."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance import nullifiers
from mmtomo_cli.engine.log import Observer
from mmtomo_cli.engine.survey import Survey
from mmtomo_cli.errors import DataError, UsageError
from mmtomo_cli.inference.finding import Finding
from mmtomo_cli.inference.result import Kind, Result
from mmtomo_cli.limits import check_range
from mmtomo_cli.states.state import State
from mmtomo_cli.states.stored import from_arrays
from mmtomo_cli.storage import hdf5
from mmtomo_cli.storage.dataset import Dataset
from mmtomo_cli.storage.result_files import read_result

StateLike = str | os.PathLike[str] | State | Result

STATES = {"mmtomo-rho": "a rho result", "mmtomo-gaussian": "a Gaussian result"}
"""The formats of the results that hold a state, and what messages call one that has no file."""
_NO_COMPARISON = "none"


def to_state(given: StateLike, modes: int | None = None) -> State:
    """The `State` for a name, a file or a result, from which exact values can be computed.

    given: a name, an .npz file, a ρ or Gaussian result, its file, or a QuTiP Qobj.
    modes: how many it must have, if that matters.
    """
    from mmtomo_cli.states.catalogue import parse_state

    state: Any = given
    stored: Any = stored_state(given)
    if isinstance(given, str | os.PathLike):
        state = stored.as_state(os.fspath(given)) if stored else parse_state(os.fspath(given), modes)
    elif stored:
        state = stored.as_state(STATES[stored.FORMAT])
    elif hasattr(state, "isket"):
        arrays = {"ket" if state.isket else "rho": state.full(), "dims": np.array(state.dims[0])}
        state = from_arrays(arrays, "a Qobj")
    elif not hasattr(state, "draw"):
        raise UsageError(
            f"a state is a name, a path, a rho or Gaussian result, or a qutip.Qobj, not a {type(given).__name__}"
        )
    if modes is not None and state.modes != modes:
        raise UsageError(f"--compare {state.label} has {state.modes} mode(s), but the data have {modes}")
    return state


def stored_state(given: StateLike) -> Result | None:
    """The result that is given as a state, or whose file is; None for any other state."""
    if not isinstance(given, str | os.PathLike):
        return given if isinstance(given, Result) and given.FORMAT in STATES else None
    name = os.fspath(given)
    if not (name.endswith((".h5", ".hdf5")) or (os.path.isfile(name) and hdf5.is_hdf5(name))):
        return None
    stored = read_result(name)
    if stored.FORMAT not in STATES:
        raise DataError(f"{name}: is no result of reconstruct-rho or reconstruct-gaussian, so it holds no state")
    return stored


def recorded_state(dataset: Dataset) -> State | None:
    """The state that every file of a simulation carries, if they agree on one."""
    first = dataset.sources[0]
    for source in dataset.sources:
        alike = (np.array_equal(source.state[key], values) for key, values in first.state.items())
        if source.state.keys() != first.state.keys() or not all(alike):
            return None
    if not first.state:
        return None
    state = from_arrays(first.state, str(first.attributes.get("state", first.name)))
    return state if state.modes == dataset.modes else None


def choose_state(
    compare: StateLike | None,
    recorded: State | None,
    modes: int,
    log: Observer,
    kept: Sequence[int] | None = None,
    basis: Array | None = None,
) -> State | None:
    """The state to compare with: in the `basis` (K, N) and of the `kept` modes, if given.

    `compare` may have all the modes that were measured, or only those that are left.
    """
    modes, measured = (modes, modes) if basis is None else basis.shape
    keep = _places(kept, modes)
    state = recorded
    if isinstance(compare, str) and compare == _NO_COMPARISON:
        return None
    if compare is not None:
        state = to_state(compare)
        if state.modes not in (measured, modes, len(keep or ())):
            state = to_state(compare, measured)
        for message in state.warnings:
            log.warn(message)
        if basis is not None and (stored := stored_state(compare)) and (own := stored.provenance.basis) is not None:
            if not any(own.shape == rows.shape and np.allclose(own, rows) for rows in (basis, basis[keep or []])):
                raise UsageError(f"--compare {state.label} is in another basis; give it in this one, or in none")
            return state.reduced(keep) if keep and own.shape == basis.shape and np.allclose(own, basis) else state
    if state and basis is not None and state.modes == measured:
        try:
            return state.turned(basis[keep] if keep else basis)
        except UsageError as error:
            log.note(f"{error.message}, so there are no exact values")
            return None
    return state.reduced(keep) if state and keep and state.modes == modes else state


def reduced(result: Kind, kept: Sequence[int] | None) -> Kind:
    """The result for the `kept` modes alone, counted from 1, or the whole result."""
    keep = _places(kept, result.modes)
    if keep is None:
        return result
    before = result.provenance.options.get("modes", range(1, result.modes + 1))
    options, part = result.provenance.options | {"modes": [before[place] for place in keep]}, result.reduced(keep)
    return replace(part, provenance=replace(part.provenance, options=options))


def _places(kept: Sequence[int] | None, modes: int) -> list[int] | None:
    if kept is None:
        return None
    keep = [check_range("each of --modes", mode, 1, modes) - 1 for mode in np.ravel(kept).tolist()]
    if not keep or len(set(keep)) < len(keep):
        raise UsageError("--modes must name at least one mode, and none twice")
    return keep


def unexplained(found: Survey, recorded: State | None) -> list[Finding]:
    """The survey's findings, less a doubt about the unit of X that the recorded state settles."""
    if recorded is None or not any(finding.check == "convention" for finding in found.findings):
        return found.findings
    unit, model = np.eye(recorded.modes, dtype=int), found.facts.model
    photons = recorded.moments(unit, unit, 1.0).real.sum()
    expected = 2 * photons + recorded.modes * (1 + found.facts.detector.loss_ordering)
    agrees = abs((np.trace(model.covariance) + model.mean @ model.mean) / expected - 1) < 0.2
    return [finding for finding in found.findings if not (agrees and finding.check == "convention")]


def with_exact(result: Kind, state: State | None) -> Kind:
    """The result with the state's exact values beside its own."""
    if state is None:
        return result
    exact, derived = result.beside(state)
    derived = nullifiers.beside(derived, state)
    label = "" if exact is None else state.label
    return replace(result, exact=exact, derived=derived, provenance=replace(result.provenance, compared_with=label))

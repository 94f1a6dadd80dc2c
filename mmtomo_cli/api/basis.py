"""A result in other combinations of modes: reading `--basis` and `--nullifiers`, and applying them.

There are two ways into the modes of a basis. Either the settings are changed before the estimator, or a covariance is
estimated in the pixels and then turned. Only the second is right where the pixels have unlike losses, since each must
be undone before the pixels are mixed.
"""

from __future__ import annotations

import os
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance.estimate import CovarianceEstimate
from mmtomo_cli.covariance.nullifiers import coefficients, variances
from mmtomo_cli.detector import Detector
from mmtomo_cli.engine.log import Log, Observer
from mmtomo_cli.engine.survey import Listed, survey_settings
from mmtomo_cli.errors import DataError, UsageError
from mmtomo_cli.inference.result import Kind, Provenance, Result
from mmtomo_cli.limits import MAX_NULLIFIERS
from mmtomo_cli.sphere.basis import ROUNDING, completed, in_span, on_quadratures, orthonormal
from mmtomo_cli.sphere.weights import Weighting
from mmtomo_cli.storage.atomic import PathName
from mmtomo_cli.storage.dataset import Dataset
from mmtomo_cli.storage.hdf5 import is_hdf5
from mmtomo_cli.storage.result_files import read_result
from mmtomo_cli.storage.streams import as_input

BasisLike = str | os.PathLike[str] | Result | ArrayLike


def read_basis(given: BasisLike, pixels: int | None, data: Provenance, log: Observer) -> Array:
    """The orthonormal rows (K, N). pixels: N, if it is known. data: what is to be analysed in these modes."""
    from mmtomo_cli.covariance.spectra import supermodes
    from mmtomo_cli.estimators.gaussian.result import GaussianResult

    name = "the basis"
    found: object = given
    if isinstance(given, str | os.PathLike):
        from mmtomo_cli.importers.pipeline.listings import read_settings

        with ExitStack() as stack:
            file = as_input(given, stack)
            name = file.name
            found = read_result(file, name) if is_hdf5(file, name) else read_settings(file)[0]
    if isinstance(found, GaussianResult):
        x, p = np.hsplit(supermodes(found.value), 2)
        rows = (x - 1j * p) @ _held_modes(found, pixels)
        if found.provenance.shares_records_with(data):
            log.warn(
                f"{name} was fitted to these same records, so its modes follow their noise and the squeezing in them "
                "comes out too good; take the basis from another run, or read squeezing_db, which allows for that"
            )
    else:
        rows = _unit_rows(found, name)
    if pixels not in (None, rows.shape[1]):
        raise DataError(f"{name}: has coefficients for {rows.shape[1]} mode(s), but the data were measured in {pixels}")
    basis = orthonormal(rows)
    passed = f"; {len(rows) - len(basis):,} of its rows add nothing" * (len(rows) > len(basis))
    log.note(f"results are in the {len(basis)} mode(s) of {name}, made orthonormal in order{passed}")
    return basis


def _unit_rows(given: Any, name: str) -> Array:
    try:
        rows = np.atleast_2d(np.asarray(given, complex))
    except (TypeError, ValueError):
        rows = np.zeros(0)
    if rows.ndim != 2 or not rows.size:
        raise DataError(f"{name}: is no settings file, result of reconstruct-gaussian, or table of coefficients")
    length = np.linalg.norm(rows, axis=1, keepdims=True)
    for row in np.flatnonzero(~(np.isfinite(length) & (length > 0))):
        raise DataError(f"{name}, row {row + 1}: the coefficients must be finite, and not all zero")
    return np.asarray(rows / length)


def _held_modes(result: Any, pixels: int | None) -> Array:
    """A result's modes as rows over the pixels. One that `--modes` reduced does not know how many there were."""
    if (basis := result.provenance.basis) is not None:
        return np.asarray(basis)
    if kept := result.provenance.options.get("modes"):
        return np.eye(max(pixels or 0, *kept))[np.subtract(kept, 1)]
    return np.eye(result.modes)


def as_option(basis: Array) -> dict[str, Any]:
    """The basis as a result's options record it."""
    return {"real": basis.real.tolist(), "imag": basis.imag.tolist()}


def stored_in_basis(result: Kind, given: BasisLike | None, observer: Observer | None) -> Kind:
    """A stored result in the modes `given`, which like any basis are written in the pixels."""
    if given is None:
        return result
    made, log = result.provenance, Log(observer)
    knows_pixels = made.basis is not None or "modes" not in made.options
    basis = read_basis(given, _held_modes(result, None).shape[1] if knows_pixels else None, made, log)
    result = in_basis(result, basis, log)
    said = replace(result.provenance, notes=(*made.notes, *log.notes), warnings=(*made.warnings, *log.warnings))
    return replace(result, provenance=said)


def in_basis(result: Kind, basis: Array, log: Observer) -> Kind:
    """The result turned into the basis, which it then records."""
    from mmtomo_cli.estimators.kinds import GaussianResult, MomentsResult
    from mmtomo_cli.estimators.moments.estimator import moments_of

    held = _held_modes(result, basis.shape[1])
    if held.shape[1] != basis.shape[1] or not in_span(basis, held).all():
        raise DataError("the basis reaches beyond the modes that the result holds; give a result with all the modes")
    rows = orthonormal(basis @ held.conj().T)
    if isinstance(result, GaussianResult):
        turned: Any = result.turned(rows)
    elif isinstance(result, MomentsResult) and (estimate := result.estimate) and estimate.is_complete:
        estimate = estimate.turned(on_quadratures(rows))
        turned = moments_of(estimate, 0 * estimate.noise[:1], result.ordering, result.doubt)
        tests = {name: quantity for name, quantity in result.derived.items() if not quantity.dims}
        turned = replace(turned, method=result.method, derived=turned.derived | tests)
        if (result.m + result.n).sum(axis=1).max() > 2:
            log.note("moments above order 2 are left out, since their errors cannot be turned into other modes")
    else:
        raise UsageError(
            "--basis can turn only a result that holds a whole covariance with its errors; any other needs the "
            "records, with one efficiency for all modes"
        )
    options = {key: value for key, value in result.provenance.options.items() if key != "modes"}
    made = replace(result.provenance, options=options | {"basis": as_option(basis)}, compared_with="")
    return cast(Kind, replace(turned, provenance=made))


def modes_of_settings(
    analysis: Any, basis: Array, detector: Detector, *, spanned: bool
) -> tuple[Array, Detector] | None:
    """The modes in which to write the settings, with their detector. None if the covariance is to be turned instead.

    spanned: whether all settings lie in the basis's span. If they do not, moments are fitted in all N modes.
    """
    alone = spanned and len(basis) < basis.shape[1]
    if analysis.command == "reconstruct-gaussian":
        if not alone:
            return None
        if analysis.assume and basis.imag.any():
            raise UsageError("--assume speaks of the measured modes, and fails in a complex basis; leave it out")
    in_all_modes = analysis.command == "moments" and not alone
    rows = completed(basis) if in_all_modes else basis
    own = detector.of_modes(np.flatnonzero(np.linalg.norm(rows, axis=0) > ROUNDING**2).tolist())
    if own.is_uniform:
        return rows, own.weakest
    if in_all_modes and not len(analysis.moment):
        return None
    raise UsageError(
        "--basis mixes modes with unlike efficiencies, which can be undone only in a covariance of all the modes; use "
        "reconstruct-gaussian for that, or give the highest efficiency as one --eta and leave the rest uncorrected"
    )


class TurnedRun(NamedTuple):
    """before: the settings as measured. weighting: theirs, if the records keep it."""

    dataset: Dataset
    analysis: Any
    detector: Detector
    before: Listed
    weighting: Weighting | None


def turned_run(
    dataset: Dataset, analysis: Any, detector: Detector, basis: Array, keep_wild: bool, log: Log, stack: ExitStack
) -> TurnedRun | None:
    """The run with its settings in the basis, or None if its result is to be turned."""
    from mmtomo_cli.engine.turning import Turn, only_in_span, records_in_span

    if dataset.phase_averaged:
        raise DataError(f"{dataset.name}: --basis needs the phases, and these are averaged; --modes picks modes")
    inside = records_in_span(dataset, basis)
    if (route := modes_of_settings(analysis, basis, detector, spanned=inside == dataset.records)) is None:
        return None
    (rows, detector), before, weighting = route, survey_settings(dataset, keep_wild), None
    if len(rows) > len(basis):
        analysis = analysis.among(len(basis), len(rows))
    elif len(rows) < dataset.modes:
        if not inside:
            raise DataError(
                f"{dataset.name}: no setting lies in the span of the basis; measure there, or use moments or "
                "reconstruct-gaussian, which take all the records"
            )
        log.note(f"{inside:,} of {dataset.records:,} records have settings in the span of the basis, and are used")
        dataset = dataset if inside == dataset.records else only_in_span(dataset, rows, stack)
    elif len(rows) > 1 and analysis.command != "moments":
        with suppress(DataError):
            weighting = analysis.weighting(before.view)
            if weighting and weighting.kind != "grid":
                # Settings that look scattered, or like no design at all, may be a grid in the new modes.
                own = analysis.weighting(survey_settings(Turn(rows).of(dataset), keep_wild).view)
                weighting = None if own.kind == "grid" else weighting
    return TurnedRun(Turn(rows, weighting, before.distinct).of(dataset), analysis, detector, before, weighting)


def read_nullifiers(given: PathName | ArrayLike | None, modes: int) -> Any:
    """The coefficients (M, 2N) as lists, or None."""
    if given is None:
        return None
    if isinstance(given, str | os.PathLike):
        from mmtomo_cli.importers.pipeline.nullifier_files import read_rows

        return coefficients(*read_rows(given), modes).tolist()
    rows = np.atleast_2d(given)
    if rows.ndim != 2 or rows.dtype.kind not in "biuf" or not 0 < len(rows) <= MAX_NULLIFIERS:
        raise UsageError(f"--nullifiers must be a file, or 1 to {MAX_NULLIFIERS:,} rows of real numbers")
    return coefficients(list(rows), [f"the nullifiers, row {k + 1}" for k in range(len(rows))], modes).tolist()


def with_nullifiers(result: Kind, rows: ArrayLike | None) -> Kind:
    """The result with the variances of these nullifiers (M, 2N)."""
    if rows is None:
        return result
    if not isinstance(estimate := getattr(result, "estimate", None), CovarianceEstimate):
        raise UsageError("--nullifiers needs a covariance with errors, from reconstruct-gaussian or moments --order 2")
    found = variances(np.array(rows), estimate, result.derived["covariance"].value)
    return replace(result, derived=result.derived | found)

"""`reconstruct_q`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import ExitStack

from numpy.typing import ArrayLike

from mmtomo_cli.api.analysis import analyse
from mmtomo_cli.api.basis import BasisLike
from mmtomo_cli.api.quasi_of_state import of_most_likely, of_stored
from mmtomo_cli.api.quasi_options import QuasiAnalysis, ordering_value
from mmtomo_cli.api.reference import StateLike
from mmtomo_cli.api.shared import Shared, documents_shared
from mmtomo_cli.detector import Efficiency
from mmtomo_cli.engine.log import Observer
from mmtomo_cli.errors import UsageError
from mmtomo_cli.estimators.density.result import DensityResult
from mmtomo_cli.estimators.gaussian.result import GaussianResult
from mmtomo_cli.estimators.quasi.result import QuasiResult
from mmtomo_cli.estimators.quasi.window import Range
from mmtomo_cli.importers.pipeline.inputs import Data, Records, as_list
from mmtomo_cli.storage.streams import Input, as_input


@documents_shared
def reconstruct_q(
    data: Data | DensityResult | GaussianResult,
    *,
    ordering: float | str = -1.0,
    method: str | None = None,
    cut: ArrayLike | None = None,
    plane: str | Sequence[str] | None = None,
    center: ArrayLike | None = None,
    re: Range | None = None,
    im: Range | None = None,
    at: ArrayLike | None = None,
    cutoff: int | None = None,
    max_photons: int | None = None,
    bootstrap: int | None = None,
    seed: int | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    errors: bool = True,
    efficiency: Efficiency | None = None,
    clearance: float | None = None,
    phase_jitter: float | None = None,
    eta_error: float | None = None,
    vacuum_error: float | None = None,
    basis: BasisLike | None = None,
    modes: Sequence[int] | None = None,
    compare: StateLike | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    drop_invalid: bool = False,
    keep_wild: bool = False,
    phase_averaged: bool = False,
    observer: Observer | None = None,
) -> QuasiResult:
    """The quasidistribution W_s(α), with its errors and whether it is shown to be negative.

    data: records; or a ρ or Gaussian result, or its file, for any s ≤ 0.
    ordering: s, or a name: "husimi" or "antinormal" is −1, the Q function; "wigner" or "symmetric" is 0.
    method: for records. "sampling", the default, is ∫ dΩ E[S_N(X/√η − X̃(α); s + (1 − η)/η)]: unbiased, for
        s < −(1 − η)/η. "ml" is W_s of the most likely state, for any s ≤ 0.
    cut, center: (N,) complex; the points are α_j = center_j + α·cut_j.
    plane: two axes such as "re1,im2", in place of a cut.
    re, im: (low, high, count) of the two coordinates; by default they fit the data.
    at: (points, N) complex, in place of a plane.
    cutoff, max_photons, bootstrap, seed, tolerance, max_iterations, errors: for "ml", as in `reconstruct_rho`.
    {shared}

    >>> from mmtomo_cli import simulate
    >>> result = reconstruct_q(simulate("vacuum", seed=1), at=[0])
    >>> bool(abs(result.value[0] - 0.3183) < 4 * result.stderr[0])
    True
    """
    shared = Shared.among(locals())
    fit = (cutoff, max_photons, bootstrap, seed, tolerance, max_iterations, errors)
    analysis = QuasiAnalysis(ordering_value(ordering), cut, plane, center, re, im, at, method, *fit)
    if isinstance(data, DensityResult | GaussianResult):
        name = "a rho result" if isinstance(data, DensityResult) else "a Gaussian result"
        return of_stored(data, name, analysis, shared)
    first, *others = as_list(data)
    if others or isinstance(first, Records):
        return _of_records(data, analysis, shared)
    with ExitStack() as stack:
        file = as_input(first, stack)
        if (rho := _stored_state(file)) is not None:
            return of_stored(rho, file.name, analysis, shared)
        return _of_records(file, analysis, shared)


def _of_records(data: Data, analysis: QuasiAnalysis, shared: Shared) -> QuasiResult:
    if analysis.method == "ml":
        return of_most_likely(data, analysis, shared)
    if shared.modes is not None:
        raise UsageError(
            "--modes needs a state, which sampling does not give; add --method ml, or give a result of reconstruct-rho"
        )
    result: QuasiResult = analyse(data, analysis, shared)
    return result


def _stored_state(file: Input) -> DensityResult | GaussianResult | None:
    from mmtomo_cli.storage.result_files import file_format, read_result

    holds_state = file_format(file, file.name) in (DensityResult.FORMAT, GaussianResult.FORMAT)
    stored = read_result(os.fspath(file), file.name) if holds_state else None
    return stored if isinstance(stored, DensityResult | GaussianResult) else None

"""`reconstruct_q`."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from mmtomo_cli.api.analysis import analyse, conclude
from mmtomo_cli.api.reference import StateLike, choose_state
from mmtomo_cli.api.shared import Shared, documents_shared
from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Detector, Efficiency
from mmtomo_cli.engine.executors import job_count, threads
from mmtomo_cli.engine.log import Log, Observer
from mmtomo_cli.errors import UsageError
from mmtomo_cli.estimators.density.result import DensityResult
from mmtomo_cli.estimators.quasi.estimator import QuasiEstimator, check_ordering, quasi_result
from mmtomo_cli.estimators.quasi.result import QuasiResult
from mmtomo_cli.estimators.quasi.window import Range, Window, choose_window, tight_ranges
from mmtomo_cli.estimators.summary import Facts
from mmtomo_cli.importers.inputs import Data, Records, as_list
from mmtomo_cli.sphere.weighting import SettingsView, Weighting
from mmtomo_cli.sphere.weights import find_weights
from mmtomo_cli.storage.streams import Input, as_input


@documents_shared
def reconstruct_q(
    data: Data | DensityResult,
    *,
    ordering: float = -1.0,
    cut: ArrayLike | None = None,
    plane: str | Sequence[str] | None = None,
    center: ArrayLike | None = None,
    re: Range | None = None,
    im: Range | None = None,
    at: ArrayLike | None = None,
    efficiency: Efficiency | None = None,
    clearance: float | None = None,
    phase_jitter: float | None = None,
    eta_error: float | None = None,
    vacuum_error: float | None = None,
    modes: Sequence[int] | None = None,
    compare: StateLike | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    drop_invalid: bool = False,
    keep_wild: bool = False,
    phase_averaged: bool = False,
    observer: Observer | None = None,
) -> QuasiResult:
    """W_s(α) = ∫ dΩ E[S_N(X/√η − X̃(α); s + (1 − η)/η)], with its standard error.

    data: records, for s < −(1 − η)/η; or a ρ result or its file, for any s ≤ 0.
    ordering: s; −1 is the Q function and 0 the Wigner function.
    cut, center: (N,) complex; the points are α_j = center_j + α·cut_j.
    plane: two axes such as "re1,im2", in place of a cut.
    re, im: (low, high, count) of the two coordinates; by default they fit the data.
    at: (points, N) complex, in place of a plane.
    {shared}

    >>> from mmtomo_cli import simulate
    >>> result = reconstruct_q(simulate("vacuum", seed=1), at=[0])
    >>> bool(abs(result.value[0] - 1 / math.pi) < 4 * result.stderr[0])
    True
    """
    shared = Shared.among(locals())
    analysis = QuasiAnalysis(ordering, cut, plane, center, re, im, at)
    if isinstance(data, DensityResult):
        return _of_density(data, "a rho result", analysis, shared)
    first, *others = as_list(data)
    if others or isinstance(first, Records):
        result: QuasiResult = analyse(data, analysis, shared)
        return result
    with ExitStack() as stack:
        file = as_input(first, stack)
        if (rho := _stored_density(file)) is not None:
            return _of_density(rho, file.name, analysis, shared)
        result = analyse(file, analysis, shared)
        return result


@dataclass(frozen=True)
class QuasiAnalysis:
    """The options of `reconstruct_q`. Complex numbers are kept as text, which JSON can hold."""

    command: ClassVar[str] = "reconstruct-q"
    uses_gaussian_model: ClassVar[bool] = False
    ordering: float = -1.0
    cut: ArrayLike | None = None
    plane: str | Sequence[str] | None = None
    center: ArrayLike | None = None
    re: Range | None = None
    im: Range | None = None
    at: ArrayLike | None = None

    def __post_init__(self) -> None:
        if not (math.isfinite(self.ordering) and abs(self.ordering) <= 1e6):
            raise UsageError(f"--s must be a number within ±1e6, got {self.ordering:g}")

    def window(self, mean: Array, covariance: Array) -> Window:
        """The points, given the state's Gaussian approximation."""
        values, vectors = np.linalg.eigh(covariance)
        smoothed = (vectors * (values.clip(0.01) - min(self.ordering, 0) / 2)) @ vectors.T
        places = {key: getattr(self, key) for key in ("cut", "plane", "center", "re", "im", "at")}
        return choose_window(mean, smoothed, **places)

    def check(self, modes: int, detector: Detector, phase_averaged: bool, jobs: int) -> None:
        check_ordering(self.ordering, detector)
        self.window(np.zeros(2 * modes), np.eye(2 * modes))

    def weighting(self, view: SettingsView) -> Weighting:
        return find_weights(view)

    def resolved(self, facts: Facts, log: Observer) -> QuasiAnalysis:
        if facts.phase_averaged:
            log.note("the data are phase-averaged, so this is the quasidistribution averaged over every mode's phase")
        return self.fixed(self.window(facts.state.mean, facts.state.covariance))

    def fixed(self, window: Window) -> QuasiAnalysis:
        """A copy that gives this window whatever the data."""
        changes: dict[str, Any] = {key: _as_text(getattr(self, key)) for key in ("cut", "center", "at")}
        for key, nodes in (("re", window.re), ("im", window.im)):
            changes[key] = None if nodes is None else [float(nodes[0]), float(nodes[-1]), len(nodes)]
        return replace(self, ordering=float(self.ordering), **changes)

    def estimator(self, facts: Facts) -> QuasiEstimator:
        return QuasiEstimator(facts, self.ordering, self.window(facts.model.mean, facts.model.covariance))


def _as_text(numbers: ArrayLike | None) -> list[str] | list[list[str]] | None:
    return None if numbers is None else np.array(numbers, complex).astype(str).tolist()


def _stored_density(file: Input) -> DensityResult | None:
    from mmtomo_cli.storage.result_files import file_format, read_result

    stored = read_result(os.fspath(file), file.name) if file_format(file, file.name) == "mmtomo-rho" else None
    return stored if isinstance(stored, DensityResult) else None


def _of_density(rho: DensityResult, name: str, analysis: QuasiAnalysis, shared: Shared) -> QuasiResult:
    from mmtomo_cli.estimators.quasi.of_density import gaussian_outline, quasi_values

    if analysis.ordering > 0:
        raise UsageError(f"--s must be 0 or less for a rho result, got {analysis.ordering:g}")
    if shared.efficiency not in (None, rho.provenance.efficiency):
        raise UsageError(
            f"{name}: its loss is already undone, with eta = {rho.provenance.efficiency:g}; leave out --eta"
        )
    log = Log(shared.observer)
    log.note(f"eta = {rho.provenance.efficiency:g}, already compensated in {name}")
    for message in rho.provenance.warnings:
        log.warn(f"{name}: {message}")
    if rho.diagonal:
        log.note(f"{name} holds only the diagonal, so this is the phase-averaged quasidistribution")
    if rho.method == "pattern":
        log.warn(f"{name}: the noise of every element enters these values, unseen; prefer a rho from --method ml")
    if rho.replicas is None:
        log.note("no errors are known for these values; --method ml --bootstrap B gives a rho that has them")
    if (trace := float(rho.value.sum() if rho.diagonal else np.trace(rho.value).real)) < 0.98:
        log.warn(f"{name}: its trace is {trace:.3g}, so part of the state is missing here too; raise --cutoff")
    state = choose_state(shared.compare, None, rho.modes, log)
    window = analysis.window(*gaussian_outline(rho))
    with threads(job_count(shared.jobs)) as executor:
        if analysis.at is None and analysis.re is None and analysis.im is None:
            # A Gaussian outline frames a cat or a ring too widely to resolve its fringes.
            rough = quasi_values(replace(rho, replicas=None), window.points, analysis.ordering, executor)[0]
            across, up = tight_ranges(window, rough)
            window = replace(analysis, re=across, im=up).window(*gaussian_outline(rho))
        value, stderr = quasi_values(rho, window.points, analysis.ordering, executor)
    options = {key: option for key, option in vars(analysis.fixed(window)).items() if option is not None}
    provenance = replace(rho.provenance, inputs=(name,), options=options, phase_averaged=rho.diagonal, compared_with="")
    return conclude(quasi_result(window, analysis.ordering, value, stderr), provenance, log, state, None)

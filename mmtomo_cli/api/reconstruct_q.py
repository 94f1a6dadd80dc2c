"""`reconstruct_q` and its options.

It samples the records, or goes by way of a state: a stored result, or the most likely state of some records.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from mmtomo_cli.api.analysis import analyse, conclude, prepare, rereadable
from mmtomo_cli.api.basis import BasisLike, stored_in_basis
from mmtomo_cli.api.reconstruct_rho import DensityAnalysis, FitOptions, most_likely
from mmtomo_cli.api.reference import StateLike, choose_state, reduced
from mmtomo_cli.api.shared import Shared, among, documents_shared, ordering_value
from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import FLAGS, Detector, Efficiency, listed
from mmtomo_cli.engine.executors import Executor, job_count, threads
from mmtomo_cli.engine.log import Log, Observer
from mmtomo_cli.errors import UsageError
from mmtomo_cli.estimators.density.result import DensityResult
from mmtomo_cli.estimators.gaussian.result import GaussianResult
from mmtomo_cli.estimators.quasi.assessment import expected_noise, framing_state
from mmtomo_cli.estimators.quasi.estimator import QuasiEstimator, check_jitter, check_ordering
from mmtomo_cli.estimators.quasi.result import QuasiResult
from mmtomo_cli.estimators.quasi.window import SMOOTH_COUNT, Range, Window, choose_window, tight_ranges
from mmtomo_cli.importers.pipeline.inputs import Data
from mmtomo_cli.inference.result import Provenance
from mmtomo_cli.sphere.weights import SettingsView, Weighting, find_weights
from mmtomo_cli.states.state import State
from mmtomo_cli.storage.result_files import result_in
from mmtomo_cli.storage.streams import Input
from mmtomo_cli.summaries.contract import Facts

_ORDERINGS = {"wigner": 0.0, "symmetric": 0.0, "husimi": -1.0, "antinormal": -1.0}
StoredState = DensityResult | GaussianResult

# A quasidistribution stores no bootstrap samples, but released programs may read this field of its options.
_RELEASED_BOOTSTRAP = 50


@dataclass(frozen=True)
class QuasiAnalysis(FitOptions):
    """The options of `reconstruct_q`. Complex numbers are kept as text, which JSON can hold."""

    command: ClassVar[str] = "reconstruct-q"
    summary_versions: ClassVar[tuple[int, ...]] = (1, 2)
    uses_gaussian_model: ClassVar[bool] = False
    ordering: float = -1.0
    cut: ArrayLike | None = None
    plane: str | Sequence[str] | None = None
    center: ArrayLike | None = None
    re: Range | None = None
    im: Range | None = None
    at: ArrayLike | None = None
    method: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "ordering", ordering_value(self.ordering, _ORDERINGS))
        if self.method not in (None, "sampling", "ml"):
            raise UsageError(f"--method must be sampling or ml, got {self.method!r}")
        if self.method != "ml":
            self.refuse_fit_options("belongs to --method ml, on records")

    def window(self, mean: Array, covariance: Array, **more: Any) -> Window:
        """The points, given the state's Gaussian approximation. `more` is for `choose_window`."""
        values, vectors = np.linalg.eigh(covariance)
        smoothed = (vectors * (values.clip(0.01) - min(self.ordering, 0) / 2)) @ vectors.T
        places = {key: getattr(self, key) for key in ("cut", "plane", "center", "re", "im", "at")}
        return choose_window(mean, smoothed, **places, **more)

    def check(self, modes: int, detector: Detector, phase_averaged: bool, jobs: int) -> None:
        check_jitter(detector, phase_averaged)
        check_ordering(self.ordering, detector)
        self.window(np.zeros(2 * modes), np.eye(2 * modes))

    def weighting(self, view: SettingsView) -> Weighting:
        return find_weights(view)

    def resolved(self, facts: Facts, log: Observer) -> QuasiAnalysis:
        if facts.phase_averaged:
            log.note("the data are phase-averaged, so this is the quasidistribution averaged over every mode's phase")
        for message in expected_noise(facts, self.ordering):
            log.warn(message)
        state = framing_state(facts, self.ordering)
        return self.fixed(self.window(state.mean, state.covariance))

    def fixed(self, window: Window) -> QuasiAnalysis:
        """A copy that gives this window whatever the data."""
        changes: dict[str, Any] = {key: _as_text(getattr(self, key)) for key in ("cut", "center", "at")}
        # Shards must agree on their options, whether or not they name the default method.
        changes["method"] = None if self.method == "sampling" else self.method
        for key, nodes in (("re", window.re), ("im", window.im)):
            changes[key] = None if nodes is None else [float(nodes[0]), float(nodes[-1]), len(nodes)]
        return replace(self, **changes)

    def estimator(self, facts: Facts) -> QuasiEstimator:
        return QuasiEstimator(facts, self.ordering, self.window(facts.model.mean, facts.model.covariance))


def _as_text(numbers: ArrayLike | None) -> list[str] | list[list[str]] | None:
    return None if numbers is None else np.array(numbers, complex).astype(str).tolist()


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
    """The quasidistribution W_s(α), with its errors and whether it is significantly negative.

    data: records; or a ρ or Gaussian result, or its file, for any s ≤ 0.
    ordering: s, or a name: "husimi" or "antinormal" is −1, the Q function; "wigner" or "symmetric" is 0.
    method: for records. "sampling", the default, averages the `sampling_function` S_N over the records and the
        settings Ω: ∫ dΩ E[S_N(X/√η − X̃(α); s + (1 − η)/η)]. E is the mean at one setting, and X̃(α) the mean
        quadrature of the coherent state α there. It is unbiased, for s < −(1 − η)/η.
        "ml" is W_s of the maximum-likelihood state, for any s ≤ 0.
    cut, center: (N,) complex; they give the slice of phase space with the points α_j = center_j + α·cut_j.
    plane: a slice along two axes, such as "re1,im2", in place of `cut`.
    re, im: (low, high, count) of the slice's two coordinates; by default they fit the data.
    at: (points, N) complex, in place of a slice.
    cutoff, max_photons, bootstrap, seed, tolerance, max_iterations, errors: for "ml", as in `reconstruct_rho`.
    {shared}

    >>> from mmtomo_cli import simulate
    >>> result = reconstruct_q(simulate("vacuum", seed=1), at=[0])
    >>> bool(abs(result.value[0] - 0.3183) < 4 * result.stderr[0])
    True
    """
    shared, analysis = among(Shared, locals()), among(QuasiAnalysis, locals())
    if isinstance(data, DensityResult | GaussianResult):
        name = "a rho result" if isinstance(data, DensityResult) else "a Gaussian result"
        return of_stored(data, name, analysis, shared)
    with ExitStack() as stack:
        data = rereadable(data, stack)
        if isinstance(data, Input) and (rho := result_in(data, data.name, DensityResult, GaussianResult)):
            return of_stored(rho, data.name, analysis, shared)
        if method == "ml":
            return of_most_likely(data, analysis, shared)
        if modes is not None:
            raise UsageError(
                "--modes needs a state, which direct sampling does not give; add --method ml, or give a result of "
                "reconstruct-rho"
            )
        return analyse(data, analysis, shared)


def of_most_likely(data: Data, analysis: QuasiAnalysis, shared: Shared) -> QuasiResult:
    """W_s of the state that best explains the records."""
    _check_ordering(analysis)
    fit = among(DensityAnalysis, vars(analysis))
    with prepare(data, replace(fit, bootstrap=None), shared) as run:
        modes = run.facts.modes if shared.modes is None else np.size(shared.modes)
        analysis.window(np.zeros(2 * modes), np.eye(2 * modes))
        rho = conclude(*most_likely(run), run.log, None, shared.modes)
        options = rho.provenance.options | {"bootstrap": fit.bootstrap or _RELEASED_BOOTSTRAP}
        return _evaluated(rho, replace(rho.provenance, options=options), analysis, run.log, run.state, run.local)


def of_stored(rho: StoredState, name: str, analysis: QuasiAnalysis, shared: Shared) -> QuasiResult:
    """W_s of a stored state, which messages call `name`."""
    _check_ordering(analysis)
    _refuse_what_cannot_apply(rho.provenance, name, analysis, shared)
    log = Log(shared.observer)
    log.note(f"{_described(_detector(rho.provenance))}, already compensated in {name}")
    for message in rho.provenance.warnings:
        log.warn(f"{name}: {message}")
    if isinstance(rho, DensityResult):
        _remark_on(rho, name, log)
    rho = stored_in_basis(rho, shared.basis, log)
    state = choose_state(shared.compare, None, rho.modes, log, shared.modes, rho.provenance.basis)
    rho = reduced(rho, shared.modes)
    kept = {key: value for key, value in rho.provenance.options.items() if key in ("modes", "basis")}
    provenance = replace(rho.provenance, inputs=(name,), options=kept, compared_with="")
    with threads(job_count(shared.jobs)) as executor:
        return _evaluated(rho, provenance, analysis, log, state, executor)


def _evaluated(
    rho: StoredState, provenance: Provenance, analysis: QuasiAnalysis, log: Log, state: State | None, executor: Executor
) -> QuasiResult:
    from mmtomo_cli.estimators.quasi.of_state import gaussian_outline, quasi_of_gaussian, quasi_of_result, values_alone

    outline = gaussian_outline(rho) if isinstance(rho, DensityResult) else (rho.mean, rho.value)
    if isinstance(rho, DensityResult) and analysis.at is None and analysis.re is None and analysis.im is None:
        # A Gaussian outline frames a cat or a ring too widely.
        rough = analysis.window(*outline)
        across, up = tight_ranges(rough, values_alone(rho, rough.points, analysis.ordering))
        analysis = replace(analysis, re=across, im=up)
    window = analysis.window(*outline, count=SMOOTH_COUNT)
    options = {key: option for key, option in vars(analysis.fixed(window)).items() if option is not None}
    if isinstance(rho, DensityResult):
        result, averaged = quasi_of_result(rho, window, analysis.ordering, executor), rho.diagonal
    else:
        result, averaged = quasi_of_gaussian(rho, window, analysis.ordering), False
    provenance = replace(provenance, options=options | provenance.options, phase_averaged=averaged)
    for message in result.provenance.notes:
        log.note(message)
    return conclude(result, provenance, log, state, None)


def _check_ordering(analysis: QuasiAnalysis) -> None:
    if analysis.ordering > 0:
        raise UsageError(f"--s must be 0 or less for a fitted state, got {analysis.ordering:g}")


def _remark_on(rho: DensityResult, name: str, log: Log) -> None:
    if rho.diagonal:
        log.note(f"{name} holds only the diagonal, so this is the phase-averaged quasidistribution")
    if rho.method == "pattern":
        log.warn(f"{name}: the noise of every element enters these values, unseen; prefer a rho from --method ml")
    if rho.debiased is None and rho.replicas is None:
        log.note("no errors are known for these values; --method ml gives a rho that has them")
    elif rho.debiased is None:
        log.note(f"{name} has bootstrap errors from before version 0.3, which can be too small; fit its records again")
    if (trace := float(rho.value.sum() if rho.diagonal else np.trace(rho.value).real)) < 0.98:
        log.warn(f"{name}: its trace is {trace:.3g}, so part of the state is missing here too; raise --cutoff")


def _detector(made: Provenance) -> Detector:
    return Detector.of({"eta": made.efficiency} | made.detector)


def _described(detector: Detector, *keys: str) -> str:
    """The fields that `keys` name, or all that are stated, as `eta = 0.8, clearance = 12`."""
    values = {key: getattr(detector, key) for key in keys or detector.stated()}
    return ", ".join(f"{key} = {'none' if value is None else listed(value)}" for key, value in values.items())


def _refuse_what_cannot_apply(made: Provenance, name: str, analysis: QuasiAnalysis, shared: Shared) -> None:
    """A stored state is past the detector and the records. What repeats how it was made is let through."""
    detector, given = _detector(made), Detector.of(shared.detector)
    for key in filter(lambda key: shared.detector[key] is not None, FLAGS):
        then, now = np.ravel(getattr(detector, key) or 0.0), np.ravel(getattr(given, key))
        if (len(now) not in (1, len(then)) and len(then) > 1) or not np.allclose(now, then, rtol=1e-6, atol=0):
            raise UsageError(
                f"{name}: its loss is already undone, with {_described(detector, key)}; leave out {FLAGS[key]}, "
                "or analyse the records again with it"
            )
    for_records = {
        "--method": analysis.method,
        "--scheduler": shared.scheduler,
        "--drop-invalid": shared.drop_invalid,
        "--keep-wild": shared.keep_wild,
        "--phase-averaged": shared.phase_averaged and not made.phase_averaged,
    }
    for flag in filter(for_records.get, for_records):
        raise UsageError(f"{name}: holds a state, and {flag} is for records; leave it out")

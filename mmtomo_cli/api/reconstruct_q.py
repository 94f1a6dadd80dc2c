"""`reconstruct_q` and its options. It samples the records, or goes by way of a state in `fitted_quasi.py`."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, ClassVar, cast

import numpy as np
from numpy.typing import ArrayLike

from mmtomo_cli.api.analysis import FitOptions, analyse, rereadable
from mmtomo_cli.api.basis import BasisLike
from mmtomo_cli.api.reference import STATES, StateLike
from mmtomo_cli.api.shared import Shared, among, documents_shared, ordering_value
from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Detector, Efficiency
from mmtomo_cli.engine.log import Observer
from mmtomo_cli.errors import UsageError
from mmtomo_cli.estimators.quasi.assessment import expected_noise, framing_state
from mmtomo_cli.estimators.quasi.estimator import QuasiEstimator, check_jitter, check_ordering
from mmtomo_cli.estimators.quasi.result import QuasiResult
from mmtomo_cli.estimators.quasi.window import Range, Window, choose_window
from mmtomo_cli.importers.pipeline.inputs import Data
from mmtomo_cli.inference.result import Result
from mmtomo_cli.storage.result_files import file_format
from mmtomo_cli.storage.streams import Input
from mmtomo_cli.summaries.contract import Facts

_ORDERINGS = {"wigner": 0.0, "symmetric": 0.0, "husimi": -1.0, "antinormal": -1.0}


@dataclass(frozen=True)
class QuasiAnalysis(FitOptions):
    """The options of `reconstruct_q`. Complex numbers are kept as text, which JSON can hold."""

    command: ClassVar[str] = "reconstruct-q"
    summary_versions: ClassVar[tuple[int, ...]] = (1, 2)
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
    data: Data | Result,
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
    with ExitStack() as stack:
        stored = getattr(data, "FORMAT", None) in STATES
        given: Any = data if stored else rereadable(cast(Data, data), stack)
        stored = stored or (isinstance(given, Input) and file_format(given, given.name) in STATES)
        if stored or method == "ml":
            from mmtomo_cli.api.fitted_quasi import of_most_likely, of_stored

            if analysis.ordering > 0:
                raise UsageError(f"--s must be 0 or less for a fitted state, got {analysis.ordering:g}")
            return (of_stored if stored else of_most_likely)(given, analysis, shared)
        if modes is not None:
            raise UsageError(
                "--modes needs a state, which direct sampling does not give; add --method ml, or give a result of "
                "reconstruct-rho"
            )
        return analyse(given, analysis, shared)

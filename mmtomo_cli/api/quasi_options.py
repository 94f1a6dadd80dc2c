"""The options of `reconstruct_q`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from mmtomo_cli.api.reconstruct_rho import ML_OPTIONS, flag_of, unless_default
from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Detector
from mmtomo_cli.engine.log import Observer
from mmtomo_cli.errors import UsageError
from mmtomo_cli.estimators.quasi.estimator import QuasiEstimator, check_jitter, check_ordering
from mmtomo_cli.estimators.quasi.outlook import expected_noise, framing_state
from mmtomo_cli.estimators.quasi.window import Range, Window, choose_window
from mmtomo_cli.sphere.weighting import SettingsView, Weighting
from mmtomo_cli.sphere.weights import find_weights
from mmtomo_cli.summaries.contract import Facts

_ORDERINGS = {"wigner": 0.0, "symmetric": 0.0, "husimi": -1.0, "antinormal": -1.0}
_FIT_OPTIONS = ("cutoff", *ML_OPTIONS)


def ordering_value(ordering: float | str) -> float:
    """s, from a number or a name."""
    try:
        return float(_ORDERINGS.get(str(ordering).lower(), ordering))
    except (TypeError, ValueError):
        raise UsageError(f"--s must be a number or one of {', '.join(_ORDERINGS)}; got {ordering!r:.60}") from None


@dataclass(frozen=True)
class QuasiAnalysis:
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
    cutoff: int | None = None
    max_photons: int | None = None
    bootstrap: int | None = None
    seed: int | None = None
    tolerance: float | None = None
    max_iterations: int | None = None
    errors: bool | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "errors", unless_default(self.errors))
        object.__setattr__(self, "ordering", ordering_value(self.ordering))
        if self.method not in (None, "sampling", "ml"):
            raise UsageError(f"--method must be sampling or ml, got {self.method!r}")
        if self.method != "ml" and self.fit_options:
            raise UsageError(f"{flag_of(next(iter(self.fit_options)))} belongs to --method ml, on records")
        if not (math.isfinite(self.ordering) and abs(self.ordering) <= 1e6):
            raise UsageError(f"--s must be a number within ±1e6, got {self.ordering:g}")

    @property
    def fit_options(self) -> dict[str, Any]:
        """Those of the options of maximum likelihood that are given."""
        return {key: getattr(self, key) for key in _FIT_OPTIONS if getattr(self, key) is not None}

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

"""The bias of a finite design, measured on models of the data for which the true answer is known.

The simplest is the Gaussian model of the data, with the loss of every mode undone.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.inference.thresholds import SHOWN_BELOW
from mmtomo_cli.sphere.axis_rules import Axis
from mmtomo_cli.sphere.designs import Grid
from mmtomo_cli.sphere.rows import Settings
from mmtomo_cli.sphere.weighting import sphere_area
from mmtomo_cli.states.gaussian import GaussianState
from mmtomo_cli.summaries.contract import Facts

_SEARCH_NANOSECONDS = 6e8
# The share of one record's variance that its setting explains; up to this much for states of a few photons.
_BETWEEN_SETTINGS = 0.2


class Checkable(Protocol):
    """Sampling functions, with a model of the data over which their average is known."""

    @property
    def checked(self) -> Array:
        """The outputs at which the bias is estimated."""

    @property
    def model_cost(self) -> float:
        """Roughly the nanoseconds that `model_sum` takes for one setting."""

    def model_sum(self, settings: Settings, weight: Array) -> Array:
        """Σ weight · E[f] over the settings, under the model, for the checked outputs."""

    def model_exact(self) -> Array:
        """The model's true value of the checked outputs."""


@dataclass(frozen=True)
class Bias:
    """The design's worst bias on the models, in standard errors, and a warning if that is more than one."""

    worst: float = 0.0
    warnings: tuple[str, ...] = ()


def applies(facts: Facts) -> bool:
    """Random settings have no bias: their unevenness is part of the error. Stepped ones may have."""
    return not facts.shifted and (facts.kind != "scattered" or bool(facts.nodes))


def check(facts: Facts, models: Sequence[Checkable], measured: Sequence[Array], stderr: Array, factor: Array) -> Bias:
    """How far the design's value for any model, `measured`, is off. A result is `factor` times these outputs."""
    exact = [model.model_exact() for model in models]
    if not exact:
        return Bias()
    stderr, factor = stderr[models[0].checked], factor[models[0].checked]
    allowed = np.maximum(stderr, 1e-7 * np.abs(exact).max() + 1e-4 * min(stderr.max(), 1.0) + 1e-300)
    bias = np.abs(np.subtract(measured, exact)).max(axis=0)
    at = int(np.argmax(bias / allowed))
    worst = float(bias[at] / allowed[at]) / _by_chance(facts, len(bias))
    if worst <= 1:
        return Bias(worst)
    advice = _advice(facts, models, exact, allowed)
    if facts.weighted:
        advice = f"check the 'weight' dataset (rows that repeat a setting add up), or remove it; {advice}"
    warning = (
        f"aliasing: these settings bias the result by about {bias[at] * factor[at]:.2g}, "
        f"{bias[at] / allowed[at]:.3g} standard errors, where it is worst; {advice}"
    )
    return Bias(worst, (warning,))


def _by_chance(facts: Facts, outputs: int) -> float:
    """The standard errors by which the worst of the outputs may be off with no bias, but at least 1.

    Along axes that are not stepped, the draw of the settings moves a model's value too. That scatter is part of
    the error, and the more shots a setting has, the greater a part.
    """
    if facts.kind != "scattered":
        return 1.0
    from statistics import NormalDist

    between = _BETWEEN_SETTINGS * facts.shots
    score = NormalDist().inv_cdf(1 - SHOWN_BELOW / outputs)
    return max(1.0, score * math.sqrt(between / (between + 1 - _BETWEEN_SETTINGS)))


def unseen_harmonics(facts: Facts, kept: float) -> tuple[str, ...]:
    """A warning if a non-Gaussian state may hold harmonics that a grid takes for those up to `kept`."""
    needed = math.ceil(facts.photons + kept) + 1
    if not facts.photons or needed <= min(facts.harmonics, default=needed):
        return ()
    phases = f"{(needed + 1) // 2} phases over half a turn" if facts.modes == 1 else f"{needed} phases a turn"
    return (
        f"aliasing: the state is not Gaussian and reaches about {facts.photons:.0f} photons, so it may hold "
        f"coherences that these phases mistake for others; {phases} would rule that out",
    )


def _advice(facts: Facts, models: Sequence[Checkable], exact: list[Array], allowed: Array) -> str:
    """Grow a Gauss design until its bias is under half the error."""
    modes, spent = facts.modes, 0.0
    phases = max(5, (math.ceil(facts.photons) + 1) | 1)
    while True:
        angles = (phases + 1) // 2 if modes > 1 else 1
        size = angles ** (modes - 1) * (1 if facts.phase_averaged else phases**modes)
        # Finding the Gauss nodes is an eigenvalue problem, which costs the most when there are no phases.
        spent += size * sum(model.model_cost for model in models) + 10 * angles**3 + 1e5
        parts = [f"{angles} Gauss angles"] * (modes > 1) + [f"{phases} phases"] * (not facts.phase_averaged)
        if spent > _SEARCH_NANOSECONDS:
            return f"it takes at least {' and '.join(parts)} on each axis, or random settings"
        settings, shares = Grid(modes, angles, phases).settings(facts.phase_averaged)
        values = [model.model_sum(settings, sphere_area(modes) * shares) for model in models]
        if (np.abs(np.subtract(values, exact)) <= allowed / 2).all():
            where = " over half a turn" if modes == 1 else " on each axis (design gauss)"
            return f"{' and '.join(parts)}{where} would do"
        phases += 2 * (1 + phases // 16)


def true_state(facts: Facts) -> GaussianState:
    """The state that gives `facts.state` after each mode's remaining loss t_j = η_j/η. Jitter is not undone.

    That loss multiplies the mean, and each side of the covariance less the vacuum's, by √t_j.
    """
    seen, kept = facts.state, np.sqrt(np.resize(facts.detector.relative, 2 * facts.modes))
    if facts.detector.is_uniform:
        return seen
    vacuum = np.eye(2 * facts.modes) / 2
    return GaussianState(seen.mean / kept, (seen.covariance - vacuum) / np.outer(kept, kept) + vacuum)

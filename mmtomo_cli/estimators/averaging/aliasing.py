"""The bias of a finite design, measured on models of the data for which the true answer is known.

The simplest is the Gaussian model of the data, with the loss of every mode undone. The *shape* is what the records
show beyond a Gaussian: the fine structure that makes a coarse grid alias.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.averaging.sweep import fold_phases
from mmtomo_cli.inference.thresholds import FAULT_SIGMAS, SHOWN_BELOW
from mmtomo_cli.sphere.coordinates import cos_sin
from mmtomo_cli.sphere.designs import Grid
from mmtomo_cli.sphere.rows import Rows, Settings
from mmtomo_cli.sphere.weights import sphere_area
from mmtomo_cli.states.gaussian import GaussianState
from mmtomo_cli.summaries.contract import Facts

_SEARCH_NANOSECONDS = 6e8
# The share of one record's variance that its setting explains; up to this much for states of a few photons.
_BETWEEN_SETTINGS = 0.2
RADII = 0.05 * np.arange(1, 281)
_HIGHEST_HARMONIC = 24
_MOST_PHASES = 128
_BIN = 0.02
# How far the records of a level reach beyond its turning point.
_TAIL = 0.8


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


def is_gaussian(sample: Rows, facts: Facts) -> bool:
    """Whether the standardised records have the characteristic function of a normal distribution."""
    counts, edges = np.histogram(facts.model.residuals(sample, facts.detector), 800, (-8, 8))
    t = np.linspace(1, 8, 15)
    measured = np.cos(np.outer(t, (edges[1:] + edges[:-1]) / 2)) @ counts / len(sample.x)
    return bool(np.abs(measured - np.exp(-t * t / 2)).max() < FAULT_SIGMAS / math.sqrt(2 * len(sample.x)) + 0.003)


def highest_photons(sample: Rows, facts: Facts) -> float:
    """Roughly the most photons that the state holds: level n turns back at √(2n + 1), and its tail is short."""
    size = np.abs(facts.detector.rescaled(sample.x))
    edge = np.partition(size, int(0.999 * len(size)))[int(0.999 * len(size))]
    return max(float(edge) - _TAIL, 1.0) ** 2 / 2 - 0.5


def edge_of(photons: float) -> float:
    """The |y| that one record in a thousand exceeds. The inverse of `highest_photons`."""
    return math.sqrt(2 * photons + 1) + _TAIL


def fit_shape(sample: Rows, facts: Facts) -> Array:
    """c (cos and sin, harmonic d, RADII) with E[exp(i√2 r (y − μ))] = Σ_d i^(d mod 2) (c cos dψ + c' sin dψ).

    One mode gets the harmonics that its phases resolve; several modes get only the average over settings.
    Each harmonic is cut off where it sinks into the noise.
    """
    x = sample.x - sample.each_shot(facts.detector.gain * facts.model.predict(sample.settings)[0])
    group, phases = np.zeros(len(x), np.intp), np.zeros(1)
    if sample.settings.modes == 1:
        node, distance, x = fold_phases(Rows(sample.settings, x), _MOST_PHASES)
        group = np.searchsorted(np.flatnonzero(np.bincount(node)), node)
        phases = np.bincount(group, node + distance) / np.bincount(group) * (np.pi / _MOST_PHASES)
    y = facts.detector.rescaled(x)
    half = min(math.ceil(np.abs(y).max() / _BIN), 2000)
    cell = np.rint(y / _BIN).clip(-half, half).astype(np.intp) + half
    counts = np.bincount(group * (2 * half + 1) + cell, minlength=len(phases) * (2 * half + 1)).reshape(len(phases), -1)
    sums = [counts @ wave for wave in cos_sin(math.sqrt(2) * _BIN * np.outer(np.arange(-half, half + 1), RADII))]
    harmonics = np.arange(min(len(phases) - 1, _HIGHEST_HARMONIC) + 1)
    shape = np.zeros((2, len(harmonics), len(RADII)))
    for parity, part in enumerate(sums):
        angles = np.outer(harmonics[parity::2], phases)
        waves = np.concatenate([np.cos(angles), np.sin(angles)])
        inverse = np.linalg.inv((waves * counts.sum(axis=1)) @ waves.T + 1e-3 * len(y) * np.eye(len(waves)))
        fitted = inverse @ waves @ part
        clear = np.abs(fitted) > FAULT_SIGMAS * np.sqrt(np.diag(inverse) / 2)[:, None]
        last = (clear * RADII).max(axis=1, initial=0, keepdims=True)
        taper = np.exp(-2 * (RADII - last).clip(0) ** 2) * (last > 0)
        shape[:, parity::2] = (fitted * taper).reshape(2, -1, len(RADII))
    return shape

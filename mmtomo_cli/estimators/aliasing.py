"""The bias of a finite design, measured on the Gaussian model, for which the true answer is known."""

import math
from typing import Protocol

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.summary import Facts
from mmtomo_cli.sphere.axis_rules import Axis
from mmtomo_cli.sphere.designs import grid_axes, grid_design
from mmtomo_cli.sphere.rows import Settings
from mmtomo_cli.sphere.weights import sphere_area

_SEARCH_NANOSECONDS = 6e8
_BY_CHANCE = 3.5


class Checkable(Protocol):
    """Sampling functions whose average over a Gaussian has a closed form."""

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


def applies(facts: Facts) -> bool:
    """Random settings have no bias: their unevenness is part of the error. Stepped ones may have."""
    return facts.kind != "scattered" or (bool(facts.nodes) and facts.shots >= 4)


def check(facts: Facts, integrand: Checkable, measured: Array, stderr: Array) -> tuple[str, ...]:
    """A warning if the design's value for the model, `measured`, is off by more than a standard error."""
    exact, stderr = integrand.model_exact(), stderr[integrand.checked]
    allowed = np.maximum(stderr, 1e-7 * np.abs(exact).max() + 1e-4 * stderr.max() + 1e-300)
    excess = np.abs(measured - exact) / allowed
    worst = int(np.argmax(excess))
    if excess[worst] <= (_BY_CHANCE if facts.kind == "scattered" else 1):
        return ()
    return (
        f"aliasing: these settings bias the result by about {abs(measured - exact)[worst]:.2g}, "
        f"{excess[worst]:.3g} standard errors, where it is worst; {_advice(facts, integrand, exact, allowed)}",
    )


def _advice(facts: Facts, integrand: Checkable, exact: Array, allowed: Array) -> str:
    """Grow a Gauss design until its bias is under half the error."""
    modes, spent = facts.modes, 0.0
    phases = 5
    while True:
        angles = (phases + 1) // 2 if modes > 1 else 1
        size = angles ** (modes - 1) * (1 if facts.phase_averaged else phases**modes)
        spent += size * integrand.model_cost + 1e5
        parts = [f"{angles} Gauss angles"] * (modes > 1) + [f"{phases} phases"] * (not facts.phase_averaged)
        if spent > _SEARCH_NANOSECONDS:
            return f"it takes at least {' and '.join(parts)} on each axis, or random settings"
        if (np.abs(_gauss_value(facts, integrand, angles, phases) - exact) <= allowed / 2).all():
            where = " over half a turn" if modes == 1 else " on each axis (design gauss)"
            return f"{' and '.join(parts)}{where} would do"
        phases += 2 * (1 + phases // 16)


def _gauss_value(facts: Facts, integrand: Checkable, angles: int, phases: int) -> Array:
    modes = facts.modes
    axes = grid_axes("gauss", modes, angles, phases)[: modes - 1 if facts.phase_averaged else None]
    weight = np.ones(1)
    for axis, nodes in enumerate(axes[: modes - 1]):
        weight = np.outer(weight, Axis(np.pi, modes - 1 - axis, True).weights(nodes)).ravel()
    size = math.prod(map(len, axes))
    weight = np.repeat(weight * (sphere_area(modes) * len(weight) / size), size // len(weight))
    return integrand.model_sum(grid_design("gauss", modes, axes, 1).settings(0, size), weight)

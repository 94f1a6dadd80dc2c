"""The planner for Q and ρ, which need a grid."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from mmtomo_cli.api.planners.bench import Bench, expected_from, parts
from mmtomo_cli.api.reconstruct_q import reconstruct_q
from mmtomo_cli.api.reconstruct_rho import reconstruct_rho
from mmtomo_cli.arrays import Array
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.planning import grids
from mmtomo_cli.planning.result import Plan
from mmtomo_cli.sphere.designs import make_design
from mmtomo_cli.states.gaussian import gaussian_twin
from mmtomo_cli.states.state import State

# Records in a trial: as many as an analysis looks at to judge a grid.
_TRIAL = 1 << 18
# The aliasing of Q is checked at every so many points of the window, along each axis.
_STRIDE = 4
_MOST_TRIALS = 7


class GridPlanner:
    """For ρ up to the `cutoff`, or without one for Q.

    Random settings cannot alias, so a trial on them gives the first errors, and the warnings that no grid would cure.
    """

    def __init__(self, bench: Bench, cutoff: int | None) -> None:
        self._bench, self._cutoff, self._modes = bench, cutoff, bench.state.modes
        self._fewest = 3 if cutoff is None else cutoff if self._modes == 1 else 2 * cutoff - 1
        # Refuses at once what even the coarsest grid is too large for.
        grids.smallest_grid(self._modes, self._fewest, lambda grid: 0)
        self._verb: Callable[..., Any] = reconstruct_q if cutoff is None else partial(reconstruct_rho, cutoff=cutoff)
        self._random = bench.trial(make_design("random", self._modes, settings=_TRIAL // 4), self._verb)
        self._checked = (slice(None, None, _STRIDE if cutoff is None else 1),) * 2
        self._command, self._bias = f"reconstruct-rho --cutoff {cutoff}", cache(self._find_bias)
        if cutoff is None:
            window = {key: self._random.provenance.options[key] for key in ("re", "im")}
            self._verb = partial(reconstruct_q, **window)
            ranges = (f"--{key}={low:g}:{high:g}:{count}" for key, (low, high, count) in window.items())
            self._command = f"reconstruct-q {' '.join(ranges)}"

    def __call__(self, records: int) -> Plan:
        errors, fewest = expected_from(self._random, records), self._fewest
        tried: dict[grids.Grid, tuple[tuple[bool, int, int], Plan]] = {}
        for _ in range(_MOST_TRIALS):
            grid = grids.smallest_grid(self._modes, fewest, partial(self._aliasing, errors))
            if grid in tried:
                break
            shares, used = grid.allocation(), max(records, 2 * grid.size)
            trial = self._bench.small_trial(shares, used, _TRIAL, self._verb)
            errors = expected_from(trial, used)
            aliasing = self._aliasing(errors, grid)
            sizes = f"{grid.angles} Gauss angles and " * (self._modes > 1) + f"{grid.phases} phases"
            design = f"a grid of {sizes}, whose aliasing is at most {aliasing:.2f} of the error"
            found = Plan("rho" if self._cutoff else "q", shares.z, shares.shots(used, 2), errors, self._command, design)
            complaints = max(len(trial.provenance.warnings) - len(self._random.provenance.warnings), 0)
            tried[grid] = (aliasing > grids.ALLOWED_ALIASING, complaints, grid.size), found
            # The analysis cannot know the guess, and may ask for more phases than it needs.
            fewest = grid.phases + 1 + grid.phases // 5 if complaints else fewest
        return min(tried.values(), key=lambda entry: entry[0])[1]

    def _aliasing(self, errors: Quantity, grid: grids.Grid) -> float:
        stderr = np.asarray(errors.stderr)[(..., *self._checked)]
        return float((self._bias(grid) / np.where(stderr > 0, stderr, np.inf)).max())

    def _find_bias(self, grid: grids.Grid) -> Array:
        """That of the guess, or half that of its Gaussian twin, by which the analysis judges a grid."""

        def bias(state: State) -> Array:
            if self._cutoff:
                return np.abs(parts(grids.rho_aliasing(state, grid, self._cutoff)))
            alpha = self._random.alpha[self._checked]
            return np.abs(grids.q_aliasing(state, grid, alpha.reshape(-1, self._modes))).reshape(alpha.shape[:2])

        guess, twin = self._bench.state, gaussian_twin(self._bench.state)
        return bias(guess) if twin is guess else np.maximum(bias(guess), bias(twin) / 2)

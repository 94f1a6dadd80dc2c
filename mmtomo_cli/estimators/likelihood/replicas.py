"""Bootstrap replicas, in pairs: the fit to a random half of the records, and the fit to the other half.

A half scatters about the full fit just as the full fit scatters about the truth, so it serves as a replica. And the
two halves of a pair are independent, so one can choose a witness for the other to measure.

With many records the log-likelihood is quadratic near its maximum, and a half only adds ±ξ to its gradient, ξ being
normal with the covariance H/n. Such replicas need no further pass over the records.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.likelihood.search import MOST_HESSIAN_PARAMETERS, ROUGH_PASSES, Likelihood
from mmtomo_cli.kernels.positive_quadratic import PositiveQuadratic

Pairs = Callable[[range], tuple[Array, int]]
"""Numbers of pairs → their states (pairs, 2, d, d), and how many fits did not converge. It can be pickled."""

# With fewer records the quadratic model is doubtful, and true fits are cheap.
_FEWEST_FOR_QUADRATIC = 3000
# Nanoseconds: of the quadratic model for each P³, and of one step of a fit beside its pass. A fit takes about 30 steps.
_MODEL_COST, _STEP_COST, _STEPS = 1.2, 3e5, 30
_PAIRS_AT_ONCE = 32


def pair_maker(likelihood: Likelihood, rho: Array, seed: int, pairs: int) -> tuple[Pairs, list[range]]:
    """The quicker way to the replicas, and their numbers in batches."""
    parameters = likelihood.model.parameters
    quicker = _MODEL_COST * parameters**3 < 2 * pairs * _STEPS * (likelihood.cost + _STEP_COST)
    quadratic = quicker and parameters <= MOST_HESSIAN_PARAMETERS and likelihood.records >= _FEWEST_FOR_QUADRATIC
    maker: Pairs = (
        _Quadratic(likelihood, rho, seed) if quadratic else _Refits(replace(likelihood, mapper=map), rho, seed)
    )
    step = _PAIRS_AT_ONCE if quadratic else 1
    return maker, [range(first, min(first + step, pairs)) for first in range(0, pairs, step)]


class _Quadratic:
    def __init__(self, likelihood: Likelihood, rho: Array, seed: int) -> None:
        model, noise = likelihood.model, likelihood.records**-0.5
        hessian = likelihood.hessian(rho, np.float64)
        if model.modes > 1:
            to_moments = np.array([model.pack(model.moments(model.unpack(unit))) for unit in np.eye(model.parameters)])
            hessian = to_moments @ hessian @ to_moments.T
        # Rounding may leave it slightly indefinite where the data say nothing.
        hessian += np.diag(1e-7 * np.diag(hessian) + 1e-9)
        self._seed, self._root = seed, noise * np.linalg.cholesky(hessian)
        self._problem = PositiveQuadratic(rho, likelihood(rho)[1], hessian, noise, model.phase_averaged)

    def __call__(self, numbers: range) -> tuple[Array, int]:
        normal = [np.random.default_rng([self._seed, number]).normal(size=len(self._root)) for number in numbers]
        pushes = np.array(normal) @ self._root.T
        states, solved = self._problem.solve(np.concatenate([pushes, -pushes]))
        states /= np.trace(states, axis1=1, axis2=2).real[:, None, None]
        return np.stack(np.split(states, 2), axis=1), int((~solved).sum())


@dataclass(frozen=True)
class _Refits:
    likelihood: Likelihood
    rho: Array
    seed: int

    def __call__(self, numbers: range) -> tuple[Array, int]:
        fits, start = [], self.likelihood.start(self.rho, slack=0.3 * self.likelihood.records**0.5)
        for number in numbers:
            rng = np.random.default_rng([self.seed, number])
            for chunks in zip(*(chunk.halves(rng) for chunk in self.likelihood.chunks), strict=True):
                half = replace(self.likelihood, chunks=list(chunks))
                fits.append((half if half.records else self.likelihood).explore(start, settled=0.02))
        states = np.array([fit.rho for fit in fits]).reshape(len(numbers), 2, *self.rho.shape)
        return states, sum(fit.passes >= ROUGH_PASSES for fit in fits)

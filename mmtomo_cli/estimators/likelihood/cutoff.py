"""Choosing and checking the cutoff by what further levels add to the log-likelihood.

A truncated state errs by the *root* of the probability cut off, so an almost empty top level proves nothing. Each
new basis state brings about two parameters for each large eigenvalue of ρ, and noise alone gains half a unit from each.

A basis holds the Fock states that a fit may use: occupations (d, N), by rising total.
"""

import math
from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.likelihood.search import ROUGH, Likelihood, Optimum
from mmtomo_cli.limits import MAX_CUTOFF, MAX_ML_PHOTONS, MAX_ML_STATES
from mmtomo_cli.summaries.contract import Facts

# What the automatic choice may try without being asked: basis states, and rows of the result.
_MOST_STATES, _MOST_ROWS = 170, 4096
# Standard deviations of noise's gain beyond which the automatic choice goes on, and a given cutoff is too small.
_WORTH_TRYING, _TOO_SMALL = 2.0, 4.0
# A shell that fewer records than this account for is too faint to have a neighbour that matters.
_FAINT = 30


@dataclass(frozen=True)
class Wider:
    """The fit in a larger basis, the log-likelihood that it gains, and whether that is more than noise."""

    likelihood: Likelihood
    rho: Array
    gain: float
    better: bool


def candidates(facts: Facts) -> list[tuple[int, int]]:
    """The cutoffs and most photons in all that the automatic choice may try, in rising order.

    Beyond two modes the total is what grows, since a product basis would grow too quickly.
    """
    modes, state = facts.modes, facts.state
    each = ((np.diag(state.covariance) + state.mean**2).reshape(2, modes).sum(axis=0) - 1).clip(0) / 2
    mean = float(each.sum() if modes > 2 else each.max())
    found, cutoff = list[tuple[int, int]](), 2
    while True:
        photons = (2 if modes == 2 else 1) * (cutoff - 1)
        if found and not _affordable(modes, cutoff, photons):
            break
        found.append((cutoff, photons))
        cutoff += _step(modes, cutoff)
    too_small = sum(cutoff < mean + math.sqrt(mean) for cutoff, _ in found)
    return found[max(min(too_small, len(found) - 3), 0) :]


def _step(modes: int, cutoff: int) -> int:
    """The levels that one step adds. A bright state's tail spreads over more, and for one mode they are cheap."""
    return 1 + (cutoff // 8 if modes == 1 else 0)


def _affordable(modes: int, cutoff: int, photons: int) -> bool:
    precise = modes == 1 or photons <= MAX_ML_PHOTONS
    # The last candidate only checks the one before it, so it is never written out.
    return precise and (cutoff - 1) ** modes <= _MOST_ROWS and basis_size(modes, cutoff, photons) <= _MOST_STATES


def choose(records: Likelihood, bounds: list[tuple[int, int]]) -> tuple[Likelihood, Array, Wider | None]:
    """The likelihood at the chosen bounds, a start for its search, and the fit at the next bounds.

    The bounds rise until two steps together gain no more than noise; two, since a state may have every other level
    empty. The first of those steps is kept as a margin, and the second is the basis of the errors.
    """
    fits: list[tuple[Likelihood, Optimum]] = []
    for cutoff, photons in bounds:
        likelihood = records.under(truncated_basis(records.model.modes, cutoff, photons))
        start = likelihood.widened(fits[-1][1].rho, fits[-1][0].model.basis) if fits else likelihood.start()
        fit = likelihood.maximise(start, ROUGH, f"fit at cutoff {cutoff}")
        fits = [*fits[-2:], (likelihood, fit)]
        added, gain = likelihood.model.size - fits[0][0].model.size, fit.log_likelihood - fits[0][1].log_likelihood
        if settled := len(fits) == 3 and gain < _gain_of_noise(added, _WORTH_TRYING):
            break
    if len(fits) == 1:
        return likelihood, fit.rho, None
    (chosen, fit), (widest, check) = fits[-2:]
    gain = check.log_likelihood - fit.log_likelihood
    better = not settled and gain > _enough(chosen, fit.rho, widest.model.size)
    return chosen, chosen.start(fit.rho), Wider(widest, check.rho, gain, better)


def check(likelihood: Likelihood, optimum: Optimum) -> Wider | None:
    """The fit at a cutoff two steps higher, if there is room for one."""
    basis = _wider_basis(likelihood, optimum.rho)
    if len(basis) == likelihood.model.size:
        return None
    wider, enough = likelihood.under(basis), _enough(likelihood, optimum.rho, len(basis))
    what = "fit at a larger cutoff"
    found = wider.maximise(wider.widened(optimum.rho, likelihood.model.basis), enough / 2, what)
    # The search goes on only while the bound leaves it open whether the gain is more than noise.
    if 0 < optimum.log_likelihood + enough - found.log_likelihood < found.gap:
        found = wider.maximise(wider.start(found.rho), ROUGH, what)
    gain = found.log_likelihood - optimum.log_likelihood
    return Wider(wider, found.rho, gain, gain > enough)


def _wider_basis(likelihood: Likelihood, rho: Array) -> Array:
    """The basis with two more steps in each mode, up to two photons above the highest shell that matters."""
    model = likelihood.model
    cutoff = int(model.basis.max()) + 1
    cutoff = min(cutoff + 2 * _step(model.modes, cutoff), MAX_CUTOFF)
    beyond = np.cumsum(np.bincount(model.shell, np.diag(rho).real)[::-1])[::-1]
    photons = max(int((beyond * likelihood.records > _FAINT).sum()) + 1, cutoff - 1)
    if model.modes > 1:
        photons = min(photons, MAX_ML_PHOTONS)
    # With many modes each shell multiplies the basis. One is then enough, if the second would be dear.
    dear = np.clip(3 * model.size, _MOST_STATES, MAX_ML_STATES)
    while basis_size(model.modes, cutoff, photons) > (dear if photons > model.photons + 1 else MAX_ML_STATES):
        photons -= 1
    both = {*map(tuple, model.basis.tolist()), *map(tuple, truncated_basis(model.modes, cutoff, photons).tolist())}
    return np.array(sorted(both, key=lambda state: (sum(state), state)))


def _enough(likelihood: Likelihood, rho: Array, states: int) -> float:
    """The gain that noise all but never reaches in a basis of this many states."""
    # An eigenvalue counts in full once it stands out from the noise. The half is for the new levels' own block.
    values = np.linalg.eigvalsh(rho).clip(0)
    rank = float((values / (values + 1 / math.sqrt(likelihood.records))).sum())
    return _gain_of_noise((states - likelihood.model.size) * (rank + 0.5), _TOO_SMALL)


def _gain_of_noise(mean: float, deviations: float) -> float:
    """Half of a χ² with this mean has the same variance; the 1 allows for its skew."""
    return mean + deviations * math.sqrt(mean) + 1


def truncated_basis(modes: int, cutoff: int, photons: int) -> Array:
    """Occupations (d, N) below the cutoff with at most `photons` in all, by rising total."""
    basis = np.zeros((1, 0), int)
    for _ in range(modes):
        basis = np.column_stack([np.repeat(basis, cutoff, axis=0), np.tile(np.arange(cutoff), len(basis))])
        basis = basis[basis.sum(axis=1) <= photons]
    return basis[np.argsort(basis.sum(axis=1), kind="stable")]


def basis_size(modes: int, cutoff: int, photons: int) -> int:
    """len(truncated_basis(…)), without building it."""
    counts = np.ones(1)
    for _ in range(modes):
        counts = np.convolve(counts, np.ones(cutoff))[: photons + 1]
    return int(counts.sum())

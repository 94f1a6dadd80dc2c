"""What the settings leave open, and whether that matters for this state.

Each order |m| + |n| of M shows in its own polynomial of X, so the orders can be judged one by one. A combination of
elements is *open* when the settings hold next to none of the information on it that evenly spread ones would. Noise on
recorded angles adds a little information, and so hides nothing.

Positivity often pins what the settings leave open. To find out, the fit is pulled both ways along the open
combinations. What moves is not determined.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.density.spread import least_play
from mmtomo_cli.estimators.likelihood.measurement import Measurement
from mmtomo_cli.estimators.likelihood.search import Likelihood
from mmtomo_cli.sphere.resolution import thinned
from mmtomo_cli.sphere.rows import Settings

# Open: worth less than this share of the records, and less than this many of them.
_LEAST_SHARE, _LEAST_RECORDS = 0.01, 100
# Log-likelihood for each unit of ρ. It moves what is known to 0.01 by a third of that, and what is open to its bound.
_PULL = 30.0
_PULLS = 2
_PRODUCTS_AT_ONCE = 200_000


def open_directions(model: Measurement, settings: Settings, records: float) -> dict[int, Array]:
    """For each order that has any, the open combinations of the packed M, as rows (open, P)."""
    settings = thinned(settings)
    amplitudes = cache(lambda step: model.amplitudes(settings.directions[::step].T))
    row, column = np.indices((model.size, model.size)).reshape(2, -1)
    if model.phase_averaged:
        row = column = np.arange(model.size)
    order, found = model.shell[row] + model.shell[column], {}
    least, even = min(_LEAST_SHARE, _LEAST_RECORDS / records), _even_products(model)
    for degree in np.unique(order).tolist():
        (chosen,) = np.nonzero(order == degree)
        m, n = row[chosen], column[chosen]
        reference = even(m, n)
        # A few times more settings than unknowns nearly always settle it; all are tried before any counts as open.
        for step in sorted({max(len(settings) // (4 * len(chosen) + 100), 1), 1}, reverse=True):
            gram = _mean_products(amplitudes(step), settings.count[::step], m, n)
            if _is_definite(gram - least * reference):
                break
        else:
            whitening = np.linalg.inv(np.linalg.cholesky(reference))
            shares, vectors = np.linalg.eigh(whitening @ gram @ whitening.T)
            if (unseen := shares < least).any():
                found[degree] = np.zeros((unseen.sum(), len(row)))
                found[degree][:, chosen] = vectors[:, unseen].T @ whitening
    return found


def _is_definite(matrix: Array) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def _mean_products(v: Array, count: Array, m: Array, n: Array) -> Array:
    """The mean over the records of t tᵀ, where t = Re + Im of v_m conj(v_n)."""
    gram = np.zeros((len(m), len(m)))
    step = _PRODUCTS_AT_ONCE // len(m) + 1
    for part in (slice(first, first + step) for first in range(0, len(count), step)):
        products = v[m, part] * v[n, part].conj()
        terms = (products.real + products.imag) * np.sqrt(count[part] / count.sum())
        gram += terms @ terms.T
    return gram


def _even_products(model: Measurement) -> Callable[[Array, Array], Array]:
    """The same mean over the whole sphere, from ⟨z^k conj(z^l)⟩ = δ_kl k! (N − 1)!/(|k| + N − 1)!."""
    basis, modes = model.basis, model.modes
    log_factorial = np.concatenate([[0], np.cumsum(np.log(np.arange(1, 2 * model.photons + modes + 1)))])
    sizes = np.abs(model.amplitudes(np.repeat([[1.0], [0.0]], modes, axis=0))[:, 0])

    def even(m: Array, n: Array) -> Array:
        if modes == 1:
            return np.eye(len(m))
        step = basis[m] - basis[n]
        left, right = np.nonzero((step[:, None] == step).all(axis=2))
        k = basis[m[left]] + basis[n[right]]
        logarithm = log_factorial[k].sum(axis=1) + log_factorial[modes - 1] - log_factorial[k.sum(axis=1) + modes - 1]
        gram = np.zeros((len(m), len(m)))
        gram[left, right] = np.exp(logarithm)
        return gram * np.outer(sizes[m] * sizes[n], sizes[m] * sizes[n])

    return even


def alternatives(likelihood: Likelihood, rho: Array, directions: dict[int, Array], diagonal: bool) -> Array | None:
    """States (K, d, d) that fit as well as ρ but clearly differ from it, or from its `diagonal`; or None."""
    model, rng, least = likelihood.model, np.random.default_rng(0), least_play(likelihood.records)
    # An element between the shells a and b cannot exceed the root of their populations' product.
    roots = np.sqrt(np.bincount(model.shell, np.diag(rho).real).clip(0) + 1 / likelihood.records)
    room = np.convolve(roots, roots)
    if max((room[degree] for degree in directions), default=0) < least:
        return None
    found = []
    for _ in range(_PULLS):
        pull = np.zeros_like(rho)
        for degree, rows in directions.items():
            change = model.state_of(model.unpack(rng.normal(size=len(rows)) @ rows))
            pull += room[degree] * change / np.linalg.norm(change)
        pull *= _PULL / np.linalg.norm(pull)
        start = likelihood.start(rho, slack=math.sqrt(likelihood.records))
        found += [likelihood.explore(start, settled=0.02, tilt=sign * pull).rho for sign in (1, -1)]
    play = np.abs(np.array(found) - rho).max(axis=0)
    return np.array(found) if (np.diag(play) if diagonal else play).max() > least else None

"""How many parameters of ρ the settings leave open.

Each order |m| + |n| of M shows in its own polynomial of X, so the orders can be judged one by one. A combination of
elements is *open* when the settings hold next to none of the information on it that evenly spread ones would. Noise on
recorded angles adds a little information, and so hides nothing.

Positivity often pins what the settings leave open. The errors show whether it does.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.likelihood.measurement import Measurement
from mmtomo_cli.sphere.resolution import thinned
from mmtomo_cli.sphere.rows import Settings

# Open: worth less than this share of the records, and less than this many of them.
_LEAST_SHARE, _LEAST_RECORDS = 0.01, 100
_PRODUCTS_AT_ONCE = 200_000


def open_parameters(model: Measurement, settings: Settings, records: float) -> int:
    """The number of independent open combinations."""
    settings = thinned(settings)
    amplitudes = cache(lambda step: model.amplitudes(settings.directions[::step].T))
    row, column = np.indices((model.size, model.size)).reshape(2, -1)
    if model.phase_averaged:
        row = column = np.arange(model.size)
    order, found = model.shell[row] + model.shell[column], 0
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
            found += int((np.linalg.eigvalsh(whitening @ gram @ whitening.T) < least).sum())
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

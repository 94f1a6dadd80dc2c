"""What the checks of a fit found, in words: notes, warnings, and the reason to withhold verdicts.

One check counts the parameters of ρ that the settings leave open.
Each order |m| + |n| of M shows in its own polynomial of X, so the orders can be judged one by one. A combination of
elements is *open* when the settings hold next to none of the information on it that evenly spread ones would. Noise on
recorded angles adds a little information, and so hides nothing.

Positivity often pins what the settings leave open. The errors show whether it does.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.likelihood.cutoff import Wider
from mmtomo_cli.estimators.likelihood.measurement import Measurement
from mmtomo_cli.estimators.likelihood.search import Optimum
from mmtomo_cli.inference.thresholds import FAULT_BELOW
from mmtomo_cli.sphere.coverage import thinned
from mmtomo_cli.sphere.rows import Settings

# Open: worth less than this share of the records, and less than this many of them.
_LEAST_SHARE, _LEAST_RECORDS = 0.01, 100
_PRODUCTS_AT_ONCE = 200_000
# An element with this error may lie anywhere in its physical range, within a few errors.
_UNDETERMINED = 0.2


def worded(
    model: Measurement,
    optimum: Optimum,
    wider: Wider | None,
    automatic: bool,
    missing: int,
    fit: tuple[float, int, float],
    largest_error: float,
) -> tuple[list[str], list[str], str]:
    """The notes, the warnings, and why no verdict can rest on this fit, if there is a reason.

    missing: parameters that the settings leave open. fit: χ², its degrees of freedom and its p-value.
    largest_error: of any element of ρ; infinite where no errors were asked for.
    """
    cutoff, poor = int(model.basis.max()) + 1, fit[2] < FAULT_BELOW
    bounded_in_all = model.size < cutoff**model.modes
    left_open = f"the settings leave {missing:,} of the {model.parameters:,} parameters of rho"
    # A misfit presses the state against the edge of the physical ones, which pins it for the wrong reason.
    loose = bool(missing) and (largest_error > _UNDETERMINED or poor)

    notes, warnings = [], []
    if automatic:
        total = f" and at most {model.photons} photons in all" if bounded_in_all else ""
        notes.append(f"cutoff {cutoff}{total}, chosen from the likelihood; set another with --cutoff")
    if not optimum.converged:
        warnings.append(
            f"maximum likelihood did not converge: after {optimum.passes:,} passes the log-likelihood may "
            f"still rise by {optimum.gap:.3g}; raise --max-iterations or lower --cutoff"
        )
    elif wider is None:
        notes.append("the basis is too large to be checked against a larger one")
    if wider and wider.better:
        bounds = "--max-photons, and --cutoff if you gave it" if bounded_in_all else "--cutoff"
        remedy = f"the automatic choice goes no higher, so set {bounds}" if automatic else f"raise {bounds}"
        warnings.append(
            f"the state reaches beyond the cutoff: a larger one raises the log-likelihood by "
            f"{wider.gain:,.0f} or more, so these values are biased; {remedy}"
        )
    if loose:
        warnings.append(f"{left_open} undetermined, so other states may fit as well as this one; measure more settings")
    elif missing:
        notes.append(f"{left_open} open; positivity bounds them, and the errors allow for that")
    if poor:
        warnings.append(
            f"the best state fits the data poorly (chi-square {fit[0]:.0f} for {fit[1]} degrees of "
            "freedom); check eta, the cutoff, the phases, and the unit and offset of X"
        )
    reasons = {
        "the fit did not converge": not optimum.converged,
        "the best state fits the data poorly": poor,
        "the state reaches beyond the cutoff; raise --cutoff": bool(wider and wider.better),
        "the settings do not determine the state": loose,
        "the cutoff could not be checked against a larger one": wider is None,
    }
    return notes, warnings, next((reason for reason, holds in reasons.items() if holds), "")


def open_parameters(model: Measurement, settings: Settings, records: float) -> int:
    """The number of independent open combinations."""
    settings = thinned(settings)
    amplitudes = cache(lambda step: model.amplitudes(settings.directions[::step].T))
    row, column = np.indices((model.size, model.size)).reshape(2, -1)
    if model.phase_averaged:
        row = column = np.arange(model.size)
    order, found = model.shell[row] + model.shell[column], 0
    least, even = min(_LEAST_SHARE, _LEAST_RECORDS / records), _even_products(model)
    for degree in sorted(set(order.tolist())):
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

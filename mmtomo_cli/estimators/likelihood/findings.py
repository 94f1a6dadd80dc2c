"""What the checks of a fit found, in words: notes, warnings, and the reason to withhold verdicts.

One check counts the parameters of ρ that the settings leave open.
Each order |m| + |n| of M shows in its own polynomial of X, so the orders can be judged one by one. A combination of
elements is *open* when the settings hold next to none of the information on it that evenly spread ones would. Noise on
recorded angles adds a little information, and so hides nothing.

Positivity often pins what the settings leave open. The errors show whether it does.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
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


@dataclass(frozen=True)
class Findings:
    """missing: parameters that the settings leave open. fit: χ², its degrees of freedom and its p-value.

    largest_error: of any element of ρ, where errors were asked for. solved: their equations were solved in full.
    """

    model: Measurement
    optimum: Optimum
    converged: bool
    automatic: bool
    wider: Wider | None
    missing: int
    fit: tuple[float, int, float]
    largest_error: float = math.inf
    solved: bool = True

    def notes(self) -> tuple[str, ...]:
        found, total = [], f" and at most {self.model.photons} photons in all" if self._bounded_in_all else ""
        if self.automatic:
            found.append(f"cutoff {self._cutoff}{total}, chosen from the likelihood; set another with --cutoff")
        if self.wider is None and self.converged:
            found.append("the basis is too large to be checked against a larger one")
        if self.missing and not self._loose:
            found.append(f"{self._left_open} open; positivity bounds them, and the errors allow for that")
        if not self.solved:
            found.append("the errors may be too large, since their search was cut short; a lower --cutoff avoids that")
        return tuple(found)

    def warnings(self) -> tuple[str, ...]:
        found = []
        if not self.converged:
            found.append(
                f"maximum likelihood did not converge: after {self.optimum.passes:,} passes the log-likelihood may "
                f"still rise by {self.optimum.gap:.3g}; raise --max-iterations or lower --cutoff"
            )
        if self.wider and self.wider.better:
            bounds = "--max-photons, and --cutoff if you gave it" if self._bounded_in_all else "--cutoff"
            remedy = f"the automatic choice goes no higher, so set {bounds}" if self.automatic else f"raise {bounds}"
            found.append(
                f"the state reaches beyond the cutoff: a larger one raises the log-likelihood by "
                f"{self.wider.gain:,.0f} or more, so these values are biased; {remedy}"
            )
        if self._loose:
            found.append(
                f"{self._left_open} undetermined, so other states may fit as well as this one; measure more settings"
            )
        if self.poor:
            found.append(
                f"the best state fits the data poorly (chi-square {self.fit[0]:.0f} for {self.fit[1]} degrees of "
                "freedom); check eta, the cutoff, the phases, and the unit and offset of X"
            )
        return tuple(found)

    def doubt(self) -> str:
        """Why no verdict can rest on this fit, if there is a reason."""
        reasons = {
            "the fit did not converge": not self.converged,
            "the best state fits the data poorly": self.poor,
            "the state reaches beyond the cutoff; raise --cutoff": bool(self.wider and self.wider.better),
            "the settings do not determine the state": self._loose,
            "the cutoff could not be checked against a larger one": self.wider is None,
        }
        return next((reason for reason, holds in reasons.items() if holds), "")

    @property
    def poor(self) -> bool:
        """Whether the best state does not explain the records."""
        return self.fit[2] < FAULT_BELOW

    @property
    def _loose(self) -> bool:
        # A misfit presses the state against the edge of the physical ones, which pins it for the wrong reason.
        return bool(self.missing) and (self.largest_error > _UNDETERMINED or self.poor)

    @property
    def _cutoff(self) -> int:
        return int(self.model.basis.max()) + 1

    @property
    def _bounded_in_all(self) -> bool:
        return bool(self.model.size < self._cutoff**self.model.modes)

    @property
    def _left_open(self) -> str:
        return f"the settings leave {self.missing:,} of the {self.model.parameters:,} parameters of rho"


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

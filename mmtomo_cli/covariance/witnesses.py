"""Whether a covariance keeps the uncertainty relation, and whether it is entangled or can be steered.

Every state has H = V + iΩ/2 ≥ 0. One that is separable across a bipartition of the modes (`cut` in the names) also
has it with the sign of p flipped on one side.
One in which the others cannot steer a mode by quadrature measurements has it with Ω on that mode alone (Wiseman, Jones
and Doherty, Phys. Rev. Lett. 98, 140402). So each test is a list of *signs* of Ω, one for each mode.

Then tr(W H) ≥ 0 for any *witness* W ≥ 0, and that is linear in V, hence normal. W is the negative part of H, scaled to
a trace of 1, for V + ξ. It is measured on V − ξ, whose noise is independent (see `splitting`).

The mean over K pairs ±ξ has at most the variance ⟨Var tr(W V)⟩ + ⟨Var tr((W₊ − W₋) V)⟩/2K. Where noise alone picks W,
its tail is up to twice a normal one, so every p-value is doubled.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance.estimate import UNDETERMINED, CovarianceEstimate, traces
from mmtomo_cli.covariance.splitting import Split, split
from mmtomo_cli.detector import Detector
from mmtomo_cli.inference.finding import Finding
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.inference.thresholds import FAULT_BELOW, SHOWN_BELOW
from mmtomo_cli.inference.verdicts import no_verdict, p_value, verdict
from mmtomo_cli.states.gaussian import symplectic_eigenvalues, symplectic_form

ALL_CUTS_UP_TO = 12
UNPHYSICAL = "the covariance breaks the uncertainty relation; check eta and the vacuum level"

_TAIL = 2.0
# Pairs ±ξ, and their number times that of the bipartitions times (2N)³, which is about half a second's work.
_MOST_PAIRS, _EFFORT = 16, 1 << 24
_NUMBERS_AT_ONCE = 1 << 18


class Witnesses:
    """The tests of one estimate."""

    def __init__(self, estimate: CovarianceEstimate) -> None:
        self.estimate, self._modes = estimate, estimate.modes

    @cached_property
    def physical_p(self) -> float:
        """The p-value of "V keeps the uncertainty relation". If V is incomplete, each known mode is judged alone."""
        if self.estimate.is_complete:
            return float(p_value(self._physical, _TAIL)[0])
        return min([1.0, *(len(self._known_modes) * tests.physical_p for tests in self._known_modes.values())])

    def findings(self, detector: Detector) -> list[Finding]:
        """A finding if V breaks the uncertainty relation. It says whether a higher η could mend that."""
        if self.physical_p >= FAULT_BELOW:
            return []
        if not self.estimate.is_complete:
            mode, worst = min(self._known_modes.items(), key=lambda entry: entry[1].physical_p)
            return worst.findings(detector.of_modes([mode]))
        gain, detected = detector.quadrature_gains(self._modes), detector.detected_covariance(self.estimate.covariance)
        lossless = replace(self.estimate, covariance=detected, noise=self.estimate.noise * np.outer(gain, gain))
        if Witnesses(lossless.calibrated(Detector(vacuum_error=detector.vacuum_error))).physical_p < FAULT_BELOW:
            return [unit_finding(vacuum_level(detected))]
        unlike = ", the modes' losses unequal (--eta E1,E2,...)" if self._modes > 1 and detector.is_uniform else ""
        message = (
            "with the loss undone, the variances break the uncertainty relation; the efficiency may be higher than "
            f"stated{unlike}, or the vacuum level wrong; if they are only uncertain, give --eta-error"
        )
        return [Finding("uncertainty", message, UNPHYSICAL)]

    def entanglement(self, withheld: str = "", *, all_cuts: bool = False) -> dict[str, Quantity]:
        """The verdicts `entangled` and `steering`, for each mode against the rest. withheld: why there can be none.

        all_cuts: also `cut_entangled`, the `cuts`, and the `weakest_cut` among them.
        """
        if self._modes == 1:
            return {}
        if not self.estimate.is_complete:
            why = (UNDETERMINED, (self._modes,), ("mode",))
            return no_verdict("entangled", *why) | no_verdict("steering", *why)
        withheld = withheld or UNPHYSICAL * (self.physical_p < SHOWN_BELOW)
        singles, cuts = self._modes if self._modes > 2 else 1, cuts_of(self._modes)
        signs = 1 - 2 * cuts
        witness = self._beyond_physical(signs[:singles], signs[singles:] if all_cuts else signs[:0])
        plain, of_mode = p_value(witness, 1.0), np.arange(self._modes) % singles
        trials = _TAIL * _step_down(plain[:singles])[of_mode]
        found = verdict("entangled", replace(witness.take(of_mode), dims=("mode",)), trials, withheld)
        if all_cuts:
            found |= verdict("cut_entangled", replace(witness, dims=("cut",)), _TAIL * _step_down(plain), withheld)
            weakest = np.lexsort((witness.value / np.asarray(witness.stderr), plain))[-1]
            found["cuts"] = Quantity(cuts.astype(float), dims=("cut", "mode"), note="1 marks the modes on one side")
            found["weakest_cut"] = Quantity(np.array(float(weakest)), note="its row of cuts, counted from 0")
        steered = replace(self._beyond_physical(np.eye(self._modes)), dims=("mode",))
        return found | verdict("steering", steered, _TAIL * _step_down(p_value(steered, 1.0)), withheld)

    def _beyond_physical(self, *groups: Array) -> Quantity:
        """A wrong calibration lowers every witness, so what V lacks to be physical does not count."""
        witness = self._measured(*groups)
        return replace(witness, value=witness.value - np.minimum(self._physical.value, 0))

    @cached_property
    def _known_modes(self) -> dict[int, Witnesses]:
        each = {mode: self.estimate.reduced([mode]) for mode in range(self._modes)}
        return {mode: Witnesses(estimate) for mode, estimate in each.items() if estimate.is_complete}

    @cached_property
    def _splits(self) -> Split:
        return split(self.estimate, 1.0, _MOST_PAIRS)

    @cached_property
    def _physical(self) -> Quantity:
        return self._measured(np.ones((1, self._modes)))

    def _measured(self, *groups: Array) -> Quantity:
        """The witnesses (cuts,) of all the groups of signs (cuts, N). A larger group gets fewer pairs."""
        parts, size = [], 2 * self._modes
        for cuts in filter(len, groups):
            pairs = int(np.clip(_EFFORT // (len(cuts) * size**3), 1, len(self._splits.kicks) // 2))
            step = max(_NUMBERS_AT_ONCE // (2 * pairs * size**2), 1)
            parts += [self._held_out(cuts[start : start + step], pairs) for start in range(0, len(cuts), step)]
        value, stderr, *systematic = np.concatenate(parts, axis=1)
        return Quantity(value, stderr, systematic=systematic[0] if systematic else None)

    def _held_out(self, signs: Array, pairs: int) -> Array:
        """For each bipartition: tr(W H), its standard error, and any systematic error. (2 or 3, cuts)."""
        estimate, shape = self.estimate, (2, -1, *self.estimate.covariance.shape)
        kicks, choosers = (each.reshape(shape)[:, :pairs] for each in (self._splits.kicks, self._splits.choosers))
        forms = 0.5j * symplectic_form(self._modes) * np.tile(signs, 2)[:, None, None, None]
        # At most N levels of H can be negative. If none is, the lowest makes the witness, with any equal to it.
        levels, vectors = (part[..., : self._modes] for part in np.linalg.eigh(choosers + forms))
        weights = np.maximum(-levels, 0) + 1e-100 * (levels < levels[..., :1] + 1e-9)
        weights /= weights.sum(axis=-1, keepdims=True)
        witnesses = (vectors.conj() * weights[..., None, :]) @ vectors.swapaxes(-1, -2)  # Wᵀ: (cuts, 2, K, 2N, 2N)

        value = (witnesses * (estimate.covariance - kicks + forms)).real.sum(axis=(-1, -2)).mean(axis=(1, 2))
        errors = traces(witnesses.real, estimate.noise)  # (cuts, 2, K, B)
        variance = np.mean(errors**2, axis=(1, 2, 3))
        variance += np.mean((errors[:, 0] - errors[:, 1]) ** 2, axis=(1, 2)) / (2 * pairs)
        # An error from B draws is itself uncertain. This is Student's factor at 4.4 errors.
        stderr = np.sqrt(variance) * (1 + 5 / len(estimate.noise))
        systematic = estimate.systematic(lambda _, covariance: traces(witnesses.real.mean(axis=(1, 2)), covariance))
        return np.array([value, stderr] if systematic is None else [value, stderr, systematic])


def cuts_of(modes: int) -> Array:
    """(cuts, N), true on one side: each mode, then all other bipartitions, or those between neighbours."""
    single = np.eye(modes, dtype=bool)[: modes if modes > 2 else 1]
    if modes > ALL_CUTS_UP_TO:
        return np.concatenate([single, np.tri(modes, dtype=bool)[1:-2]])
    sides = (2 * np.arange(2 ** (modes - 1))[:, None] + 1) >> np.arange(modes) & 1 > 0
    sides = sides ^ (2 * sides.sum(axis=1, keepdims=True) > modes)
    sides = sides[np.argsort(sides.sum(axis=1), kind="stable")]
    return np.concatenate([single, sides[sides.sum(axis=1) > 1]])


def _step_down(p: Array) -> Array:
    """Holm's factors on the p-values, so that *any* false claim is as rare as each p says.

    The strongest of m gets the factor m and the next m − 1, and none may end up below a stronger one.
    """
    order, factors = np.argsort(p), np.empty(len(p))
    rising = np.maximum(p[order], 1e-300)
    factors[order] = np.maximum.accumulate(rising * np.arange(len(p), 0, -1)) / rising
    return factors


def unit_finding(level: float) -> Finding:
    """The finding for X that has less noise than the vacuum even as detected."""
    guess = "--vacuum-variance 0.25" if 0.24 < level < 0.27 else "--vacuum TRACE or --vacuum-variance V"
    message = (
        f"the variances break the uncertainty relation (their level is {level:.3g} where vacuum has 0.5); the "
        "local oscillator's power may have fallen since the vacuum trace, or the phases may be wrong; "
        f"if X is in another convention or unit, convert with mmtomo import {guess}"
    )
    return Finding("uncertainty", message, UNPHYSICAL)


def vacuum_level(detected: Array) -> float:
    """The lowest symplectic eigenvalue, which is 1/2 for a pure mode; or the mean variance, failing that."""
    if np.linalg.eigvalsh(detected)[0] <= 0:
        return float(np.diag(detected).mean())
    return float(symplectic_eigenvalues(detected)[0])

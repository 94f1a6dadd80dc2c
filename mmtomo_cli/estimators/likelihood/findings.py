"""What the checks of a fit found, in words: notes, warnings, and the reason to withhold verdicts."""

import math
from dataclasses import dataclass

from mmtomo_cli.estimators.likelihood.cutoff import Wider
from mmtomo_cli.estimators.likelihood.measurement import Measurement
from mmtomo_cli.estimators.likelihood.search import Optimum
from mmtomo_cli.inference.thresholds import FAULT_BELOW

# An element with this error may lie anywhere in its physical range, within a few errors.
_UNDETERMINED = 0.2


@dataclass(frozen=True)
class Findings:
    """missing: parameters that the settings leave open. fit: χ², its degrees of freedom and its p-value.

    largest_error: of any element of ρ, where errors were asked for.
    """

    model: Measurement
    optimum: Optimum
    converged: bool
    automatic: bool
    wider: Wider | None
    missing: int
    fit: tuple[float, int, float]
    largest_error: float = math.inf

    def notes(self) -> tuple[str, ...]:
        found, total = [], f" and at most {self.model.photons} photons in all" if self._bounded_in_all else ""
        if self.automatic:
            found.append(f"cutoff {self._cutoff}{total}, chosen from the likelihood; set another with --cutoff")
        if self.wider is None and self.converged:
            found.append("the basis is too large to be checked against a larger one")
        if self.missing and not self._loose:
            found.append(f"{self._left_open} open; positivity bounds them, and the errors allow for that")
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

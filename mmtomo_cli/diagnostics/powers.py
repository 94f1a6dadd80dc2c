"""What is wrong with noise powers, and what `inspect` finds in them."""

from dataclasses import dataclass, field
from typing import Any

from mmtomo_cli.covariance.powers import PowersFit
from mmtomo_cli.diagnostics.consistency import causes
from mmtomo_cli.diagnostics.consistency.fit import lo_power_test
from mmtomo_cli.inference.finding import Finding
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.inference.thresholds import FAULT_BELOW


@dataclass(frozen=True)
class PowersReport:
    """A file of noise powers.

    complete: whether its settings determine the covariance. derived: as `PowersFit.quantities` gives them.
    """

    inputs: tuple[str, ...]
    modes: int
    powers: int
    complete: bool
    findings: tuple[Finding, ...]
    attributes: dict[str, Any]
    detector: dict[str, Any]
    derived: dict[str, Quantity] = field(repr=False)


def widening_text(fit: PowersFit) -> str:
    """By how much the errors are widened, and why."""
    return (
        f"the noise powers scatter about the fit by more than their errors explain (chi-square {fit.chi_square:.4g} "
        f"for {fit.freedom:,} degrees of freedom), so the errors are widened by a factor of {fit.widening:.2f}"
    )


def check_powers(fit: PowersFit) -> list[Finding]:
    """An LO whose power depends on the setting, or else a scatter that is beyond chance."""
    test = lo_power_test(fit.measurement, fit.regression, fit.r, fit.weight, fit.fitted, fit.variance)
    if found := causes.lo_power(test):
        return found
    advice = "; check the phases, and that the state and the local oscillator's power were steady"
    return [Finding("scatter", widening_text(fit) + advice)] * (fit.p_value < FAULT_BELOW)

"""What `inspect` finds in records and in noise powers, and what is wrong with noise powers."""

from dataclasses import dataclass, field
from typing import Any

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance.powers import PowersFit
from mmtomo_cli.diagnostics.consistency import causes
from mmtomo_cli.diagnostics.consistency.fit import lo_power_test
from mmtomo_cli.inference.finding import Finding
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.inference.thresholds import FAULT_BELOW
from mmtomo_cli.sphere.rows import Rows, Settings


@dataclass(frozen=True)
class RecordsReport:
    """A data set and what it supports.

    settings: how many differ, or None if there are too many to list. shots: the fewest and the most at one setting.
    design: as recognised, or None with `refusal` saying why Q and the pattern functions cannot be had.
    s_below: direct sampling gives W_s only for s below this.
    max_cutoff: the highest cutoff that a grid's phases keep free of aliasing, the bias from too few settings.
    max_order: every moment up to it is determined; `max_order_open` says that higher ones went untested.
    attributes: those of the first file. sample, listed: some records, and the distinct settings, for the plots.
    detector: its stated parameters. reliable_order: the highest order for whose errors the records suffice.
    residuals: those of `sample`, standardised by the mean and variance fitted for each setting.
    """

    inputs: tuple[str, ...]
    modes: int
    records: int
    rows: int
    settings: int | None
    shots: tuple[int, int]
    phase_averaged: bool
    efficiency: float
    design: str | None
    refusal: str | None
    x_min: float
    x_max: float
    s_below: float
    pattern_functions: bool
    max_cutoff: int | None
    max_order: int
    max_order_open: bool
    findings: tuple[Finding, ...]
    attributes: dict[str, Any]
    sample: Rows = field(repr=False)
    listed: Settings | None = field(default=None, repr=False)
    detector: dict[str, Any] = field(default_factory=dict)
    reliable_order: int = 0
    residuals: Array | None = field(default=None, repr=False)


@dataclass(frozen=True)
class PowersReport:
    """A file of noise powers.

    complete: whether its settings determine the covariance.
    derived: the χ² test of the fit, the powers as detected and as fitted, and for one mode their phases.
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

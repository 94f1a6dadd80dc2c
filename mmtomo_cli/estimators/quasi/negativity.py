"""Whether a directly sampled quasidistribution is negative anywhere in its window.

Each value is unbiased and linear in the records, so the witness is simply the most significant one, and every point
counts as a trial. Two things would make its p-value too low, and both are allowed for:

- A design's bias. The witness is raised by a multiple of the worst bias that the aliasing check found.
- Skew. S_N has a narrow peak, so a sum that happens to miss it is low and has too small an error as well. If one
  record adds at most g, a true value of zero has the variance stderr² + g·|value| at most, and that one is used.
"""

from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.averaging.aliasing import Bias
from mmtomo_cli.estimators.quasi.integrand import QuasiIntegrand
from mmtomo_cli.estimators.quasi.result import QuasiResult
from mmtomo_cli.inference.result import Quantity, withhold
from mmtomo_cli.inference.thresholds import SHOWN_BELOW
from mmtomo_cli.inference.verdicts import verdict
from mmtomo_cli.kernels import quasi
from mmtomo_cli.sphere.weighting import sphere_area
from mmtomo_cli.summaries.contract import Block, Summary

# The aliasing check's models give the true bias to about a factor of 2.
_BIAS_MARGIN = 3.0
# A value is near enough to normal when its variance is that of this many records in the kernel's peak.
_FEWEST_RECORDS = 25
_NEVER_NEGATIVE = -1.0


@dataclass(frozen=True)
class Grain:
    """The most that one record, and one randomly drawn setting, adds to a value."""

    record: float
    setting: float

    @staticmethod
    def sums(block: Block) -> Summary:
        """Σ w, Σ w² and Σ w³ (2, 3), over records and over whole settings."""
        weight = np.abs(block.weight)
        of_row = weight * block.rows.settings.count
        units = (weight, weight * block.total)
        return {"grain": np.array([[of_row.sum(), of_row @ unit, of_row * unit @ unit] for unit in units])}

    @staticmethod
    def of(summary: Summary, integrand: QuasiIntegrand) -> "Grain":
        """The weight that counts for skew is Σ w³ / Σ w². Parts of version 1 lack the sums; there all are alike."""
        facts = integrand.facts
        shares = 1 / np.array([facts.records, facts.settings])
        if "grain" in summary:
            first, second, third = summary["grain"].T
            shares = third / second / first
        # A setting's shots average the kernel over a Gaussian, which lowers its ordering by twice the variance.
        blur = np.array([0, 2 * np.linalg.eigvalsh(facts.model.covariance)[0]])
        peaks = quasi.peak(integrand.kernel_ordering - blur, facts.modes)
        record, setting = sphere_area(facts.modes) * integrand.factor * shares * peaks
        return Grain(record, setting * facts.randomness * (facts.kind == "scattered"))


def judge(
    result: QuasiResult, trials: int, grain: Grain, bias: Bias, doubt: str
) -> tuple[dict[str, Quantity], tuple[str, ...]]:
    """The verdict's quantities, and a warning if the values are negative where no state's are.

    trials: the points that differ. doubt: a reason to withhold the verdict that the caller knows.
    """
    value, stderr = result.value.ravel(), result.stderr.ravel()
    systematic = None if result.systematic is None else result.systematic.ravel()
    normal = stderr**2 >= _FEWEST_RECORDS * grain.record**2
    raised = value + _BIAS_MARGIN * bias.worst * stderr
    widened = np.sqrt(stderr**2 + max(grain.record, grain.setting) * np.maximum(-value, 0))
    at = _most_significant(raised, np.hypot(widened, 0 if systematic is None else systematic), normal)
    note = "the most significant value, allowing for the design's bias and the noise's skew"
    witness = Quantity(raised, widened, note=note, systematic=systematic).take((at, ...))
    found = verdict("negative", witness, trials)
    significant = found["negative_p"].value < SHOWN_BELOW

    if not (doubt or normal.any()):
        doubt = "too few records contribute to each value for a normal error; lower --s or take more records"
    if not (doubt or significant) and bias.warnings:
        doubt = "aliasing could hide or mimic a negative value; measure more settings"
    if doubt:
        return withhold(found, doubt), ()
    if not significant or result.ordering > _NEVER_NEGATIVE:
        return found, ()
    impossible = f"no state is negative at s = {result.ordering:g}"
    warning = (
        f"a value is {value[at]:.2g} ± {stderr[at]:.2g}, but {impossible}; the vacuum level, eta or the recorded "
        "phases are wrong, or the settings alias"
    )
    return withhold(found, f"{impossible}, so the data or the settings are at fault"), (warning,)


def _most_significant(value: Array, error: Array, allowed: Array) -> int:
    return int(np.argmin(np.where(allowed, value / (error + 1e-300), np.inf)))

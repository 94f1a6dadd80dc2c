"""Judging a directly sampled quasidistribution. The facts foretell where it lies, and whether it will be only noise.
Its values tell whether it is negative anywhere in its window.

Each value is unbiased and linear in the records, so the witness is simply the most significant one, and every point
counts as a trial. Two things would make its p-value too low, and both are allowed for:

- A design's bias. The witness is raised by a multiple of the worst bias that the aliasing check found.
- Skew. S_N has a narrow peak, so a sum that happens to miss it is low and has too small an error as well. If one
  record adds at most g, a true value of zero has the variance stderr² + g·|value| at most, and that one is used.
"""

import math
from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.averaging.aliasing import Bias, edge_of, true_state
from mmtomo_cli.estimators.quasi.integrand import QuasiIntegrand, kernel_orderings
from mmtomo_cli.estimators.quasi.result import QuasiResult
from mmtomo_cli.inference.result import Quantity, withhold
from mmtomo_cli.inference.thresholds import DECISIVE_SIGMAS, NOISE_SIGMAS, SHOWN_BELOW
from mmtomo_cli.inference.verdicts import verdict
from mmtomo_cli.kernels import quasi
from mmtomo_cli.sphere.weights import sphere_area
from mmtomo_cli.states.gaussian import GaussianState
from mmtomo_cli.summaries.contract import Block, Facts, Summary

# The standard deviations that a default window reaches.
_FRAME = 3.2
_REMEDY = "so these values are noise; lower --s, take more records or use --method ml"
# The aliasing check's models give the true bias to about a factor of 2.
_BIAS_MARGIN = 3.0
# A value is near enough to normal when its variance is that of this many records in the kernel's peak.
_FEWEST_RECORDS = 25
_NEVER_NEGATIVE = -1.0


def framing_state(facts: Facts, ordering: float) -> GaussianState:
    """The Gaussian to fit a default window to.

    A cat or a ring ends much sooner than the Gaussian of its variance does, and far outside a state any grid of
    phases aliases. So for one such mode, the frame stops where the records do, widened by the ordering's blur.
    """
    state = true_state(facts)
    if facts.modes > 1 or not facts.photons:
        return state
    blur = math.sqrt((1 - ordering) / 2) - math.sqrt((1 + facts.detector.loss_ordering) / 2)
    widest = (edge_of(facts.photons) / _FRAME + blur) ** 2 + ordering / 2
    variances, axes = np.linalg.eigh(state.covariance)
    return GaussianState(state.mean, (axes * np.minimum(variances, widest)) @ axes.T)


def expected_error(facts: Facts, ordering: float) -> float:
    """The standard error in the middle of the state, for a kernel narrower than the records' spread.

    It is area · Π t_j · √(E[S²]/records) with E[S²] = p ∫ S² dξ, p being the density of y at its mean. Unlike modes
    get their average ordering, which errs low.
    """
    kernel = float(kernel_orderings(facts, ordering).mean())
    density = 1 / math.sqrt(2 * math.pi * np.diag(facts.model.covariance).mean())
    square = min(density * quasi.square_integral(kernel, facts.modes), float(quasi.peak(kernel, facts.modes)) ** 2)
    return sphere_area(facts.modes) * float(facts.detector.relative.prod()) * math.sqrt(square / facts.records)


def expected_noise(facts: Facts, ordering: float) -> tuple[str, ...]:
    """A warning, known before the main pass, if the errors will hide the highest W_s of any state: the vacuum's."""
    error, ceiling = expected_error(facts, ordering), (2 / math.pi / (1 - ordering)) ** facts.modes
    if NOISE_SIGMAS * error <= ceiling:
        return ()
    return (f"the errors will be about {error:.2g} at s = {ordering:g}, and no state exceeds {ceiling:.2g}, {_REMEDY}",)


def found_noise(facts: Facts, ordering: float, value: Array, stderr: Array) -> tuple[str, ...]:
    """A warning if the errors hide the model's peak, and no value stands out all the same."""
    state, typical = true_state(facts), float(np.sort(stderr)[len(stderr) // 2])
    width = state.covariance - ordering / 2 * np.eye(2 * facts.modes)
    peak = 1 / np.prod(np.sqrt(np.pi * np.linalg.eigvalsh(width)))
    if NOISE_SIGMAS * typical <= peak or (np.abs(value) > DECISIVE_SIGMAS * stderr).any():
        return ()
    warning = f"the errors are about {typical:.2g}, and the whole distribution about {peak:.2g} high, {_REMEDY}"
    return expected_noise(facts, ordering) or (warning,)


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

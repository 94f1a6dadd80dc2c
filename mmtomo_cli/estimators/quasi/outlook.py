"""What the facts foretell of a directly sampled quasidistribution: where it lies, and whether it will be only noise."""

import math

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.averaging.aliasing import true_state
from mmtomo_cli.estimators.averaging.shape_model import edge_of
from mmtomo_cli.estimators.quasi.integrand import kernel_orderings
from mmtomo_cli.inference.thresholds import DECISIVE_SIGMAS, NOISE_SIGMAS
from mmtomo_cli.kernels import quasi
from mmtomo_cli.sphere.weighting import sphere_area
from mmtomo_cli.states.gaussian import GaussianState
from mmtomo_cli.summaries.contract import Facts

# The standard deviations that a default window reaches.
_FRAME = 3.2
_REMEDY = "so these values are noise; lower --s, take more records or use --method ml"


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

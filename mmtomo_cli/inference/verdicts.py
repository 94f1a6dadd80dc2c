"""Verdicts: p-values of the null hypothesis that W is non-negative, or that the state is separable.

Each rests on a *witness* w that is zero or more for every state of the null hypothesis, and whose estimate is normal.
If the lowest of T such witnesses was picked,

    p = min(1, T · Φ(w / √(stderr² + systematic²)))

which may err high, never low. A witness chosen on other records than those that measure it has T = 1.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from mmtomo_cli.inference.result import CLAIMS, Quantity


def verdict(
    claim: str, witness: Quantity, trials: ArrayLike = 1.0, withheld: str = "", where: ArrayLike = True
) -> dict[str, Quantity]:
    """The derived quantities CLAIM_p, CLAIM_witness and CLAIM_trials, for one of the `CLAIMS`.

    withheld: why no verdict can be given; p is then NaN wherever `where` is true.
    """
    trials = np.broadcast_to(np.asarray(trials, float), np.shape(witness.value))
    p = np.where(np.logical_and(bool(withheld), where), np.nan, p_value(witness, trials))
    return {
        f"{claim}_p": Quantity(p, dims=witness.dims, note=withheld if np.isnan(p).any() else ""),
        f"{claim}_witness": witness,
        f"{claim}_trials": Quantity(trials.copy(), dims=witness.dims),
    }


def no_verdict(claim: str, reason: str, shape: tuple[int, ...] = (), dims: tuple[str, ...] = ()) -> dict[str, Quantity]:
    """The quantities of a verdict that cannot be given."""
    unknown = np.full(shape, np.nan)
    return verdict(claim, Quantity(unknown, unknown, dims=dims), withheld=reason)


def judged_again(derived: dict[str, Quantity]) -> dict[str, Quantity]:
    """The quantities with each p-value raised to allow for its witness's systematic error."""
    derived = dict(derived)
    for claim in CLAIMS:
        if (p := derived.get(f"{claim}_p")) is not None:
            value = np.maximum(p.value, p_value(derived[f"{claim}_witness"], derived[f"{claim}_trials"].value))
            lost = "it cannot be judged across the calibration's uncertainty" if np.isnan(value).any() else ""
            derived[f"{claim}_p"] = replace(p, value=np.asarray(value), note=p.note or lost)
    return derived


def p_value(witness: Quantity, trials: ArrayLike) -> np.ndarray:
    """The formula above."""
    error = np.hypot(np.asarray(witness.stderr, float), 0.0 if witness.systematic is None else witness.systematic)
    with np.errstate(divide="ignore", invalid="ignore"):
        score = np.where((error == 0) & (witness.value >= 0), np.inf, witness.value / error)
    tail = np.reshape([math.erfc(-z / math.sqrt(2)) / 2 for z in np.ravel(score)], np.shape(score))
    return np.asarray(np.minimum(np.multiply(trials, tail), 1.0))

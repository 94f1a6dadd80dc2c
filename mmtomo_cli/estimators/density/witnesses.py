"""Verdicts from a maximum-likelihood state.

The lowest point of W, or the lowest eigenvector of a partial transpose, picks the worst of the noise. So each half of
the records chooses a witness A, and the other half measures tr(A ρ), which no innocent state makes negative. The
mean over many such splits scatters no more than one of them, whose error is √2 times that of the full fit.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.density import spread
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.inference.thresholds import SHOWN_BELOW
from mmtomo_cli.inference.verdicts import verdict
from mmtomo_cli.kernels.oscillator import moved
from mmtomo_cli.states.measures import partial_transpose

if TYPE_CHECKING:
    from mmtomo_cli.estimators.density.result import DensityResult

# Only this many pairs choose witnesses. More would hardly steady their mean.
_MOST_SPLITS = 50
_CHANGED = "a larger cutoff changes it; raise --cutoff"
_ROUGH_NEGATIVITY = "noise raises it and the cutoff lowers it, so its interval may not cover 68%"
# Levels beyond the larger cutoff may move the witness as far again.
_TRUNCATION_MARGIN = 2
# Times 1/√records: about how large a probability the records cannot tell from zero.
_UNSEEN_PROBABILITY = 3.0


def withheld(rho: DensityResult) -> str:
    """Why no verdict can rest on this result, if there is a reason."""
    if rho.method != "ml":
        return "pattern functions keep no correlations between elements; use --method ml --bootstrap 50"
    if rho.doubt:
        return rho.doubt
    if "replicas" not in rho.fits():
        return "it needs errors, from --bootstrap 50"
    if rho.complements is None or rho.wider is None:
        return "this rho lacks the fits that test it; make it again with --bootstrap 50"
    return ""


def no_verdict(claim: str, reason: str, shape: tuple[int, ...] = (), dims: tuple[str, ...] = ()) -> dict[str, Quantity]:
    """The quantities of a verdict that cannot be given."""
    unknown = np.full(shape, np.nan)
    return verdict(claim, Quantity(unknown, unknown, dims=dims), withheld=reason)


def choosers(fits: spread.Values) -> Array:
    """The halves that choose a witness each: the first replicas, and then their complements."""
    return np.concatenate([fits["replicas"][:_MOST_SPLITS], fits["complements"][:_MOST_SPLITS]])


def split_witness(values: spread.Values, least_error: Array | float) -> Array:
    """The witness, its statistical and systematic errors, and its change at the larger cutoff.

    values: each fit's tr(A ρ) for the witnesses A of the `choosers`, along the last axis.
    least_error: what each is uncertain by, even if positivity pins it in every replica.
    """
    splits, freedom = len(values["value"]) // 2, len(values["replicas"]) - 1
    crossed = np.concatenate(
        [values["complements"][:splits, :splits].diagonal(), values["replicas"][:splits, splits:].diagonal()]
    )
    witness = float(crossed.mean())
    error = math.sqrt(np.mean(2 * values["replicas"].var(axis=0, ddof=1) + np.square(least_error)))
    # The error is itself estimated. This widens it so that the normal tail is Student's (Wallace's approximation).
    ratio = max((witness / error) ** 2 / freedom, 1e-12)
    error *= math.sqrt(ratio / math.log1p(ratio)) * (8 * freedom + 3) / (8 * freedom + 1)
    means = {name: array.mean(axis=-1) for name, array in values.items()}
    shift = spread.systematic(means)
    return np.array([witness, error, np.nan if shift is None else shift, means["wider"] - means["value"]])


def judged(claim: str, found: Array, trials: float = 1.0, dims: tuple[str, ...] = ()) -> dict[str, Quantity]:
    """The verdict on the `split_witness` results (…, 4). What the larger cutoff takes from a witness is taken off."""
    value, error, shift, change = (np.asarray(part) for part in np.moveaxis(found, -1, 0))
    witness = Quantity(value, error, dims=dims, systematic=None if np.isnan(shift).all() else shift)

    def shown(moved_by: Array) -> Array:
        return verdict(claim, replace(witness, value=value + moved_by), trials)[f"{claim}_p"].value < SHOWN_BELOW

    changed = (shown(0 * change) != shown(change)) | (shown(0 * change) & ~shown(_TRUNCATION_MARGIN * change))
    return verdict(claim, replace(witness, value=np.asarray(value + change.clip(0))), trials, _CHANGED, changed)


def entanglement(rho: DensityResult) -> dict[str, Quantity]:
    """`entangled_p` of each mode against the rest, with the witnesses A = (|φ⟩⟨φ|)^Γ."""
    if reason := withheld(rho):
        return no_verdict("entangled", reason, (rho.modes,), ("mode",))
    assert rho.wider is not None and rho.wider_fock is not None
    # Cutting each mode's levels short is local, so it cannot entangle the wider fit.
    fits = rho.fits() | {"wider": moved(rho.wider, rho.wider_fock, rho.fock)}
    halves = choosers(fits)
    unfitted = np.einsum("hii->i", halves).real == 0
    dims, noise, found = [rho.cutoff] * rho.modes, max(rho.provenance.records, 1) ** -0.5, []
    # Two modes have only one cut.
    for mode in range(1 if rho.modes == 2 else rho.modes):
        kets = np.linalg.eigh(partial_transpose(halves, dims, [mode]))[1][..., 0]
        operators = partial_transpose(kets[:, :, None] * kets[:, None].conj(), dims, [mode]).reshape(len(kets), -1)
        values = {name: (fit.reshape(*fit.shape[:-2], -1) @ operators.conj().T).real for name, fit in fits.items()}
        # A bound on the total is not local: it sets probabilities to zero, and a witness may rest on those.
        outside = np.abs(kets) ** 2 @ unfitted
        found.append(split_witness(values, noise * (1 + _UNSEEN_PROBABILITY * outside)))
    return judged("entangled", np.resize(found, (rho.modes, 4)), len(found), ("mode",))


def in_line_with(negativity: Quantity, p: Quantity) -> Quantity:
    """The negativity, with an interval that reaches down to zero unless the entanglement is shown."""
    if negativity.low is None:
        return negativity
    low = np.where(p.value < SHOWN_BELOW, negativity.low, 0 * negativity.low)
    return replace(negativity, low=low, note=negativity.note if np.isnan(low).any() else _ROUGH_NEGATIVITY)

"""Verdicts of entanglement across cuts of the modes.

A state that is separable across a cut has u† (V + iΩ'/2) u ≥ 0 for every u, where Ω' is Ω with the sign of p flipped on
one side. A physical fit cannot be tested like that: it sits on the boundary, and its noise is far from normal. So one
half of the records chooses u, as the lowest eigenvector of its own estimate, and the *linear* estimate of the other
half measures it. That value is normal, and owes nothing to the search. Then the halves swap, which makes two trials.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Detector
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.inference.verdicts import verdict
from mmtomo_cli.states.gaussian import symplectic_form

ALL_CUTS_UP_TO = 12
# Standard errors by which the same witness, with no mode transposed, may fall below zero.
_DOUBTFUL = 3.0
_NUMBERS_AT_ONCE = 1 << 19


@dataclass(frozen=True)
class Half:
    """One half's estimates of V. `best` chooses witnesses, and `linear` measures those of the other half.

    stderr: the errors (K,) of tr(C · linear), for symmetric C (K, 2N, 2N).
    """

    best: Array
    linear: Array
    stderr: Callable[[Array], Array]


def cuts_of(modes: int) -> Array:
    """(cuts, N), true for the modes on one side: each mode, then all other cuts, or those between neighbours."""
    single = np.eye(modes, dtype=bool)[: modes if modes > 2 else 1]
    if modes > ALL_CUTS_UP_TO:
        return np.concatenate([single, np.tri(modes, dtype=bool)[1:-2]])
    sides = (2 * np.arange(2 ** (modes - 1))[:, None] + 1) >> np.arange(modes) & 1 > 0
    sides = sides ^ (2 * sides.sum(axis=1, keepdims=True) > modes)
    sides = sides[np.argsort(sides.sum(axis=1), kind="stable")]
    return np.concatenate([single, sides[sides.sum(axis=1) > 1]])


def entanglement(halves: list[Half], detector: Detector, withheld: str) -> dict[str, Quantity]:
    """The claims `entangled` and `cut_entangled`, the `cuts`, and the `weakest_cut` among them."""
    modes = len(halves[0].linear) // 2
    if modes == 1:
        return {}
    cuts, uncut = cuts_of(modes), np.zeros((1, modes), bool)
    pairs = (halves, halves[::-1])
    value, stderr, systematic = np.stack([_witnesses(a.best, b, cuts, detector) for a, b in pairs], axis=1)
    # A wrong calibration lowers every witness, so whatever breaks the uncertainty relation itself does not count.
    broken, *errors = np.mean([_witnesses(a.linear, b, uncut, detector)[:, 0] for a, b in pairs], axis=0)
    if broken < -_DOUBTFUL * np.hypot(*errors):
        withheld = withheld or "the variances break the uncertainty relation"
    value = value - min(broken, 0)
    score = value / np.hypot(stderr, systematic)
    better = score.argmin(axis=0), np.arange(len(cuts))

    def claim(name: str, axis: str, chosen: Array) -> dict[str, Quantity]:
        at = better[0][chosen], chosen
        shifted = systematic[at] if detector.variations() else None
        distinct, place = np.unique(chosen, return_inverse=True)
        trials = 2 * _step_down(score[better][distinct])[place]
        return verdict(name, Quantity(value[at], stderr[at], dims=(axis,), systematic=shifted), trials, withheld)

    return {
        **claim("entangled", "mode", np.arange(modes) % len(cuts)),
        **claim("cut_entangled", "cut", np.arange(len(cuts))),
        "cuts": Quantity(cuts.astype(float), dims=("cut", "mode"), note="1 marks the modes on one side"),
        "weakest_cut": Quantity(np.array(float(score[better].argmax())), note="its row of cuts, counted from 0"),
    }


def _witnesses(chooser: Array, tester: Half, cuts: Array, detector: Detector) -> Array:
    """The value, the standard error and the systematic error (3, cuts) of each cut's witness."""
    found, shifts = [], np.reshape(detector.covariance_shifts(tester.linear), (-1, *chooser.shape))
    for some in np.array_split(cuts, -(-len(cuts) * chooser.size // _NUMBERS_AT_ONCE)):
        forms = 0.5j * np.array([symplectic_form(len(cut), np.flatnonzero(cut).tolist()) for cut in some])
        u = np.linalg.eigh(chooser + forms)[1][:, :, 0]
        outer = u.conj()[:, :, None] * u[:, None]
        value = (outer * (tester.linear + forms)).sum(axis=(1, 2)).real
        systematic = np.linalg.norm(np.tensordot(shifts, outer.real, ([1, 2], [1, 2])), axis=0)
        found.append([value, tester.stderr(outer.real), systematic])
    return np.concatenate(found, axis=1)


def _step_down(score: Array) -> Array:
    """Holm's factors on the p-values Φ(score), so that *any* false claim is as rare as each p says.

    The strongest of m gets the factor m and the next m − 1, and none may end up below a stronger one.
    """
    from scipy.special import log_ndtr

    order = np.argsort(score)
    plain = log_ndtr(score[order])
    factors = np.empty(len(score))
    factors[order] = np.exp(np.maximum.accumulate(plain + np.log(np.arange(len(score), 0, -1))) - plain)
    return factors

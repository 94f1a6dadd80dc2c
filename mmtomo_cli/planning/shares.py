"""Sharing the records among candidate settings, so that some linear targets get the least variance.

    F(p) = F₀ + Σ_k p_k a_k a_kᵀ        variance of target c = cᵀ F(p)⁻¹ c

a_k a_kᵀ is the Fisher information of one record at candidate k, and F₀ that of the settings kept as a check. The
problem is convex in the shares p. The multiplicative algorithm raises each in proportion to the root of its worth,
Σ_c weight_c (a_kᵀ F⁻¹ c)², until all that are left are worth the same.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.progress import counted

CHECK_SHARE = 0.2
"""The records that go to settings chosen without the guess. They determine everything, and show a wrong guess."""

FEWEST_SHOTS = 10

_MOST_ROUNDS = 300
# Multiplications that the rounds may take in all: a few seconds.
_EFFORT = 3e10
# The least-used candidates are dropped, up to this share of the records.
_DROPPED = 0.02


@dataclass(frozen=True)
class Allocation:
    """Settings z (S, N), and the share (S,) of the records that each gets."""

    z: Array
    share: Array

    @staticmethod
    def of(chosen: Array, share: Array, checks: Array) -> Allocation:
        """The settings `chosen` for the target, less those hardly used, and then the `checks`."""
        used = share >= np.sort(share)[np.searchsorted(np.cumsum(np.sort(share)), _DROPPED * share.sum())] * (1 - 1e-6)
        own = share[used] * (1 - CHECK_SHARE) / share[used].sum()
        z = np.concatenate([chosen[used], checks])
        share = np.append(own, np.full(len(checks), CHECK_SHARE / len(checks)))
        _, first, place = np.unique(z.round(12) + 0.0, axis=0, return_index=True, return_inverse=True)
        order = np.argsort(first)
        return Allocation(z[first[order]], np.bincount(place.ravel(), share)[order])

    def shots(self, records: int, fewest: int) -> Array:
        """Whole numbers (S,) that add up to the records: `fewest` each, and the rest where the shares ask for more."""
        wanted = np.maximum(self.share * records - fewest, 0) + 1e-9 * self.share
        wanted *= (records - fewest * len(wanted)) / wanted.sum()
        shots = np.floor(wanted).astype(np.int64)
        shots[np.argsort(shots - wanted, kind="stable")[: records - fewest * len(shots) - shots.sum()]] += 1
        return shots + fewest


@dataclass(frozen=True)
class Problem:
    """candidates: the a_k (K, P). checks: F₀ (P, P). targets: the c (C, P)."""

    candidates: Array
    checks: Array
    targets: Array


def affordable_rounds(candidates: int, unknowns: int, targets: int) -> int:
    """How many rounds of the algorithm a problem of this size gets."""
    return min(int(_EFFORT / (unknowns * (candidates + unknowns) * (unknowns + targets))), _MOST_ROUNDS)


def best_shares(problems: Sequence[Problem], start: Array, weigh: Callable[[Array], Array] | None = None) -> Array:
    """Shares (K,) that add up to 1 − CHECK_SHARE. Each target's variance is the sum of those in all the problems.

    weigh: the slopes (C,) of the cost at these variances (C,). Without it, the cost is their sum.
    """
    share, largest = start * (1 - CHECK_SHARE) / start.sum(), max(problems, key=lambda problem: len(problem.checks))
    rounds = affordable_rounds(len(share), len(largest.checks), len(largest.targets))
    for _ in counted("rounds of sharing out the records", range(rounds)):
        influences = [
            np.linalg.solve(p.checks + (p.candidates.T * share) @ p.candidates, p.targets.T) for p in problems
        ]
        pairs = list(zip(problems, influences, strict=True))
        variances = np.sum([(p.targets.T * influence).sum(axis=0) for p, influence in pairs], axis=0)
        weight = np.ones(len(variances)) if weigh is None else weigh(variances)
        share = share * np.sqrt(sum((p.candidates @ influence) ** 2 @ weight for p, influence in pairs))
        share = np.maximum(share * (1 - CHECK_SHARE) / share.sum(), 1e-30)
    return share


def as_settings(r: Array) -> Array:
    """The settings z (S, N) whose directions are along r (S, 2N)."""
    x, p = np.hsplit(r / np.linalg.norm(r, axis=1, keepdims=True), 2)
    return x - 1j * p


def as_directions(z: Array) -> Array:
    """The inverse of `as_settings`."""
    return np.hstack([z.real, -z.imag])

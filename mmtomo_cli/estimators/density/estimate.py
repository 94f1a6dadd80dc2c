"""The errors of anything that follows from a maximum-likelihood state.

A linear quantity tr(Aρ) is estimated by tr(Aρ̃), for the debiased state ρ̃, and its error is the root mean square of
tr(A b) over draws b of ρ̃'s error.

Every other quantity is the most or the least of tr(Aρ) over some set of *witnesses* A, and the data choose the witness.
One that is chosen and measured on the same noise is too optimistic. One that is measured on independent noise is too
pessimistic, since it is not quite the best. So the two bracket the truth. Independent noise needs no further records:
if noise that moves ρ̃ by b moves the interior state ρ_h by a, then ρ_h + a and ρ̃ − b are independent.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Variation
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.kernels.hermitian import pack
from mmtomo_cli.kernels.oscillator import traced

CHOOSING = 16
"""The draws that choose witnesses, each with both signs. Their own noise adds at most 3% to an error."""

STATES = ("debiased", "interior", "deviations", "responses", "shifts")

# The normal distribution holds 68% below this many deviations.
_ONE_SIDED = 0.475


@dataclass(frozen=True)
class Estimate:
    """States in the occupations `fock` (d, N), as matrices or diagonals; or any linear function of each.

    debiased: ρ̃. interior: ρ_h. deviations: (K, …) the draws b. responses: (CHOOSING, …) a, for the first of them.
    shifts: (V, …) the change of ρ̃ with one standard uncertainty of each part of the calibration.
    """

    fock: Array
    debiased: Array
    interior: Array
    deviations: Array
    responses: Array
    shifts: Array | None = None

    def map(self, linear: Callable[[Array], Array]) -> Estimate:
        """The estimate of a linear function, which takes a stack of states along a first axis."""
        stacks = [self.debiased[None], self.interior[None], self.deviations, self.responses]
        stacks += [] if self.shifts is None else [self.shifts]
        ends = np.cumsum([len(stack) for stack in stacks])[:-1]
        debiased, interior, *others = np.split(linear(np.concatenate(stacks)), ends)
        return Estimate(self.fock, debiased[0], interior[0], *others)

    def diagonals(self) -> Estimate:
        """The estimate of the photon numbers' joint distribution."""
        return self if self.debiased.ndim == 1 else self.map(lambda states: np.einsum("kii->ki", states).real)

    def reduced(self, keep: Sequence[int]) -> Estimate:
        """The estimate of the state of the modes in `keep`, counted from 0."""
        found = self.map(lambda states: traced(states, self.fock, keep, self.debiased.ndim == 1))
        return replace(found, fock=np.unique(self.fock[:, list(keep)], axis=0))

    def expectations(self, operators: Array) -> Estimate:
        """The estimate of tr(Aρ) for Hermitian operators A (W, …) of the shape of the states."""
        if operators.ndim == 2:
            return self.map(lambda diagonals: diagonals @ operators.T)
        return self._packed.map(lambda rows: rows @ pack(operators, False).T)

    @cached_property
    def _packed(self) -> Estimate:
        return self.map(lambda states: pack(states, False))

    def choosers(self) -> Array:
        """ρ_h + a for each response, and then ρ_h − a."""
        return np.asarray(self.interior + np.concatenate([self.responses, -self.responses]))

    def measured(self) -> Quantity:
        """The value and the errors, of an estimate of real numbers."""
        systematic = None if self.shifts is None else np.asarray(np.linalg.norm(self.shifts, axis=0))
        stderr = np.sqrt(np.mean(self.deviations**2, axis=0))
        return Quantity(np.asarray(self.debiased), np.asarray(stderr), systematic=systematic)

    def about(self, fitted: Array) -> Quantity:
        """The fit's own values, with errors that hold its scatter and its bias: its distance from ρ̃'s values."""
        found = self.measured()
        bias, error = np.abs(fitted - found.value), np.asarray(found.stderr)
        # Positivity holds the fit, whose variance is about ⟨ab⟩. The few responses give that as a share of ⟨b²⟩.
        a, b = self.responses, self.deviations[: len(self.responses)]
        share = np.sum(a * b, axis=0) / np.maximum(np.sum(b * b, axis=0), np.finfo(float).tiny)
        scatter = error * np.sqrt(np.clip(share, 0, 1))
        return replace(found, value=fitted, stderr=_radius(scatter, bias, error))

    def bracketed(self, symmetric: bool = False) -> Quantity:
        """From the expectations of the choosers' witnesses: the bracket's middle, with half its width as a bias.

        symmetric: the quantity is quadratic, so the truth lies evenly about the middle and not at one end.
        """
        own, half = self.map(lambda values: values.mean(axis=-1)).measured(), self._optimism() / 2
        error = np.asarray(own.stderr)
        stderr = np.hypot(error, half / math.sqrt(3)) if symmetric else _radius(error, abs(half), error)
        return replace(own, value=np.asarray(own.value - half), stderr=stderr)

    def held_out(self) -> Quantity:
        """From the same: their mean on independent noise. It gets the error of a single one, which can only be more."""
        own = self.map(lambda values: values.mean(axis=-1)).measured()
        single = math.sqrt(2 * np.mean(self.deviations**2))
        return replace(own, value=np.asarray(own.value - self._optimism()), stderr=np.asarray(single))

    def _optimism(self) -> float:
        """The mean of ±tr(A b), each witness with the draw that chose it."""
        count = len(self.responses)
        plus, minus = np.diag(self.deviations[:count, :count]), np.diag(self.deviations[:count, count:])
        return float(np.mean(plus - minus) / 2)


def from_bootstrap(fock: Array, fits: dict[str, Array]) -> Estimate:
    """The estimate of a result from before version 0.3, whose replicas and complements are fits to half of the records.

    They scatter as the whole fit does, and have √2 times its bias. States that fit equally well widen the errors.
    """
    value, replicas = fits["value"], fits["replicas"]
    mean, count = replicas.mean(axis=0), len(replicas)
    halves = (mean + fits["complements"].mean(axis=0)) / 2 if "complements" in fits else value
    deviations = scatter = (replicas - mean) * math.sqrt(count / (count - 1))
    if "alternatives" in fits:
        deviations = np.concatenate([scatter, math.sqrt(count) * (fits["alternatives"] - value)])
    shifts = Variation.to_error * (fits["varied"] - value) if "varied" in fits else None
    return Estimate(fock, value - (halves - value) / (math.sqrt(2) - 1), mean, deviations, scatter[:CHOOSING], shifts)


def _radius(scatter: Array, bias: Array | float, error: Array) -> Array:
    """The distance that holds the truth in 68% of runs, for a value with this scatter and a bias known to ± `error`.

    A small bias adds in quadrature. A large one leaves the truth on one side, and within bias + 0.475 · error.
    """
    return np.asarray(np.maximum(np.hypot(scatter, bias), bias + _ONE_SIDED * error))

"""One sweep's phase as a polynomial in time, fitted by Fisher scoring from the rough path."""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre

from mmtomo_cli.arrays import Array
from mmtomo_cli.importers.scanned.fringe import FOLDS, Bins, Fringe

# Longer sweeps are fitted in parts, which keeps the degree low.
_MOST_CYCLES = 10
# A polynomial with more freedom than this could bend the fringe's own shape.
_BASE_DEGREE, _DEGREE_PER_CYCLE = 5, 2
# The χ² that one more coefficient must gain.
_COEFFICIENT_PRICE = 4.0
# At a fringe's crest the data say nothing, so this share of the mean information holds the phase where it is.
_DAMPING = 0.01
# The ends of a sweep are left out where it is this much slower, or less certain, than is usual for it.
_SLOWEST, _LEAST_CERTAIN = 0.25, 3.5


class Break(enum.Enum):
    """What lies between a sweep and the one before."""

    NONE = enum.auto()
    TURN = enum.auto()
    JUMP = enum.auto()
    UNKNOWN = enum.auto()


@dataclass(frozen=True)
class Sweep:
    """The phase `psi` in the bins from `first` on. Once fitted, it is a polynomial of this `degree`."""

    first: int
    psi: Array
    after: Break
    degree: int = 1

    @property
    def stop(self) -> int:
        return self.first + len(self.psi)

    @property
    def span(self) -> slice:
        return slice(self.first, self.stop)

    @property
    def travel(self) -> float:
        """The phase gained from start to end."""
        return float(self.psi[-1] - self.psi[0])

    def basis(self, degree: int) -> Array:
        """Legendre's polynomials at the bins' middles, (bins, degree + 1). The sweep runs from −1 to 1."""
        return legendre.legvander((2 * np.arange(len(self.psi)) + 1) / len(self.psi) - 1, degree)

    def part(self, first: int, stop: int, after: Break) -> Sweep:
        """The bins from `first` to `stop`, counted within the sweep."""
        return replace(self, first=self.first + first, psi=self.psi[first:stop], after=after)

    def on_finer_bins(self, factor: int) -> Sweep:
        """The same course, on bins `factor` times as short."""
        middles = (np.arange(len(self.psi) * factor) + 0.5) / factor - 0.5
        psi = np.pad(self.psi, 1, "reflect", reflect_type="odd")
        return replace(self, first=self.first * factor, psi=np.interp(middles, np.arange(-1, len(psi) - 1), psi))

    def in_parts(self, period: float) -> list[Sweep]:
        """Itself, or adjoining parts if it is long."""
        count = math.ceil(abs(self.travel) / period / _MOST_CYCLES)
        edges = np.linspace(0, len(self.psi), count + 1).astype(int).tolist()
        return [self.part(first, stop, Break.NONE if first else self.after) for first, stop in pairwise(edges)]


class Linearised:
    """The fit near a sweep's present phase: least squares of ψ + score/information, weighted by the information.

    `directions` (bins, degrees) are the polynomials made orthonormal under that weight, in rising degree, and
    `amounts` their coefficients. So a fit of any degree is a partial sum, and gains the sum of their squares.
    `improved` is the sweep after this one step of the fit, at the degree that pays best.
    """

    def __init__(self, sweep: Sweep, bins: Bins, fringe: Fringe, period: float) -> None:
        top = min(_BASE_DEGREE + int(_DEGREE_PER_CYCLE * abs(sweep.travel) / period), len(sweep.psi) // 3)
        information = bins.size * fringe.information(sweep.psi)
        self.weight = information + _DAMPING * information.mean()
        self.pull = self.weight * sweep.psi + fringe.score(bins[sweep.span], sweep.psi)
        root = np.sqrt(self.weight)[:, None]
        self.directions = np.linalg.qr(root * sweep.basis(max(top, 1)))[0] / root
        self.amounts = self.pull @ self.directions
        self.merit = np.r_[-np.inf, 0, np.cumsum(self.amounts[2:] ** 2 - _COEFFICIENT_PRICE)]
        degree = int(self.merit.argmax())
        self.improved = replace(sweep, psi=self.directions[:, : degree + 1] @ self.amounts[: degree + 1], degree=degree)


def held_out(sweep: Sweep, folds: Bins, fringe: Fringe) -> tuple[Array, int, int]:
    """(degree + 1, FOLDS): the Legendre coefficients of the fit without each fold, one step from the fit to all.

    With them, the first bin and the stop, within the sweep, between which it moves and is well determined.
    """
    basis = sweep.basis(sweep.degree)
    score = fringe.score(folds[sweep.span], sweep.psi[:, None])
    information = (FOLDS - 1) * folds.size * fringe.information(sweep.psi)[:, None]
    pull = information * sweep.psi[:, None] + score.sum(axis=1, keepdims=True) - score
    normal = basis.T @ (information * basis)
    coefficients = np.linalg.lstsq(normal, basis.T @ pull, rcond=None)[0]
    variance = np.sum(basis @ np.linalg.pinv(normal) * basis, axis=1)
    speed = np.gradient(sweep.psi) * np.sign(sweep.travel)
    sound = (speed >= _SLOWEST * np.median(speed)) & (variance <= _LEAST_CERTAIN**2 * np.median(variance))
    return coefficients, int(sound.argmax()), len(sound) - int(sound[::-1].argmax())

"""The detector: the one place that knows what loss does to a quadrature.

    X = √η X_state + √(1 − η) X_vacuum

Records always hold X. The rescaled y = X/√η is the state's own quadrature plus Gaussian noise of variance
(1 − η)/2η, which is what lowering the ordering parameter s by (1 − η)/η adds.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import UsageError


@dataclass(frozen=True)
class Detector:
    """A homodyne detector of efficiency η."""

    efficiency: float = 1.0

    def __post_init__(self) -> None:
        if not 0 < self.efficiency <= 1:
            raise UsageError(f"--eta must be in (0, 1], got {self.efficiency:g}; give a fraction, such as --eta 0.8")

    @property
    def gain(self) -> float:
        """√η: the X that one unit of y gives."""
        return math.sqrt(self.efficiency)

    @property
    def loss_ordering(self) -> float:
        """(1 − η)/η: what loss adds to the ordering parameter."""
        return (1 - self.efficiency) / self.efficiency

    @property
    def highest_ordering(self) -> float:
        """The s below which a quasidistribution can be sampled."""
        return 0.0 - self.loss_ordering

    @property
    def has_pattern_functions(self) -> bool:
        """Whether η > 1/2."""
        return self.loss_ordering < 1

    @property
    def noise_per_photon(self) -> float:
        """η/(2η − 1): the factor by which each photon raises the noise of a pattern function."""
        return 1 / (1 - self.loss_ordering)

    def rescaled(self, x: Array, step: float = 1.0) -> Array:
        """y = X/√η, in units of `step`."""
        return x / (self.gain * step)

    def detected_variance(self, variance: Array | float) -> Array | float:
        """The variance η v + (1 − η)/2 of X, for a state's quadrature of variance v."""
        return self.efficiency * variance + (1 - self.efficiency) / 2

    def survival(self, kept: Array, lost: int, *, of_moments: bool) -> Array:
        """The factors (K, K) with which element [a + lost, b + lost] of one mode feeds [a, b] after the loss.

        For ρ they are √(C(a + l, l) C(b + l, l)) η^((a + b)/2) (1 − η)^l, for the photon numbers a, b in `kept`.
        For the matrix of normally ordered moments, (−η)^l takes the place of (1 − η)^l.
        """
        ways = np.sqrt([float(math.comb(k + lost, lost)) for k in kept.tolist()]) * self.efficiency ** (kept / 2)
        return (-self.efficiency if of_moments else 1 - self.efficiency) ** lost * np.outer(ways, ways)

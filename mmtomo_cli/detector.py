"""The detector: the one place that knows what loss, electronic noise and phase jitter do to a quadrature.

    X = √η X_state + √(1 − η) X_vacuum                                                  (Eq. 17)

Records always hold X. The rescaled y = X/√η is the state's own quadrature plus Gaussian noise of variance
(1 − η)/2η, which is what lowering the ordering parameter s by (1 − η)/η adds.

Electronic noise is a further efficiency, because X is scaled to a vacuum trace that includes it. Where the modes have
unlike efficiencies η_j, the η above is the highest of them, and y belongs to the *seen* state: the true one after the
remaining loss η_j/η of each mode, and after the jitter. `damping` says how the two are related.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import UsageError

Efficiency = float | Sequence[float]

FLAGS = {
    "eta": "--eta",
    "clearance": "--clearance",
    "phase_jitter": "--phase-jitter",
    "eta_error": "--eta-error",
    "vacuum_error": "--vacuum-error",
}
"""The fields of a `Detector`, which are also the attributes of a records file, each with its flag."""

# Beyond this, the recorded phase says next to nothing.
_MOST_JITTER = 1.5
# A variation goes this share of a standard uncertainty, so that its effect is nearly linear.
_STEP = 0.5


@dataclass(frozen=True)
class Variation:
    """The calibration, shifted. X is to be multiplied by `scale`, and a result's change by `to_error`."""

    name: str
    detector: Detector
    scale: float
    to_error: float = 1 / _STEP


@dataclass(frozen=True)
class Detector:
    """A homodyne detector.

    eta: the optical efficiency, or one for each mode. clearance: of the vacuum trace over the dark one, in dB.
    phase_jitter: the standard deviation σ of the local oscillator's overall phase, in radians.
    eta_error: the standard uncertainty of eta, common to all modes. vacuum_error: the relative one of the vacuum's
    variance.
    """

    eta: float | tuple[float, ...] = 1.0
    clearance: float | None = None
    phase_jitter: float = 0.0
    eta_error: float = 0.0
    vacuum_error: float = 0.0

    def __post_init__(self) -> None:
        for value in self._optical:
            if not 0 < value <= 1:
                raise UsageError(f"--eta must be in (0, 1], got {value:g}; give a fraction, such as --eta 0.8")
        if self.clearance is not None and not 0.01 <= self.clearance < math.inf:
            raise UsageError(f"--clearance must be 0.01 dB or more, such as --clearance 15; got {self.clearance:g}")
        if not 0 <= self.phase_jitter <= _MOST_JITTER:
            raise UsageError(
                f"--phase-jitter must be from 0 to {_MOST_JITTER} radians, got {self.phase_jitter:g}; "
                "for random phases, use --phase-averaged"
            )
        if not 0 <= self.eta_error < self._optical.min():
            raise UsageError(f"--eta-error must be from 0 to less than eta itself, got {self.eta_error:g}")
        if not 0 <= self.vacuum_error <= 0.5:
            raise UsageError(f"--vacuum-error must be a fraction from 0 to 0.5, got {self.vacuum_error:g}")

    @staticmethod
    def of(stated: Mapping[str, Any]) -> Detector:
        """The detector with the fields that `stated` holds. Other keys, and None, are passed over."""
        values: dict[str, Any] = {}
        for key in filter(lambda key: stated.get(key) is not None, FLAGS):
            try:
                numbers = np.array(stated[key], float).ravel().tolist()
            except (TypeError, ValueError):
                numbers = []
            if not numbers or (len(numbers) > 1 and key != "eta"):
                raise UsageError(f"{FLAGS[key]} is {stated[key]!r:.60}, not a number")
            values[key] = numbers[0] if len(numbers) == 1 else tuple(numbers)
        return Detector(**values)

    def stated(self) -> dict[str, Any]:
        """`eta`, and the other fields that are not at their defaults. The inverse of `of`."""
        changed = {field.name for field in fields(self) if getattr(self, field.name) != field.default}
        return {key: getattr(self, key) for key in FLAGS if key == "eta" or key in changed}

    def check_modes(self, modes: int) -> None:
        """Refuse a list of efficiencies of the wrong length."""
        if len(self._optical) not in (1, modes):
            raise UsageError(f"--eta lists {len(self._optical)} values for {modes} mode(s); give one, or one for each")

    @property
    def _optical(self) -> Array:
        return np.atleast_1d(self.eta)

    @property
    def efficiencies(self) -> Array:
        """The total efficiencies η_j, electronic noise included: (N,), or (1,) for all modes."""
        return self._optical * (1.0 if self.clearance is None else 1 - 10 ** (-self.clearance / 10))

    @property
    def efficiency(self) -> float:
        """η: the highest total efficiency of any mode."""
        return float(self.efficiencies.max())

    @property
    def relative(self) -> Array:
        """η_j/η: (N,), or (1,) for all modes."""
        return self._optical / self._optical.max()

    @property
    def is_uniform(self) -> bool:
        """Whether all modes have the same efficiency."""
        return bool(self.relative.min() == 1)

    @property
    def weakest(self) -> Detector:
        """The detector if every mode were as lossy as the worst. Bounds on η and s apply to this one."""
        return replace(self, eta=float(self._optical.min()))

    def of_modes(self, keep: Sequence[int]) -> Detector:
        """The detector for the modes in `keep`, counted from 0."""
        return self if len(self._optical) == 1 else Detector.of(self.stated() | {"eta": self._optical[list(keep)]})

    def efficiency_text(self) -> str:
        """`eta = 0.8`, or the total efficiency and what it is made of, for a message about a bound."""
        lowest = "" if self.is_uniform else " in the lossiest mode"
        if self.clearance is None:
            return f"eta = {self.weakest.efficiency:g}{lowest}"
        parts = f"eta = {self.weakest.eta:g} and a clearance of {self.clearance:.3g} dB"
        return f"a total efficiency of {self.weakest.efficiency:.4g}{lowest} ({parts})"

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
        """The s below which direct sampling can give a quasidistribution."""
        return 0.0 - self.weakest.loss_ordering

    @property
    def has_pattern_functions(self) -> bool:
        """Whether η_j > 1/2 in every mode."""
        return self.weakest.loss_ordering < 1

    @property
    def noise_per_photon(self) -> float:
        """η/(2η − 1): how much each photon in the lossiest mode raises a pattern function's noise."""
        return 1 / (1 - self.weakest.loss_ordering)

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

    def dephasing(self, difference: Array) -> Array:
        """exp(−σ² d²/2): what jitter leaves of ρ_mn or ⟨a†^m a^n⟩, for d = |m| − |n|."""
        return np.asarray(np.exp(-0.5 * (self.phase_jitter * difference) ** 2))

    def damping(self, m: Array, n: Array) -> Array:
        """The seen state's normally ordered ⟨a†^m a^n⟩ over the true one's, for exponents (…, N) that broadcast.

        It is Π_j (η_j/η)^((m_j + n_j)/2) · exp(−σ² (|m| − |n|)²/2).
        """
        loss = np.prod(self.relative ** ((m + n) / 2), axis=-1)
        return np.asarray(loss * self.dephasing(m.sum(axis=-1) - n.sum(axis=-1)))

    def orderings(self, ordering: float) -> Array:
        """s'_j (N,) or (1,): the ordering of y's moments that gives the true state's s-ordered ones, up to `damping`.

        It is 1 − (η_j/η)(1 − s) + (1 − η)/η, which is Eq. (19) where the modes are alike.
        """
        return ordering + (1 - self.relative) * (1 - ordering) + self.loss_ordering

    def quadrature_gains(self, modes: int) -> Array:
        """√η_j (2N,), in xxpp order."""
        return np.sqrt(np.resize(self.efficiencies, 2 * modes))

    def detected_covariance(self, covariance: Array) -> Array:
        """The covariance (2N, 2N) of X for a state's V, after the loss but without jitter."""
        gain = self.quadrature_gains(len(covariance) // 2)
        return np.asarray(covariance * np.outer(gain, gain) + np.diag(1 - gain**2) / 2)

    def undone_covariance(self, detected: Array) -> Array:
        """The inverse of `detected_covariance`."""
        gain = self.quadrature_gains(len(detected) // 2)
        return np.asarray((detected - np.diag(1 - gain**2) / 2) / np.outer(gain, gain))

    def measured_mode(self, u: Array) -> tuple[Array, Array]:
        """The amplitudes u' (S, N) of the true state's mode that settings u measure, and its efficiency η̄ (S,).

        η̄ = Σ η_j |u_j|² and u'_j = u_j √(η_j/η̄).
        """
        efficiency = (self.efficiencies * np.abs(u) ** 2).sum(axis=-1)
        return u * np.sqrt(self.efficiencies / efficiency[..., None]), efficiency

    def variations(self) -> list[Variation]:
        """One shifted calibration for each stated uncertainty. η goes up where it can, which breaks no bound."""
        exact, found = replace(self, eta_error=0.0, vacuum_error=0.0), []
        if self.eta_error:
            step = _STEP * self.eta_error
            shifted = self._optical + (step if self._optical.max() + step <= 1 else -step)
            found.append(Variation("eta", Detector.of(exact.stated() | {"eta": shifted}), 1.0))
        if self.vacuum_error:
            found.append(Variation("vacuum", exact, 1 / math.sqrt(1 + _STEP * self.vacuum_error)))
        return found


def listed(value: Any, digits: int = 6) -> str:
    """A field's value as its flag takes it, such as `0.8,0.75`."""
    return ",".join(f"{number:.{digits}g}" for number in np.ravel(value))

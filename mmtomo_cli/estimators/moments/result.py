"""The result of `moments`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance.estimate import MATRIX, CovarianceEstimate, quadratures_of
from mmtomo_cli.covariance.spectra import DIMS, spectral_quantities, spectral_values
from mmtomo_cli.covariance.witnesses import Witnesses
from mmtomo_cli.estimators.moments.derived import core_moments, exact_values
from mmtomo_cli.estimators.moments.targets import moment_name, parse_moment
from mmtomo_cli.inference.result import Attribute, Provenance, Quantity, Result, Stored, by_mode, with_exact_values
from mmtomo_cli.inference.verdicts import no_verdict
from mmtomo_cli.states.state import State


@dataclass(frozen=True)
class MomentsResult(Result):
    """s-ordered moments ⟨a†^m a^n⟩, complex (moment,), with exponents `m` and `n` (moment, mode).

    `undetermined` names, as `M:N`, the moments left out because the settings cannot give them, and
    `wanted_settings` are those that would complete the covariance. `covariance_noise` (draw, 2N, 2N) holds draws of
    the covariance's error, from which a reduced state gets its own. The errors of derived quantities also use
    `mean_spread`, the covariance of the means' errors, and `shifts`, the changes with each calibration uncertainty.
    `doubt` says why no verdict can rest on the data.
    """

    FORMAT = "mmtomo-moments"
    ATTRIBUTES: ClassVar = {
        "s": Attribute("ordering", float),
        "method": Attribute("method", str),
        "undetermined": Attribute("undetermined", tuple, ()),
        "doubt": Attribute("doubt", str, ""),
        "wanted_settings": Attribute("wanted_settings", tuple, ()),
    }
    EMPTY_AXES = ("moment",)

    value: Array
    stderr_real: Array
    stderr_imag: Array
    m: Array
    n: Array
    ordering: float = 1.0
    method: str = "fit"
    exact: Array | None = None
    undetermined: tuple[str, ...] = ()
    derived: dict[str, Quantity] = field(default_factory=dict)
    provenance: Provenance = field(default_factory=Provenance)
    systematic_real: Array | None = None
    systematic_imag: Array | None = None
    wanted_settings: tuple[str, ...] = ()
    covariance_noise: Array | None = field(default=None, repr=False)
    doubt: str = ""
    mean_spread: Array | None = field(default=None, repr=False)
    shifts: Array | None = field(default=None, repr=False)

    @property
    def modes(self) -> int:
        return int(self.m.shape[1])

    @property
    def estimate(self) -> CovarianceEstimate | None:
        """The mean and covariance with their errors, if the result holds them."""
        if self.covariance_noise is None:
            return None
        mean, covariance = self.derived["mean"], self.derived["covariance"].value
        spread = np.diag(np.square(np.asarray(mean.stderr))) if self.mean_spread is None else self.mean_spread
        estimate = CovarianceEstimate(mean.value, covariance, spread, self.covariance_noise)
        return estimate.calibrated(self.provenance.own_detector(), self.shifts)

    def index(self, m: ArrayLike, n: ArrayLike) -> int:
        """Where ⟨a†^m a^n⟩ stands in `value` and its errors."""
        found = np.flatnonzero((self.m == m).all(axis=1) & (self.n == n).all(axis=1))
        if not len(found):
            raise KeyError(f"the result holds no moment with m={m!r}, n={n!r}")
        return int(found[0])

    @classmethod
    def layout(cls, ndim: int) -> dict[str, Stored]:
        return {
            "value": Stored(complex, ("moment",)),
            **dict.fromkeys(("stderr_real", "stderr_imag"), Stored(float, ("moment",))),
            **dict.fromkeys(("systematic_real", "systematic_imag"), Stored(float, ("moment",), optional=True)),
            "exact": Stored(complex, ("moment",), optional=True),
            "covariance_noise": Stored(float, ("draw", "quadrature", "other_quadrature"), optional=True, in_text=False),
            "mean_spread": Stored(float, MATRIX, optional=True, in_text=False),
            "shifts": Stored(float, ("shift", "shift_row", "quadrature"), optional=True, in_text=False),
            **dict.fromkeys(("m", "n"), Stored(int, ("moment", "mode"))),
        }

    def independent(self) -> tuple[Array, Array]:
        pairs = [(tuple(m), tuple(n)) for m, n in zip(self.m.tolist(), self.n.tolist(), strict=True)]
        held = set(pairs)
        # Of a conjugate pair, keep the one with fewer daggers: ⟨a²⟩ and not ⟨a†²⟩; then ⟨a₁† a₂⟩.
        kept = np.array([(n, m) not in held or (sum(m), n) <= (sum(n), m) for m, n in pairs], dtype=bool)
        return kept, kept & (self.m != self.n).any(axis=1)

    def coordinates(self) -> dict[str, Array]:
        return by_mode(m=self.m, n=self.n)

    def reduced(self, keep: Sequence[int]) -> MomentsResult:
        """The moments that involve no other mode. What follows from the covariance is worked out anew."""
        keep, others = list(keep), np.setdiff1d(np.arange(self.modes), keep)
        own = ~(self.m + self.n)[:, others].any(axis=1)
        names = ("value", "stderr_real", "stderr_imag", "systematic_real", "systematic_imag")
        changes: dict[str, Any] = {key: vars(self)[key][own] for key in names if vars(self)[key] is not None}
        lacking = [np.reshape(parse_moment(name, self.modes), (2, -1)) for name in self.undetermined]
        changes["undetermined"] = tuple(
            moment_name(powers[:, keep]) for powers in lacking if not powers[:, others].any()
        )

        rows = quadratures_of(keep, self.modes).tolist()
        places = {"mode": keep, "other_mode": keep, "quadrature": rows, "other_quadrature": rows}
        derived = {
            name: replace(quantity, exact=None).take(np.ix_(*(places[axis] for axis in quantity.dims)))
            for name, quantity in self.derived.items()
            if name not in DIMS and not name.startswith(("entangled", "steering", "nullifier", "noise_"))
        }
        noise = None
        if whole := self.estimate:
            estimate = whole.reduced(keep)
            derived |= spectral_quantities(estimate, estimate.covariance) | Witnesses(estimate).entanglement(self.doubt)
            noise = estimate.noise
            changes |= {"mean_spread": estimate.mean_spread, "shifts": estimate.stored_shifts()}
        elif "covariance" in derived:
            derived |= _without_errors(derived["covariance"].value)
        complete = "covariance" not in derived or np.isfinite(derived["covariance"].value).all()
        changes |= {"wanted_settings": () if complete else self.wanted_settings, "covariance_noise": noise}
        return replace(self, m=self.m[own][:, keep], n=self.n[own][:, keep], exact=None, derived=derived, **changes)

    def beside(self, state: State) -> tuple[Array, dict[str, Quantity]]:
        values = {}
        if "mean" in self.derived or "mean_photons" in self.derived:
            core = core_moments(self.modes, 4 if "g2" in self.derived else 2, self.provenance.phase_averaged)
            values = exact_values(core, state.moments(core[:, : self.modes], core[:, self.modes :], 1.0))
        exact = state.moments(self.m, self.n, self.ordering) if len(self.m) else np.zeros(0, complex)
        return exact, with_exact_values(self.derived, values)


def _without_errors(covariance: Array) -> dict[str, Quantity]:
    """What follows from the covariance of a result that has no `covariance_noise`, as the first release's."""
    note, modes = "the file does not hold what its error needs", len(covariance) // 2
    found = {
        name: Quantity(v, v * np.nan, dims=DIMS[name], note=note) for name, v in spectral_values(covariance).items()
    }
    return found | no_verdict("entangled", note, (modes,), ("mode",)) if modes > 1 else found

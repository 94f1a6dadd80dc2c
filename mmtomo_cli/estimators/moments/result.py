"""The result of `moments`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.moments.derived import core_moments, derived_values
from mmtomo_cli.estimators.result import Attribute, Provenance, Quantity, Result, Stored, by_mode, with_exact_values
from mmtomo_cli.states.state import State


@dataclass(frozen=True)
class MomentsResult(Result):
    """s-ordered moments ⟨a†^m a^n⟩, complex (moment,), with exponents `m` and `n` (moment, mode).

    `undetermined` names, as `M:N`, the moments left out because the settings cannot give them.
    """

    FORMAT = "mmtomo-moments"
    ATTRIBUTES: ClassVar = {
        "s": Attribute("ordering", float),
        "method": Attribute("method", str),
        "undetermined": Attribute("undetermined", tuple, ()),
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

    @property
    def modes(self) -> int:
        return int(self.m.shape[1])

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

    def beside(self, state: State) -> tuple[Array, dict[str, Quantity]]:
        values = {}
        if self.derived:
            core = core_moments(self.modes, 4 if "g2" in self.derived else 2, self.provenance.phase_averaged)
            batch = derived_values(core, state.moments(core[:, : self.modes], core[:, self.modes :], 1.0)[None])
            # A supermode is defined only up to its sign, and not at all where two are equally squeezed.
            values = {key: np.where(np.isfinite(v[0]), v[0], np.nan) for key, v in batch.items() if key != "supermodes"}
        exact = state.moments(self.m, self.n, self.ordering) if len(self.m) else np.zeros(0, complex)
        return exact, with_exact_values(self.derived, values)

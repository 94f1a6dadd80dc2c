"""The result of `reconstruct_rho`, by either method."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import UsageError
from mmtomo_cli.estimators.density import reduction, spread, witnesses
from mmtomo_cli.estimators.density.derived import all_quantities, assessed, fidelity, without_error
from mmtomo_cli.inference.result import Attribute, Provenance, Quantity, Result, Stored, by_mode, with_exact_values
from mmtomo_cli.inference.thresholds import NOISE_SIGMAS
from mmtomo_cli.kernels.oscillator import fock_basis
from mmtomo_cli.limits import MAX_CUTOFF
from mmtomo_cli.states.measures import is_pure
from mmtomo_cli.states.state import State

# The arrays that hold further states in the result's own basis, each with the name of its first axis.
_OTHER_FITS = {"replicas": "replica", "complements": "replica", "varied": "variation", "alternatives": "alternative"}


@dataclass(frozen=True)
class DensityResult(Result):
    """ρ[m, n] = ⟨m|ρ|n⟩ in the basis `fock` (D^N, N), first mode slowest.

    `value` is complex (D^N, D^N), or real (D^N,) for the diagonal alone; errors and `exact` match it.
    Maximum likelihood keeps the other fits from which the errors and verdicts of anything else follow:

    replicas, complements: (B, …) with a bootstrap, the fits to a random half of the records and to the other half.
    wider: with a bootstrap, the fit at a larger cutoff, in the occupations `wider_fock`.
    varied: (V, …) the fits under each shifted calibration.
    alternatives: (K, …) other states that fit as well, if the settings allow any.
    doubt: why no verdict can rest on the fit, if there is a reason.
    """

    FORMAT = "mmtomo-rho"
    ATTRIBUTES: ClassVar = {
        "method": Attribute("method", str),
        "cutoff": Attribute("cutoff", int),
        "doubt": Attribute("doubt", str, ""),
    }
    EMPTY_AXES = ("replica",)

    value: Array
    stderr_real: Array | None
    stderr_imag: Array | None
    fock: Array
    method: str = "pattern"
    exact: Array | None = None
    replicas: Array | None = None
    derived: dict[str, Quantity] = field(default_factory=dict)
    provenance: Provenance = field(default_factory=Provenance)
    systematic_real: Array | None = None
    systematic_imag: Array | None = None
    complements: Array | None = None
    wider: Array | None = None
    wider_fock: Array | None = None
    varied: Array | None = None
    alternatives: Array | None = None
    doubt: str = ""

    @property
    def modes(self) -> int:
        return int(self.fock.shape[1])

    @property
    def cutoff(self) -> int:
        return int(self.fock.max()) + 1

    @property
    def diagonal(self) -> bool:
        return self.value.ndim == 1

    @property
    def noise(self) -> Array | None:
        """True for elements within two standard errors of zero: the data cannot tell them from noise."""
        if self.stderr_real is None or self.stderr_imag is None:
            return None
        return np.asarray(np.abs(self.value) <= NOISE_SIGMAS * np.hypot(self.stderr_real, self.stderr_imag))

    def to_qobj(self) -> Any:
        """The matrix as a `qutip.Qobj`, with one factor for each mode."""
        try:
            import qutip
        except ImportError:
            raise UsageError("to_qobj needs QuTiP; install it with: pip install qutip") from None
        matrix = np.diag(self.value) if self.diagonal else self.value
        return qutip.Qobj(matrix, dims=[[self.cutoff] * self.modes] * 2)

    def fits(self) -> dict[str, Array]:
        """`value`, and the stacks of other fits in the same basis. One replica has no scatter, and is left out."""
        found = {name: vars(self)[name] for name in ("value", *_OTHER_FITS) if vars(self)[name] is not None}
        unusable = ("replicas", "complements") if len(found.get("replicas", ())) < 2 else ()
        return {name: states for name, states in found.items() if name not in unusable}

    def assessed(self, figures: dict[str, Quantity]) -> DensityResult:
        """A maximum-likelihood result with the errors, derived quantities and verdict of its fits, and `figures`."""
        fits, errors = self.fits(), dict[str, Any]()
        for part in ("real", "imag"):
            values = {name: getattr(states, part) for name, states in fits.items()}
            errors |= {f"stderr_{part}": spread.total_error(values), f"systematic_{part}": spread.systematic(values)}
        derived = assessed(lambda rho: all_quantities(rho, self.fock, self.diagonal), fits, self.provenance.records)
        if "log_negativity" in derived:
            derived |= witnesses.entanglement(self)
            derived["log_negativity"] = witnesses.in_line_with(derived["log_negativity"], derived["entangled_p"])
        return replace(self, derived=derived | figures, **errors)

    def reduced(self, keep: Sequence[int]) -> DensityResult:
        return reduction.reduced(self, keep)

    @classmethod
    def layout(cls, ndim: int) -> dict[str, Stored]:
        number, axes = (float, ("row",)) if ndim == 1 else (complex, ("row", "column"))
        return {
            "value": Stored(number, axes),
            **dict.fromkeys(("stderr_real", "stderr_imag"), Stored(float, axes, optional=True)),
            **dict.fromkeys(("systematic_real", "systematic_imag"), Stored(float, axes, optional=True)),
            "exact": Stored(number, axes, optional=True),
            "fock": Stored(int, ("row", "mode")),
            **{
                name: Stored(number, (axis, *axes), optional=True, in_text=name == "replicas")
                for name, axis in _OTHER_FITS.items()
            },
            "wider": Stored(number, tuple(f"wider_{axis}" for axis in axes), optional=True, in_text=False),
            "wider_fock": Stored(int, ("wider_row", "mode"), optional=True, in_text=False),
        }

    def independent(self) -> tuple[Array, Array]:
        every = np.ones(self.value.shape, bool)
        return (every, ~every) if self.diagonal else (np.triu(every), np.triu(every, 1))

    def coordinates(self) -> dict[str, Array]:
        size = len(self.fock)
        if self.diagonal:
            return by_mode(n=self.fock)
        return by_mode(m=np.repeat(self.fock, size, axis=0), n=np.tile(self.fock, (size, 1)))

    def marks(self) -> dict[str, Array | None]:
        return {"noise": self.noise}

    def flaw(self) -> str:
        if len(set(self.value.shape)) > 1:
            return f"'value' has shape {self.value.shape}, but a density matrix is square"
        if not np.isfinite(self.value).all():
            return "'value' holds NaN or infinity"
        if (self.wider is None) != (self.wider_fock is None) or len(set(getattr(self.wider, "shape", ()))) > 1:
            return "'wider' must be square, and come with 'wider_fock'"
        if self.wider_fock is not None and not 0 <= self.wider_fock.min() <= self.wider_fock.max() < MAX_CUTOFF:
            return f"'wider_fock' holds photon numbers outside 0 to {MAX_CUTOFF - 1}"
        whole = self.cutoff**self.modes == len(self.fock)
        in_order = whole and np.array_equal(self.fock, fock_basis(self.modes, self.cutoff))
        return "" if in_order else "'fock' does not list every state below the cutoff, first mode slowest"

    def beside(self, state: State) -> tuple[Array, dict[str, Quantity]]:
        exact = state.probabilities(self.cutoff) if self.diagonal else state.density(self.cutoff)
        values = {name: quantity.value for name, quantity in all_quantities(exact, self.fock, self.diagonal).items()}
        overlap = assessed(lambda rho: fidelity(rho, exact), self.fits(), self.provenance.records)
        if self.method == "pattern":
            # For a pure state the fidelity is linear in the elements, whose correlations are not kept.
            bound = float(np.vdot(np.abs(exact), np.hypot(*self.errors())))
            linear = not self.diagonal and is_pure(exact)
            overlap = {name: without_error(quantity, bound if linear else None) for name, quantity in overlap.items()}
        return exact, with_exact_values(self.derived, values) | overlap

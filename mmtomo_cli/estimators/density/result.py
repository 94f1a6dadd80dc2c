"""The result of `reconstruct_rho`, by either method, and the state of some of its modes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import UsageError
from mmtomo_cli.estimators.density import assessment
from mmtomo_cli.estimators.density.derived import (
    LARGEST_SPECTRUM,
    all_quantities,
    fidelity,
    photon_functionals,
    photon_quantities,
    state_quantities,
    with_note,
    without_error,
)
from mmtomo_cli.estimators.density.estimate import STATES, Estimate, from_bootstrap
from mmtomo_cli.inference.result import Attribute, Provenance, Quantity, Result, Stored, by_mode, with_exact_values
from mmtomo_cli.inference.systematic import FIGURES_OF_A_FIT
from mmtomo_cli.inference.thresholds import NOISE_SIGMAS
from mmtomo_cli.inference.verdicts import no_verdict
from mmtomo_cli.kernels.oscillator import fock_basis, moved, traced
from mmtomo_cli.limits import MAX_CUTOFF
from mmtomo_cli.states.measures import is_pure
from mmtomo_cli.states.state import State
from mmtomo_cli.states.stored import state_from_density

# The arrays that hold further states in the result's own basis, each with the name of its first axis.
_OTHER_FITS = {"replicas": "replica", "complements": "replica", "varied": "variation", "alternatives": "alternative"}
_STACKS = {"deviations": "draw", "responses": "response", "shifts": "variation"}
_ERRORS = ("stderr", "systematic")
_BOUNDED = "the errors of the reduced elements are upper bounds, since pattern functions keep no correlations"


@dataclass(frozen=True)
class DensityResult(Result):
    """ρ[m, n] = ⟨m|ρ|n⟩ in the basis whose photon numbers `fock` (D^N, N) lists; the first mode's changes slowest.

    `value` is complex (D^N, D^N), or real (D^N,) for the diagonal alone; errors and `exact` match it.
    Maximum likelihood keeps the states from which the errors and verdicts of anything else follow:

    wider: the fit at a higher cutoff, in the basis `wider_fock`, which the following share.
    debiased: that fit with its bias removed. interior: a state near it with no zero eigenvalue.
    deviations, responses: draws of the error of `debiased`, and the changes of `interior` that go with the first few.
    shifts: the change of `debiased` when each part of the calibration moves by its standard uncertainty.

    These are in the basis of `value`:

    replicas, complements: (B, …) with `bootstrap`, states that scatter about the fit as the fit does about the truth.
    varied: the fit with each part of the calibration in turn shifted by half its uncertainty, to first order.
    alternatives: (K, …) other states that fit as well, in results from before version 0.3.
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
    debiased: Array | None = None
    interior: Array | None = None
    deviations: Array | None = None
    responses: Array | None = None
    shifts: Array | None = None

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

    def as_state(self, label: str) -> State:
        """The state with this ρ, which messages call `label`."""
        matrix = np.diag(self.value) if self.diagonal else self.value
        return state_from_density(matrix, [self.cutoff] * self.modes, label)

    def fits(self) -> dict[str, Array]:
        """`value`, and the stacks of other states in the same basis."""
        return {name: vars(self)[name] for name in ("value", *_OTHER_FITS) if vars(self)[name] is not None}

    def estimate(self) -> Estimate | None:
        """What the errors follow from, if the result has any."""
        if self.wider_fock is not None and self.debiased is not None:
            return Estimate(self.wider_fock, *(vars(self)[name] for name in STATES))
        return from_bootstrap(self.fock, self.fits()) if len(self.fits().get("replicas", ())) > 1 else None

    def withheld(self) -> str:
        """Why no verdict can rest on this result, if there is a reason."""
        if self.method != "ml":
            return "pattern functions keep no correlations between elements; use --method ml"
        if self.doubt or self.debiased is not None:
            return self.doubt
        if self.complements is None:
            return "it needs errors; run --method ml again, without --no-errors"
        # Before version 0.3 only the warning told of this.
        short = any("beyond the cutoff" in warning for warning in self.provenance.warnings)
        return "the state reaches beyond the cutoff; raise --cutoff" * short

    def assessed(self, figures: dict[str, Quantity]) -> DensityResult:
        """A maximum-likelihood result with its errors, derived quantities and verdict, and these `figures`."""
        derived, estimate = all_quantities(self.value, self.fock, self.diagonal), self.estimate()
        if estimate is None:
            verdict = no_verdict("entangled", self.withheld(), (self.modes,), ("mode",))
            return replace(self, derived=derived | (verdict if "log_negativity" in derived else {}) | figures)
        derived = assessment.assessed(
            estimate, self.value, self.fock, derived, self.provenance.records, self.withheld()
        )
        real, imag = assessment.elements(estimate, self.value, self.fock)
        errors: dict[str, Any] = {"stderr_real": real.stderr, "stderr_imag": imag.stderr}
        errors |= {"systematic_real": real.systematic, "systematic_imag": imag.systematic}
        return replace(self, derived=derived | figures, **errors)

    def reduced(self, keep: Sequence[int]) -> DensityResult:
        # Every stored state is traced alike. Errors of pattern functions are added up, which can only overstate them.
        names = [*self.fits(), *(f"{kind}_{part}" for kind in _ERRORS for part in ("real", "imag"))]
        bases = dict.fromkeys(names, self.fock) | dict.fromkeys(("wider", *STATES), self.wider_fock)
        present = {name: basis for name, basis in bases.items() if vars(self)[name] is not None and basis is not None}
        changes: dict[str, Any] = {
            name: traced(vars(self)[name], basis, keep, self.diagonal) for name, basis in present.items()
        }
        if self.wider_fock is not None:
            changes["wider_fock"] = np.unique(self.wider_fock[:, list(keep)], axis=0)
        result = replace(self, fock=fock_basis(len(keep), self.cutoff), exact=None, **changes)
        if self.method == "ml":
            figures = (*FIGURES_OF_A_FIT, "fit_p_value")
            return result.assessed({name: self.derived[name] for name in figures if name in self.derived})
        quantities = _photon_statistics(self, result, keep)
        if not self.diagonal:
            others = state_quantities(result.value, result.fock)
            quantities |= {name: without_error(quantity) for name, quantity in others.items()}
        if len(keep) == 1:
            result = _with_diagonal_errors(result, quantities["total_photon_distribution"])
        summed = len(keep) < self.modes and not (self.diagonal and len(keep) == 1)
        notes = (*self.provenance.notes, *[_BOUNDED] * summed)
        return replace(result, derived=quantities, provenance=replace(self.provenance, notes=notes))

    @classmethod
    def layout(cls, ndim: int) -> dict[str, Stored]:
        number, axes = (float, ("row",)) if ndim == 1 else (complex, ("row", "column"))
        wider = tuple(f"wider_{axis}" for axis in axes)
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
            **dict.fromkeys(("wider", "debiased", "interior"), Stored(number, wider, optional=True, in_text=False)),
            **{name: Stored(number, (axis, *wider), optional=True, in_text=False) for name, axis in _STACKS.items()},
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
        present = [vars(self)[name] is not None for name in STATES[:-1]]
        if any(present) and (
            not all(present) or self.wider is None or len(vars(self)["responses"]) > len(vars(self)["deviations"])
        ):
            return f"{', '.join(STATES[:-1])} and wider must come together, with no more responses than deviations"
        if self.wider_fock is not None and not 0 <= self.wider_fock.min() <= self.wider_fock.max() < MAX_CUTOFF:
            return f"'wider_fock' holds photon numbers outside 0 to {MAX_CUTOFF - 1}"
        whole = self.cutoff**self.modes == len(self.fock)
        in_order = whole and np.array_equal(self.fock, fock_basis(self.modes, self.cutoff))
        return "" if in_order else "'fock' does not list every state below the cutoff, first mode slowest"

    def beside(self, state: State) -> tuple[Array, dict[str, Quantity]]:
        within = state.probabilities if self.diagonal else state.density
        exact = within(self.cutoff)
        values = {name: quantity.value for name, quantity in all_quantities(exact, self.fock, self.diagonal).items()}
        overlap = fidelity(self.value, exact)
        if self.method == "pattern":
            # For a pure state the fidelity is linear in the elements, whose correlations are not kept.
            bound = float(np.vdot(np.abs(exact), np.hypot(*self.errors())))
            overlap = without_error(overlap, bound if not self.diagonal and is_pure(exact) else None)
        elif (estimate := self.estimate()) is not None:
            levels = max(int(estimate.fock.max()) + 1, self.cutoff)
            levels = levels if levels**self.modes <= LARGEST_SPECTRUM else self.cutoff
            whole, fock = within(levels), fock_basis(self.modes, levels)
            target = moved(whole, fock, estimate.fock, self.diagonal)
            overlap = replace(assessment.fidelity(estimate, target), fitted=overlap.value, note=overlap.note)
            # What is estimated for the true state counts its levels beyond the cutoff too.
            for name, true in all_quantities(whole, fock, self.diagonal).items():
                if name in self.derived and self.derived[name].fitted is not None:
                    values[name] = np.asarray(true.value[tuple(map(slice, values[name].shape))])
        return exact, with_exact_values(self.derived, values) | {"fidelity": overlap}


def _photon_statistics(rho: DensityResult, result: DensityResult, keep: Sequence[int]) -> dict[str, Quantity]:
    """Those of each mode were sampled directly, and keep their true errors."""
    functionals, arrays = photon_functionals(result.fock), (result.value, result.stderr_real, result.systematic_real)
    diagonals = [array if array is None or rho.diagonal else np.diag(array).real for array in arrays]
    value, stderr, systematic = (None if diagonal is None else functionals @ diagonal for diagonal in diagonals)
    found = photon_quantities(result.fock, Quantity(np.asarray(value), stderr, systematic=systematic))
    found = {name: with_note(quantity, "its error is an upper bound") for name, quantity in found.items()}
    sampled = {name: replace(rho.derived[name], exact=None) for name in found if name in rho.derived}
    for name, quantity in sampled.items():
        if quantity.dims[:1] == ("mode",):
            found[name] = quantity.take(list(keep))
        elif name == "trace" or len(keep) == rho.modes:
            found[name] = quantity
    if len(keep) == 1:
        found["total_photon_distribution"] = replace(found["photon_distribution"].take(0), dims=("total_photons",))
    return found


def _with_diagonal_errors(result: DensityResult, distribution: Quantity) -> DensityResult:
    """One mode's diagonal is its photon-number distribution, whose errors are known."""
    changes: dict[str, Any] = {}
    for kind in _ERRORS:
        if (bound := vars(result)[f"{kind}_real"]) is not None and (known := vars(distribution)[kind]) is not None:
            changes[f"{kind}_real"] = known if result.diagonal else bound + np.diag(known - np.diag(bound))
    return replace(result, **changes)

"""The result of `reconstruct-gaussian`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.gaussian.derived import Ensemble, no_surer_than, state_values
from mmtomo_cli.estimators.gaussian.entanglement import Half, entanglement
from mmtomo_cli.inference.result import Attribute, Provenance, Quantity, Result, Stored, with_exact_values
from mmtomo_cli.states.gaussian import GaussianState, gaussian_twin, symplectic_eigenvalues
from mmtomo_cli.states.gaussian_fidelity import fidelities
from mmtomo_cli.states.state import State

_MATRIX = ("quadrature", "other_quadrature")
_OF_THE_FIT = ("chi_square", "chi_square_dof")
_NUMBERS_AT_ONCE = 1 << 22


@dataclass(frozen=True)
class GaussianResult(Result):
    """A physical Gaussian state before the loss: its covariance `value` (2N, 2N) and its `mean` (2N,), xxpp.

    assumption: "no-xp", or empty. sources: (2, 2N, 2N) covariances whose fits look like this one.
    replicas, replica_means: the fits (2, B, 2N, 2N) and (B, 2N) to B data sets drawn from each source.
    halves: the linear estimates (2, 2N, 2N) of V from the two halves of the records. half_noise: draws of their
    noise. These two let a reduced state have verdicts of its own. doubt: why no verdict can rest on the data.
    """

    FORMAT = "mmtomo-gaussian"
    ATTRIBUTES: ClassVar = {name: Attribute(name, str, "") for name in ("assumption", "doubt")}

    value: Array
    stderr: Array
    mean: Array
    sources: Array
    replicas: Array
    replica_means: Array
    halves: Array
    half_noise: Array
    assumption: str = ""
    exact: Array | None = None
    derived: dict[str, Quantity] = field(default_factory=dict)
    provenance: Provenance = field(default_factory=Provenance)
    systematic: Array | None = None
    doubt: str = ""

    @staticmethod
    def of(ensemble: Ensemble, halves: Array, half_noise: Array, tests: dict[str, Quantity]) -> GaussianResult:
        """The result for a fitted state. `tests` are its verdicts and the figures of its fit."""
        derived = ensemble.derived(half_noise / math.sqrt(2))
        if "ppt_eigenvalue" in derived and "entangled_p" in tests:
            derived["ppt_eigenvalue"] = no_surer_than(derived["ppt_eigenvalue"], tests["entangled_p"].value)
        errors = derived["covariance"]
        arrays = (ensemble.mean, ensemble.sources, ensemble.replicas, ensemble.replica_means, halves, half_noise)
        return GaussianResult(
            errors.value, np.asarray(errors.stderr), *arrays, derived=derived | tests, systematic=errors.systematic
        )

    @property
    def modes(self) -> int:
        return len(self.mean) // 2

    @classmethod
    def layout(cls, ndim: int) -> dict[str, Stored]:
        return {
            **dict.fromkeys(("value", "stderr"), Stored(float, _MATRIX)),
            **dict.fromkeys(("systematic", "exact"), Stored(float, _MATRIX, optional=True)),
            "mean": Stored(float, ("quadrature",)),
            "sources": Stored(float, ("source", *_MATRIX), in_text=False),
            "replicas": Stored(float, ("source", "replica", *_MATRIX), in_text=False),
            "replica_means": Stored(float, ("replica", "quadrature"), in_text=False),
            "halves": Stored(float, ("half", *_MATRIX), in_text=False),
            "half_noise": Stored(float, ("draw", *_MATRIX), in_text=False),
        }

    def independent(self) -> tuple[Array, Array]:
        return np.triu(np.ones(self.value.shape, bool)), np.zeros(self.value.shape, bool)

    def flaw(self) -> str:
        if len(self.mean) % 2 or self.value.shape[0] != self.value.shape[1]:
            return "the covariance must have the shape (2N, 2N)"
        if len(self.halves) != 2 or len(self.replica_means) < 2 or not len(self.sources):
            return "it must hold two halves, a source and at least two replicas"
        if not all(np.isfinite(array).all() for array in (self.value, self.mean, self.replicas, self.halves)):
            return "the state holds NaN or infinity"
        return "" if symplectic_eigenvalues(self.value)[0] > 0.5 - 1e-5 else "the covariance is unphysical"

    def quasi(self, points: Array, ordering: float) -> tuple[Array, Array, Array | None]:
        """W_s (P,) at the points α (P, N), its standard error, and its systematic error if there is one."""
        ensemble, parts = self._ensemble(), []
        for some in np.array_split(points, -(-len(points) * self.replicas[..., 0, 0].size // _NUMBERS_AT_ONCE)):

            def values(means: Array, covariances: Array, alpha: Array = some) -> dict[str, Array]:
                states = map(GaussianState, means, covariances)
                return {"quasi": np.array([state.quasi(alpha, ordering) for state in states])}

            parts.append(ensemble.quantities(values)["quasi"])
        value, stderr = (np.concatenate([getattr(part, key) for part in parts]) for key in ("value", "stderr"))
        shifted = [part.systematic for part in parts if part.systematic is not None]
        return value, stderr, np.concatenate(shifted) if shifted else None

    def reduced(self, keep: Sequence[int]) -> GaussianResult:
        rows = np.array([*keep, *(mode + self.modes for mode in keep)])
        block, detector = (..., rows[:, None], rows), self.provenance.own_detector().of_modes(keep)
        ensemble = Ensemble(
            self.mean[rows],
            self.value[block],
            self.sources[block],
            self.replica_means[:, rows],
            self.replicas[block],
            detector,
        )
        halves, noise = self.halves[block], self.half_noise[block]

        def stderr(functionals: Array) -> Array:
            # An error from so few draws is itself uncertain; this is Student's factor at 4.4 errors.
            draws = np.tensordot(functionals, noise, ([1, 2], [1, 2]))
            return np.sqrt(np.mean(draws**2, axis=1)) * (1 + 5 / len(noise))

        tests = {name: q for name, q in self.derived.items() if name.endswith("_p_value") or name in _OF_THE_FIT}
        tests = entanglement([Half(half, half, stderr) for half in halves], detector, self.doubt) | tests
        return replace(GaussianResult.of(ensemble, halves, noise, tests), assumption=self.assumption, doubt=self.doubt)

    def beside(self, state: State) -> tuple[Array, dict[str, Quantity]]:
        twin = gaussian_twin(state)
        values = {name: value[0] for name, value in state_values(twin.mean[None], twin.covariance[None]).items()}
        # A supermode is defined only up to its sign, and the purity is that of a Gaussian state.
        for name in ("supermodes", "purity")[: 1 if twin is state else 2]:
            del values[name]
        fidelity = self._ensemble().quantities(lambda mean, cov: {"fidelity": fidelities(mean, cov, state)})["fidelity"]
        note = "the state is too large to compare with" if math.isnan(fidelity.value) else self.derived["purity"].note
        return twin.covariance, with_exact_values(self.derived, values) | {"fidelity": replace(fidelity, note=note)}

    def _ensemble(self) -> Ensemble:
        detector = self.provenance.own_detector()
        return Ensemble(self.mean, self.value, self.sources, self.replica_means, self.replicas, detector)

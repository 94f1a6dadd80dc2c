"""The result of `reconstruct-gaussian`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance.estimate import MATRIX, CovarianceEstimate, photon_numbers
from mmtomo_cli.covariance.physical import ROUGH, Projection
from mmtomo_cli.covariance.spectra import denoised, overlap, purity, spectral_quantities, spectral_values
from mmtomo_cli.covariance.witnesses import Witnesses
from mmtomo_cli.inference.result import Attribute, Provenance, Quantity, Result, Stored, with_exact_values
from mmtomo_cli.sphere.basis import on_quadratures
from mmtomo_cli.states.gaussian import GaussianState, gaussian_twin, symplectic_eigenvalues
from mmtomo_cli.states.gaussian_fidelity import fidelities
from mmtomo_cli.states.state import State
from mmtomo_cli.states.stored import from_arrays

_OF_THE_FIT = ("chi_square", "chi_square_dof")
_NUMBERS_AT_ONCE = 1 << 22


@dataclass(frozen=True)
class GaussianResult(Result):
    """A physical Gaussian state before the loss: its covariance `value` (2N, 2N) and its `mean` (2N,).

    The order is x₁…x_N, p₁…p_N. The other arrays described here serve to compute errors.

    assumption: "no-xp", or empty. doubt: why no verdict can rest on the data.
    sources: (K, 2N, 2N) covariances whose fits look like this one. replicas, replica_means: the fits (K, B, 2N, 2N)
    and (B, 2N) to B bootstrap samples, which are data sets drawn from each source. halves: two independent linear
    estimates (2, 2N, 2N) of V, each as good as half of the records. half_noise: draws of their noise.
    shifts: the change of V and the mean with each uncertainty of the calibration. The derived quantities are computed
    from these last three.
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
    shifts: Array | None = field(default=None, repr=False)

    @staticmethod
    def of(
        witnesses: Witnesses, covariance: Array, projection: Projection, replicas: int, seed: int, doubt: str
    ) -> GaussianResult:
        """The result for the physical `covariance` that the projection makes of the witnesses' estimate."""
        estimate, rng = witnesses.estimate, np.random.default_rng(seed)
        # The fit's own eigenvalues are split by its noise, which bootstrap samples of it would count twice.
        sources = projection.nearest(projection.regression.unknowns(denoised(estimate)[None]), ROUGH)
        fits = projection.replicas(sources, replicas, rng)
        # The mean's errors are known exactly, so its draws are scaled to them.
        moves = rng.multivariate_normal(0 * estimate.mean, estimate.mean_spread, replicas, method="eigh")
        moves = (moves - moves.mean(axis=0)) / np.maximum(moves.std(axis=0, ddof=1), 1e-300)
        means = estimate.mean + moves * np.sqrt(np.diag(estimate.mean_spread))
        halves = estimate.covariance + np.array([estimate.noise[-1], -estimate.noise[-1]])
        arrays = (estimate.mean, sources, fits, means, halves, math.sqrt(2) * estimate.noise)
        return GaussianResult(covariance, covariance * np.nan, *arrays, doubt=doubt)._concluded(witnesses)

    @property
    def estimate(self) -> CovarianceEstimate:
        """The linear estimate that the state was fitted to."""
        spread, noise = np.cov(self.replica_means.T), self.half_noise / math.sqrt(2)
        estimate = CovarianceEstimate(self.mean, self.halves.mean(axis=0), spread, noise)
        return estimate.calibrated(self.provenance.own_detector(), self.shifts)

    @property
    def modes(self) -> int:
        return len(self.mean) // 2

    @classmethod
    def layout(cls, ndim: int) -> dict[str, Stored]:
        return {
            **dict.fromkeys(("value", "stderr"), Stored(float, MATRIX)),
            **dict.fromkeys(("systematic", "exact"), Stored(float, MATRIX, optional=True)),
            "mean": Stored(float, ("quadrature",)),
            "sources": Stored(float, ("source", *MATRIX), in_text=False),
            "replicas": Stored(float, ("source", "replica", *MATRIX), in_text=False),
            "replica_means": Stored(float, ("replica", "quadrature"), in_text=False),
            "shifts": Stored(float, ("shift", "shift_row", "quadrature"), optional=True, in_text=False),
            "halves": Stored(float, ("half", *MATRIX), in_text=False),
            "half_noise": Stored(float, ("draw", *MATRIX), in_text=False),
        }

    def independent(self) -> tuple[Array, Array]:
        return np.triu(np.ones(self.value.shape, bool)), np.zeros(self.value.shape, bool)

    def flaw(self) -> str:
        if len(self.mean) % 2 or self.value.shape[0] != self.value.shape[1]:
            return "the covariance must have the shape (2N, 2N)"
        if len(self.halves) != 2 or len(self.replica_means) < 2 or not len(self.sources):
            return "it must hold two halves, a source and at least two bootstrap samples"
        if not all(np.isfinite(array).all() for array in (self.value, self.mean, self.replicas, self.halves)):
            return "the state holds NaN or infinity"
        return "" if symplectic_eigenvalues(self.value)[0] > 0.5 - 1e-5 else "the covariance is unphysical"

    def as_state(self, label: str) -> State:
        """The state with this mean and covariance, which messages call `label`."""
        return from_arrays({"cov": self.value, "mean": self.mean}, label)

    def quasi(self, points: Array, ordering: float) -> tuple[Array, Array, Array | None]:
        """W_s (P,) at the points α (P, N), its standard error, and its systematic error if there is one."""
        estimate, errors = self.estimate, []

        def values(mean: Array, covariance: Array, alpha: Array = points) -> Array:
            return GaussianState(mean, covariance).quasi(alpha, ordering)

        for some in np.array_split(points, -(-len(points) * len(self.replica_means) // _NUMBERS_AT_ONCE)):
            errors.append(self._scatter(partial(values, alpha=some)))
        systematic = estimate.systematic(values, (self.mean, self.value))
        return values(self.mean, self.value), np.concatenate(errors), systematic

    def reduced(self, keep: Sequence[int]) -> GaussianResult:
        return self.turned(np.eye(self.modes)[list(keep)])

    def turned(self, basis: Array) -> GaussianResult:
        matrix = on_quadratures(basis)
        estimate = self.estimate.turned(matrix)
        matrices = ("value", "sources", "replicas", "halves", "half_noise")
        arrays = {name: matrix @ vars(self)[name] @ matrix.T for name in matrices}
        arrays |= {name: vars(self)[name] @ matrix.T for name in ("mean", "replica_means")}
        part = replace(self, exact=None, shifts=estimate.stored_shifts(), **arrays)._concluded(Witnesses(estimate))
        tests = {name: q for name, q in self.derived.items() if name.endswith("_p_value") or name in _OF_THE_FIT}
        return replace(part, derived=part.derived | tests)

    def beside(self, state: State) -> tuple[Array, dict[str, Quantity]]:
        twin = gaussian_twin(state)
        exact = spectral_values(twin.covariance) | {"mean": twin.mean, "covariance": twin.covariance}
        exact["mean_photons"] = photon_numbers(twin.mean, twin.covariance)
        # A supermode is defined only up to its sign, and the purity is that of a Gaussian state.
        del exact["supermodes"]
        if twin is state:
            exact["purity"] = _purity(twin.covariance)
        fitted = np.asarray(fidelities(self.mean[None], self.value[None], state)[0])
        fidelity = replace(overlap(self.estimate, partial(fidelities, target=state)), fitted=fitted)
        note = "the state is too large to compare with" * math.isnan(fitted)
        return twin.covariance, with_exact_values(self.derived, exact) | {"fidelity": replace(fidelity, note=note)}

    def _concluded(self, witnesses: Witnesses) -> GaussianResult:
        """The result with its errors, its derived quantities and its verdicts."""
        estimate, stderr = witnesses.estimate, self._scatter(lambda _, covariance: covariance)
        systematic = estimate.systematic(lambda _, covariance: covariance)
        mean_stderr, mean_systematic = np.sqrt(np.diag(estimate.mean_spread)), estimate.systematic(lambda mean, _: mean)
        derived = {
            "purity": replace(purity(estimate), fitted=_purity(self.value)),
            "mean_photons": replace(estimate.mean_photons(), fitted=photon_numbers(self.mean, self.value)),
            "mean": Quantity(self.mean, mean_stderr, dims=("quadrature",), systematic=mean_systematic),
            "covariance": Quantity(self.value, stderr, dims=MATRIX, systematic=systematic),
            **spectral_quantities(estimate, self.value),
            **witnesses.entanglement(self.doubt, all_cuts=True),
        }
        return replace(self, stderr=stderr, systematic=systematic, derived=derived)

    def _scatter(self, function: Callable[[Array, Array], Array]) -> Array:
        """The rms distance of function(mean, V) of the bootstrap samples from their source; the largest, if several."""
        squares = [
            np.mean(
                np.square(np.array([*map(function, self.replica_means, fits)]) - function(self.mean, source)), axis=0
            )
            for source, fits in zip(self.sources, self.replicas, strict=True)
        ]
        return np.asarray(np.sqrt(np.max(squares, axis=0)))


def _purity(covariance: Array) -> Array:
    return np.asarray(np.exp(-np.linalg.slogdet(2 * covariance)[1] / 2))

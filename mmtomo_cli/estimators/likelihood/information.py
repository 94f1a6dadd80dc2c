"""The Fisher information H of the records, and linear systems (H + 1/c) Y = G with it.

A change of the state ρ = L L† is written L Y L†, with Y Hermitian and packed into P real numbers. In these *relative*
coordinates the states between 0 and 2ρ are those with −1 ≤ Y ≤ 1. A setting s with n_s records has the density
p = Σ_k c_k φ_k(X), with c linear in Y, so

    H = Σ_s (∂c/∂Y)ᵀ J_s (∂c/∂Y),      J_s[k, l] = n_s ∫ φ_k φ_l / p dX

H is the information expected of the settings, not the curvature of the likelihood: a range of X without a record has no
curvature, but it does exclude the states that would have put records there.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.likelihood.chunks import bin_functions, bin_width
from mmtomo_cli.estimators.likelihood.search import MOST_HESSIAN_PARAMETERS, ROWS_PER_PARAMETER, Likelihood, Progress
from mmtomo_cli.resources import check_memory

_NUMBERS_AT_ONCE = 1 << 20
# Expected records per unit of X below which a density counts as zero. Rounding decides its value there.
_EMPTY = 1e-3
_GOLDEN = (math.sqrt(5) - 1) / 2
# The relative residual of conjugate gradients. A tenth of it changes an error by less than 1%.
_RESIDUAL = 1e-3
# Most searches take under 100 steps. One that is cut short leaves the errors too large, never too small.
_MOST_STEPS = 400


class Information(ABC):
    """H at a state ρ of full rank. `root` (d, d) is L."""

    def __init__(self, likelihood: Likelihood, rho: Array, root: Array, progress: Progress) -> None:
        model = self.model = likelihood.model
        self.root, self._progress = root, progress
        self._amplitudes, records = _settings(likelihood)
        c, self._adjoint = model.coefficients(model.moments(rho), self._amplitudes)
        check_memory(8.0 * len(records) * model.terms**2, "the errors at this cutoff", "lower it, or give --no-errors")

        # The φ_k reach out to X = √terms, and have died away three units further.
        width = bin_width(model.photons)
        half = math.ceil((math.sqrt(model.terms) + 3) / width)
        phi = bin_functions(model, width * np.arange(-half, half + 1), width)
        self._roots = np.empty((len(records), model.terms, model.terms))  # J_s = R_s R_sᵀ
        for setting, count in enumerate(records):
            density = np.maximum(c[:, setting] @ phi, _EMPTY / likelihood.records)
            weighted = phi * np.sqrt(count * width / density)
            self._roots[setting] = np.linalg.cholesky(weighted @ weighted.T)

    def change(self, relative: Array) -> Array:
        """L Y L† (…, d, d) for the packed Y (…, P), or its diagonal where the model has no more."""
        if self.model.phase_averaged:
            return np.asarray(relative * np.diag(self.root).real ** 2)
        return np.asarray(self.root @ self.model.unpack(relative) @ self.root.conj().T)

    def relative(self, change: Array) -> Array:
        """The packed Y of a matrix L Y L†."""
        inverse = np.linalg.inv(self.root)
        return self.model.pack(inverse @ change @ inverse.conj().T)

    def gradient(self, operator: Array) -> Array:
        """The packed G (…, P) with G · Y = tr(A L Y L†), for the operators A (…, d, d)."""
        return self.model.pack(self.root.conj().T @ operator @ self.root)

    @abstractmethod
    def solve(self, gradients: Array, c: float) -> Array:
        """(H + 1/c)⁻¹ G for each row G of (K, P)."""

    @abstractmethod
    def draw(self, count: int, c: float, rng: np.random.Generator) -> Array:
        """Rows (count, P) that are normal with the covariance (H + 1/c)⁻¹."""


class Factored(Information):
    """Solves by Cholesky's factors of H + 1/c."""

    @cached_property
    def _matrix(self) -> Array:
        """The upper triangle of H = Σ_s Σ_k g gᵀ, where g is the gradient in Y of column k of R_s times c."""
        from scipy.linalg.blas import dsyrk

        model, settings = self.model, len(self._roots)
        matrix = np.zeros((model.parameters,) * 2, order="F")
        step = _NUMBERS_AT_ONCE // (model.terms * model.parameters) + 1
        for first in range(0, settings, step):
            self._progress("settings in the errors", first, settings)
            amplitudes = np.repeat(self._amplitudes[:, first : first + step], model.terms, axis=1)
            slopes = np.hstack(list(self._roots[first : first + step]))
            rows = model.packed_from_moments(model.gradients(amplitudes, slopes, np.float64)).T
            rows = self.change(rows) if model.phase_averaged else self.gradient(model.unpack(rows))
            matrix = dsyrk(1.0, rows.T, beta=1.0, c=matrix, overwrite_c=True)
        return matrix

    @cached_property
    def _factors(self) -> dict[float, Array]:
        return {}

    def _factor(self, c: float) -> Array:
        """U with Uᵀ U = H + 1/c."""
        from scipy.linalg import cholesky

        if c not in self._factors:
            damped = self._matrix.copy(order="F")
            damped[np.diag_indices_from(damped)] += 1 / c
            self._factors[c] = cholesky(damped, overwrite_a=True, check_finite=False)
        return self._factors[c]

    def solve(self, gradients: Array, c: float) -> Array:
        from scipy.linalg import cho_solve

        return np.asarray(cho_solve((self._factor(c), False), gradients.T, check_finite=False).T)

    def draw(self, count: int, c: float, rng: np.random.Generator) -> Array:
        from scipy.linalg import solve_triangular

        normal = rng.normal(size=(count, self.model.parameters)).T
        return np.asarray(solve_triangular(self._factor(c), normal, check_finite=False).T)


class Iterated(Information):
    """Solves by conjugate gradients, without forming H. L must hold the eigenvectors of ρ, as columns."""

    def _pulled_back(self, normal: Array) -> Array:
        """Σ_s (∂c/∂Y)ᵀ R_s u_s (P,) for u (S, k). For standard normal u it has the covariance H."""
        slopes = np.einsum("skl,sl->ks", self._roots, normal)
        return self.gradient(self.model.from_moments(self._adjoint(slopes)))

    def _noise(self, count: int, rng: np.random.Generator) -> Array:
        return np.array([self._pulled_back(rng.normal(size=self._roots.shape[:2])) for _ in range(count)])

    def _times(self, relative: Array) -> Array:
        """H Y (P,)."""
        c = self.model.coefficients(self.model.moments(self.change(relative)), self._amplitudes)[0]
        return self._pulled_back(np.einsum("skl,ks->sl", self._roots, c))

    @cached_property
    def _diagonal(self) -> Array:
        """Roughly that of H, which in the eigenbasis of ρ holds most of its range of scales."""
        return np.asarray(np.mean(self._noise(100, np.random.default_rng(0)) ** 2, axis=0))

    def solve(self, gradients: Array, c: float, starts: Array | None = None) -> Array:
        from scipy.sparse.linalg import LinearOperator, cg

        scale, solutions = (self._diagonal + 1 / c) ** -0.5, np.zeros_like(gradients) if starts is None else starts
        matrix = LinearOperator(
            (len(scale),) * 2, lambda y: scale * (self._times(scale * y) + scale * y / c), dtype=float
        )
        for done, right in enumerate(scale * gradients):
            self._progress("draws of the errors", done, len(gradients))
            start, residual = solutions[done] / scale, _RESIDUAL * np.linalg.norm(right)
            solutions[done] = scale * cg(matrix, right, start, atol=residual, maxiter=_MOST_STEPS)[0]
        return solutions

    def draw(self, count: int, c: float, rng: np.random.Generator) -> Array:
        # The search starts from the prior's draw, so that a direction that it cannot resolve keeps its whole error.
        prior = math.sqrt(c) * rng.normal(size=(count, self.model.parameters))
        return self.solve(self._noise(count, rng) + prior / c, c, prior)


def information_at(likelihood: Likelihood, rho: Array, progress: Progress) -> Information:
    """H, formed up to the size at which iterating is quicker."""
    values, vectors = np.linalg.eigh(rho)
    if likelihood.model.parameters > MOST_HESSIAN_PARAMETERS:
        return Iterated(likelihood, rho, vectors * np.sqrt(values), progress)
    return Factored(likelihood, rho, (vectors * np.sqrt(values)) @ vectors.conj().T, progress)


def _settings(likelihood: Likelihood) -> tuple[Array, Array]:
    """The amplitudes (d, S) and records (S,) of the settings, or of an even sample that stands for them all."""
    model = likelihood.model
    records = [chunk.seen_by(model)[1] for chunk in likelihood.chunks]
    weights, starts = np.concatenate(records).astype(float), np.cumsum([len(each) for each in records])[:-1]
    wanted = max(ROWS_PER_PARAMETER * model.parameters, 10_000) // model.terms
    if len(weights) > wanted:
        # Steps of the golden ratio are even, and fall in with the period of no grid.
        places = np.arange(1, wanted + 1) * _GOLDEN % 1 * weights.sum()
        weights = (
            np.bincount(np.searchsorted(np.cumsum(weights), places), minlength=len(weights)) * weights.sum() / wanted
        )
    pairs = zip(likelihood.chunks, np.split(weights, starts), strict=True)
    return np.hstack([chunk.seen_by(model)[0][:, used > 0] for chunk, used in pairs]), weights[weights > 0]

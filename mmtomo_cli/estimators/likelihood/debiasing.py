"""From the most likely state ρ̂ to an estimate without its bias, with errors.

Positivity lets noise push ρ̂ one way only. One Newton step without that constraint undoes this. The step is damped
where the records say little, by how much they allow there, which the *interior* state ρ_h tells:

    ρ_h maximises log L + ½ log det ρ
    S = (H + 1/d)⁻¹                              in the relative coordinates of ρ_h, for d basis states
    ρ̃ = ρ̂ + S [∇log L(ρ_h) + H (ρ_h − ρ̂)] − β

S is the covariance of ρ̃'s error: the noise, and in the damped directions a prior within one deviation of which lies
every state from 0 to 2ρ_h.

Noise also moves ρ_h, by a = (H + 1/2)⁻¹ H b when it moves ρ̃ by b. It so loosens the damping where it is positive and
tightens it where it is negative, which would leave part of the bias. By Stein's lemma that part is β = S ⟨ab + ba⟩/d.

H is the Fisher information of the records. A change of the state ρ = L L† is written L Y L†, with Y Hermitian and
packed into P real numbers. In these *relative* coordinates the states between 0 and 2ρ are those with −1 ≤ Y ≤ 1. A
setting s with n_s records has the density p = Σ_k c_k φ_k(X), with c linear in Y, so

    H = Σ_s (∂c/∂Y)ᵀ J_s (∂c/∂Y),      J_s[k, l] = n_s ∫ φ_k φ_l / p dX

H is the information expected of the settings, not the curvature of the likelihood: a range of X without a record has no
curvature, but it does exclude the states that would have put records there.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.density.estimate import Estimate
from mmtomo_cli.estimators.likelihood.chunks import bin_functions, bin_width
from mmtomo_cli.estimators.likelihood.search import ROWS_PER_PARAMETER, Likelihood
from mmtomo_cli.kernels.conjugate import KEPT_BYTES, ConjugateGradients
from mmtomo_cli.resources import check_memory

# The weight of log det ρ. Half is Jeffreys's choice for a probability: a level without a record holds half a record.
_BARRIER = 0.5
# Expected records per unit of X below which a density counts as zero. Rounding decides its value there.
_EMPTY = 1e-3
# H is kept as draws. So many give each error to 4% or better; and to 9% where H is too large to form.
_DRAWS, _DEAR_DRAWS = 256, 64
# An iterative solution is within this many errors of the exact one, for every quantity.
_TOLERANCE = 0.1
# Rows Y, and coefficients c of each, in one product: enough for its full speed, and few enough to take little memory.
_ROWS_AT_ONCE, _COEFFICIENTS_AT_ONCE = 256, 4096
# Elements of matrices, and rows of a triangle, that fit the processor's cache.
_ELEMENTS_AT_ONCE, _BLOCK = 20_000, 64


def debiased(likelihood: Likelihood, fit: Array, seed: int, draws: int) -> tuple[Estimate, bool]:
    """The estimate from the fit ρ̂ (d, d), with at least this many draws; and whether every solve converged."""
    model, c = likelihood.model, float(likelihood.model.size)
    interior = likelihood.interior(fit, _BARRIER)
    information = Information(likelihood, interior, draws, seed)

    def score(under: Likelihood) -> Array:
        return information.gradient(-likelihood.records * under(interior)[1])

    # Since S H = 1 − S/c, the step is ρ_h − ρ̂ and one solve. The trace is in units of its least error, 1/√records.
    offset, stated = information.relative(interior - fit), score(likelihood)
    shifted = [
        each.to_error * (score(likelihood.under(model.basis, each.detector, each.scale)) - stated)
        for each in model.detector.variations()
    ]
    trace = information.gradient(math.sqrt(likelihood.records) * np.eye(model.size))
    noise, prior = information.draws(c)
    solved = information.solve(np.vstack([trace, stated - offset / c, *shifted, noise]), c, "draws of the errors")
    (along_trace, step), shifts, b = np.split(solved, [2, 2 + len(shifted)])

    def keeping_trace(changes: Array) -> Array:
        """What the changes (…, P) become, given that the trace is 1."""
        return np.asarray(changes - np.multiply.outer(changes @ trace, along_trace) / (trace @ along_trace))

    b = keeping_trace(prior + b)
    a = keeping_trace(information.solve(information.times(b), 1 / _BARRIER, "responses to the draws"))
    if model.phase_averaged:
        anticommutator = 2 * np.mean(a * b, axis=0)
    else:
        product = np.tensordot(model.unpack(a), model.unpack(b), ((0, 2), (0, 1))) / len(a)
        anticommutator = model.pack(product + product.conj().T)
    beta = information.solve(anticommutator[None] / c, c, "correction of the bias")[0]

    step, shifts = information.change(keeping_trace(offset + step - beta)), information.change(keeping_trace(shifts))
    if model.phase_averaged:
        fit, interior = np.diag(fit).real, np.diag(interior).real
    deviations, responses = information.change(b), information.change(a)
    estimate = Estimate(model.basis, fit + step, interior, deviations, responses, shifts if shifted else None)
    return estimate, information.converged


class Information:
    """H at a state ρ of full rank, and at least so many `draws`. H is formed if it is small enough."""

    def __init__(self, likelihood: Likelihood, rho: Array, draws: int, seed: int) -> None:
        self._likelihood, self.model, self.converged = likelihood, likelihood.model, True
        model, formed = likelihood.model, likelihood.hessian_fits
        self._amplitudes, records = _settings(likelihood)
        draws, rng = max(draws, _DRAWS if formed else _DEAR_DRAWS), np.random.default_rng(seed)
        needed = 8.0 * len(records) * model.terms**2 + 120.0 * draws * model.parameters
        check_memory(
            needed + (0 if formed else KEPT_BYTES), "the errors at this cutoff", "lower it, or give --no-errors"
        )

        # In the eigenbasis of ρ, H's diagonal holds most of its range of scales, which a search needs. The Hermitian
        # root has no phases to choose, so that rounding cannot change the draws.
        values, vectors = np.linalg.eigh(rho)
        self._root = vectors * np.sqrt(values) @ (vectors.conj().T if formed else np.eye(len(rho)))

        # The φ_k reach out to X = √terms, and have died away three units further.
        c = model.coefficients(model.moments(rho), self._amplitudes)[0]
        width = bin_width(model.photons)
        half = math.ceil((math.sqrt(model.terms) + 3) / width)
        phi = bin_functions(model, width * np.arange(-half, half + 1), width)
        self._factors = np.empty((len(records), model.terms, model.terms))  # J_s = R_s R_sᵀ
        for setting, count in enumerate(records):
            weighted = phi * np.sqrt(count * width / np.maximum(c[:, setting] @ phi, _EMPTY / likelihood.records))
            self._factors[setting] = np.linalg.cholesky(weighted @ weighted.T)

        self._normal = rng.normal(size=(draws, model.parameters))
        self._matrix: Array | None = None
        self._triangles: dict[float, Array] = {}
        if formed:
            self._matrix = self.times(np.eye(model.parameters))
            return
        zero, self._noise = np.zeros((1, model.parameters)), np.empty_like(self._normal)
        for group in np.array_split(range(draws), draws // 16):
            likelihood.progress("draws of the noise", int(group[-1]) + 1, draws)
            self._noise[group] = self._product(zero, rng.normal(size=(len(group), *c.T.shape)))
        self._search = ConjugateGradients(self._product, np.mean(self._noise**2, axis=0), _TOLERANCE)

    def change(self, relative: Array) -> Array:
        """L Y L† (…, d, d) for the packed Y (…, P), or its diagonal where the model has no more."""
        if self.model.phase_averaged:
            return np.asarray(relative * np.diag(self._root).real ** 2)
        return np.asarray(self._root @ self.model.unpack(relative) @ self._root.conj().T)

    def relative(self, change: Array) -> Array:
        """The packed Y of a matrix L Y L†."""
        inverse = np.linalg.inv(self._root)
        return self.model.pack(inverse @ change @ inverse.conj().T)

    def gradient(self, operator: Array) -> Array:
        """The packed G (…, P) with G · Y = tr(A L Y L†), for operators A (…, d, d)."""
        if self.model.phase_averaged:
            return self.change(self.model.pack(operator))
        return self.model.pack(self._root.conj().T @ operator @ self._root)

    def draws(self, c: float) -> tuple[Array, Array | float]:
        """Normal rows G and Y (K, P) for which Y + S G has the covariance S = (H + 1/c)⁻¹.

        For a search, Y is a draw of the prior. What the search leaves unresolved so makes errors larger, never smaller.
        """
        if self._matrix is None:
            prior = self._normal * c**0.5
            return self._noise - self.times(prior), prior
        # Orthogonal draws have exactly the right covariance, up to as many parameters as there are draws.
        normal = _nearest_orthogonal(self._normal) * math.sqrt(max(self._normal.shape))
        return normal @ self._triangle(self._matrix, c).T, 0.0

    def solve(self, gradients: Array, c: float, what: str) -> Array:
        """(H + 1/c)⁻¹ G for each row G of (K, P). `what` names them in the progress bar."""
        if self._matrix is None:
            solutions, converged = self._search.solve(gradients, 1 / c, self._likelihood.reporter(what))
            self.converged &= converged
            return solutions
        lower = self._triangle(self._matrix, c)
        # Cᵀ is a lower triangle too, once its rows and its columns are reversed.
        return _substituted(lower.T[::-1, ::-1], _substituted(lower, gradients.T)[::-1])[::-1].T

    def _triangle(self, matrix: Array, c: float) -> Array:
        """Cholesky's C with C Cᵀ = H + 1/c."""
        if c not in self._triangles:
            self._triangles[c] = np.linalg.cholesky(matrix + np.eye(len(matrix)) / c)
        return self._triangles[c]

    def times(self, relative: Array) -> Array:
        """H Y for each row Y of (K, P)."""
        if self._matrix is not None:
            return np.asarray(relative @ self._matrix)
        result, report = np.empty_like(relative), self._likelihood.reporter("information of the records")
        for first in range(0, len(relative), _ROWS_AT_ONCE):
            result[first : first + _ROWS_AT_ONCE] = self._product(relative[first : first + _ROWS_AT_ONCE])
            report(min((first + _ROWS_AT_ONCE) / len(relative), 1))
        return result

    def _product(self, relative: Array, noise: Array | None = None) -> Array:
        """Σ_s (∂c/∂Y)ᵀ R_s (R_sᵀ c_s + u_s) for a few rows Y (K, P). Without `noise` u (K, S, k), that is H Y."""
        model, step = self.model, _COEFFICIENTS_AT_ONCE // max(self.model.terms, 16)

        def to_moments(rows: Array) -> list[Array]:
            return [model.moments(np.diag(each) if model.phase_averaged else each) for each in self.change(rows)]

        def from_moments(rows: Array) -> Array:
            return self.gradient(np.array([model.from_moments(row) for row in rows]))

        def of_settings(part: slice) -> Array:
            c, adjoint = model.coefficients(moments, self._amplitudes[:, part])
            u = self._factors[part].swapaxes(1, 2) @ np.ascontiguousarray(c.T)  # (S, k, K)
            return adjoint((self._factors[part] @ (u if noise is None else u + noise[:, part].transpose(1, 2, 0))).T)

        moments = self._by_rows(to_moments, relative)
        parts = [slice(first, first + step) for first in range(0, len(self._factors), step)]
        pulled = np.ascontiguousarray(sum(self._likelihood.mapper(of_settings, parts)))
        return self._by_rows(from_moments, pulled)

    def _by_rows(self, function: Callable[[Array], ArrayLike], rows: Array) -> Array:
        """The function's rows, from groups of these that fit the processor's cache."""
        groups = np.array_split(rows, min(len(rows), len(rows) * self.model.size**2 // _ELEMENTS_AT_ONCE + 1))
        return np.vstack(list(self._likelihood.mapper(function, groups)))


def _nearest_orthogonal(matrix: Array) -> Array:
    """U Vᵀ for the matrix A = U Σ Vᵀ. That is (A Aᵀ)^(−1/2) A, which takes a fraction of the time of U and V."""
    if len(matrix) > matrix.shape[1]:
        return _nearest_orthogonal(matrix.T).T
    squares, axes = np.linalg.eigh(matrix @ matrix.T)
    return np.asarray(axes / np.sqrt(squares) @ axes.T @ matrix)


def _substituted(lower: Array, columns: Array) -> Array:
    """C⁻¹ times the columns, for a lower triangle C. To import SciPy's solver takes longer than most solves."""
    solved = np.empty(columns.shape)
    for first in range(0, len(lower), _BLOCK):
        rows = np.ascontiguousarray(lower[first : first + _BLOCK, : first + _BLOCK])
        rest = columns[first : first + _BLOCK] - rows[:, :first] @ solved[:first]
        solved[first : first + _BLOCK] = np.linalg.inv(rows[:, first:]) @ rest
    return solved


def _settings(likelihood: Likelihood) -> tuple[Array, Array]:
    """The amplitudes (d, S) and records (S,) of the settings, or of an even sample that stands for them all."""
    model = likelihood.model
    records = [chunk.seen_by(model)[1] for chunk in likelihood.chunks]
    weights, starts = np.concatenate(records).astype(float), np.cumsum([len(each) for each in records])[:-1]
    wanted = max(ROWS_PER_PARAMETER * model.parameters, 10_000) // model.terms
    if len(weights) > wanted:
        # Steps of the golden ratio are even, and fall in with the period of no grid.
        places = np.arange(1, wanted + 1) * (math.sqrt(5) - 1) / 2 % 1 * weights.sum()
        hits = np.bincount(np.searchsorted(np.cumsum(weights), places), minlength=len(weights))
        weights = hits * weights.sum() / wanted
    pairs = zip(likelihood.chunks, np.split(weights, starts), strict=True)
    return np.hstack([chunk.seen_by(model)[0][:, used > 0] for chunk, used in pairs]), weights[weights > 0]

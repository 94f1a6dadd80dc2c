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

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance import packing
from mmtomo_cli.estimators.density.estimate import Estimate
from mmtomo_cli.estimators.likelihood.chunks import bin_functions, bin_width
from mmtomo_cli.estimators.likelihood.search import MOST_HESSIAN_PARAMETERS, ROWS_PER_PARAMETER, Likelihood, Progress
from mmtomo_cli.resources import check_memory

# The weight of log det ρ. Half is Jeffreys's choice for a probability: a level without a record holds half a record.
_BARRIER = 0.5
# Expected records per unit of X below which a density counts as zero. Rounding decides its value there.
_EMPTY = 1e-3
# Of conjugate gradients. A tenth of this relative residual changes an error by less than 1%, and most searches reach it
# in under 100 steps. One that is cut short leaves the errors too large, never too small.
_RESIDUAL, _MOST_STEPS = 1e-3, 400
# H is kept as draws. So many give each error to 4% or better; and to 9% where each draw takes a search of its own.
_DRAWS, _DEAR_DRAWS = 256, 64


def debiased(likelihood: Likelihood, fit: Array, seed: int, draws: int, progress: Progress) -> Estimate:
    """The estimate from the fit ρ̂ (d, d), with at least this many draws, and the response to each."""
    model, c = likelihood.model, float(likelihood.model.size)
    interior = likelihood.interior(
        fit, _BARRIER, lambda done: progress("parts of the fit for the errors", int(100 * done), 100)
    )
    information = Information(likelihood, interior, draws, seed, progress)
    trace = information.gradient(np.eye(model.size))
    along_trace = information.solve(trace[None], c)[0]

    def keeping_trace(changes: Array) -> Array:
        """What the changes (…, P) become, given that the trace is 1."""
        return np.asarray(changes - np.multiply.outer(changes @ trace, along_trace) / (trace @ along_trace))

    def score(under: Likelihood) -> Array:
        return information.gradient(-likelihood.records * under(interior)[1])

    b = keeping_trace(information.draw(c))
    a = keeping_trace(b - _BARRIER * information.solve(b, 1 / _BARRIER))
    if model.phase_averaged:
        anticommutator = 2 * np.mean(a * b, axis=0)
    else:
        product = np.tensordot(model.unpack(a), model.unpack(b), ((0, 2), (0, 1))) / len(a)
        anticommutator = model.pack(product + product.conj().T)

    # Since S H = 1 − S/c, the step is ρ_h − ρ̂ and one solve.
    offset, stated = information.relative(interior - fit), score(likelihood)
    shifted = [variation.to_error * (score(other) - stated) for variation, other in likelihood.varied()]
    solved = information.solve(np.array([stated - (offset + anticommutator) / c, *shifted]), c)
    step, shifts = information.change(keeping_trace(offset + solved[0])), information.change(keeping_trace(solved[1:]))
    if model.phase_averaged:
        fit, interior = np.diag(fit).real, np.diag(interior).real
    deviations, responses = information.change(b), information.change(a)
    return Estimate(model.basis, fit + step, interior, deviations, responses, shifts if shifted else None)


class Information:
    """H at a state ρ of full rank, and at least so many `draws`. H is formed if it is small enough."""

    def __init__(self, likelihood: Likelihood, rho: Array, draws: int, seed: int, progress: Progress) -> None:
        model = self.model = likelihood.model
        formed, self._progress = model.parameters <= MOST_HESSIAN_PARAMETERS, progress
        self._amplitudes, records = _settings(likelihood)
        self._mapper = likelihood.mapper
        draws, rng = max(draws, _DRAWS if formed else _DEAR_DRAWS), np.random.default_rng(seed)
        needed = 8.0 * len(records) * model.terms**2 + 120.0 * draws * model.parameters
        check_memory(needed, "the errors at this cutoff", "lower it, or give --no-errors")

        # In the eigenbasis of ρ, H's diagonal holds most of its range of scales, which a search needs. The Hermitian
        # root has no phases to choose, so that rounding cannot change the draws.
        values, vectors = np.linalg.eigh(rho)
        self._root = vectors * np.sqrt(values) @ (vectors.conj().T if formed else np.eye(len(rho)))

        # The φ_k reach out to X = √terms, and have died away three units further.
        c, self._adjoint = model.coefficients(model.moments(rho), self._amplitudes)
        width = bin_width(model.photons)
        half = math.ceil((math.sqrt(model.terms) + 3) / width)
        phi = bin_functions(model, width * np.arange(-half, half + 1), width)
        self._factors = np.empty((len(records), model.terms, model.terms))  # J_s = R_s R_sᵀ
        for setting, count in enumerate(records):
            weighted = phi * np.sqrt(count * width / np.maximum(c[:, setting] @ phi, _EMPTY / likelihood.records))
            self._factors[setting] = np.linalg.cholesky(weighted @ weighted.T)

        self._normal = rng.normal(size=(draws, model.parameters))
        self._matrix = self._formed() if formed else None
        self._solvers: dict[float, packing.Solver] = {}
        if not formed:
            self._noise = np.array([self._pulled_back(rng.normal(size=c.T.shape)) for _ in range(draws)])

    def _formed(self) -> Array:
        """H (P, P), from its products with the unit vectors."""
        model, matrix = self.model, np.eye(self.model.parameters)
        if model.modes == 1 or model.phase_averaged:
            return np.array([self._times(unit) for unit in matrix])
        sandwiched = model.sandwiched(self._factors, self._amplitudes)

        def rows(units: Array) -> Array:
            moments = np.array([model.pack(model.moments(change)) for change in self.change(matrix[units])])
            return np.array([self.gradient(model.from_moments(each)) for each in model.unpack(sandwiched(moments))])

        groups = np.array_split(np.arange(len(matrix)), len(matrix) // 64 + 1)
        for units, found in zip(groups, self._mapper(rows, groups), strict=True):
            self._progress("parameters in the errors", int(units[-1]) + 1, len(matrix))
            matrix[units] = found
        return matrix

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
        """The packed G (P,) with G · Y = tr(A L Y L†), for an operator A (d, d)."""
        if self.model.phase_averaged:
            return self.change(self.model.pack(operator))
        return self.model.pack(self._root.conj().T @ operator @ self._root)

    def draw(self, c: float) -> Array:
        """Normal rows (K, P) with the covariance (H + 1/c)⁻¹: the solutions for noise with the covariance H + 1/c."""
        if self._matrix is None:
            return self.solve(self._noise + self._normal / c**0.5, c, starts=self._normal * c**0.5)
        # Orthogonal draws have exactly the right covariance, up to as many parameters as there are draws.
        left, _, right = np.linalg.svd(self._normal, full_matrices=False)
        normal = left @ right * math.sqrt(max(self._normal.shape))
        return self.solve(normal @ np.linalg.cholesky(self._matrix + np.eye(len(self._matrix)) / c).T, c)

    def solve(self, gradients: Array, c: float, starts: Array | None = None) -> Array:
        """(H + 1/c)⁻¹ G for each row G of (K, P). A search keeps of its start what it cannot resolve."""
        if self._matrix is not None:
            if c not in self._solvers:
                self._solvers[c] = packing.solver(self._matrix + np.eye(len(self._matrix)) / c)
            return self._solvers[c](gradients)
        from scipy.sparse.linalg import LinearOperator, cg

        scale = (np.mean(self._noise**2, axis=0) + 1 / c) ** -0.5
        scaled = LinearOperator(
            (len(scale),) * 2, lambda y: scale * (self._times(scale * y) + scale * y / c), dtype=float
        )
        solutions = np.zeros_like(gradients) if starts is None else starts / scale

        def search(row: int) -> Array:
            right = scale * gradients[row]
            residual = _RESIDUAL * np.linalg.norm(right)
            return np.asarray(cg(scaled, right, solutions[row], atol=residual, maxiter=_MOST_STEPS)[0])

        for row, found in enumerate(self._mapper(search, range(len(gradients)))):
            self._progress("draws of the errors", row + 1, len(gradients))
            solutions[row] = found
        return np.asarray(scale * solutions)

    def _times(self, relative: Array) -> Array:
        """H Y (P,)."""
        change = np.diag(self.change(relative)) if self.model.phase_averaged else self.change(relative)
        c = self.model.coefficients(self.model.moments(change), self._amplitudes)[0]
        return self._pulled_back((c.T[:, None] @ self._factors)[:, 0])

    def _pulled_back(self, u: Array) -> Array:
        """Σ_s (∂c/∂Y)ᵀ R_s u_s (P,) for u (S, k)."""
        return self.gradient(self.model.from_moments(self._adjoint((self._factors @ u[..., None])[..., 0].T)))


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

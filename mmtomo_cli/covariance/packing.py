"""Symmetric matrices (2N, 2N) as vectors of P = N (2N + 1) entries, and linear maps (P, P) between them.

Entries off the diagonal carry √2, so that pack(A) · pack(B) = tr AB. A map is a dense array or a sparse one: settings
that light at most two pixels couple few entries, which is what makes 64 modes cheap. A few wider settings, as in a plan
for squeezing, add a part of low rank, which is kept apart.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.progress import counted
from mmtomo_cli.resources import check_memory

Map = Any
"""A NumPy array, a SciPy sparse array or a `NearlySparse`, (P, P)."""

Solver = Callable[[Array], Array]
"""b (…, P) ↦ x with A x = b."""

DENSE_UP_TO = 600
"""With so few entries (17 modes), dense algebra is quicker whatever the settings, and SciPy is not needed."""

# A component of a direction below this is the rounding of an angle, even one kept in single precision.
_DARK = 1e-6
_TWO_PIXELS = 4
_NUMBERS_AT_ONCE = 1 << 22
# Woodbury's formula subtracts terms that are u S⁻¹ uᵀ times larger than their difference. This keeps half the digits.
_MOST_CANCELLED = 1e8


@dataclass(frozen=True)
class NearlySparse:
    """The map S + UᵀU, for a sparse S (P, P) and a few `rows` U (K, P)."""

    sparse: Map
    rows: Array

    def __matmul__(self, x: Array) -> Array:
        return self.sparse @ x + self.rows.T @ (self.rows @ x)

    def diagonal(self) -> Array:
        return self.sparse.diagonal() + np.einsum("kp,kp->p", self.rows, self.rows)

    def toarray(self) -> Array:
        _check_dense(self.rows.shape[1])
        return plus(self.rows.T @ self.rows, self.sparse)

    def solver(self) -> Solver:
        """Woodbury's (S + UᵀU)⁻¹ = S⁻¹ − WᵀC⁻¹W, with W = U S⁻¹ and C = 1 + W Uᵀ. Dense, if S is near singular."""
        solve = solver(self.sparse)
        solved = solve(self.rows)
        overlaps = solved @ self.rows.T
        if overlaps.diagonal().max() > _MOST_CANCELLED:
            return solver(self.toarray())
        solve_small = solver(np.eye(len(overlaps)) + overlaps)
        return lambda b: solve(b) - solve_small(b @ solved.T) @ solved


@lru_cache(maxsize=16)
def layout(size: int) -> tuple[Array, Array, Array, Array]:
    """The row, column and factor (P,) of each packed entry, and the place (size, size) of each matrix entry."""
    rows, columns = np.triu_indices(size)
    place = np.empty((size, size), np.intp)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return rows, columns, np.where(rows == columns, 1, math.sqrt(2)), place


def pack(matrix: Array) -> Array:
    """(…, 2N, 2N) → (…, P)."""
    rows, columns, factor, _ = layout(matrix.shape[-1])
    return matrix[..., rows, columns] * factor


def unpack(vector: Array) -> Array:
    """(…, P) → (…, 2N, 2N)."""
    _, _, factor, place = layout(math.isqrt(2 * vector.shape[-1]))
    return (vector / factor)[..., place]


def squares(r: Array) -> Array:
    """φ = pack(r rᵀ), (S, P), so that rᵀVr = φ · pack(V)."""
    rows, columns, factor, _ = layout(r.shape[1])
    return r[:, rows] * r[:, columns] * factor


def along(r: Array, matrix: Array) -> Array:
    """rᵀ M r (S,) for directions r (S, 2N)."""
    return np.einsum("si,si->s", r @ matrix, r)


def weighted_squares(r: Array, weight: Array) -> Array:
    """Σ_s weight_s φ_s, (P,)."""
    return pack((r.T * weight) @ r)


def gram(r: Array, weight: Array) -> Map:
    """Σ_s weight_s φ_s φ_sᵀ, for weights that are not negative. It is as sparse as the settings allow."""
    size = r.shape[1] * (r.shape[1] + 1) // 2
    step = max(_NUMBERS_AT_ONCE // size, 1)
    if size <= DENSE_UP_TO:
        scaled = r * weight[:, None] ** 0.25
        parts = (squares(scaled[start : start + step]) for start in range(0, len(r), step))
        return sum((terms.T @ terms for terms in parts), np.zeros((size, size)))
    thin = np.count_nonzero(np.abs(r) > _DARK, axis=1) <= _TWO_PIXELS
    if thin.all() and len(r):
        return _sparse_gram(r, weight)
    wide = r[~thin] * weight[~thin, None] ** 0.25
    if thin.any() and len(wide) < size / 4:
        return NearlySparse(_sparse_gram(r[thin], weight[thin]), squares(wide))
    from scipy.linalg.blas import dsyrk

    _check_dense(size)
    total = np.zeros((size, size), order="F")
    for start in counted("batches of settings", range(0, len(wide), step)):
        total = dsyrk(1.0, squares(wide[start : start + step]).T, 1.0, total, overwrite_c=True)
    total += np.triu(total, 1).T
    return plus(total, _sparse_gram(r[thin], weight[thin])) if thin.any() else total


def _check_dense(size: int) -> None:
    check_memory(48.0 * size**2, f"{size:,} entries of V from settings of more than two pixels", "use fewer modes")


def _sparse_gram(r: Array, weight: Array) -> Map:
    from scipy import sparse

    place = layout(r.shape[1])[3]
    lit = np.argpartition(-np.abs(r), _TWO_PIXELS - 1, axis=1)[:, :_TWO_PIXELS]
    values = np.take_along_axis(r, lit, axis=1)
    terms = squares(values * (np.abs(values) > _DARK)) * np.sqrt(weight)[:, None]
    first, second = np.triu_indices(_TWO_PIXELS)
    setting, term = np.nonzero(terms)
    where = (setting, place[lit[:, first], lit[:, second]][setting, term])
    table = sparse.csr_array((terms[setting, term], where), shape=(len(r), place.max() + 1))
    return (table.T @ table).tocsr()


def congruence(matrix: Array) -> Map:
    """The map pack(X) ↦ pack(M X Mᵀ), sparse unless it is small."""
    _, _, factor, place = layout(len(matrix))
    if len(factor) <= DENSE_UP_TO:
        return pack(matrix @ unpack(np.eye(len(factor))) @ matrix.T).T
    from scipy import sparse

    spread = sparse.csr_array((1 / factor[place.ravel()], (np.arange(place.size), place.ravel())))
    one_side = sparse.csr_array(matrix)
    return sparse.csr_array(spread.T @ sparse.kron(one_side, one_side, "csr") @ spread)


def diagonal(values: Array) -> Map:
    """The map with these values (P,) on its diagonal, sparse unless it is small."""
    if len(values) <= DENSE_UP_TO:
        return np.diag(values)
    from scipy import sparse

    return sparse.csr_array((values, (np.arange(len(values)),) * 2))


def dense(matrix: Map) -> Array:
    """Any map as an array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def plus(first: Map, second: Map) -> Map:
    """The sum of two maps. It is sparse if both are."""
    if isinstance(second, np.ndarray):
        return dense(first) + second
    if isinstance(first, NearlySparse):
        return NearlySparse(first.sparse + second, first.rows)
    if not isinstance(first, np.ndarray):
        return first + second
    total, entries = first.copy(order="K"), second.tocoo()
    total[entries.row, entries.col] += entries.data
    return total


def part(matrix: Map, entries: Array) -> Map:
    """The map among these entries alone."""
    if isinstance(matrix, NearlySparse):
        return NearlySparse(part(matrix.sparse, entries), matrix.rows[:, entries])
    return matrix[entries][:, entries]


def changed(matrix: Map, change: Map) -> Map:
    """TᵀAT, for a symmetric map A and the `change` T."""
    if isinstance(matrix, NearlySparse):
        return NearlySparse(changed(matrix.sparse, change), matrix.rows @ change)
    return change.T @ (change.T @ matrix).T


def solver(matrix: Map) -> Solver:
    """A solver for a positive definite map, which it may overwrite."""
    if isinstance(matrix, NearlySparse):
        return matrix.solver()
    if isinstance(matrix, np.ndarray) and len(matrix) <= DENSE_UP_TO:
        inverse = np.linalg.inv(np.linalg.cholesky(matrix))
        return lambda b: b @ inverse.T @ inverse
    if isinstance(matrix, np.ndarray):
        from scipy.linalg import cho_factor, cho_solve

        factor = cho_factor(matrix, overwrite_a=True, check_finite=False)
        return lambda b: cho_solve(factor, b.T, check_finite=False).T
    factors = _sparse_factors(matrix)
    return lambda b: factors.solve(b.T).T


def normal_draws(matrix: Map, count: int, rng: np.random.Generator) -> Array:
    """Draws (count, P) whose covariance is a positive definite map."""
    if isinstance(matrix, NearlySparse):
        return normal_draws(matrix.sparse, count, rng) + rng.standard_normal((count, len(matrix.rows))) @ matrix.rows
    if isinstance(matrix, np.ndarray):
        root = np.linalg.cholesky(matrix)
    else:
        factors = _sparse_factors(matrix)
        root = factors.L.multiply(np.sqrt(factors.U.diagonal().clip(0))).tocsr()[factors.perm_r]
    return (root @ rng.standard_normal((root.shape[1], count))).T


def _sparse_factors(matrix: Map) -> Any:
    from scipy.sparse.linalg import splu

    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})


def inverse_diagonal(solve: Solver, size: int, entries: Array) -> Array:
    """The diagonal of the inverse map, at these of its `size` entries."""
    parts, batches = [], np.array_split(entries, -(-len(entries) * size * 4 // _NUMBERS_AT_ONCE))
    for chosen in counted("batches of errors", batches):
        unit = np.zeros((len(chosen), size))
        unit[np.arange(len(chosen)), chosen] = 1
        parts.append(solve(unit)[np.arange(len(chosen)), chosen])
    return np.concatenate(parts)

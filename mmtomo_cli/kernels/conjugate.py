"""Solving (H + δ) x = g for many g at once, by block conjugate gradients, from products with H ≥ 0 alone.

Each step searches along the residuals of all rows together, and so disposes of as many large eigenvalues of H as there
are rows. The directions are kept, so that a later solve, with any δ, need not find them again.

The error e of x is measured by |e|² = eᵀ(H + δ) e, which is at most rᵀr/δ for the residual r = g − (H + δ) x.
"""

import math
from collections.abc import Callable

import numpy as np

from mmtomo_cli.arrays import Array

# So many bytes hold every direction of 4,700 unknowns. So many steps of 64 rows reach them all, with some to spare.
KEPT_BYTES, _MOST_STEPS = 3.5e8, 100
# A combination of unit directions whose squared length is below this is lost in rounding.
_DEPENDENT = 1e-10
# A unit direction whose squared length a second projection takes below this held nothing new. 1e-2 to 1e-6 all serve.
_ONLY_ROUNDING = 1e-4


class ConjugateGradients:
    """times: the map from rows x (K, P) to H x. diagonal: roughly that of H. tolerance: the |e| that ends a solve."""

    def __init__(self, times: Callable[[Array], Array], diagonal: Array, tolerance: float) -> None:
        self._times, self._diagonal, self._tolerance = times, diagonal, tolerance
        self._damping = 0.0
        # Blocks of directions D, orthonormal under H + δ, each with its images (H + δ) D.
        self._blocks: list[tuple[Array, Array]] = []

    def solve(self, rights: Array, damping: float, report: Callable[[float], None]) -> tuple[Array, bool]:
        """The x (K, P) of the rows g, and whether all are within the tolerance. Directions not reached stay at 0."""
        solutions, residuals = np.zeros_like(rights), rights.copy()

        def descend() -> None:
            # Along all blocks, not only the last: what rounding leaves in the others, no later direction could remove.
            for directions, images in self._blocks:
                amounts = residuals @ directions.T
                solutions[:] += amounts @ directions
                residuals[:] -= amounts @ images

        def bound() -> float:
            return float(np.linalg.norm(residuals, axis=1).max() / math.sqrt(damping) / self._tolerance)

        # The steps are conjugate only to earlier directions that stay, so a block that would not stay goes now.
        self._make_room()
        earlier, self._blocks = self._blocks, []
        while earlier:
            directions, images = earlier.pop(0)
            self._add(directions, images + (damping - self._damping) * directions)
        self._damping, bounds = damping, []
        for step in range(_MOST_STEPS):
            descend()
            if bound() <= 1:
                # The residuals were only updated so far. Whether the solve has ended is judged on the true ones.
                residuals[:] = rights - self._times(solutions) - damping * solutions
                if bound() <= 1:
                    report(1)
                    return solutions, True
                descend()
            bounds.append(max(bound(), 2))
            report(max(step / _MOST_STEPS, 1 - math.log(min(bounds)) / math.log(bounds[0])))
            directions = self._new_part(residuals / (self._diagonal + damping))
            if len(directions):
                self._add(directions, self._times(directions) + damping * directions)
        return solutions, False

    def _new_part(self, directions: Array) -> Array:
        """Well separated directions, conjugate to the kept ones. Made so first, their images need little mending."""
        # Nearly all that is not new lies in the last block. The rest is rounding, which the whitening magnifies.
        for known, images in self._blocks[-1:]:
            directions -= directions @ images.T @ known
        metric = self._diagonal + self._damping
        overlaps = directions * metric @ directions.T
        directions = _whitening(overlaps, np.diag(overlaps), _DEPENDENT) @ directions
        for known, images in self._blocks:
            directions -= directions @ images.T @ known
        return _whitening(directions * metric @ directions.T, np.ones(len(directions)), _ONLY_ROUNDING) @ directions

    def _add(self, directions: Array, images: Array) -> None:
        """Make what is new in these directions orthonormal, and keep it as the last block."""
        squares = np.einsum("kp,kp->k", directions, images)
        for known, known_images in self._blocks:
            overlaps = directions @ known_images.T
            directions -= overlaps @ known
            images -= overlaps @ known_images
        whitening = _whitening(directions @ images.T, squares, _DEPENDENT)
        self._make_room()
        self._blocks.append((whitening @ directions, whitening @ images))

    def _make_room(self) -> None:
        """Once memory is full, each block replaces the last. A solve needs no more of its own steps than that."""
        if sum(2 * known.nbytes for known, _ in self._blocks) > KEPT_BYTES:
            self._blocks.pop()


def _whitening(overlaps: Array, squares: Array, least: float) -> Array:
    """The orthonormal combinations of K rows with these overlaps (K, K).

    A combination is left out if its squared length is below `least`, in units of each row's `squares` (K,).
    """
    scales = np.sqrt(squares.clip(np.finfo(float).tiny))
    values, mixtures = np.linalg.eigh(overlaps / scales / scales[:, None])
    new = values > least
    return np.asarray((mixtures[:, new] / np.sqrt(values[new])).T / scales)

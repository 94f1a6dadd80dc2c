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

        def search(directions: Array, images: Array) -> None:
            directions, images = self._added(directions, images)
            amounts = residuals @ directions.T
            solutions[:] += amounts @ directions
            residuals[:] -= amounts @ images

        # The steps are conjugate only to earlier directions that stay, so a block that would not stay goes now.
        self._make_room()
        earlier, self._blocks = self._blocks, []
        while earlier:
            directions, images = earlier.pop(0)
            search(directions, images + (damping - self._damping) * directions)
        self._damping, bounds = damping, []
        for step in range(_MOST_STEPS):
            bounds.append(np.linalg.norm(residuals, axis=1).max() / math.sqrt(damping) / self._tolerance)
            if bounds[-1] <= 1:
                report(1)
                return solutions, True
            report(max(step / _MOST_STEPS, 1 - math.log(min(bounds)) / math.log(bounds[0])))
            directions = residuals / (self._diagonal + damping)
            # Most of what is not new lies in the last block. Taking that out twice keeps rounding from building up.
            for known, known_images in self._blocks[-1:]:
                directions -= directions @ known_images.T @ known
            search(directions, self._times(directions) + damping * directions)
        return solutions, False

    def _added(self, directions: Array, images: Array) -> tuple[Array, Array]:
        """What is new in these directions, made orthonormal, as the last block."""
        lengths = np.sqrt(np.einsum("kp,kp->k", directions, images).clip(np.finfo(float).tiny))
        for known, known_images in self._blocks:
            overlaps = directions @ known_images.T
            directions -= overlaps @ known
            images -= overlaps @ known_images
        squares, mixtures = np.linalg.eigh(directions @ images.T / lengths / lengths[:, None])
        new = squares > _DEPENDENT
        whitening = (mixtures[:, new] / np.sqrt(squares[new])).T / lengths
        self._make_room()
        self._blocks.append((whitening @ directions, whitening @ images))
        return self._blocks[-1]

    def _make_room(self) -> None:
        """Once memory is full, each block replaces the last. A solve needs no more of its own steps than that."""
        if sum(2 * known.nbytes for known, _ in self._blocks) > KEPT_BYTES:
            self._blocks.pop()

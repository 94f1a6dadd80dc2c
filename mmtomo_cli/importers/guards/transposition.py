"""Whether a square matrix of quadratures lies the wrong way round.

Its shape cannot tell, and MATLAB and Julia write HDF5 with the axes reversed. But a state's mean is linear in the
setting's direction r and its mean square is quadratic, so the means of the rows follow the settings only if the rows
are the settings.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.importers.common.reading import Block
from mmtomo_cli.inference.thresholds import FAULT_SIGMAS

_PICKED = 256
_FAR_BETTER = 4


def picks(size: int) -> Array:
    """The rows, and the same columns, that are looked at. Irregular, so as not to fall in step with a grid."""
    return np.sort(np.argsort(np.arange(size) ** 2 * 0.6180339887498949 % 1)[:_PICKED])


def transpose_fits(x: Array, directions: Array) -> bool:
    """Whether the columns of `x` (K, K) follow the `directions` (K, 2N) far better than its rows, and beyond chance."""
    size = len(x)
    if size < 4 or not np.isfinite(directions).all() or not np.isfinite(x).any():
        return False
    left, right = np.triu_indices(directions.shape[1])
    design = np.column_stack([directions, directions[:, left] * directions[:, right]])
    basis, strength, _ = np.linalg.svd(design - design.mean(axis=0), full_matrices=False)
    basis = basis[:, strength > 1e-9]
    explained, total = np.zeros(2), np.zeros(2)
    with np.errstate(all="ignore"):
        centred = np.where(np.isfinite(x), x - x[np.isfinite(x)].mean(), 0.0)
        for values in (centred, centred**2):
            # (2, K): the means of the rows and of the columns, in units of their standard error.
            means = np.array([values.mean(axis=1), values.mean(axis=0)]) - values.mean()
            means = means * math.sqrt(size) / values.std()
            # One odd row or column is a glitch, not a dependence on the settings.
            ranked = np.sort(means)
            means = means.clip(ranked[:, 1:2], ranked[:, -2:-1])
            means -= means.mean(axis=1, keepdims=True)
            explained += ((means @ basis) ** 2).sum(axis=1)
            total += (means**2).sum(axis=1)
    freedom = 2 * basis.shape[1]
    # Twice the usual margin, because means of a few squares are far from normal.
    beyond_chance = explained[1] > freedom + 2 * FAULT_SIGMAS * math.sqrt(2 * freedom) + 20
    # A transient at the start of every row makes the columns differ too, but not as the settings do.
    like_a_state = explained[1] - freedom > (total[1] - 2 * size) / 2
    return bool(beyond_chance and like_a_state and explained[1] > _FAR_BETTER * max(explained[0], freedom))


def doubt(size: int, remedy: str) -> str:
    """The warning."""
    return (
        f"x is {size} by {size}, and its transpose fits the phases far better, as when MATLAB or Julia wrote it; "
        f"if so, {remedy}"
    )


class SquareWatch:
    """Keeps the picked values as the blocks of a matrix pass by."""

    def __init__(self, size: int) -> None:
        self._size, self._position, picked = size, 0, picks(size)
        self._wanted, self._heads = (picked[:, None] * size + picked).ravel(), picked * size
        self._x: list[Array] = []
        self._settings: list[dict[str, Array]] = []

    def add(self, block: Block) -> None:
        start, self._position = self._position, self._position + len(block.x)
        inside, heads = (
            at[slice(*np.searchsorted(at, [start, self._position]))] - start for at in (self._wanted, self._heads)
        )
        if len(inside):
            self._x.append(block.x[inside])
        if len(heads):
            rows = heads if block.count is None else np.searchsorted(np.cumsum(block.count), heads, side="right")
            self._settings.append({role: values[rows] for role, values in block.settings.items()})

    def transpose_fits(self, directions: Callable[[Mapping[str, Array]], Array]) -> bool:
        """False, too, if the matrix has turned out not to be square."""
        if self._position != self._size**2 or not self._settings[0]:
            return False
        settings = {role: np.concatenate([part[role] for part in self._settings]) for role in self._settings[0]}
        return transpose_fits(np.concatenate(self._x).reshape(len(self._heads), -1), directions(settings))

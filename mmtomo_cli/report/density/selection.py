"""Which elements of a density matrix matter most."""

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.density.result import DensityResult
from mmtomo_cli.inference.thresholds import CLEAR_SIGMAS


def clear_sizes(result: DensityResult) -> Array:
    """The magnitude of each element, or 0 where it does not stand well clear of its error."""
    sizes = np.abs(result.value)
    return np.where(sizes > CLEAR_SIGMAS * np.hypot(*np.nan_to_num(result.errors())), sizes, 0.0)


def largest_elements(result: DensityResult, count: int) -> list[tuple[int, ...]]:
    """Indices of the largest elements on or above the diagonal that stand clear of their errors."""
    sizes = (clear_sizes(result) * result.independent()[0]).ravel()
    found = np.flatnonzero(sizes)
    found = found[np.argsort(-sizes[found], kind="stable")[:count]]
    return list(zip(*(axis.tolist() for axis in np.unravel_index(found, result.value.shape)), strict=True))

"""Nullifiers: combinations c · (x, p) that are fixed beforehand, so their variances are linear in V and unbiased.

    nullifier_db = 10 log₁₀ (2 cᵀVc / cᵀc)

The value is not held to the uncertainty relation: a pure cluster lies on that bound, and would come out too high.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance.estimate import UNDETERMINED, CovarianceEstimate, decibels, traces
from mmtomo_cli.errors import DataError
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.kernels.noise import PER_DECIBEL
from mmtomo_cli.states.gaussian import gaussian_twin
from mmtomo_cli.states.state import State

# Three decimals.
_ASYMMETRY = 2e-3
_NOT_POSITIVE = "with the loss undone, the variance is not above zero; take more records, or check eta"


def coefficients(rows: Sequence[Array], places: Sequence[str], modes: int) -> Array:
    """c (M, 2N), from such rows or from an adjacency matrix G (N, N), which stands for p − G x. places: of each row."""
    width = modes if len(rows[0]) == len(rows) == modes else 2 * modes
    for row, place in zip(rows, places, strict=True):
        if len(row) != width:
            raise DataError(
                f"{place}: has {len(row)} numbers; the result's {modes} mode(s) need rows of {2 * modes} (all x, then "
                f"all p), or an adjacency matrix of {modes} x {modes}"
            )
        if not np.isfinite(row).all():
            raise DataError(f"{place}: column {np.argmin(np.isfinite(row)) + 1} is missing or not a finite number")
        if width > modes and not row.any():
            raise DataError(f"{place}: every coefficient is zero, so it is no nullifier")
    table = np.array(rows, float)
    if width > modes:
        return table
    for j, k in np.argwhere(np.abs(table - table.T) > _ASYMMETRY):
        raise DataError(f"{places[j]}: column {k + 1} differs from its mirror image; an adjacency matrix is symmetric")
    return np.hstack([0.0 - table, np.eye(modes)])


def variances(rows: Array, estimate: CovarianceEstimate, stored: Array) -> dict[str, Quantity]:
    """`nullifier_db`, and the `nullifiers` themselves. The `fitted` value is that of the `stored` V."""
    witnesses, unknown = _witnesses(rows), np.isnan(estimate.covariance)
    shifts = tuple(shift._replace(covariance=np.nan_to_num(shift.covariance)) for shift in estimate.shifts)
    variance = replace(estimate, covariance=np.nan_to_num(estimate.covariance), shifts=shifts).linear(witnesses)
    known = np.where(traces(np.abs(witnesses), unknown) > 0, np.nan, 1)
    value, error = known * np.where(variance.value > 0, variance.value, np.nan), np.asarray(variance.stderr)
    note = UNDETERMINED if np.isnan(known).any() else _NOT_POSITIVE * bool(np.isnan(value).any())
    slope = 1 / (PER_DECIBEL * value)
    systematic = None if variance.systematic is None else slope * variance.systematic
    level = Quantity(decibels(value), slope * error, dims=("nullifier",), note=note, systematic=systematic).within()
    return {
        "nullifier_db": replace(level, fitted=known * decibels(traces(witnesses, np.nan_to_num(stored)))),
        "nullifiers": Quantity(rows, dims=("nullifier", "quadrature")),
    }


def beside(derived: dict[str, Quantity], state: State) -> dict[str, Quantity]:
    """The quantities with the state's exact `nullifier_db`, if they have that."""
    if "nullifiers" not in derived:
        return derived
    exact = decibels(traces(_witnesses(derived["nullifiers"].value), gaussian_twin(state).covariance))
    return derived | {"nullifier_db": replace(derived["nullifier_db"], exact=exact)}


def _witnesses(rows: Array) -> Array:
    """c cᵀ / cᵀc, (M, 2N, 2N)."""
    unit = rows / np.abs(rows).max(axis=1, keepdims=True)
    unit /= np.linalg.norm(unit, axis=1, keepdims=True)
    return np.asarray(unit[:, :, None] * unit[:, None])

"""Per-setting sums of Hermite polynomials of the records, and their covariance."""

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.summary import batches
from mmtomo_cli.kernels.splines import BATCH
from mmtomo_cli.sphere.rows import Rows


def power_sums(rows: Rows, mean: Array, scale: Array, order: int) -> Array:
    """Σ u^k over each row's shots for k = 0 … 2·order, with u = (y − mean)/scale. Shape (k, S)."""
    sums = np.empty((2 * order + 1, len(rows)))
    sums[0] = rows.settings.count
    for part in batches(rows.offsets, BATCH, BATCH // 2):
        batch = rows.take(part)
        if batch.shots < 8:
            u = batch.x - batch.each_shot(mean[part])
            power = u.copy()
            for k in range(1, 2 * order + 1):
                sums[k, part] = batch.row_sums(power)
                power *= u
            continue
        u = batch.x.reshape(len(batch), -1) - mean[part, None]
        lower, upper = u, u
        sums[1, part] = np.einsum("sk->s", u)
        for k in range(2, 2 * order + 1):
            lower, upper = (upper, upper * u) if k % 2 else (upper, upper)
            sums[k, part] = np.einsum("sk,sk->s", lower, upper)
    sums *= (1 / scale) ** np.arange(2 * order + 1)[:, None]
    return sums


def polynomial_sums(coefficients: Array, sums: Array, expected: Array | None) -> tuple[Array, Array]:
    """Each row's sums (P, S) of P polynomials in u, and the covariance (P, P, S) of those sums.

    `coefficients` is (P, powers, S). The covariance is the scatter of the row's shots. A lone shot has
    none, so its distance from `expected` (P, S) is used.
    """
    size, count = coefficients.shape[1], sums[0]
    totals = np.einsum("pks,ks->ps", coefficients, sums[:size])
    lone = count == 1
    if lone.all():
        covariance = np.empty((len(totals), *totals.shape))
    else:
        hankel = sums[np.add.outer(np.arange(1, size), np.arange(1, size))]
        hankel -= sums[1:size, None] * (sums[1:size] / count)
        hankel *= count / np.maximum(count - 1, 1)
        covariance = np.einsum(
            "pls,qls->pqs", np.einsum("pks,kls->pls", coefficients[:, 1:], hankel), coefficients[:, 1:]
        )
    if lone.any():
        residual = totals if expected is None else totals - expected
        np.copyto(covariance, residual[:, None] * residual, where=lone)
    return totals, covariance

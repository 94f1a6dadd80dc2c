"""Per-setting sums of Hermite polynomials of the records, and their covariance."""

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Detector
from mmtomo_cli.estimators.summary import batches
from mmtomo_cli.kernels.splines import BATCH
from mmtomo_cli.sphere.rows import Rows

# Beyond the cache on purpose: with calls this short, threads would spend their time passing the GIL.
_ELEMENTS = 32 * BATCH


def power_sums(rows: Rows, detector: Detector, mean: Array, scale: Array, order: int) -> Array:
    """Σ u^k over each row's shots for k = 0 … 2·order, with u = (y − mean)/scale. Shape (k, S)."""
    mean, scale = detector.gain * mean, detector.gain * scale
    sums = np.empty((2 * order + 1, len(rows)))
    sums[0] = rows.settings.count
    if rows.shots >= 8:
        step, table = max(_ELEMENTS // (order * rows.shots), 1), rows.x.reshape(len(rows), -1)
        store = np.empty((order, min(step, len(rows)), rows.shots))
        for start in range(0, len(rows), step):
            part, powers = slice(start, start + step), store[:, : len(rows) - start]
            np.subtract(table[part], mean[part, None], out=powers[0])
            for k in range(1, order):
                np.multiply(powers[k - 1], powers[0], out=powers[k])
            # Unlike matmul, einsum releases the GIL even when its output is small.
            sums[1 : order + 1, part] = np.einsum("psk->ps", powers)
            sums[order + 1 :, part] = np.einsum("psk,sk->ps", powers, powers[-1])
    else:
        for part in batches(rows.offsets, BATCH, 2 * BATCH):
            batch = rows.take(part)
            u = batch.x - batch.each_shot(mean[part])
            power = u.copy()
            for k in range(1, 2 * order + 1):
                sums[k, part] = batch.row_sums(power)
                power *= u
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

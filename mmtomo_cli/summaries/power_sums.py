"""Each setting's sums of powers of its records, and from those the sums of polynomials and their covariance."""

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Detector
from mmtomo_cli.kernels.splines import BATCH
from mmtomo_cli.sphere.rows import Rows
from mmtomo_cli.summaries.contract import batches, runs

# Beyond the cache on purpose: with calls this short, threads would spend their time passing the GIL.
_ELEMENTS = 32 * BATCH
# From this many shots in a row, summing along a table is quicker than summing stretches of a flat array.
_TABLE_SHOTS = 8


def power_sums(rows: Rows, detector: Detector, mean: Array, scale: Array, order: int) -> Array:
    """Σ u^k over each row's shots for k = 0 … 2·order, with u = (y − mean)/scale. Shape (k, S)."""
    mean, scale = detector.gain * mean, detector.gain * scale
    sums = np.empty((2 * order + 1, len(rows)))
    sums[0] = count = rows.settings.count
    changes = int(np.count_nonzero(count[1:] != count[:-1]))
    if len(rows.x) >= max(_TABLE_SHOTS * len(rows), BATCH * changes):
        for run in runs(count):
            sums[1:, run] = _of_table(rows.take(run).x.reshape(-1, count[run.start]), mean[run], order)
    else:
        for part in batches(rows.offsets, BATCH, 2 * BATCH):
            batch = rows.take(part)
            u = batch.x - batch.each_shot(mean[part])
            power = u.copy()
            for k in range(1, 2 * order + 1):
                sums[k, part] = batch.row_sums(power)
                power *= u
    factor = inverse = 1 / scale
    for row in sums[1:]:
        row *= factor
        factor = factor * inverse
    return sums


def _of_table(table: Array, mean: Array, order: int) -> Array:
    """Σ (X − mean)^k (2·order, S) for k from 1, of rows (S, shots) with equally many shots."""
    sums, step = np.empty((2 * order, len(table))), max(_ELEMENTS // (order * table.shape[1]), 1)
    store = np.empty((order, *table[:step].shape))
    for start in range(0, len(table), step):
        part, powers = slice(start, start + step), store[:, : len(table) - start]
        np.subtract(table[part], mean[part, None], out=powers[0])
        for k in range(1, order):
            np.multiply(powers[k - 1], powers[0], out=powers[k])
        # Unlike matmul, einsum releases the GIL even when its output is small.
        sums[:order, part] = np.einsum("psk->ps", powers)
        sums[order:, part] = np.einsum("psk,sk->ps", powers, powers[-1])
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
        varying = coefficients[:, 1:]
        covariance = np.einsum("pls,qls->pqs", np.einsum("pks,kls->pls", varying, hankel), varying)
    if lone.any():
        residual = totals if expected is None else totals - expected
        np.copyto(covariance, residual[:, None] * residual, where=lone)
    return totals, covariance

"""Each setting's sums of powers of its records, and from those the sums of polynomials and their covariance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Detector
from mmtomo_cli.kernels.splines import BATCH
from mmtomo_cli.sphere.rows import Rows
from mmtomo_cli.summaries.contract import Facts, batches, runs

# Beyond the cache on purpose: with calls this short, threads would spend their time passing the GIL.
_ELEMENTS = 32 * BATCH
# From this many shots in a row, summing along a table is quicker than summing stretches of a flat array.
_TABLE_SHOTS = 8


class Standardised(NamedTuple):
    """S rows as the Gaussian model sees them. A fit and its check both start from this.

    r: (2N, S) their directions. mean, variance: (S,) the model's. powers: (k, S) Σ u^k, with u = (y − mean)/√variance.
    """

    r: Array
    mean: Array
    variance: Array
    powers: Array

    @staticmethod
    def of(rows: Rows, facts: Facts, order: int) -> Standardised:
        """With the powers up to 2·order."""
        mean, variance = facts.model.predict(rows.settings)
        powers = power_sums(rows, facts.detector, mean, np.sqrt(variance), order)
        return Standardised(rows.settings.directions.T, mean, variance, powers)

    def take(self, index: Array | slice) -> Standardised:
        """The chosen rows."""
        return Standardised._make(column[..., index] for column in self)

    def joined(self, firsts: Array) -> Standardised:
        """With rows that were cut whole again. `firsts` are the places of their first pieces."""
        if len(firsts) == len(self.mean):
            return self
        return self.take(firsts)._replace(powers=np.add.reduceat(self.powers, firsts, axis=1))


def power_sums(rows: Rows, detector: Detector, mean: Array, scale: Array, order: int) -> Array:
    """Σ u^k over each row's shots for k = 0 … 2·order, with u = (y − mean)/scale. Shape (k, S)."""
    mean, scale = detector.gain * mean, detector.gain * scale
    sums = np.empty((2 * order + 1, len(rows)))
    sums[0] = count = rows.settings.count
    changes = int(np.count_nonzero(count[1:] != count[:-1]))
    if len(rows.x) >= max(_TABLE_SHOTS * len(rows), BATCH // 8 * changes):
        for run in runs(count):
            sums[1:, run] = _of_table(rows.take(run).x.reshape(-1, count[run.start]), mean[run], order)
        sums[1:] /= np.cumprod(np.broadcast_to(scale, sums[1:].shape), axis=0)
    else:
        for part in batches(rows.offsets, BATCH, 2 * BATCH):
            batch = rows.take(part)
            u = batch.x - batch.each_shot(mean[part])
            u /= batch.each_shot(scale[part])
            power = u.copy()
            for k in range(1, 2 * order + 1):
                sums[k, part] = batch.row_sums(power)
                power *= u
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
    residual = totals if expected is None else totals - expected
    if lone.all():
        return totals, residual[:, None] * residual
    hankel = sums[np.add.outer(np.arange(1, size), np.arange(1, size))]
    hankel -= sums[1:size, None] * (sums[1:size] / count)
    hankel *= count / np.maximum(count - 1, 1)
    varying = coefficients[:, 1:]
    covariance = np.einsum("pls,qls->pqs", np.einsum("pks,kls->pls", varying, hankel), varying)
    covariance[..., lone] = residual[:, None, lone] * residual[:, lone]
    return totals, covariance

"""How sums over a setting's records combine into a value and its variance.

With f the sampling function and w a record's weight, a row of k records contributes

    value     Σ w f
    variance  (1 − c) Σ w² f²  +  c (Σ w f)²,     c = (ρ K − 1)/(k − 1)

where K counts all records at that setting. At ρ = 0 (fixed settings) this is the sample variance of
the shots. At ρ = 1 (settings drawn at random) the scatter between settings counts too; it is taken
about the overall mean, for which the `centre` sums serve. A lone shot has c = 0.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.summaries.contract import Block


@dataclass(frozen=True)
class Terms:
    """For each row, the factors of Σf (value, centre), of Σf² (square) and of (Σf)² (pair). None is zero."""

    value: Array | None = None
    square: Array | None = None
    pair: Array | None = None
    centre: Array | None = None

    @staticmethod
    def of(block: Block, randomness: float) -> Terms:
        weight, count = block.weight, block.rows.settings.count
        square = weight * weight
        if block.rows.shots == 1:
            return Terms(weight, square, None, square)
        share = np.where(count > 1, randomness * block.total, 1.0)
        pairing = (share - 1) / np.maximum(count - 1, 1)
        return Terms(weight, square * (1 - pairing), square * pairing, square * share if share.any() else None)

    def take(self, index: Array | slice) -> Terms:
        """The chosen rows."""
        factors = (self.value, self.square, self.pair, self.centre)
        return Terms(*(None if factor is None else factor[index] for factor in factors))

    def times(self, scale: Array) -> Terms:
        """The terms for f multiplied by a `scale` for each row."""
        powers = ((self.value, 1), (self.square, 2), (self.pair, 2), (self.centre, 1))
        return Terms(*(None if factor is None else factor * scale**power for factor, power in powers))

    @property
    def linear(self) -> dict[str, Array]:
        """The factors of Σf, by the name of their sum."""
        return {key: factor for key, factor in (("value", self.value), ("centre", self.centre)) if factor is not None}

    @property
    def common_weight(self) -> float | None:
        """The one weight w of rows that are all lone shots, whose centre is w·value; otherwise None."""
        if self.value is None or self.centre is None or self.pair is not None or self.value.min() < self.value.max():
            return None
        return float(self.value[0]) if (self.centre == self.value[0] * self.value[0]).all() else None

    def variances(self, sums: Array | None, squares: Array | None) -> Array | None:
        """Each row's part of the variance, from Σf and Σf² (…, rows). `squares` is overwritten."""
        return self.weigh_squares(None if sums is None or self.pair is None else sums * sums, squares)

    def weigh_squares(self, paired: Array | None, squares: Array | None) -> Array | None:
        """The same from (Σf)² and Σf², which are both overwritten."""
        if squares is not None and self.square is not None:
            squares *= self.square
        if paired is None or self.pair is None:
            return squares
        paired *= self.pair
        if squares is not None:
            paired += squares
        return paired

    def totals(self, sums: Array | None, squares: Array | None) -> dict[str, Array]:
        """The summary of rows whose Σf and Σf² (outputs, rows) are known."""
        summary = {} if sums is None else {key: sums @ factor for key, factor in self.linear.items()}
        if (variances := self.variances(sums, squares)) is not None:
            summary["variance"] = variances.sum(axis=-1)
        return summary

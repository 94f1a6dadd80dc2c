"""Histograms, as rows of (setting, bin centre, count), turned back into records.

Records put at the centres of bins of width h would have h²/12 too much variance, and spread evenly they would have
twice that. So the n_i records of bin i are spread with the slope that its neighbours show,

    density(c_i + u h) ∝ n_i + u (n_(i+1) − n_(i−1))/2,    −1/2 ≤ u ≤ 1/2,

which takes h²/12 off, as Sheppard's correction does, and leaves errors of order h⁴ in every moment.
"""

from collections.abc import Iterator

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError
from mmtomo_cli.importers.common.reading import BLOCK, MOST_BINS, Block, Opened
from mmtomo_cli.inference.thresholds import FAULT_SIGMAS

MOST_COUNTS = 999_999_999
# In standard deviations of a setting. At this width, a Gaussian's variance comes out right to 0.5%.
_WIDEST = 0.75
# Half the vacuum's standard deviation. Wider bins blur the fringes of a few photons.
_BLURRING = 0.36
_FEWEST_BINS = 4


def records_of(opened: Opened, name: str, scale: float | None) -> Iterator[Block]:
    """The records behind a table with a `count` column. `scale` takes X to vacuum units, if that is known."""
    settings, centre, count = _table(opened, name)
    keys = np.column_stack([np.zeros(len(centre)), *settings.values()])
    _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    order = np.lexsort((centre, first[group.ravel()]))
    histograms = [
        _Histogram({role: values[rows[:1]] for role, values in settings.items()}, centre[rows], count[rows], name)
        for rows in np.split(order, np.flatnonzero(np.diff(group.ravel()[order])) + 1)
        if count[rows].any()
    ]
    widest = max((found.width for found in histograms), default=0.0)
    opened.notes.append(f"{len(histograms):,} histogram(s) with bins up to {widest:.4g} wide, which is allowed for")
    if scale and widest * scale > _BLURRING:
        opened.warnings.append(
            f"its bins are {widest * scale:.2g} wide where the vacuum's variance is 1/2; means and variances hold, "
            "but finer features of the state are blurred"
        )
    if any(found.count[[0, -1]].max() > max(30, 0.005 * found.count.sum()) for found in histograms):
        opened.warnings.append("an outermost bin is well filled, so the tails were cut off; bin over a wider range")
    # The order of the shots is lost, and any but a random one would look like drift.
    random = np.random.default_rng(0)
    for found in histograms:
        yield from found.records(random)


def _table(opened: Opened, name: str) -> tuple[dict[str, Array], Array, Array]:
    parts, bins = [], 0
    for block in opened.blocks:
        columns = {**block.settings, "x": block.x}
        count = columns["count"]
        good = np.logical_and.reduce([np.isfinite(values) for values in columns.values()])
        if not (good := good & (count >= 0) & (count == np.floor(count))).all():
            row = int(np.argmin(good))
            raise DataError(
                f"{name}, {block.place(row, row)}: each row of a histogram needs its setting, its bin's centre and a "
                "whole number of shots; probabilities will not do, since the errors rest on the counts"
            )
        parts.append(columns)
        if (bins := bins + len(count)) > MOST_BINS:
            raise DataError(f"{name}: the histograms have more than the limit of {MOST_BINS:,} bins")
    table = {role: np.concatenate([part[role] for part in parts]) for role in parts[0]}
    centre, count = table.pop("x"), table.pop("count")
    if count.max() > MOST_COUNTS or count.sum() > MOST_COUNTS:
        raise DataError(f"{name}: the histograms hold more than the limit of {MOST_COUNTS:,} shots")
    return table, centre, count.astype(np.int64)


class _Histogram:
    """One setting's bins in rising order. `slope` is that of the density in each, relative to its mean."""

    def __init__(self, setting: dict[str, Array], centre: Array, count: Array, name: str) -> None:
        where = ", ".join(f"{role} = {values[0]:g}" for role, values in setting.items())
        subject = f"{name}: the histogram{f' at {where}' if where else ''}"
        with np.errstate(all="ignore"):
            # Empty bins may have been left out, and centres rounded.
            gaps = np.diff(centre)
            steps = np.round(gaps / gaps.min(initial=np.inf))
            width = float(gaps.sum() / steps.sum())
            even = len(centre) >= _FEWEST_BINS and (np.abs(gaps / width - steps) < 0.1).all() and np.median(steps) == 1
            spread = np.sqrt(np.cov(centre, fweights=count, ddof=0)) if even else 0.0
        if not even:
            raise DataError(
                f"{subject} needs {_FEWEST_BINS} or more bins of one width, each listed once; if the rows are "
                "single shots and not bins, skip the counts with --columns"
            )
        # The spread of a few shots says little.
        if width > _WIDEST * spread * (1 + FAULT_SIGMAS / np.sqrt(2 * count.sum())):
            raise DataError(
                f"{subject} has bins {width:.3g} wide, too coarse for its standard deviation of {spread:.3g}; "
                f"import the shots themselves, or bins at most {_WIDEST * spread:.2g} wide"
            )
        below, above = np.append(0, count[:-1] * (steps == 1)), np.append(count[1:] * (steps == 1), 0)
        # Beyond ±2 the density would be negative at one edge.
        self.slope = np.clip((above - below) / (2 * np.maximum(count, 1)), -2, 2)
        self.setting, self.centre, self.count, self.width = setting, centre, count, width

    def records(self, random: np.random.Generator) -> Iterator[Block]:
        """The shots, spread over their bins, in a random order."""
        left, continues = self.count.copy(), False
        while total := int(left.sum()):
            taken = left.copy() if total <= BLOCK else random.multivariate_hypergeometric(left, BLOCK)
            left -= taken
            bins = np.repeat(np.arange(len(taken)), taken)
            share = (np.arange(len(bins)) - (np.cumsum(taken) - taken)[bins] + 0.5) / taken[bins]
            # The v = u + 1/2 at which the integral of 1 + slope · u reaches `share`.
            edge = 1 - self.slope[bins] / 2
            within = 2 * share / (edge + np.sqrt(edge**2 + 2 * self.slope[bins] * share))
            x = random.permutation(self.centre[bins] + (within - 0.5) * self.width)
            yield Block(self.setting, x, lambda row, index: "a bin", np.array([len(x)]), continues)
            continues = True

"""Derived arrays on a terminal: vectors along the same axis side by side, matrices as grids, photon statistics."""

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.inference.result import Quantity, or_nan
from mmtomo_cli.report.quantities import axis_labels, entry, interval, is_listed, photon_statistics, remarks, title
from mmtomo_cli.report.terminal import EVERY_ROW, Column, Console, print_columns, print_heading, print_wrapped
from mmtomo_cli.report.verdicts import deviations, sigmas, total_error

# The sections of vectors, in the order of their use in a paper.
_SECTIONS = {
    "supermode": "Supermodes",
    "nullifier": "Nullifiers",
    "mode": "Modes",
    "symplectic": "Symplectic spectrum",
    "quadrature": "Quadratures",
}
_FULL_ONLY = ("mean", "supermodes", "symplectic_eigenvalues")
_STATISTICS = ("photon_distribution", "total_photon_distribution")
_LARGEST_MATRIX = 4
_MOST_DISTRIBUTIONS = 3


def print_quantities(console: Console, derived: dict[str, Quantity], rows: int) -> None:
    """The derived arrays, with at most so many rows each. A matrix is whole or left out. Scalars are in the summary."""
    full = rows == EVERY_ROW
    left_out = _STATISTICS if full else _STATISTICS + _FULL_ONLY
    arrays = {name: q for name, q in derived.items() if is_listed(name) and name not in left_out and q.value.size}
    vectors = {name: q for name, q in arrays.items() if len(q.dims) == 1}
    for axis in dict.fromkeys([*_SECTIONS, *(quantity.dims[0] for quantity in vectors.values())]):
        _print_vectors(console, axis, {name: q for name, q in vectors.items() if q.dims[0] == axis}, rows)
    _print_statistics(console, photon_statistics(derived), rows)
    for name, quantity in arrays.items():
        small = max(quantity.value.shape, default=0) <= min(rows, _LARGEST_MATRIX)
        if len(quantity.dims) == 2 and (full or (small and np.isfinite(quantity.value).any())):
            _print_matrix(console, name, quantity)


def _deviations(quantity: Quantity) -> Array:
    return deviations(quantity.value, or_nan(quantity.exact, quantity.value), total_error(quantity))


def _print_vectors(console: Console, axis: str, vectors: dict[str, Quantity], rows: int) -> None:
    if not vectors:
        return
    size = min(len(quantity.value) for quantity in vectors.values())
    places, groups = range(min(size, rows)), []
    for name, quantity in vectors.items():
        if not np.isnan(quantity.value).all():
            values, exacts = zip(*(entry(name, quantity, (at,)) for at in places), strict=True)
            away = list(map(sigmas, _deviations(quantity))) if rows == EVERY_ROW else []
            spans = Column("68% interval", [interval(quantity, (at,)) for at in places], False)
            compared = [Column("exact", exacts, style="dim"), Column("off by", away, style="dim")]
            groups.append([Column(title(name), values), spans, *compared])
    print_heading(console, _SECTIONS.get(axis, f"By {axis.replace('_', ' ')}"), len(places), size)
    if groups:
        print_columns(console, [Column("", axis_labels(axis, size)[:rows], False)], groups)
    lopsided = any(any(group[1].cells) for group in groups)
    for line in remarks(vectors) + ["An interval is given only where it is not value ± error."] * lopsided:
        print_wrapped(console, line, "dim")


def _print_matrix(console: Console, name: str, quantity: Quantity) -> None:
    down, across = map(axis_labels, quantity.dims, quantity.value.shape)
    rows = np.flatnonzero(np.isfinite(quantity.value).any(axis=1)).tolist()
    columns = [
        [Column(label, [entry(name, quantity, (row, at))[0] for row in rows])] for at, label in enumerate(across)
    ]
    print_heading(console, title(name), len(rows), len(down))
    print_columns(console, [Column("", [down[row] for row in rows], False)], columns)
    said, away = remarks({name: quantity}), np.abs(_deviations(quantity))
    if np.isfinite(away).any():
        said.append(f"The worst entry is {sigmas(np.nanmax(away))} from its exact value.")
    for line in said:
        print_wrapped(console, line, "dim")


def _print_statistics(console: Console, statistics: dict[str, Quantity], rows: int) -> None:
    if rows != EVERY_ROW and len(statistics) > _MOST_DISTRIBUTIONS:
        statistics = dict([*statistics.items()][-1:])
    if not statistics:
        return
    size = max(len(quantity.value) for quantity in statistics.values())
    # A bright state has nothing to show at low photon numbers, so the rows follow the probability.
    weight = np.zeros(size)
    for quantity in statistics.values():
        sure = quantity.value - 2 * np.nan_to_num(or_nan(quantity.stderr, quantity.value))
        weight[: len(sure)] += np.nan_to_num(sure).clip(0)
    count = min(size, rows)
    first = int(np.convolve(weight, np.ones(count), "valid").argmax())
    photons = range(first, first + count)
    groups = []
    for label, quantity in statistics.items():
        cells = [entry("", quantity, (n,)) if n < len(quantity.value) else ("", "") for n in photons]
        values, exacts = zip(*cells, strict=True)
        groups.append([Column(label, values), Column("exact", exacts, style="dim")])
    if len(statistics) == 1 and console.encoding.startswith("utf"):
        heights = np.where(weight > 0, next(iter(statistics.values())).value, 0)
        bars = ["━" * round(30 * heights[n] / (heights.max() or 1)) for n in photons]
        groups[0].append(Column("", bars, False, "cyan"))
    print_heading(console, "Photon-number probabilities", count, size)
    print_columns(console, [Column("n", [str(n) for n in photons])], groups)
    for note in dict.fromkeys(quantity.note for quantity in statistics.values() if quantity.note):
        print_wrapped(console, f"Probabilities: {note}.", "dim")

"""Derived arrays on a terminal: vectors as one list, matrices as grids, photon statistics side by side."""

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.inference.result import Quantity, or_nan
from mmtomo_cli.report.notation import concise
from mmtomo_cli.report.quantities import axis_labels, entry, interval, is_listed, photon_statistics, remark, title
from mmtomo_cli.report.terminal import Column, Console, print_columns, print_heading, print_wrapped
from mmtomo_cli.report.verdicts import deviations, sigmas, total_error

HOW_TO_GET_ALL = "--format json or -o FILE gives all"

_MAX_ENTRIES = 12
_MAX_PHOTON_ROWS = 20
_STATISTICS = ("photon_distribution", "total_photon_distribution")


def print_quantities(console: Console, derived: dict[str, Quantity]) -> None:
    """Every derived array. Scalars belong to the summary."""
    listed = {name: q for name, q in derived.items() if is_listed(name) and name not in _STATISTICS}
    arrays = {name: q for name, q in listed.items() if q.dims and q.value.size}
    matrices = {name: q for name, q in arrays.items() if len(q.dims) == 2 and not np.isnan(q.value).all()}
    _print_list(console, {name: quantity for name, quantity in arrays.items() if name not in matrices})
    for name, quantity in matrices.items():
        _print_matrix(console, name, quantity)
    _print_statistics(console, photon_statistics(derived))


def _deviations(quantity: Quantity) -> Array:
    return deviations(quantity.value, or_nan(quantity.exact, quantity.value), total_error(quantity))


def _print_list(console: Console, quantities: dict[str, Quantity]) -> None:
    if not quantities:
        return
    rows, remarks = [], []
    for name, quantity in quantities.items():
        shape, undefined = quantity.value.shape, np.isnan(quantity.value).all()
        labels = [axis_labels(axis, size) for axis, size in zip(quantity.dims, shape, strict=True)]
        indices, away = list(np.ndindex(shape))[: 1 if undefined else _MAX_ENTRIES], _deviations(quantity)
        for index in indices:
            place = ", ".join(along[at] for along, at in zip(labels, index, strict=True))
            value, exact = entry(name, quantity, index)
            if undefined and quantity.value.size > 1:
                place = exact = ""
            heading = "" if any(index) else title(name)
            rows.append((heading, place, value, interval(quantity, index), exact, sigmas(float(away[index]))))
        said = [remark(name, quantity)]
        if not undefined and quantity.value.size > len(indices):
            said.append(f"the first {len(indices)} of {quantity.value.size}; {HOW_TO_GET_ALL}")
        if any(said):
            remarks.append(f"{title(name)}: {'; '.join(filter(None, said))}")
    titles, places, values, intervals, exacts, aways = zip(*rows, strict=True)
    print_heading(console, "Derived quantities")
    numbers = [Column("value", values), Column("68% interval", intervals, False)]
    compared = [Column("exact", exacts), Column("off by", aways, style="dim")]
    print_columns(console, [Column("", titles, False), Column("", places, False)], [numbers, compared])
    for line in remarks:
        print_wrapped(console, line, "dim")


def _print_matrix(console: Console, name: str, quantity: Quantity) -> None:
    shape = quantity.value.shape
    down, across = (axis_labels(axis, size)[:_MAX_ENTRIES] for axis, size in zip(quantity.dims, shape, strict=True))
    parts = np.array([or_nan(part, quantity.value) for part in (quantity.value, quantity.stderr, quantity.systematic)])
    rows = range(len(down))
    columns = [[Column(label, [concise(*parts[:, row, at]) for row in rows])] for at, label in enumerate(across)]
    print_heading(console, title(name))
    print_columns(console, [Column("", down, False)], columns)
    said, away = [remark(name, quantity)], np.abs(_deviations(quantity))
    if np.isfinite(away).any():
        said.append(f"at worst {sigmas(np.nanmax(away))} from exact")
    if max(shape) > _MAX_ENTRIES:
        said.append(f"{len(down)} × {len(across)} of {shape[0]} × {shape[1]}; {HOW_TO_GET_ALL}")
    if any(said):
        print_wrapped(console, "; ".join(filter(None, said)), "dim")


def _print_statistics(console: Console, statistics: dict[str, Quantity]) -> None:
    if not statistics:
        return
    size = max(len(quantity.value) for quantity in statistics.values())
    # A bright state has nothing to show at low photon numbers, so the rows follow the probability.
    weight = np.zeros(size)
    for quantity in statistics.values():
        sure = quantity.value - 2 * np.nan_to_num(or_nan(quantity.stderr, quantity.value))
        weight[: len(sure)] += np.nan_to_num(sure).clip(0)
    count = min(size, _MAX_PHOTON_ROWS)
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
    print_heading(console, "Photon-number probabilities")
    print_columns(console, [Column("n", [str(n) for n in photons])], groups)
    said = list(dict.fromkeys(quantity.note for quantity in statistics.values() if quantity.note))
    if count < size:
        said.append(f"{count} of {size} photon numbers; {HOW_TO_GET_ALL}")
    if said:
        print_wrapped(console, "; ".join(said), "dim")

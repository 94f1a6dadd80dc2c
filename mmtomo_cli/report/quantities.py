"""Derived quantities in words: their titles, the labels of their axes and their values as text.

On a terminal, vectors along the same axis stand side by side, matrices are grids, and photon statistics have a table.
"""

import math
from dataclasses import replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.inference.result import CLAIMS, Quantity, Result, axis_coordinates, or_nan
from mmtomo_cli.inference.thresholds import CLEAR_SIGMAS
from mmtomo_cli.report.notation import UNDEFINED, complex_text, measured, rounded, subscript
from mmtomo_cli.report.terminal import Column, Page

FILES_ONLY = ("reduced_state_real", "reduced_state_imag", "nullifiers", "noise_db", "noise_phase", "cuts")
_OF_VERDICTS = tuple(f"{claim}_{part}" for claim in CLAIMS for part in ("p", "witness", "trials"))

_TITLES = {
    "photon_distribution": "Photon-number distribution",
    "total_photon_distribution": "Total photon number",
    "mean_photons": "Mean photon number",
    "log_negativity": "Logarithmic negativity",
    "log_likelihood": "Log-likelihood",
    "likelihood_gap": "Likelihood gap (bound)",
    "chi_square": "Goodness of fit χ²",
    "chi_square_dof": "Degrees of freedom",
    "fit_p_value": "p-value of the fit",
    "error_factor": "Errors widened by",
    "mandel_q": "Mandel Q",
    "g2": "Correlation g²",
    "mean": "Mean quadrature",
    "covariance": "Covariance matrix",
    "squeezing_db": "Squeezing (dB)",
    "antisqueezing_db": "Antisqueezing (dB)",
    "nullifier_db": "Nullifier variance (dB)",
    "symplectic_eigenvalues": "Symplectic eigenvalue",
    "ppt_eigenvalue": "PPT eigenvalue",
}
_HINTS = {
    "log_negativity": "Noise alone can give a mode logarithmic negativity against the rest, so go by the verdict.",
    "covariance": "The vacuum has 1/2 on the diagonal.",
    "squeezing_db": "Negative decibels are below the vacuum's noise.",
    "nullifier_db": "Each variance is relative to the same combination of vacuum modes.",
    "ppt_eigenvalue": "Noise alone can take a mode's PPT eigenvalue against the rest below 1/2, so go by the verdict.",
}
# An interval is worth showing if one of its ends is this many standard errors from value ± stderr.
_LOPSIDED = 0.25
_FORMATS = {
    "iterations": ",.0f",
    "chi_square_dof": ",.0f",
    "log_likelihood": ",.2f",
    "chi_square": ",.1f",
    "likelihood_gap": ".3g",
    "error_factor": ".2f",
    "fit_p_value": ".3g",
}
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


def is_listed(name: str) -> bool:
    """Whether tables give the quantity as a number. Verdicts are put in words."""
    return name not in FILES_ONLY + _OF_VERDICTS


def title(name: str) -> str:
    """What people call the quantity."""
    return _TITLES.get(name, name.replace("_", " ").capitalize())


def remarks(quantities: dict[str, Quantity]) -> list[str]:
    """Sentences on how to read the quantities, and on why any of them is undefined. Each is said once."""
    hints, subjects = [], dict[str, list[str]]()
    for name, quantity in quantities.items():
        defined = not np.isnan(quantity.value).all()
        hints += [_HINTS[name]] if defined and name in _HINTS else []
        if quantity.note or not defined:
            subjects.setdefault(quantity.note or "these data do not define it", []).append(title(name))
    return hints + [f"{', '.join(titles)}: {note}." for note, titles in subjects.items()]


def axis_labels(axis: str, size: int) -> list[str]:
    """`mode 1`, `x₁`, `n = 0` and so on, for each place along an axis."""
    values = axis_coordinates(axis, size)
    if axis.endswith("quadrature"):
        return [subscript(value) for value in values]
    word = "n =" if axis.endswith("photons") else "no." if axis == "symplectic" else axis.split("_")[-1]
    return [f"{word} {value}" for value in values]


def entry(name: str, quantity: Quantity, index: tuple[int, ...] = ()) -> tuple[str, str]:
    """One element with its error, and its exact value to the same digits (empty if there is none)."""
    arrays = (quantity.value, quantity.stderr, quantity.systematic, quantity.exact)
    value, error, systematic, exact = (
        math.nan if array is None else float(np.asarray(array)[index]) for array in arrays
    )
    if math.isnan(value):
        text = UNDEFINED
    elif name == "converged":
        text = "yes" if value else "no"
    elif name in _FORMATS and math.isnan(error):
        text = format(value, _FORMATS[name])
    else:
        text = measured(value, error, systematic)
    return text, "" if math.isnan(exact) else rounded(exact, error)


def interval(quantity: Quantity, index: tuple[int, ...] = ()) -> str:
    """One element's 68% interval, or nothing if it has none or that is just value ± stderr."""
    arrays = (quantity.value, quantity.stderr, quantity.low, quantity.high)
    value, error, low, high = (math.nan if array is None else float(np.asarray(array)[index]) for array in arrays)
    if math.isnan(low + high) or max(abs(value - error - low), abs(value + error - high)) <= _LOPSIDED * error:
        return ""
    return " to ".join(rounded(end, error if error > 0 else (high - low) / 2) for end in (low, high))


def parts(result: Result) -> list[Quantity]:
    """The real and the imaginary part of `value`, each with its errors (NaN where unknown) and any exact values."""
    return [
        Quantity(part(result.value), stderr, None if result.exact is None else part(result.exact), systematic=shift)
        for part, stderr, shift in zip((np.real, np.imag), result.errors(), result.errors("systematic"), strict=True)
    ]


def total_error(quantity: Quantity) -> Array:
    """Both errors in quadrature, or the statistical one where no systematic one is known. NaN where it has none."""
    stderr, systematic = or_nan(quantity.stderr, quantity.value), or_nan(quantity.systematic, quantity.value)
    return np.asarray(np.hypot(stderr, np.nan_to_num(systematic)))


def clear_sizes(result: Result) -> Array:
    """The magnitude of each entry of `value`, or 0 where it does not stand well clear of its error."""
    sizes = np.abs(result.value)
    return np.where(sizes > CLEAR_SIGMAS * np.hypot(*np.nan_to_num(result.errors())), sizes, 0.0)


def deviations(quantity: Quantity) -> Array:
    """(value − exact) / total error, NaN where there is no statistical error or no exact value."""
    value, exact, error = quantity.value, or_nan(quantity.exact, quantity.value), total_error(quantity)
    with np.errstate(all="ignore"):
        return np.where(error > 1e-13 * np.abs(value), np.divide(value - exact, error), np.nan)


def sigmas(deviation: float) -> str:
    """The size of a deviation, such as `1.3σ`; nothing for NaN."""
    size = abs(deviation)
    return "" if math.isnan(size) else f"{size:.1f}σ" if size < 100 else f"{size:.3g}σ"


def photon_statistics(derived: dict[str, Quantity]) -> dict[str, Quantity]:
    """The photon-number distribution of each mode, and of their total if there are several."""
    statistics: dict[str, Quantity] = {}
    if (each := derived.get("photon_distribution")) is not None:
        statistics = {f"mode {j + 1}": replace(each.take(j), dims=("photons",)) for j in range(len(each.value))}
    if len(statistics) != 1 and "total_photon_distribution" in derived:
        statistics["total"] = derived["total_photon_distribution"]
    return statistics


def print_quantities(page: Page, derived: dict[str, Quantity]) -> None:
    """The derived arrays, up to the page's rows of each. A matrix is whole or left out. Scalars are in the summary."""
    left_out = _STATISTICS if page.full else _STATISTICS + _FULL_ONLY
    arrays = {name: q for name, q in derived.items() if is_listed(name) and name not in left_out and q.value.size}
    vectors = {name: q for name, q in arrays.items() if len(q.dims) == 1}
    for axis in dict.fromkeys([*_SECTIONS, *(quantity.dims[0] for quantity in vectors.values())]):
        _print_vectors(page, axis, {name: q for name, q in vectors.items() if q.dims[0] == axis})
    _print_statistics(page, photon_statistics(derived))
    for name, quantity in arrays.items():
        small = max(quantity.value.shape, default=0) <= min(page.rows, _LARGEST_MATRIX)
        if len(quantity.dims) == 2 and (page.full or (small and np.isfinite(quantity.value).any())):
            _print_matrix(page, name, quantity)


def _print_vectors(page: Page, axis: str, vectors: dict[str, Quantity]) -> None:
    if not vectors:
        return
    size = min(len(quantity.value) for quantity in vectors.values())
    places, groups = range(min(size, page.rows)), []
    for name, quantity in vectors.items():
        if not np.isnan(quantity.value).all():
            values, exacts = zip(*(entry(name, quantity, (at,)) for at in places), strict=True)
            away = list(map(sigmas, deviations(quantity))) if page.full else []
            spans = Column("68% interval", [interval(quantity, (at,)) for at in places], False)
            compared = [Column("exact", exacts, style="dim"), Column("off by", away, style="dim")]
            groups.append([Column(title(name), values), spans, *compared])
    page.heading(_SECTIONS.get(axis, f"By {axis.replace('_', ' ')}"), len(places), size)
    if groups:
        page.columns([Column("", axis_labels(axis, size)[: page.rows], False)], groups)
    lopsided = any(any(group[1].cells) for group in groups)
    for line in remarks(vectors) + ["An interval is given only where it is not value ± error."] * lopsided:
        page.prose(line, "dim")


def _print_matrix(page: Page, name: str, quantity: Quantity) -> None:
    down, across = map(axis_labels, quantity.dims, quantity.value.shape)
    rows = np.flatnonzero(np.isfinite(quantity.value).any(axis=1)).tolist()
    columns = [
        [Column(label, [entry(name, quantity, (row, at))[0] for row in rows])] for at, label in enumerate(across)
    ]
    page.heading(title(name), len(rows), len(down))
    page.columns([Column("", [down[row] for row in rows], False)], columns)
    said, away = remarks({name: quantity}), np.abs(deviations(quantity))
    if np.isfinite(away).any():
        said.append(f"The worst entry is {sigmas(np.nanmax(away))} from its exact value.")
    for line in said:
        page.prose(line, "dim")


def _print_statistics(page: Page, statistics: dict[str, Quantity]) -> None:
    if not page.full and len(statistics) > _MOST_DISTRIBUTIONS:
        statistics = dict([*statistics.items()][-1:])
    if not statistics:
        return
    size = max(len(quantity.value) for quantity in statistics.values())
    # A bright state has nothing to show at low photon numbers, so the rows follow the probability.
    weight = np.zeros(size)
    for quantity in statistics.values():
        sure = quantity.value - 2 * np.nan_to_num(or_nan(quantity.stderr, quantity.value))
        weight[: len(sure)] += np.nan_to_num(sure).clip(0)
    count = min(size, page.rows)
    first = int(np.convolve(weight, np.ones(count), "valid").argmax())
    photons = range(first, first + count)
    groups = []
    for label, quantity in statistics.items():
        cells = [entry("", quantity, (n,)) if n < len(quantity.value) else ("", "") for n in photons]
        values, exacts = zip(*cells, strict=True)
        groups.append([Column(label, values), Column("exact", exacts, style="dim")])
    if len(statistics) == 1 and page.unicode:
        heights = np.where(weight > 0, next(iter(statistics.values())).value, 0)
        bars = ["━" * round(30 * heights[n] / (heights.max() or 1)) for n in photons]
        groups[0].append(Column("", bars, False, "cyan"))
    page.heading("Photon-number probabilities", count, size)
    page.columns([Column("n", [str(n) for n in photons])], groups)
    for note in dict.fromkeys(quantity.note for quantity in statistics.values() if quantity.note):
        page.prose(f"Probabilities: {note}.", "dim")


def print_values(page: Page, result: Result, labels: list[Column], indices: Array, header: str = "value") -> None:
    """The entries of `value` at `indices` (rows, axes), with exact values and the larger deviation of the two parts."""
    at = tuple(indices.T)
    real, imag = (part.take(at) for part in parts(result))
    # What must be real has no imaginary part to show, unless something did put one there.
    has_imag = result.independent()[1][at] | (np.abs(imag.value) > 1e-12 * np.abs(result.value[at]))
    imag = replace(imag, stderr=np.where(has_imag, np.asarray(imag.stderr), np.nan))
    columns = [
        Column("real" if has_imag.any() else header, [entry("", real, (row,))[0] for row in range(len(indices))]),
        Column("imaginary", [entry("", imag, (row,))[0] if wanted else "" for row, wanted in enumerate(has_imag)]),
    ]
    compared = []
    if result.exact is not None:
        exact = np.where(has_imag, result.exact[at], result.exact[at].real)
        texts = [complex_text(*row, digits=3) for row in zip(exact, total_error(real), total_error(imag), strict=True)]
        away = np.fmax(np.abs(deviations(real)), np.abs(deviations(imag)))
        compared = [Column("exact", texts), Column("off by", list(map(sigmas, away)), style="dim")]
    page.columns(labels, [columns, compared])

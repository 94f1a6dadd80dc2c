"""Derived quantities in words: their titles, the labels of their axes and their values as text."""

import math
from dataclasses import replace

import numpy as np

from mmtomo_cli.inference.result import CLAIMS, Quantity, axis_coordinates, or_nan
from mmtomo_cli.report.notation import UNDEFINED, measured, rounded, subscript

FILES_ONLY = ("reduced_state_real", "reduced_state_imag", "nullifiers", "noise_db", "noise_phase", "cuts")
_OF_VERDICTS = tuple(f"{claim}_{part}" for claim in CLAIMS for part in ("p", "witness", "trials"))

_TITLES = {
    "photon_distribution": "Photon-number distribution",
    "total_photon_distribution": "Total photon number",
    "mean_photons": "Mean photon number",
    "reduced_purity": "Reduced purity",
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
    parts = (quantity.value, quantity.stderr, quantity.systematic, quantity.exact)
    value, error, systematic, exact = (float(or_nan(part, quantity.value)[index]) for part in parts)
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
    parts = (quantity.value, quantity.stderr, quantity.low, quantity.high)
    value, error, low, high = (float(or_nan(part, quantity.value)[index]) for part in parts)
    if math.isnan(low + high) or max(abs(value - error - low), abs(value + error - high)) <= _LOPSIDED * error:
        return ""
    return " to ".join(rounded(end, error if error > 0 else (high - low) / 2) for end in (low, high))


def photon_statistics(derived: dict[str, Quantity]) -> dict[str, Quantity]:
    """The photon-number distribution of each mode, and of their total if there are several."""
    statistics: dict[str, Quantity] = {}
    if (each := derived.get("photon_distribution")) is not None:
        statistics = {f"mode {j + 1}": replace(each.take(j), dims=("photons",)) for j in range(len(each.value))}
    if len(statistics) != 1 and "total_photon_distribution" in derived:
        statistics["total"] = derived["total_photon_distribution"]
    return statistics

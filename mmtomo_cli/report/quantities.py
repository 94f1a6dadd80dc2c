"""Derived quantities in words: their titles, the labels of their axes and their values as text."""

import math
from dataclasses import replace

import numpy as np

from mmtomo_cli.inference.result import CLAIMS, Quantity, axis_coordinates, or_nan
from mmtomo_cli.report.notation import UNDEFINED, measured, rounded, subscript

FILES_ONLY = ("reduced_state_real", "reduced_state_imag", "nullifiers", "noise_db", "noise_phase")
_OF_VERDICTS = tuple(f"{claim}_{part}" for claim in CLAIMS for part in ("p", "witness", "trials"))

_TITLES = {
    "maximum": "Peak",
    "photon_distribution": "Photon-number distribution",
    "total_photon_distribution": "Total photon number",
    "mean_photons": "Mean photon number",
    "reduced_purity": "Purity of each mode",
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
    "ppt_eigenvalue": "Partial transpose, lowest ν",
}
_HINTS = {
    "log_negativity": "each mode against the rest; noise alone can make it positive, so see the verdict",
    "covariance": "the vacuum has 1/2 on the diagonal",
    "squeezing_db": "relative to the vacuum; negative is squeezed",
    "nullifier_db": "relative to the same combination of vacuum modes",
    "ppt_eigenvalue": "each mode against the rest; noise alone can take it below 1/2, so see the verdict",
}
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


def remark(name: str, quantity: Quantity) -> str:
    """How to read the quantity, and why any of it is undefined."""
    hint = "" if np.isnan(quantity.value).all() else _HINTS.get(name, "")
    return "; ".join(filter(None, (hint, quantity.note)))


def axis_labels(axis: str, size: int) -> list[str]:
    """`mode 1`, `x₁`, `n = 0` and so on, for each place along an axis."""
    values = axis_coordinates(axis, size)
    if axis.endswith("quadrature"):
        return [subscript(value) for value in values]
    word = "n =" if axis.endswith("photons") else "no." if axis in ("symplectic", "nullifier") else axis.split("_")[-1]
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
    """One element's 68% interval, or nothing if it has none."""
    low, high = (float(or_nan(part, quantity.value)[index]) for part in (quantity.low, quantity.high))
    unit = np.fmax((high - low) / 2, or_nan(quantity.stderr, quantity.value)[index] / 3)
    return "" if math.isnan(low + high) else " to ".join(rounded(end, unit) for end in (low, high))


def photon_statistics(derived: dict[str, Quantity]) -> dict[str, Quantity]:
    """The photon-number distribution of each mode, and of their total if there are several."""
    statistics: dict[str, Quantity] = {}
    if (each := derived.get("photon_distribution")) is not None:
        statistics = {f"mode {j + 1}": replace(each.take(j), dims=("photons",)) for j in range(len(each.value))}
    if len(statistics) != 1 and "total_photon_distribution" in derived:
        statistics["total"] = derived["total_photon_distribution"]
    return statistics

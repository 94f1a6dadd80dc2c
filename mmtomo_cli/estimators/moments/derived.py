"""Photon statistics, the covariance matrix and what follows from it, from normally ordered moments."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance import packing
from mmtomo_cli.covariance.determined import wanted_settings
from mmtomo_cli.covariance.estimate import MATRIX, UNDETERMINED, CovarianceEstimate
from mmtomo_cli.covariance.spectra import spectral_values
from mmtomo_cli.estimators.moments.targets import all_moments
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.inference.thresholds import SHOWN_SIGMAS
from mmtomo_cli.kernels.noise import draws, square_root

_DIMS = {
    "mean_photons": ("mode",),
    "mandel_q": ("mode",),
    "g2": ("mode", "other_mode"),
    "mean": ("quadrature",),
    "covariance": MATRIX,
}
# Finite differences go this share of an error.
_STEP = 0.01
# The unseen changes are of order 1, and rounding lets this much of them into a quantity that is determined.
_UNSEEN = 1e-5


def core_moments(modes: int, order: int, phase_averaged: bool) -> Array:
    """The moments (K, 2N), up to `order`, that the derived quantities are made of."""
    pairs = all_moments(modes, 4, True)[modes:] if order >= 4 else np.zeros((0, 2 * modes), int)
    return np.concatenate([all_moments(modes, min(order, 2), phase_averaged), pairs])


def derived_values(powers: Array, values: Array) -> dict[str, Array]:
    """The polynomials and ratios that the moments `powers` (K, 2N) allow, for a batch of their values (B, K).

        Q_j = ⟨a_j†² a_j²⟩/n_j − n_j  (Eq. 61)        g²_jk = ⟨a_j† a_k† a_j a_k⟩/(n_j n_k)
        V_xx = Re(A + B) + 1/2,   V_pp = Re(A − B) + 1/2,   V_xp = Im(A + B)

    with A_jk = ⟨Δa_j† Δa_k⟩ and B_jk = ⟨Δa_j Δa_k⟩.
    """
    modes = powers.shape[1] // 2
    places = _places(powers.astype(np.int8).tobytes(), modes)

    def pick(name: str) -> Array | None:
        return None if places[name].min() < 0 else values[:, places[name]]

    found: dict[str, Array] = {}
    if (photons := pick("a†a")) is not None:
        photons = found["mean_photons"] = photons.real
        if (pairs := pick("a†b†ab")) is not None:
            with np.errstate(divide="ignore", invalid="ignore"):
                found["mandel_q"] = np.einsum("bjj->bj", pairs.real) / photons - photons
                found["g2"] = pairs.real / (photons[:, :, None] * photons[:, None])
    if (alpha := pick("a")) is None:
        return found
    found["mean"] = np.sqrt(2) * np.concatenate([alpha.real, alpha.imag], axis=1)
    mixed, double = pick("a†b"), pick("ab")
    if mixed is None or double is None:
        return found
    mixed = mixed - alpha.conj()[:, :, None] * alpha[:, None]
    double = double - alpha[:, :, None] * alpha[:, None]
    plus, minus = mixed + double, mixed - double
    covariance = np.block([[plus.real, plus.imag], [-minus.imag, minus.real]]) + np.eye(2 * modes) / 2
    return found | {"covariance": covariance}


@lru_cache(maxsize=4)
def _places(powers: bytes, modes: int) -> dict[str, Array]:
    """Where each kind of moment stands among the `powers`, for every mode a and b; −1 if it is not there."""
    where = {row.tobytes(): k for k, row in enumerate(np.frombuffer(powers, np.int8).reshape(-1, 2 * modes))}
    create, destroy = np.vsplit(np.eye(2 * modes, dtype=np.int8), 2)
    number = create + destroy
    kinds = {"a": destroy, "a†a": number, "a†b": create[:, None] + destroy, "ab": destroy[:, None] + destroy}
    kinds["a†b†ab"] = number[:, None] + number
    return {
        name: np.apply_along_axis(lambda row: where.get(row.tobytes(), -1), -1, rows) for name, rows in kinds.items()
    }


def exact_values(powers: Array, values: Array) -> dict[str, Array]:
    """The derived quantities of a known state's moments (K,). NaN marks what is not defined."""
    found = {name: batch[0] for name, batch in derived_values(powers, values[None]).items()}
    found |= spectral_values(found["covariance"]) if "covariance" in found else {}
    # A supermode is defined only up to its sign, and not at all where two are equally squeezed.
    return {name: np.where(np.isfinite(v), v, np.nan) for name, v in found.items() if name != "supermodes"}


@dataclass(frozen=True)
class Derived:
    """The quantities; the estimate of the covariance, if the moments reach that far; and the settings that it lacks."""

    quantities: dict[str, Quantity]
    estimate: CovarianceEstimate | None = None
    wanted: tuple[str, ...] = ()


def derived_quantities(powers: Array, value: Array, root: Iterable[Array], unseen: Array) -> Derived:
    """The quantities that are polynomials or ratios of the moments (K,), with errors to first order.

    root: a square root (R, 2K) of their covariance, a few rows at a time. It and unseen (PROBES, 2K) have the real
    parts first. A quantity is determined if it does not change with `unseen`, even where the moments in it do.
    """

    def slopes(changes: Array, step: float) -> dict[str, Array]:
        changes = step * (changes[:, : len(value)] + 1j * changes[:, len(value) :])
        up, down = derived_values(powers, value + changes), derived_values(powers, value - changes)
        with np.errstate(invalid="ignore"):
            return {name: (up[name] - down[name]) / (2 * step) for name in up}

    found = derived_values(powers, value[None])
    variances = dict.fromkeys(found, np.zeros(()))
    of_mean, of_entries = [], []
    for rows in root:
        some = slopes(rows, _STEP)
        variances = {name: variances[name] + (slope**2).sum(axis=0) for name, slope in some.items()}
        if "covariance" in found:
            of_mean.append(some["mean"])
            of_entries.append(packing.pack(some["covariance"]))
    # An unknown mean enters the covariance squared, so the probes are whole steps, not slopes.
    moved = derived_values(powers, value + unseen[:, : len(value)] + 1j * unseen[:, len(value) :])
    quantities: dict[str, Quantity] = {}
    for name, (result,) in found.items():
        with np.errstate(invalid="ignore"):
            unknown = np.abs(moved[name] - result).max(axis=0) > _UNSEEN
        note = UNDETERMINED if unknown.any() else ""
        if name in ("mandel_q", "g2"):
            photons = quantities["mean_photons"]
            dark = photons.value <= SHOWN_SIGMAS * np.asarray(photons.stderr)
            note = "it is not defined for a mode whose photon number is within 3 errors of zero" if dark.any() else note
            dark |= np.isnan(photons.value)
            unknown |= dark | dark[:, None] if name == "g2" else dark
        result, error = (np.where(unknown, np.nan, part) for part in (result, np.sqrt(variances[name])))
        quantities[name] = Quantity(result, error, dims=_DIMS[name], note=note)
    if "covariance" not in found:
        return Derived(quantities)
    mean_spread, noise = _spread(of_mean), packing.unpack(draws(square_root(_spread(of_entries), overwrite=True)))
    estimate = CovarianceEstimate(quantities["mean"].value, quantities["covariance"].value, mean_spread, noise)
    wanted = [] if estimate.is_complete else wanted_settings(moved["covariance"] - found["covariance"])
    return Derived(quantities, estimate, tuple(wanted))


def _spread(parts: list[Array]) -> Array:
    """The covariance RᵀR of a square root R in parts. It empties their list, since at tens of modes they are large."""
    root = np.concatenate(parts)
    parts.clear()
    return np.asarray(root.T @ root)

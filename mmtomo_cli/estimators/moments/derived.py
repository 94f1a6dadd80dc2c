"""Photon statistics, the covariance matrix and what follows from it, from normally ordered moments."""

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.moments.targets import all_moments
from mmtomo_cli.estimators.result import Quantity

_DIMS = {
    "mean_photons": ("mode",),
    "mandel_q": ("mode",),
    "g2": ("mode", "other_mode"),
    "mean": ("quadrature",),
    "covariance": ("quadrature", "other_quadrature"),
    "squeezing_db": ("supermode",),
    "antisqueezing_db": ("supermode",),
    "supermodes": ("supermode", "quadrature"),
    "symplectic_eigenvalues": ("symplectic",),
    "ppt_eigenvalue": ("mode",),
}
_STEP = 0.01
_MOST_DIRECTIONS = 400
_SORTED = ("squeezing_db", "antisqueezing_db", "symplectic_eigenvalues", "ppt_eigenvalue")
_DRAWS = 50
# Noise splits equal eigenvalues in proportion to its size. Adding as much again widens the split by
# √2 − 1 of itself, which measures it; for values far apart, both are negligible.
_SPLIT_GROWTH = 1 / (np.sqrt(2) - 1)
_UNDETERMINED = "the settings do not determine the moments behind it"


def core_moments(modes: int, order: int, phase_averaged: bool) -> Array:
    """The moments (K, 2N), up to `order`, that the derived quantities are made of."""
    pairs = all_moments(modes, 4, True)[modes:] if order >= 4 else np.zeros((0, 2 * modes), int)
    return np.concatenate([all_moments(modes, min(order, 2), phase_averaged), pairs])


def derived_values(powers: Array, values: Array) -> dict[str, Array]:
    """Every quantity that the moments `powers` (K, 2N) allow, for a batch of their values (B, K).

        Q_j = ⟨a_j†² a_j²⟩/n_j − n_j  (Eq. 61)        g²_jk = ⟨a_j† a_k† a_j a_k⟩/(n_j n_k)
        V_xx = Re(A + B) + 1/2,   V_pp = Re(A − B) + 1/2,   V_xp = Im(A + B)

    with A_jk = ⟨Δa_j† Δa_k⟩ and B_jk = ⟨Δa_j Δa_k⟩.
    """
    modes = powers.shape[1] // 2
    where = {tuple(row): k for k, row in enumerate(powers.tolist())}
    create, destroy = np.vsplit(np.eye(2 * modes, dtype=int), 2)

    def pick(table: Array) -> Array | None:
        index = [where.get(tuple(row), -1) for row in table.reshape(-1, 2 * modes).tolist()]
        return None if min(index) < 0 else values[:, index].reshape(len(values), *table.shape[:-1])

    found: dict[str, Array] = {}
    number = create + destroy
    if (photons := pick(number)) is not None:
        photons = found["mean_photons"] = photons.real
        if (pairs := pick(number[:, None] + number)) is not None:
            with np.errstate(divide="ignore", invalid="ignore"):
                found["mandel_q"] = np.einsum("bjj->bj", pairs.real) / photons - photons
                found["g2"] = pairs.real / (photons[:, :, None] * photons[:, None])
    if (alpha := pick(destroy)) is None:
        return found
    found["mean"] = np.sqrt(2) * np.concatenate([alpha.real, alpha.imag], axis=1)
    mixed, double = pick(create[:, None] + destroy), pick(destroy[:, None] + destroy)
    if mixed is None or double is None:
        return found
    mixed = mixed - alpha.conj()[:, :, None] * alpha[:, None]
    double = double - alpha[:, :, None] * alpha[:, None]
    plus, minus = mixed + double, mixed - double
    covariance = np.block([[plus.real, plus.imag], [-minus.imag, minus.real]]) + np.eye(2 * modes) / 2
    found["covariance"] = covariance
    usable = np.isfinite(covariance).all(axis=(1, 2))
    usable[usable] = np.linalg.eigvalsh(covariance[usable])[:, 0] > 0
    for name, value in _spectra(np.where(usable[:, None, None], covariance, np.eye(2 * modes))).items():
        value[~usable] = np.nan
        found[name] = value
    return found


def derived_quantities(powers: Array, value: Array, covariance: Array) -> dict[str, Quantity]:
    """The quantities, with errors propagated to first order from the moments' full covariance."""
    root = _square_root(covariance)
    root = root[:, : len(value)] + 1j * root[:, len(value) :]
    found = derived_values(powers, np.concatenate([value[None], value + _STEP * root, value - _STEP * root]))
    signs = _fixed_signs(_DRAWS, len(root))
    noisier = derived_values(powers, np.concatenate([value + signs @ root, value - signs @ root]))
    quantities: dict[str, Quantity] = {}
    for name, batch in found.items():
        if name == "supermodes":
            batch = batch * np.sign((batch * batch[0]).sum(axis=-1, keepdims=True))
        up, down = np.split(batch[1:], 2)
        with np.errstate(invalid="ignore"):
            result, error = batch[0], np.linalg.norm(up - down, axis=0) / (2 * _STEP)
        note = _UNDETERMINED if np.isnan(result).any() else ""
        if name in _SORTED and not note:
            again = noisier[name][np.isfinite(noisier[name]).all(axis=1)]
            split = _SPLIT_GROWTH * (again - result).sum(axis=0) / max(len(again), 1)
            note = (
                "errors include the splitting of near-equal values by noise"
                if (np.abs(split) > error / 2).any()
                else ""
            )
            error = np.hypot(error, split)
        elif name == "supermodes" and not note:
            note = "the sign of each is arbitrary"
        elif name in ("mandel_q", "g2"):
            photons = quantities["mean_photons"]
            dark = photons.value <= 3 * np.asarray(photons.stderr)
            dark = dark | dark[:, None] if name == "g2" else dark
            result, error = np.where(dark, np.nan, result), np.where(dark, np.nan, error)
            note = "not defined for a mode whose mean photon number is within 3 errors of zero" if dark.any() else note
        elif note and "covariance" in quantities and np.isfinite(quantities["covariance"].value).all():
            note = "not defined: the estimated covariance is not positive; check eta, or take more records"
        quantities[name] = Quantity(result, error, dims=_DIMS[name], note=note)
    return quantities


def _fixed_signs(draws: int, size: int) -> Array:
    """±1 (draws, size) that stand in for coin tosses, so that `signs @ root` is noise of the moments' covariance.

    They are the signs of sin((j k²)^1.5), whose argument jumps by many turns between neighbours. Unlike a random
    generator's, they are the same in every version of NumPy.
    """
    return np.sign(np.sin(np.outer(np.arange(1, draws + 1), np.arange(3, size + 3) ** 2) ** 1.5))


def _square_root(covariance: Array) -> Array:
    """Rows whose outer products add up to the covariance; for a very large one, on average."""
    size = np.sqrt(np.diag(covariance).clip(0))
    used = size > 0
    scale = np.where(used, size, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    root = ((vectors * np.sqrt(values * (values > 1e-10) + 0.0)) @ vectors.T)[used] * size
    if len(root) <= _MOST_DIRECTIONS:
        return root
    return np.random.default_rng(0).choice([-1, 1], (_MOST_DIRECTIONS, len(root))) @ root / np.sqrt(_MOST_DIRECTIONS)


def _spectra(covariance: Array) -> dict[str, Array]:
    """Supermodes, their variances in dB, and symplectic eigenvalues, of covariances V (B, 2N, 2N).

    With V = L Lᵀ, the symplectic eigenvalues are the positive eigenvalues of i Lᵀ Ω L. Transposing a mode flips its p.
    """
    modes = covariance.shape[-1] // 2
    form = np.kron([[0, 1], [-1, 0]], np.eye(modes))
    factor = np.linalg.cholesky(covariance)

    def symplectic(form: Array) -> Array:
        return np.linalg.eigvalsh(1j * (factor.transpose(0, 2, 1) @ form @ factor))[:, modes:]

    # The quietest quadrature and its conjugate make a supermode; the next is sought among the rest.
    quiet, taken = [], np.zeros_like(covariance)
    ceiling = 2 * np.einsum("bii->b", covariance)[:, None, None]
    for _ in range(modes):
        rest = np.eye(2 * modes) - taken
        vector = np.linalg.eigh(rest @ covariance @ rest + ceiling * taken)[1][:, :, 0]
        quiet.append(vector * np.sign(np.take_along_axis(vector, np.abs(vector).argmax(axis=1)[:, None], 1)))
        taken = taken + sum(axis[:, :, None] * axis[:, None] for axis in (vector, vector @ form))
    axes = np.stack(quiet, axis=1)
    found = {
        name: 10 * np.log10(2 * ((along @ covariance) * along).sum(axis=-1))
        for name, along in (("squeezing_db", axes), ("antisqueezing_db", axes @ form))
    }
    found |= {"supermodes": axes, "symplectic_eigenvalues": symplectic(form)}
    if modes > 1:
        flips = 1 - 2 * np.eye(2 * modes)[modes:]
        found["ppt_eigenvalue"] = np.stack([symplectic(form * np.outer(f, f))[:, 0] for f in flips], axis=1)
    return found

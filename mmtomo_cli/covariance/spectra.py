"""Supermodes, squeezing and symplectic eigenvalues, with the bias of noise taken out and honest errors."""

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance.levels import affordable, in_basis, undo_push
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.states.gaussian import symplectic_form

DIMS = {
    "squeezing_db": ("supermode",),
    "antisqueezing_db": ("supermode",),
    "supermodes": ("supermode", "quadrature"),
    "symplectic_eigenvalues": ("symplectic",),
    "ppt_eigenvalue": ("mode",),
}
# A bias below this share of the error is left in, so that the values are plainly those of V. Twice that goes in full.
_NEGLIGIBLE_BIAS = 0.15
# Entries of V times supermodes that the draws may take in all, which bounds the time at tens of modes.
_SUPERMODE_BUDGET = 400_000
_NOT_POSITIVE = "not defined where the estimated covariance is not positive; check eta, or take more records"


def supermodes(covariance: Array) -> tuple[Array, Array, Array]:
    """The quiet quadratures (…, N, 2N), their variances (…, N) and those of their conjugates, for V (…, 2N, 2N).

    The quietest quadrature and its conjugate make a supermode, and the next is sought among the rest.
    """
    modes = covariance.shape[-1] // 2
    form, quiet = symplectic_form(modes), []
    rest = np.broadcast_to(np.eye(2 * modes), covariance.shape)
    for _ in range(modes):
        basis = rest @ np.linalg.eigh(rest.swapaxes(-1, -2) @ covariance @ rest)[1]
        vector, others = basis[..., 0], basis[..., 1:]
        quiet.append(vector * np.sign(np.take_along_axis(vector, np.abs(vector).argmax(axis=-1)[..., None], -1)))
        # A reflection turns the first of the others into the conjugate, which leaves the rest orthogonal to it.
        mirror = ((vector @ form)[..., None, :] @ others)[..., 0, :]
        mirror[..., 0] += np.copysign(1, mirror[..., 0])
        mirror /= np.linalg.norm(mirror, axis=-1, keepdims=True)
        rest = (others - 2 * (others @ mirror[..., None]) * mirror[..., None, :])[..., 1:]
    axes = np.stack(quiet, axis=-2)
    return axes, ((axes @ covariance) * axes).sum(axis=-1), ((axes @ form @ covariance) * (axes @ form)).sum(axis=-1)


def normal_modes(covariance: Array, form: Array) -> tuple[Array, Array]:
    """The rising symplectic eigenvalues ν (N,) of V > 0, and vectors w (2N, N) with w† V w = ν and w† iΩ w = 1.

    With V = L Lᵀ, the ν are the positive eigenvalues of i Lᵀ Ω L.
    """
    factor, modes = np.linalg.cholesky(covariance), len(covariance) // 2
    values, vectors = np.linalg.eigh(1j * (factor.T @ form @ factor))
    return values[modes:], np.linalg.solve(factor.T, vectors[:, modes:]) * np.sqrt(values[modes:])


def spectral_values(covariance: Array) -> dict[str, Array]:
    """The plain values of the quantities in `DIMS`; NaN unless V is known and positive."""
    modes = len(covariance) // 2
    usable = _is_positive(covariance)
    covariance = covariance if usable else np.eye(2 * modes)
    axes, quiet, loud = supermodes(covariance)
    found = {"squeezing_db": _decibels(quiet), "antisqueezing_db": _decibels(loud), "supermodes": axes}
    found["symplectic_eigenvalues"] = normal_modes(covariance, symplectic_form(modes))[0]
    if modes > 1:
        forms = (symplectic_form(modes, [mode]) for mode in range(modes))
        found["ppt_eigenvalue"] = np.array([normal_modes(covariance, form)[0][0] for form in forms])
    return {name: value * (1 if usable else np.nan) for name, value in found.items()}


def spectral_quantities(covariance: Array, noise: Array) -> dict[str, Quantity]:
    """The quantities in `DIMS`, for a V that is known in full."""
    modes = len(covariance) // 2
    found = _squeezing(covariance, noise)
    if not _is_positive(covariance):
        undefined = {name: value for name, value in spectral_values(covariance).items() if name not in found}
        return found | {name: Quantity(v, v, dims=DIMS[name], note=_NOT_POSITIVE) for name, v in undefined.items()}
    found["symplectic_eigenvalues"] = _corrected(
        "symplectic_eigenvalues", *_symplectic(covariance, noise, symplectic_form(modes))
    )
    if modes > 1:
        lowest = [_symplectic(covariance, noise, symplectic_form(modes, [mode]))[:, 0] for mode in range(modes)]
        found["ppt_eigenvalue"] = _corrected("ppt_eigenvalue", *np.transpose(lowest))
    return found


def _is_positive(covariance: Array) -> bool:
    return bool(np.isfinite(covariance).all() and np.linalg.eigvalsh(covariance)[0] > 0)


def _decibels(variance: Array) -> Array:
    return np.asarray(10 * np.log10(2 * np.where(variance > 0, variance, np.nan)))


def _corrected(name: str, value: Array, scatter: Array, bias: Array, unresolved: Array, doubt: Array) -> Quantity:
    """value − bias − unresolved, where that matters; the error includes the `doubt` about that."""
    correction = bias + unresolved
    share = np.clip(np.abs(correction) / np.maximum(_NEGLIGIBLE_BIAS * scatter, 1e-300) - 1, 0, 1)
    note = "corrected for the splitting of eigenvalues by noise" if (np.abs(correction) > scatter / 2).any() else ""
    return Quantity(value - share * correction, np.hypot(scatter, doubt), dims=DIMS[name], note=note)


def _among_rivals(value: Array, scatter: Array) -> Array:
    """For each sorted value, the largest scatter of any that noise could have put in its place."""
    rivals = np.abs(value[:, None] - value) <= 2 * np.hypot(scatter[:, None], scatter)
    return np.asarray((rivals * scatter).max(axis=1))


def _squeezing(covariance: Array, noise: Array) -> dict[str, Quantity]:
    """The bias is the mean over V ± noise, less the value. A quiet variance scatters as uᵀ noise u, being a minimum."""
    axes, *variances = supermodes(covariance)
    linear = np.sqrt(np.mean(((axes @ noise) * axes).sum(axis=-1) ** 2, axis=0))
    noise = noise[: max(_SUPERMODE_BUDGET // (covariance.size * len(axes)), 24)]
    (axes_up, *up), (axes_down, *down) = supermodes(covariance + noise), supermodes(covariance - noise)
    levels, basis = np.linalg.eigh(covariance)
    _, unresolved, doubt = undo_push(levels, basis.T @ noise @ basis)
    found = {}
    for name, value, above, below in zip(("squeezing_db", "antisqueezing_db"), variances, up, down, strict=True):
        scatter = np.std([*above, *below], axis=0)
        if name == "squeezing_db":
            # The even part matters at strong squeezing, where a slight turn of the axis lets the loud variance in.
            scatter = np.maximum(_among_rivals(value, linear), np.hypot(linear, np.std((above + below) / 2, axis=0)))
        bias = (above + below).mean(axis=0) / 2 - value
        nearest = np.abs(value[:, None] - levels).argmin(axis=1)
        variance = _corrected(name, value, scatter, bias, unresolved[nearest], doubt[nearest])
        decibels = _decibels(variance.value)
        error = 10 / np.log(10) * np.asarray(variance.stderr) / variance.value + 0 * decibels
        note = _NOT_POSITIVE if np.isnan(decibels).any() else variance.note
        found[name] = Quantity(decibels, error, dims=DIMS[name], note=note)
    moved = np.concatenate([axes_up, axes_down])
    moved *= np.sign((moved * axes).sum(axis=-1, keepdims=True))
    error = np.sqrt(np.mean((moved - axes) ** 2, axis=0))
    found["supermodes"] = Quantity(axes, error, dims=DIMS["supermodes"], note="the sign of each is arbitrary")
    order = np.argsort(np.nan_to_num(found["squeezing_db"].value, nan=-np.inf), kind="stable")
    return {name: quantity.take(order) for name, quantity in found.items()}


def _symplectic(covariance: Array, noise: Array, form: Array) -> Array:
    """(5, N): each ν_j, its scatter w_j† noise w_j, its bias, the unresolved part of that, and the doubt about it.

    The ν push each other as any eigenvalues do. The −ν_k lower each by Σ_k |w_kᵀ noise w_j|² / (ν_j + ν_k).
    """
    values, w = normal_modes(covariance, form)
    outer = (w.conj()[:, None] * w).real.reshape(covariance.size, -1)
    scatter = np.sqrt(np.mean((noise.reshape(len(noise), -1) @ outer) ** 2, axis=0))
    some = np.split(affordable(noise), 2)[0]
    bias, unresolved, doubt = undo_push(values, in_basis(some, w, w))
    coupling = np.mean(np.abs(in_basis(some, w.conj(), w)) ** 2, axis=0)
    return np.array(
        [
            values,
            _among_rivals(values, scatter),
            bias - (coupling / np.add.outer(values, values)).sum(axis=0),
            unresolved,
            doubt,
        ]
    )

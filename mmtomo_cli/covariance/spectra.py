"""Supermodes, squeezing, symplectic eigenvalues and purity, without the bias that noise gives them.

Each is tr(W V) for the best *witness* W of some kind: a variance over directions, a symplectic eigenvalue over
conjugate pairs, log det V over matrices. Chosen and measured on the same noise, it comes out too good. So W is chosen
on V + tξ and measured on V − ξ/t (see `splitting`), which gives a fair value of a witness that is not quite the best:

    held out    h = ⟨tr W (V − ξ/t)⟩
    shortfall   g = (1 + 1/t²) ⟨tr (W − W₀) V₀⟩          V₀ is V denoised, and W₀ its best witness
    value       h − g
    stderr²     Var tr(⟨W⟩ V) + ⟨tr((W₊ − W₋) V)²⟩/4t² + δ²          W₊ and W₋ are chosen with ξ and −ξ

g is what the added noise t² costs, scaled to all the noise 1 + t² that the choice had. For levels that are far apart
that is right, and δ is the scatter of the cost. Equal levels have no shortfall at all, and the data cannot tell them
from close ones. So δ grows to g itself as noise begins to turn the witness towards a neighbour.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance.estimate import UNDETERMINED, CovarianceEstimate, decibels
from mmtomo_cli.covariance.splitting import Split, split
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.inference.thresholds import SHOWN_SIGMAS
from mmtomo_cli.kernels.noise import draws, square_root
from mmtomo_cli.states.gaussian import symplectic_form

DIMS = {
    "squeezing_db": ("supermode",),
    "antisqueezing_db": ("supermode",),
    "supermodes": ("supermode", "quadrature"),
    "symplectic_eigenvalues": ("symplectic",),
    "ppt_eigenvalue": ("mode",),
}
# t: a fifth of the information measures. With less the held-out value is noisier, and with more the choice is worse.
_SIZE = 0.5
# Pairs ±ξ, and their number times the modes. The spectrum of many modes hardly varies from draw to draw.
_FEWEST_PAIRS, _MOST_PAIRS, _EFFORT = 4, 32, 128
# Noise splits two equal levels by twice their coupling times χ₂, and turns their axes by coupling/gap. So they seem
# steadier than this many radians only when χ₂ > 3.3, in one run of 250.
_RESOLVED = 0.15
_ORDERED = "supermodes whose squeezing agrees within its errors are ordered as if they had the same loss"
_UNRESOLVED = "the data cannot tell those that are undefined from a neighbour, and any mix of them would do"


def supermodes(covariance: Array, count: int | None = None) -> Array:
    """The squeezed quadratures (…, N, 2N) of V (…, 2N, 2N). Multiplying by Ω gives their conjugates.

    The quadrature of least variance and its conjugate make a supermode, and the next is sought among the rest.
    count: stop after so many.
    """
    modes = covariance.shape[-1] // 2
    form, found = symplectic_form(modes), []
    rest = np.broadcast_to(np.eye(2 * modes), covariance.shape)
    for _ in range(count or modes):
        basis = rest @ np.linalg.eigh(rest.swapaxes(-1, -2) @ covariance @ rest)[1]
        vector, others = basis[..., 0], basis[..., 1:]
        found.append(vector * np.sign(np.take_along_axis(vector, np.abs(vector).argmax(axis=-1)[..., None], -1)))
        # A reflection turns the first of the others into the conjugate, which leaves the rest orthogonal to it.
        mirror = ((vector @ form)[..., None, :] @ others)[..., 0, :]
        mirror[..., 0] += np.copysign(1, mirror[..., 0])
        mirror /= np.linalg.norm(mirror, axis=-1, keepdims=True)
        rest = (others - 2 * (others @ mirror[..., None]) * mirror[..., None, :])[..., 1:]
    return np.stack(found, axis=-2)


def spectral_values(covariance: Array) -> dict[str, Array]:
    """The plain values of the quantities in `DIMS`; NaN unless V is known and positive."""
    modes = len(covariance) // 2
    usable = np.isfinite(covariance).all() and np.linalg.eigvalsh(covariance)[0] > 0
    covariance = covariance if usable else np.eye(2 * modes)
    squeezed = supermodes(covariance)
    found = {
        "squeezing_db": decibels(_along(squeezed, covariance)),
        "antisqueezing_db": decibels(_along(squeezed @ symplectic_form(modes), covariance)),
        "supermodes": squeezed,
        **{name: _along(vectors, covariance) for name, vectors in _normal_modes(covariance, 0.0).items()},
    }
    return {name: value * (1 if usable else np.nan) for name, value in found.items()}


def spectral_quantities(estimate: CovarianceEstimate, stored: Array) -> dict[str, Quantity]:
    """The quantities in `DIMS`. Their `fitted` values are those of the `stored` V."""
    fitted = spectral_values(stored)
    if not estimate.is_complete:
        return {name: Quantity(nan, nan, dims=DIMS[name], note=UNDETERMINED) for name, nan in fitted.items()}
    splits = _splits(estimate)
    found, least = _squeezing(estimate, splits), _least_variance(splits.centre)
    for name, vectors in _normal_modes(splits.all, least).items():
        lowest = 0.5 if name == "symplectic_eigenvalues" else 0.0
        found[name] = _held_out(estimate, splits, vectors).within(lowest)
    return {name: replace(found[name], dims=DIMS[name], fitted=fitted[name]) for name in fitted}


def squeezing(estimate: CovarianceEstimate) -> Quantity:
    """`squeezing_db` (1,) of the best supermode alone."""
    return _squeezing(estimate, _splits(estimate), 1)["squeezing_db"]


def denoised(estimate: CovarianceEstimate) -> Array:
    """V₀ (2N, 2N)."""
    return _splits(estimate, ranks=False).centre


def purity(estimate: CovarianceEstimate) -> Quantity:
    """1/√det 2V, that of a Gaussian state. log det V is the least of tr(W V) − log det W − 2N, at W = V⁻¹."""
    splits = _splits(estimate, ranks=False)
    variances, axes = np.linalg.eigh(splits.all)
    variances = np.maximum(variances, _least_variance(splits.centre))
    vectors = (axes / np.sqrt(variances)[:, None]).swapaxes(1, 2)
    logarithm = _held_out(estimate, splits, vectors, (np.log(2 * variances) - 1).sum(axis=1)).within(0)
    return _mapped(logarithm, lambda x: np.exp(-x / 2), np.exp(-logarithm.value / 2) / 2)


def overlap(estimate: CovarianceEstimate, function: Callable[[Array, Array], Array]) -> Quantity:
    """A function in (0, 1], such as a fidelity, of means (K, 2N) and covariances (K, 2N, 2N). It has no witness.

    The added noise shows the bias of its logarithm, times t², and its scatter, times t. The bias that is left is the
    noise's for V, which has more of it near a pure state, and the model's for V₀. So the two are averaged, and half
    their distance is in the error, with half the bias that was taken off V₀.
    """
    splits = split(estimate, _SIZE, _MOST_PAIRS // (1 + estimate.modes // 16), ranks=False)
    moves = _SIZE * draws(square_root(estimate.mean_spread))[::-1][: len(splits.kicks) // 2]
    means = estimate.mean + np.concatenate([0 * moves[:1], moves, -moves])

    def logarithm(mean: Array, covariance: Array) -> Array:
        return np.log(np.maximum(function(mean, covariance), 1e-300))

    def corrected(covariances: Array) -> tuple[float, float, float]:
        values = logarithm(means, covariances)
        up, down = np.split(values[1:] - values[0], 2)
        odd, even = (up - down) / (2 * _SIZE), (up + down) / (2 * _SIZE**2)
        return values[0] - even.mean(), np.sqrt(np.mean(odd**2) + even.var()), even.mean()

    modelled, scatter, bias = corrected(splits.all)
    plain = corrected(estimate.covariance + np.concatenate([0 * splits.kicks[:1], splits.kicks]))[0]
    value, stderr = (modelled + plain) / 2, np.linalg.norm([scatter, (modelled - plain) / 2, bias / 2])
    systematic = estimate.systematic(lambda mean, v: logarithm(mean[None], v[None])[0], (estimate.mean, splits.centre))
    bounded = Quantity(np.asarray(value), np.asarray(stderr), systematic=systematic).within(highest=0)
    return _mapped(bounded, np.exp, np.exp(bounded.value))


def _splits(estimate: CovarianceEstimate, *, ranks: bool = True) -> Split:
    return split(estimate, _SIZE, int(np.clip(_EFFORT // estimate.modes, _FEWEST_PAIRS, _MOST_PAIRS)), ranks=ranks)


def _squeezing(estimate: CovarianceEstimate, splits: Split, count: int | None = None) -> dict[str, Quantity]:
    directions = supermodes(splits.all, count)
    antisqueezed = _held_out(estimate, splits, directions @ symplectic_form(estimate.modes)).within(0.5)
    # The uncertainty relation bounds a squeezed variance, as far as its conjugate's is known.
    lowest = 0.25 / (antisqueezed.value + SHOWN_SIGMAS * np.asarray(antisqueezed.stderr))
    variances = {
        "squeezing_db": _held_out(estimate, splits, directions).within(lowest),
        "antisqueezing_db": antisqueezed,
    }
    found = {name: _mapped(each, decibels, 10 / np.log(10) / each.value) for name, each in variances.items()}
    errors = np.asarray(found["squeezing_db"].stderr)
    if (np.diff(found["squeezing_db"].value) < errors[1:] + errors[:-1]).any():
        found["antisqueezing_db"] = replace(found["antisqueezing_db"], note=_ORDERED)
    return found | {"supermodes": _shapes(estimate, splits.centre, directions)}


def _normal_modes(covariance: Array, least: float) -> dict[str, Array]:
    """The vectors w (…, N, 2N) whose w† V w are the symplectic eigenvalues, and each mode's lowest when transposed.

    With V = L Lᵀ, the symplectic eigenvalues ν are the positive eigenvalues of i Lᵀ Ω L. An eigenvector u gives
    w = √ν L⁻ᵀ u, which has w† iΩ w = 1. Variances below `least` are raised to it first.
    """
    modes = covariance.shape[-1] // 2
    variances, axes = np.linalg.eigh(covariance)
    deviations = np.sqrt(np.maximum(variances, least))[..., None, :]
    root, inverse = axes * deviations, axes / deviations

    def lowest(transposed: list[int], count: int) -> Array:
        values, vectors = np.linalg.eigh(1j * (root.swapaxes(-1, -2) @ symplectic_form(modes, transposed) @ root))
        chosen = slice(modes, modes + count)
        return np.asarray(inverse @ vectors[..., chosen] * np.sqrt(values[..., None, chosen])).swapaxes(-1, -2)

    found = {"symplectic_eigenvalues": lowest([], modes)}
    if modes > 1:
        found["ppt_eigenvalue"] = np.concatenate([lowest([mode], 1) for mode in range(modes)], axis=-2)
    return found


def _least_variance(covariance: Array) -> float:
    """The lowest variance that the uncertainty relation allows beside the highest."""
    return float(0.25 / max(np.linalg.eigvalsh(covariance)[-1], 0.5))


def _along(vectors: Array, matrix: Array) -> Array:
    return np.asarray(((vectors.conj() @ matrix) * vectors).sum(axis=-1).real)


def _held_out(estimate: CovarianceEstimate, splits: Split, vectors: Array, offset: Array | None = None) -> Quantity:
    """The formulas at the top, for the vectors (1 + 2K, M, 2N) of the centre and of each chooser.

    offset (1 + 2K,): makes one witness of each set, offset + Σ w† V w. It has no levels to confuse.
    """
    chosen = vectors[1:]
    on_centre, on_estimate = _along(vectors, splits.centre), _along(chosen, estimate.covariance)
    on_kicks = _along(chosen, splits.kicks)
    mean_witness = (chosen.conj().transpose(1, 2, 0) @ chosen.transpose(1, 0, 2)).real / len(chosen)
    if offset is not None:
        on_centre, on_estimate = on_centre.sum(axis=1) + offset, on_estimate.sum(axis=1) + offset[1:]
        on_kicks, mean_witness = on_kicks.sum(axis=1), mean_witness.sum(axis=0)
    held_out = (on_estimate - on_kicks / _SIZE**2).mean(axis=0)
    costs = (on_centre[1:] - on_centre[0]) / _SIZE**2
    shortfall = (1 + _SIZE**2) * costs.mean(axis=0)
    confusion = np.minimum(_turn(chosen) / _RESOLVED, 1) if offset is None else 0
    linear = estimate.linear(mean_witness)
    up, down = np.split(on_estimate, 2)
    variance = np.asarray(linear.stderr) ** 2 + np.mean((up - down) ** 2, axis=0) / (2 * _SIZE) ** 2
    variance += np.maximum((confusion * shortfall) ** 2, np.mean(np.split(costs, 2), axis=0).var(axis=0))
    return replace(linear, value=held_out - shortfall, stderr=np.sqrt(variance))


def _turn(vectors: Array) -> Array:
    """The rms angle (M,) by which noise turns each of the vectors (2K, M, 2N), towards its likeliest neighbour."""
    shares = np.linalg.svd(vectors.swapaxes(0, 1), compute_uv=False)
    return np.asarray(shares[:, 1] / shares[:, 0] / _SIZE)


def _shapes(estimate: CovarianceEstimate, centre: Array, directions: Array) -> Quantity:
    """The supermodes of the centre, `directions[0]`, but NaN for those that the added noise turns into another."""
    own, moved = directions[0], directions[1:]

    def aligned(others: Array) -> Array:
        return np.asarray(others * np.copysign(1, (others * own).sum(axis=-1, keepdims=True)))

    changes = (aligned(moved) - own) / _SIZE
    known = np.where(_turn(moved) < _RESOLVED, 1, np.nan)[:, None]
    systematic = estimate.systematic(
        lambda _, matrix: known * aligned(supermodes(matrix, len(own))), (estimate.mean, centre)
    )
    note = _UNRESOLVED if np.isnan(known).any() else "the sign of each is arbitrary"
    return Quantity(known * own, known * np.sqrt(np.mean(changes**2, axis=0)), note=note, systematic=systematic)


def _mapped(quantity: Quantity, function: Callable[[Array], Array], slope: Array) -> Quantity:
    """A monotonic function of a quantity with an interval. Its error reaches to the farther end of that."""
    value, *ends = (np.asarray(function(np.asarray(x))) for x in (quantity.value, quantity.low, quantity.high))
    low, high = np.sort(ends, axis=0)
    systematic = None if quantity.systematic is None else np.asarray(slope * quantity.systematic)
    stderr = np.asarray(np.maximum(high - value, value - low))
    return Quantity(value, stderr, systematic=systematic, low=np.asarray(low), high=np.asarray(high))

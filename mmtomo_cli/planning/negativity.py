"""The mode in which a subtracted photon makes W(0) lowest, from the covariances with and without the herald.

In the model of `states/subtracted.py` their difference is A = 2P KΠK / tr(KΠ), with K = V − ½, and a mode has

    W(0) = (1 − tr(v⁻¹a)/2) / (π √det v),     v = BᵀVB,  a = BᵀAB,  B (2N, 2): the directions of its x and p.

A has rank 2, but its eigenvalue in the squeezed quadrature is small, and as important as the large one. Cutting the
measured difference to rank 2 would replace it by noise. So Π and P are fitted, which ties the one to the other.
"""

from collections.abc import Callable, Iterable

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.covariance import packing
from mmtomo_cli.covariance.estimate import CovarianceEstimate
from mmtomo_cli.covariance.packing import Map
from mmtomo_cli.covariance.physical import ROUGH, Projection
from mmtomo_cli.covariance.regression import Regression
from mmtomo_cli.errors import DataError
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.inference.thresholds import FAULT_BELOW, SHOWN_BELOW
from mmtomo_cli.inference.verdicts import p_value
from mmtomo_cli.kernels.noise import chi_square_tail
from mmtomo_cli.planning.shares import Allocation, as_directions
from mmtomo_cli.states.subtracted import quadrature_pair

# Refits of the pilot. They give the uncertainty of the expected value to a sixth of itself.
_REFITS = 16
# Eigenvectors of the measured difference from which the fit starts.
_STARTS = 3
# Over half a turn. Maximum likelihood needs as many as it keeps Fock states.
_PHASES = 32


def check_pilots(heralded: CovarianceEstimate, plain: CovarianceEstimate, warn: Callable[[str], None]) -> None:
    """Refuse unless the herald adds photons significantly. In the model it adds tr A/2 ≥ P of them, in any mode.

    That sum is fixed before the data are seen, so its estimate is normal and nothing is paid for a search.
    """
    if heralded.modes != plain.modes:
        raise DataError(f"the heralded pilot has {heralded.modes} mode(s), but the unheralded one has {plain.modes}")
    after, before = (each.linear(np.eye(2 * plain.modes) / 2) for each in (heralded, plain))
    error = np.linalg.norm([part for each in (after, before) for part in (each.stderr, each.systematic) if part])
    gain = after.value - before.value
    if not (p := p_value(Quantity(-gain, np.asarray(error)), 1)) < SHOWN_BELOW:
        raise DataError(
            f"the pilot shows no added photon: a herald changes the photon number by {gain:.2f} ± {error:.2f} "
            f"(p = {p:.2g}); take more heralds, and check that --unheralded names the run without them"
        )
    shift = heralded.mean - plain.mean
    chi_square = np.sum(shift**2 / np.diag(heralded.mean_spread + plain.mean_spread))
    if chi_square_tail(chi_square, len(shift)) < FAULT_BELOW:
        warn("a herald moves the mean, which it does not for undisplaced light, so the planned mode may be poor")


def phases(detected: Array) -> Allocation:
    """Phases of one mode with this covariance (2, 2) of X, with shots in inverse proportion to the variance.

    W(0) is an average over the phases of 1/variance times a function of the standardised X, so its noise is too.
    """
    z = np.exp(-1j * np.pi * np.arange(_PHASES) / _PHASES)[:, None]
    share = 1 / packing.along(as_directions(z), detected)
    return Allocation(z, share / share.sum())


def plausible_states(heralded: CovarianceEstimate, plain: CovarianceEstimate) -> tuple[Array, Array]:
    """V and A, each (R, 2N, 2N): the model's fit to the pilot, and then its refits with the pilot's noise added."""
    rng = np.random.default_rng(0)
    noise = [each.noise[rng.choice(len(each.noise), _REFITS // 2, replace=False)] for each in (heralded, plain)]
    noise = [np.concatenate([0 * each[:1], each, -each]) for each in noise]

    linear = packing.pack(plain.covariance + noise[1] - np.eye(2 * plain.modes) / 2)
    information = _information(plain)
    regression = Regression(information, information @ linear[0], np.arange(linear.shape[1]), plain.modes)
    physical = Projection(regression).nearest(linear, ROUGH)

    weight = _information(heralded, plain)
    difference = heralded.covariance - plain.covariance
    starts = np.linalg.eigh(difference)[1].T[-_STARTS:]
    fitted, mode = _fit_herald(physical[0], difference, weight, starts)
    refits = [_fit_herald(v, fitted + h - p, weight, [mode])[0] for v, h, p in zip(physical, *noise, strict=True)]
    return physical, np.array(refits)


def _information(*estimates: CovarianceEstimate) -> Map:
    """The inverse (P, P) of the summed covariance of the packed entries. With too few draws, that of its diagonal."""
    draws = [packing.pack(each.noise) / np.sqrt(len(each.noise)) for each in estimates]
    variances = np.sum(np.concatenate(draws) ** 2, axis=0)
    floor = 1e-4 * variances.mean()  # An entry that was assumed to be zero has no error.
    if len(variances) > min(map(len, draws)):
        return packing.diagonal(1 / (variances + floor))
    return np.linalg.inv(sum(each.T @ each for each in draws) + floor * np.eye(len(variances)))


def _fit_herald(covariance: Array, difference: Array, weight: Map, starts: Iterable[Array]) -> tuple[Array, Array]:
    """The A nearest to the difference, with this weight (P, P) on its packed entries; and the x (2N,) of Π's mode."""
    excess, measured = covariance - np.eye(len(covariance)) / 2, packing.pack(difference)

    def model(u: Array) -> tuple[Array, Array, float, float]:
        """A at P = 1, KB and tr(KΠ), for Π = BBᵀ; and the best P within [0, 1]."""
        factor = excess @ quadrature_pair(u)
        trace = float(np.vdot(quadrature_pair(u), factor)) + 1e-12  # A mode may hold no photon.
        whole = packing.pack(2 * factor @ factor.T / trace)
        share = whole @ (weight @ measured) / (whole @ (weight @ whole) + 1e-100)
        return whole, factor, trace, float(np.clip(share, 0, 1))

    def chi_square(u: Array) -> tuple[float, Array]:
        whole, factor, trace, share = model(u)
        residual = share * whole - measured
        pull = 2 * share * (weight @ residual)  # ∂χ²/∂whole
        slope = (4 * excess @ (packing.unpack(pull) @ factor) - 2 * (pull @ whole) * factor) / trace
        return residual @ (weight @ residual), slope

    best = _least(chi_square, starts)
    whole, _, _, share = model(best)
    return packing.unpack(share * whole), best


def at_origin(covariance: Array, added: Array, u: Array) -> tuple[Array, Array]:
    """W(0) (R,) of each state (R, 2N, 2N) in the mode whose x is the unit vector u; and ∂W(0)/∂B, (R, 2N, 2)."""
    pair = quadrature_pair(u)
    v_pair, a_pair = covariance @ pair, added @ pair
    inverse, a = np.linalg.inv(pair.T @ v_pair), pair.T @ a_pair
    gaussian = np.sqrt(np.linalg.det(inverse))[:, None, None] / np.pi
    value = gaussian * (1 - np.sum(inverse * a, axis=(1, 2), keepdims=True) / 2)
    slope = gaussian * (v_pair @ inverse @ a - a_pair) @ inverse - value * v_pair @ inverse
    return value.ravel(), slope


def lowest_mode(covariance: Array, added: Array) -> Array:
    """The x (2N,) of the mode in which W(0) is lowest on average over the states (R, 2N, 2N)."""

    def mean_value(u: Array) -> tuple[float, Array]:
        values, slopes = at_origin(covariance, added, u)
        return values.mean(), slopes.mean(axis=0)

    # W dips along the two columns of V⁻¹F, for A = F Fᵀ.
    columns = np.linalg.eigh(added[0])[1][:, -2:]
    return _least(mean_value, [*columns.T, *np.linalg.solve(covariance[0], columns).T])


def _least(function: Callable[[Array], tuple[float, Array]], starts: Iterable[Array]) -> Array:
    """The unit vector u (2N,) that minimises a function, which also gives its slope in B = `quadrature_pair(u)`."""
    from scipy.optimize import minimize

    def on_sphere(vector: Array) -> tuple[float, Array]:
        length = np.linalg.norm(vector)
        u = vector / length
        value, in_pair = function(u)
        slope = in_pair[:, 0] - quadrature_pair(in_pair[:, 1])[:, 1]
        return value, (slope - (slope @ u) * u) / length

    found = [minimize(on_sphere, start / np.linalg.norm(start), jac=True, method="L-BFGS-B") for start in starts]
    best = min(found, key=lambda each: each.fun).x
    return np.asarray(best / np.linalg.norm(best))

"""The Gaussian states that have names."""

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.sphere.coordinates import phase_space
from mmtomo_cli.states.gaussian import GaussianState
from mmtomo_cli.states.spec import Parameters

# A covariance holds the squeezed variance only to a relative 1e-16 exp(4r), which is 5e-8 here.
MAX_SQUEEZING = 5.0
MAX_AMPLITUDE = 1e6


def vacuum(given: Parameters) -> GaussianState:
    """|0 … 0⟩."""
    zero = np.zeros((given.modes(),) * 2)
    return _state(given, zero, zero)


def coherent(given: Parameters) -> GaussianState:
    """⊗_j |α_j⟩."""
    modes = given.modes("alpha")
    zero = np.zeros((modes, modes))
    return _state(given, zero, zero, given.complexes("alpha", modes, MAX_AMPLITUDE))


def thermal(given: Parameters) -> GaussianState:
    """Independent thermal modes with ⟨n_j⟩ = nbar_j."""
    modes = given.modes("nbar")
    photons = given.reals("nbar", modes, 0, MAX_AMPLITUDE**2)
    return _state(given, np.diag(photons), np.zeros((modes, modes)))


def squeezed(given: Parameters) -> GaussianState:
    """⊗_j S(r_j e^(iφ_j))|0⟩ with S(ξ) = exp((ξ* a² − ξ a†²)/2)."""
    photons, pairs = _squeezing(given, given.modes("r", "phi"))
    return _state(given, np.diag(photons), -np.diag(pairs))


def squeezed_coherent(given: Parameters) -> GaussianState:
    """⊗_j D(α_j) S(r_j e^(iφ_j))|0⟩."""
    modes = given.modes("alpha", "r", "phi")
    photons, pairs = _squeezing(given, modes)
    return _state(given, np.diag(photons), -np.diag(pairs), given.complexes("alpha", modes, MAX_AMPLITUDE))


def two_mode_squeezed(given: Parameters) -> GaussianState:
    """Σ_n (e^(iφ) tanh r)^n |n, n⟩ / cosh r."""
    given.require_modes(2)
    photons, pairs = _squeezing(given, 1)
    return _state(given, photons * np.eye(2), pairs * (1 - np.eye(2)))


def split_squeezed(given: Parameters) -> GaussianState:
    """S(−r e^(iφ))|0⟩ in the mode Σ_j a_j/√N, and vacuum in the modes orthogonal to it."""
    modes = given.modes()
    photons, pairs = _squeezing(given, 1)
    share = np.full((modes, modes), 1 / modes)
    return _state(given, photons * share, pairs * share)


def comb(given: Parameters) -> GaussianState:
    """Supermodes k = 0 … N − 1 with `nbar` thermal photons each, squeezed by r (−decay)^k, over N pixels.

    In pixel j = 1 … N, at t = 2j/(N + 1) − 1, supermode k has the amplitude sin(π (k + 1) j/(N + 1)) exp(i chirp t²).
    """
    modes = given.modes()
    place = np.arange(1, modes + 1) / (modes + 1)
    shapes = np.sqrt(2 / (modes + 1)) * np.sin(np.pi * np.outer(place, np.arange(1, modes + 1)))
    shapes = shapes * np.exp(1j * given.reals("chirp", 1) * (2 * place - 1) ** 2)[:, None]
    r = given.reals("r", 1, -MAX_SQUEEZING, MAX_SQUEEZING) * (-given.reals("decay", 1, 0, 1)) ** np.arange(modes)
    variances = (given.reals("nbar", 1, 0, MAX_AMPLITUDE**2) + 0.5) * np.exp(2 * np.append(-r, r))
    mixing = np.block([[shapes.real, -shapes.imag], [shapes.imag, shapes.real]])
    covariance = (mixing * variances) @ mixing.T
    return GaussianState(np.zeros(2 * modes), (covariance + covariance.T) / 2, given.label)


def _squeezing(given: Parameters, count: int) -> tuple[Array, Array]:
    """sinh² r and e^(iφ) sinh r cosh r, each (count,)."""
    r = given.reals("r", count, -MAX_SQUEEZING, MAX_SQUEEZING)
    return np.sinh(r) ** 2, np.exp(1j * given.reals("phi", count)) * np.sinh(r) * np.cosh(r)


def _state(given: Parameters, photons: Array, pairs: Array, alpha: Array | None = None) -> GaussianState:
    """The state with real ⟨a_j† a_k⟩ = `photons` and ⟨a_j a_k⟩ = `pairs`, both (N, N), displaced by α."""
    even = photons + 0.5 * np.eye(len(photons))
    covariance = np.block([[even + pairs.real, pairs.imag], [pairs.imag, even - pairs.real]])
    mean = np.zeros(len(covariance)) if alpha is None else phase_space(alpha)
    return GaussianState(mean, covariance, given.label)

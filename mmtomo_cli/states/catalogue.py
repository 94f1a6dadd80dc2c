"""From what the user typed to a state: the Gaussian states that have names, the non-Gaussian ones, and their list."""

import cmath
import math
import os
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import UsageError
from mmtomo_cli.limits import MAX_CUTOFF
from mmtomo_cli.sphere.basis import on_quadratures
from mmtomo_cli.sphere.coordinates import phase_space
from mmtomo_cli.states.fock import MAX_KET_SIZE, FockState
from mmtomo_cli.states.gaussian import GaussianState
from mmtomo_cli.states.spec import Parameters
from mmtomo_cli.states.state import State
from mmtomo_cli.states.stored import read_npz
from mmtomo_cli.states.subtracted import SubtractedState, quadrature_pair

# A covariance holds the squeezed variance only to a relative 1e-16 exp(4r), which is 5e-8 here.
MAX_SQUEEZING = 5.0
MAX_AMPLITUDE = 1e6
# Interference terms are wrong by the square root of the probability dropped, so this gives 1e-10.
_NEGLIGIBLE = 1e-20
# Beyond this loss a state is refused, unless the user chose the cutoff.
_MOST_LOST = 0.01
_PARITIES = {"even": 1, "+": 1, "+1": 1, "1": 1, "odd": -1, "-": -1, "-1": -1}


def independent_modes(given: Parameters) -> GaussianState:
    """⊗_j D(α_j) S(r_j e^(iφ_j))|0⟩ with S(ξ) = exp((ξ* a² − ξ a†²)/2), or thermal modes with ⟨n_j⟩ = nbar_j.

    A parameter that the name does not take is zero, which gives the vacuum |0 … 0⟩, the coherent state ⊗_j |α_j⟩ and
    the squeezed vacuum.
    """
    modes = given.modes("alpha", "nbar", "r", "phi")
    photons, pairs = _squeezing(given, modes)
    photons += given.reals("nbar", modes, 0, MAX_AMPLITUDE**2)
    return _from_moments(given, np.diag(photons), np.diag(0 - pairs), given.complexes("alpha", modes, MAX_AMPLITUDE))


def two_mode_squeezed(given: Parameters) -> GaussianState:
    """Σ_n (e^(iφ) tanh r)^n |n, n⟩ / cosh r."""
    given.require_modes(2)
    photons, pairs = _squeezing(given, 1)
    return _from_moments(given, photons * np.eye(2), pairs * (1 - np.eye(2)))


def split_squeezed(given: Parameters) -> GaussianState:
    """S(−r e^(iφ))|0⟩ in the mode Σ_j a_j/√N, and vacuum in the modes orthogonal to it."""
    modes = given.modes()
    photons, pairs = _squeezing(given, 1)
    share = np.full((modes, modes), 1 / modes)
    return _from_moments(given, photons * share, pairs * share)


def comb(given: Parameters) -> GaussianState | SubtractedState:
    """Supermodes k = 0 … N − 1 with `nbar` thermal photons each, squeezed by r (−decay)^k, over N pixels.

    In pixel j = 1 … N, at t = 2j/(N + 1) − 1, supermode k has the amplitude sin(π (k + 1) j/(N + 1)) exp(i chirp t²).
    """
    modes = given.modes()
    place = np.arange(1, modes + 1) / (modes + 1)
    shapes = np.sqrt(2 / (modes + 1)) * np.sin(np.pi * np.outer(place, np.arange(1, modes + 1)))
    shapes = shapes * np.exp(1j * given.reals("chirp", 1) * (2 * place - 1) ** 2)[:, None]
    r = given.reals("r", 1, -MAX_SQUEEZING, MAX_SQUEEZING) * (-given.reals("decay", 1, 0, 1)) ** np.arange(modes)
    nbar = given.reals("nbar", 1, 0, MAX_AMPLITUDE**2)
    variances = (nbar + 0.5) * np.exp(2 * np.append(-r, r))
    mixing = on_quadratures(shapes)
    covariance = (mixing * variances) @ mixing.T
    covariance = (covariance + covariance.T) / 2
    if given.has("subtract"):
        added = mixing @ _herald_factor(given, r, nbar)
        return SubtractedState(covariance, added @ added.T, given.label)
    if given.has("herald"):
        raise given.error("herald needs a mode to take the photon from, such as subtract=1")
    return GaussianState(np.zeros(2 * modes), covariance, given.label)


def _herald_factor(given: Parameters, r: Array, nbar: Array) -> Array:
    """F (2N, 2) with A = F Fᵀ in the supermodes b_k, for a photon taken by Σ_k C_k b_k. Those not listed have C = 0."""
    count = given.length("subtract")
    if count > len(r):
        raise given.error(f"subtract lists {count} supermodes, but there are {len(r)}; give modes={count}")
    c = np.pad(given.complexes("subtract", count, MAX_AMPLITUDE), (0, len(r) - count))
    # K = V − ½ and tr(KΠ)/2 are written so that faint supermodes lose no digits.
    excess = nbar + (nbar + 0.5) * np.expm1(2 * np.append(-r, r))
    photons = np.abs(c) ** 2 @ (nbar * np.cosh(2 * r) + np.sinh(r) ** 2)
    if not photons > 0:
        raise given.error("the mode that subtract names holds no photon to take")
    scale = np.sqrt(given.reals("herald", 1, 0, 1)) / np.sqrt(photons)
    return np.asarray(scale * excess[:, None] * quadrature_pair(np.append(c.real, -c.imag)))


def _squeezing(given: Parameters, count: int) -> tuple[Array, Array]:
    """sinh² r and e^(iφ) sinh r cosh r, each (count,)."""
    r = given.reals("r", count, -MAX_SQUEEZING, MAX_SQUEEZING)
    return np.sinh(r) ** 2, np.exp(1j * given.reals("phi", count)) * np.sinh(r) * np.cosh(r)


def _from_moments(given: Parameters, photons: Array, pairs: Array, alpha: Array | None = None) -> GaussianState:
    """The state with real ⟨a_j† a_k⟩ = `photons` and ⟨a_j a_k⟩ = `pairs`, both (N, N), displaced by α."""
    even = photons + 0.5 * np.eye(len(photons))
    covariance = np.block([[even + pairs.real, pairs.imag], [pairs.imag, even - pairs.real]])
    mean = np.zeros(len(covariance)) if alpha is None else phase_space(alpha)
    return GaussianState(mean, covariance, given.label)


def fock(given: Parameters) -> FockState:
    """|n_1 … n_N⟩."""
    dims = (given.integers("n", given.modes("n"), 0, MAX_CUTOFF - 1) + 1).tolist()
    ket = np.zeros(_size(given, dims))
    ket[-1] = 1
    return FockState(ket, dims, given.label)


def noon(given: Parameters) -> FockState:
    """(|n, 0⟩ + e^(iφ) |0, n⟩)/√2."""
    given.require_modes(2)
    n = int(given.integers("n", 1, 1, MAX_CUTOFF - 1)[0])
    ket = np.zeros((n + 1, n + 1), dtype=complex)
    ket[n, 0], ket[0, n] = 1, cmath.exp(1j * given.reals("phi", 1)[0])
    return FockState(ket.ravel() / math.sqrt(2), ket.shape, given.label)


def w(given: Parameters) -> FockState:
    """Σ_j e^(iφ_j) a_j† |0⟩ / √N."""
    modes = given.modes("phi")
    phases = given.reals("phi", modes)
    if modes > 1 and given.length("phi") == 1 and phases.any():
        raise given.error("one phase for all modes changes nothing; give one for each, as in phi=0,1,2")
    ket = np.zeros(_size(given, [2] * modes), dtype=complex)
    ket[2 ** np.arange(modes - 1, -1, -1)] = np.exp(1j * phases) / math.sqrt(modes)
    return FockState(ket, [2] * modes, given.label)


def cat(given: Parameters) -> FockState:
    """|α⟩ + e^(iφ) |−α⟩, normalised, where |α⟩ = ⊗_j |α_j⟩. Even parity is φ = 0 and odd is φ = π."""
    modes = given.modes("alpha", "cutoff")
    alpha = given.complexes("alpha", modes, math.sqrt(MAX_CUTOFF))
    if given.has("phi") and given.has("parity"):
        raise given.error("give parity or phi, not both")
    if given.word("parity") not in _PARITIES:
        raise given.error(f"parity must be even (+1) or odd (-1), got {given.word('parity')!r}")
    sign = _PARITIES[given.word("parity")] * cmath.exp(1j * given.reals("phi", 1)[0])
    odd = -math.expm1(-2 * float(np.sum(np.abs(alpha) ** 2))) / 2
    norm = abs(1 + sign) ** 2 * (1 - odd) + abs(1 - sign) ** 2 * odd
    if norm < 1e-10:
        raise given.error("an odd cat vanishes as alpha goes to 0; its limit is fock:n=1")
    return _truncated(given, [_coherent(value) for value in alpha], sign, norm)


def photon_subtracted(given: Parameters) -> FockState:
    """⊗_j a_j^k_j S(r_j e^(iφ_j))|0⟩, normalised, with S as for `squeezed`."""
    modes = given.modes("r", "phi", "k", "cutoff")
    r = given.reals("r", modes, -MAX_SQUEEZING, MAX_SQUEEZING)
    k = given.integers("k", modes, 0, MAX_CUTOFF - 1)
    if k[r == 0].any():
        raise given.error("r = 0 is the vacuum, which has no photon to subtract")
    each = zip(r.tolist(), given.reals("phi", modes).tolist(), k.tolist(), strict=True)
    return _truncated(given, [_subtracted(*mode) for mode in each])


def _coherent(alpha: complex) -> Array:
    """⟨n|α⟩ for every n that can be kept."""
    steps = alpha / np.sqrt(np.arange(1, MAX_CUTOFF))
    return np.cumprod(np.concatenate([[math.exp(-(abs(alpha) ** 2) / 2)], steps]))


def _subtracted(r: float, phi: float, k: int) -> Array:
    """⟨n|a^k S|0⟩ / √⟨a†^k a^k⟩ for every n that can be kept.

    ⟨2j|S|0⟩ = (−e^(iφ) tanh r)^j √(2j)! / (2^j j! √cosh r), and by Wick's theorem
    ⟨a†^k a^k⟩ = Σ_p k!² sinh(r)^(2k−2p) cosh(r)^(2p) / ((k−2p)! p!² 4^p).
    """
    ket = np.zeros(MAX_CUTOFF, dtype=complex)
    if r == 0:
        ket[0] = 1
        return ket
    log_factorial = np.array([math.lgamma(n + 1) for n in range(MAX_CUTOFF + k)])
    log_sinh, log_cosh = math.log(math.sinh(abs(r))), math.log(math.cosh(r))
    p = np.arange(k // 2 + 1)
    halves = log_factorial[k] - log_factorial[p] + (k - p) * log_sinh + p * (log_cosh - math.log(2))
    log_norm = np.logaddexp.reduce(2 * halves - log_factorial[k - 2 * p])
    n = np.arange(k % 2, MAX_CUTOFF, 2)
    j = (n + k) // 2
    log_size = j * (log_sinh - log_cosh - math.log(2)) + log_factorial[2 * j] - log_factorial[j]
    log_size -= (log_factorial[n] + log_cosh + log_norm) / 2
    ket[n] = np.exp(log_size) * (-math.copysign(1, r) * cmath.exp(1j * phi)) ** j
    return ket


def _truncated(given: Parameters, factors: list[Array], sign: complex = 0, norm: float = 1) -> FockState:
    """(1 + sign · parity) ⊗_j factor_j / √norm, each mode up to its `cutoff` or to where the rest is negligible."""
    negligible = _NEGLIGIBLE * min(norm, 1)
    if given.has("cutoff"):
        dims = given.integers("cutoff", len(factors), 1, MAX_CUTOFF).tolist()
    else:
        tails = [np.cumsum(np.abs(factor[::-1]) ** 2) for factor in factors]
        dims = [int(np.count_nonzero(tail > negligible)) if tail[-1] > 0.5 else MAX_CUTOFF for tail in tails]
    _size(given, dims)
    product = reduce(np.kron, [factor[:levels] for factor, levels in zip(factors, dims, strict=True)])
    parity = reduce(np.kron, [(-1) ** np.arange(levels) for levels in dims])
    ket = (1 + sign * parity) * product / math.sqrt(norm)
    kept = np.vdot(ket, ket).real
    if not given.has("cutoff") and kept < 1 - _MOST_LOST:
        raise given.error(
            f"{1 - kept:.0%} of the probability lies beyond the limit of {MAX_CUTOFF - 1} photons in a mode; "
            "choose a weaker state"
        )
    if kept < _NEGLIGIBLE:
        raise given.error(f"nothing is left below this cutoff; raise it, up to {MAX_CUTOFF}")
    return FockState(ket, dims, given.label)


def _size(given: Parameters, dims: Sequence[int]) -> int:
    size = math.prod(dims)
    if size > MAX_KET_SIZE:
        raise given.error(
            f"its ket would have {size:.3g} elements and the limit is {MAX_KET_SIZE:,}; use fewer modes or photons"
        )
    return size


# Each name's builder, and its parameters with their defaults.
_CATALOGUE: dict[str, tuple[Callable[[Parameters], State], dict[str, str]]] = {
    "vacuum": (independent_modes, {"modes": "1"}),
    "coherent": (independent_modes, {"alpha": "1", "modes": "1"}),
    "thermal": (independent_modes, {"nbar": "1", "modes": "1"}),
    "squeezed": (independent_modes, {"r": "0.5", "phi": "0", "modes": "1"}),
    "squeezed-coherent": (independent_modes, {"alpha": "1", "r": "0.5", "phi": "0", "modes": "1"}),
    "two-mode-squeezed": (two_mode_squeezed, {"r": "0.5", "phi": "0", "modes": "2"}),
    "split-squeezed": (split_squeezed, {"r": "1", "phi": "0", "modes": "3"}),
    "comb": (
        comb,
        {"r": "0.7", "decay": "0.8", "chirp": "0", "nbar": "0", "subtract": "", "herald": "1", "modes": "8"},
    ),
    "fock": (fock, {"n": "1", "modes": "1"}),
    "cat": (cat, {"alpha": "2", "parity": "even", "phi": "0", "cutoff": "", "modes": "1"}),
    "noon": (noon, {"n": "2", "phi": "0", "modes": "2"}),
    "w": (w, {"phi": "0", "modes": "3"}),
    "photon-subtracted": (photon_subtracted, {"r": "0.5", "phi": "0", "k": "1", "cutoff": "", "modes": "1"}),
}
_OTHER_NAMES = {"n00n": "noon", "tmsv": "two-mode-squeezed", "squeezed-vacuum": "squeezed", "number": "fock"}

NAMES = tuple(_CATALOGUE)


def parse_state(spec: str, modes: int | None = None) -> State:
    """The state `name`, `name:key=value,key=value` or `path.npz`.

    A comma list gives one value per mode, as in `squeezed:r=0.5,0.2,phi=0,1`. `modes` applies only where
    neither the name, `modes=` nor a list fixes their number.
    """
    spec = os.fspath(spec)
    if spec.lower().endswith(".npz"):
        return read_npz(spec)
    typed = spec.partition(":")[0].strip()
    name = typed.lower().replace("_", "-")
    name = _OTHER_NAMES.get(name, name)
    if name not in _CATALOGUE:
        raise UsageError(f"unknown state {typed!r}; give an .npz file or one of {', '.join(NAMES)}")
    build, defaults = _CATALOGUE[name]
    return build(Parameters(spec.strip(), defaults, modes))

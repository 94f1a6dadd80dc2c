"""The non-Gaussian states that have names."""

import cmath
import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.limits import MAX_CUTOFF
from mmtomo_cli.states.fock import MAX_KET_SIZE, FockState
from mmtomo_cli.states.named_gaussian import MAX_SQUEEZING
from mmtomo_cli.states.spec import Parameters

# Interference terms are wrong by the square root of the probability dropped, so this gives 1e-10.
_NEGLIGIBLE = 1e-20
# Beyond this loss a state is refused, unless the user chose the cutoff.
_MOST_LOST = 0.01
_PARITIES = {"even": 1, "+": 1, "+1": 1, "1": 1, "odd": -1, "-": -1, "-1": -1}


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

    factors = _truncated(given, [_coherent(value) for value in alpha], _NEGLIGIBLE * min(norm, 1))
    mirrored = [factor * (-1) ** np.arange(len(factor)) for factor in factors]
    ket = (reduce(np.kron, factors) + sign * reduce(np.kron, mirrored)) / math.sqrt(norm)
    return _state(given, ket, factors)


def photon_subtracted(given: Parameters) -> FockState:
    """⊗_j a_j^k_j S(r_j e^(iφ_j))|0⟩, normalised, with S as for `squeezed`."""
    modes = given.modes("r", "phi", "k", "cutoff")
    r = given.reals("r", modes, -MAX_SQUEEZING, MAX_SQUEEZING)
    k = given.integers("k", modes, 0, MAX_CUTOFF - 1)
    if k[r == 0].any():
        raise given.error("r = 0 is the vacuum, which has no photon to subtract")
    each = zip(r.tolist(), given.reals("phi", modes).tolist(), k.tolist(), strict=True)
    factors = _truncated(given, [_subtracted(*mode) for mode in each], _NEGLIGIBLE)
    return _state(given, reduce(np.kron, factors), factors)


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


def _truncated(given: Parameters, factors: list[Array], negligible: float) -> list[Array]:
    """Each mode's amplitudes up to its `cutoff`, or else up to where the rest is negligible."""
    if given.has("cutoff"):
        dims = given.integers("cutoff", len(factors), 1, MAX_CUTOFF).tolist()
    else:
        tails = [np.cumsum(np.abs(factor[::-1]) ** 2) for factor in factors]
        dims = [int(np.count_nonzero(tail > negligible)) if tail[-1] > 0.5 else MAX_CUTOFF for tail in tails]
    _size(given, dims)
    return [factor[:levels] for factor, levels in zip(factors, dims, strict=True)]


def _state(given: Parameters, ket: Array, factors: list[Array]) -> FockState:
    kept = np.vdot(ket, ket).real
    if not given.has("cutoff") and kept < 1 - _MOST_LOST:
        raise given.error(
            f"{1 - kept:.0%} of the probability lies beyond the limit of {MAX_CUTOFF - 1} photons in a mode; "
            "choose a weaker state"
        )
    if kept < _NEGLIGIBLE:
        raise given.error(f"nothing is left below this cutoff; raise it, up to {MAX_CUTOFF}")
    return FockState(ket, [len(factor) for factor in factors], given.label)


def _size(given: Parameters, dims: Sequence[int]) -> int:
    size = math.prod(dims)
    if size > MAX_KET_SIZE:
        raise given.error(
            f"its ket would have {size:.3g} elements and the limit is {MAX_KET_SIZE:,}; use fewer modes or photons"
        )
    return size

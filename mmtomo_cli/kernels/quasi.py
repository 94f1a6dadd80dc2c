"""The sampling function S_N of the s-ordered quasidistributions."""

import math
from functools import lru_cache

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.kernels.quadrature import gauss_legendre
from mmtomo_cli.kernels.splines import Cubic

_STEPS_PER_UNIT = 200


def sampling_function(xi: Array, ordering: float, modes: int) -> Array:
    """The function whose average over the records gives the quasidistribution W_s: the paper's Eq. (16).

    S_N(ξ; s) = 2^(N−1) (N−1)! / (π^(2N) |s|^N) · Φ(N, 1/2; −ξ²/|s|), with Kummer's function Φ = ₁F₁.

    xi: ξ, of any shape. ordering: s < 0. modes: N.
    """
    x = np.abs(np.asarray(xi, float)) / math.sqrt(-ordering)
    near = x < _tail_start(modes)
    shape = np.empty_like(x)
    shape[near], shape[~near] = _integral(x[near], modes), _tail(x[~near], modes)
    return peak(ordering, modes) * shape


def fast_sampling_function(xi: Array, ordering: float | Array, modes: int) -> Array:
    """`sampling_function` from a table, to 1e-7 of the peak. `ordering` may be an array."""
    position = np.abs(xi) * (_STEPS_PER_UNIT / np.sqrt(-ordering))
    end = _tail_start(modes) * _STEPS_PER_UNIT
    shape = _table(modes)(np.minimum(position, end) + 1)
    far = position > end
    if far.any():
        shape[far] = _tail(position[far] / _STEPS_PER_UNIT, modes)
    shape *= peak(ordering, modes)
    return shape


def peak(ordering: float | Array, modes: int) -> float | Array:
    """S_N(0; s), its largest value."""
    return math.factorial(modes - 1) / 2 * (2 / np.pi**2 / -ordering) ** modes


def square_integral(ordering: float, modes: int) -> float:
    """∫ S_N(ξ; s)² dξ = Γ(2N − 1/2) / (2√2 π^(4N−1) |s|^(2N−1/2)), by Parseval's theorem."""
    power = 2 * modes - 0.5
    return math.gamma(power) / (2 * math.sqrt(2) * math.pi ** (4 * modes - 1)) * (-ordering) ** -power


def bandwidth(ordering: float, modes: int) -> float:
    """The frequency in ξ that sets interpolation errors: a little above the peak of S_N's spectrum."""
    return math.sqrt((4 * modes + 3) / -ordering)


def radial_rule(ordering: float, modes: int, reach: float) -> tuple[Array, Array]:
    """Nodes r and weights with S_N(ξ; s) = Σ weight · cos(√2 r ξ) for |ξ| ≤ reach."""
    scale = math.sqrt(-2 / ordering)
    t, weight = gauss_legendre(math.sqrt(modes) + 6.2, 2 * reach / math.sqrt(-ordering) + 12)
    return scale * t, weight * t ** (2 * modes - 1) * np.exp(-t * t) * (scale / np.pi) ** (2 * modes)


def _tail_start(modes: int) -> float:
    return 7 + math.sqrt(modes)


def _integral(x: Array, modes: int) -> Array:
    r, weight = radial_rule(-1, modes, _tail_start(modes))
    parts = np.array_split(x, len(x) // 4096 + 1)
    return np.concatenate([np.cos(np.outer(p, math.sqrt(2) * r)) @ weight for p in parts]) / peak(-1, modes)


def _tail(x: Array, modes: int) -> Array:
    """The asymptotic series of Φ(N, 1/2; −x²)."""
    small = x**-2.0
    series = np.ones_like(x)
    for k in range(15, -1, -1):
        series *= small * ((modes + k) * (modes + k + 0.5) / (k + 1))
        series += 1
    return math.sqrt(math.pi) / math.gamma(0.5 - modes) * small**modes * series


@lru_cache
def _table(modes: int) -> Cubic:
    return Cubic(_integral(np.arange(-1, _tail_start(modes) * _STEPS_PER_UNIT + 3) / _STEPS_PER_UNIT, modes))

"""Multimode pattern functions F_mn(X, θ), as radial integrals.

    F_mn = π^−N Π_j t_j ∫ dr r^(2N−1) cos(√2 r y − |δ| π/2) Π_j ℓ_j(δ_j, ν_j; √t_j r u_j)
    ℓ_j(δ, ν; x) = √(ν!/(ν+δ)!) x^δ L_ν^δ(x²) exp(−(1 − 1/2η_j) x²)

with δ = |m − n| and ν = min(m, n). Here y = X/√η for the highest efficiency η, and t_j = η_j/η, which is 1 in the
paper. Its finite series for the same function cancels beyond about 20 photons; this does not.
"""

import itertools
import math
from functools import cached_property, reduce

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.kernels import polynomials
from mmtomo_cli.kernels.quadrature import gauss_legendre
from mmtomo_cli.kernels.splines import Cubic

_SERIES_PHOTONS = 14


def row_products(factors: list[Array]) -> Array:
    """All products of one row from each factor, the first factor slowest."""
    return reduce(lambda a, b: (a[:, None] * b).reshape(-1, *b.shape[1:]), factors)


class PatternFunctions:
    """All pattern functions below a cutoff, one row for each (δ, ν), grouped by δ with even |δ| first.

    `loss_ordering` is (1 − η)/η, and `relative` holds the t_j. The integrand falls as exp(−r² Σ u_j² decays_j), and
    `decay` is the slowest of those.
    """

    def __init__(
        self, modes: int, cutoff: int, loss_ordering: float, *, diagonal: bool = False, relative: Array | float = 1.0
    ) -> None:
        self.modes, self.cutoff, self.relative = modes, cutoff, np.resize(relative, modes)
        self.decays = self.relative - (1 + loss_ordering) / 2
        self.decay = float(self.decays.min())
        self._steps = 1 if diagonal else cutoff
        self.classes = sorted(itertools.product(range(self._steps), repeat=modes), key=lambda d: sum(d) % 2)
        lower = [np.indices([cutoff - step for step in delta]).reshape(modes, -1).T for delta in self.classes]
        sizes = [len(part) for part in lower]
        self.bounds = np.concatenate([[0], np.cumsum(sizes)])
        self.nu = np.concatenate(lower)
        self.delta = np.repeat(np.array(self.classes), sizes, axis=0)
        turns = self.delta.sum(axis=1)
        even = int((turns % 2 == 0).sum())
        self._parities = [slice(0, even), slice(even, None)][: 1 + (even < len(turns))]
        self._sign = 1.0 - 2 * (turns // 2 % 2)
        first = np.cumsum([0] + [min(self._steps, cutoff - nu) for nu in range(cutoff)])
        self._pairs = int(first[-1])
        self._order = (first[self.nu] + self.delta) @ self._pairs ** np.arange(modes - 1, -1, -1)
        self._radius, self.bandwidth, self.amplification = self._extent()

    def __len__(self) -> int:
        return len(self.nu)

    def rule(self, reach: float, variances: tuple[float, float] = (0, 0)) -> tuple[Array, Array]:
        """Radial nodes and weights for |y| ≤ reach, or for Gaussians in y with variances in this range."""
        radius, photons = self._radius, self.modes * self.cutoff
        if variances[0]:
            radius = min(radius, (math.sqrt(photons) + 3.5) / math.sqrt(self.decay + variances[0]))
        own = 2 * math.sqrt(photons) + (3 if variances[0] else 7) * math.sqrt(self.decays.max() + variances[1])
        r, weight = gauss_legendre(radius, math.sqrt(2) * math.ceil(reach) + own)
        return r, weight * r ** (2 * self.modes - 1) * (self.relative.prod() / np.pi**self.modes)

    def stretch(self, u: Array) -> Array:
        """k (S,), at most 1, for amplitudes u (S, N). With k r in place of r, every integrand falls at `decay`."""
        return np.sqrt(self.decay / (u * u @ self.decays))

    def at(self, u: Array, y: Array, spare: int = 0) -> Array:
        """F (rows + spare, S) at amplitudes u (S, N) and quadratures y (S,). The spare rows are the caller's."""
        return np.pad(self.average(u, *self.spectrum(y)), ((0, spare), (0, 0)))

    def spectrum(self, y: Array) -> tuple[Array, Array]:
        """Radial nodes r, and weight · (cos, sin)(√2 r y) with shape (2, S, r)."""
        r, weight = self.rule(float(np.abs(y).max()))
        phase = np.outer(y, math.sqrt(2) * r)
        return r, weight * np.array([np.cos(phase), np.sin(phase)])

    def average(self, u: Array, r: Array, spectrum: Array) -> Array:
        """F (rows, S) averaged over y, given the mean `spectrum` of each setting."""
        half = (self.modes + 1) // 2
        step = max((1 << 19) // (len(r) * self._pairs**half), 1)
        values = np.empty((len(self), len(u)))
        for start in range(0, len(u), step):
            part = slice(start, start + step)
            factors = list(self._laguerre(u[part].T[:, :, None] * r).transpose(1, 0, 2, 3))
            left = row_products(factors[:half]).transpose(1, 0, 2)
            for wave, rows in zip(spectrum[:, part], self._parities, strict=False):
                right = row_products([wave[None], *factors[half:]]).transpose(1, 2, 0)
                values[rows, part] = (left @ right).reshape(len(wave), -1).T[self._order[rows]]
        values *= self._sign[:, None]
        return values

    def radial_part(self, u: Array, r: Array) -> Array:
        """The integrand (rows, r) without its wave in y: a cosine for even |δ|, a sine for odd."""
        radial = row_products(list(self._laguerre(np.outer(u, r)).transpose(1, 0, 2)))[self._order]
        radial *= self._sign[:, None]
        return radial

    def average_at_one(self, u: Array, r: Array, spectrum: Array) -> Array:
        """`average` for settings that share one u (N,)."""
        radial = self.radial_part(u, r)
        return np.concatenate([radial[rows] @ wave.T for wave, rows in zip(spectrum, self._parities, strict=False)])

    @property
    def has_series(self) -> bool:
        """Whether the cutoff is low enough for `PatternSeries`."""
        return self.modes * (self.cutoff - 1) <= _SERIES_PHOTONS and len(self) <= 50_000

    def _laguerre(self, radii: Array) -> Array:
        """ℓ_j(δ, ν; √t_j radii_j) (pairs, N, …) for radii (N, …), ν slowest."""
        delta = np.arange(self._steps).reshape(-1, *[1] * radii.ndim)
        relative, decays = (each.reshape(-1, *[1] * (radii.ndim - 1)) for each in (self.relative, self.decays))
        x = np.sqrt(relative) * radii
        square = x * x
        value = np.cumprod([np.exp(-decays / relative * square), *(x / math.sqrt(d) for d in range(1, self._steps))], 0)
        before, levels = np.zeros_like(value), [value]
        for nu in range(self.cutoff - 1):
            d = delta[: self.cutoff - nu - 1]
            following = (2 * nu + 1 + d - square) * value[: len(d)] - np.sqrt(nu * (nu + d)) * before[: len(d)]
            before, value = value, following / np.sqrt((nu + 1) * (nu + 1 + d))
            levels.append(value)
        return np.concatenate(levels)

    def _extent(self) -> tuple[float, float, float]:
        """From the lossiest mode's highest diagonal element: where the integrand ends, its frequency in y, its size."""
        top = self.modes * self.cutoff
        turning = 2 * math.sqrt(top / self.relative.min())
        r = np.linspace(0, max(turning, math.sqrt(top / self.decay)) + 7 / math.sqrt(self.decay), 600)[1:]
        radius, frequency, size = 0.0, 0.0, 0.0
        for shared in sorted({1, self.modes}):
            with np.errstate(over="ignore", invalid="ignore"):
                one = np.abs(self._top_laguerre(r / math.sqrt(shared)))
                envelope = r ** (2 * self.modes - 1) * one**shared
                size = max(size, float(np.nan_to_num(envelope, nan=np.inf).max()))
            if not size < 1e100:
                return 1.0, 1.0, math.inf
            radius = max(radius, r[envelope > 1e-15 * envelope.max()][-1])
            power = (envelope / envelope.max()) ** 2
            frequency = max(frequency, math.sqrt(2) * (power @ r**8 / power.sum()) ** (1 / 8))
        return radius, frequency, size

    def _top_laguerre(self, r: Array) -> Array:
        square = self.relative.min() * r * r
        before, value = np.zeros_like(r), np.exp(-self.decay * r * r)
        for nu in range(self.cutoff - 1):
            before, value = value, ((2 * nu + 1 - square) * value - nu * before) / (nu + 1)
        return value


class PatternSeries:
    """The paper's finite series, F = Σ_k c_k u^(δ+2k) Ξ_(|δ|+2|k|)(y): the quick way for few photons.

    Its last sum starts at k_N = 0; the paper prints 1.
    """

    def __init__(self, functions: PatternFunctions, reach: float) -> None:
        self._functions = functions
        self._powers = functions.delta + 2 * functions.nu
        self._step = 1 / (16 * functions.bandwidth)
        self._centre = math.ceil(reach / self._step) + 3
        r, weight = functions.rule(reach)
        p = np.arange(self._powers.sum(axis=1).max() + 1)[:, None]
        radial = (-1j) ** p * weight * r**p * np.exp(-functions.decay * r * r)
        y = self._step * np.arange(self._centre + 1)
        half = (radial @ np.exp(1j * math.sqrt(2) * np.outer(r, y))).real
        self._xi = Cubic(np.concatenate([half[:, :0:-1] * (-1.0) ** p, half], axis=1))

    def at(self, u: Array, y: Array, spare: int = 0) -> Array:
        """As `PatternFunctions.at`."""
        functions = self._functions
        stretch = functions.stretch(u)
        u, y = u * np.sqrt(functions.relative) * stretch[:, None], y * stretch
        highest = 2 * functions.cutoff - 2
        stride = 2 if len(functions.classes) == 1 else 1
        powers = [np.concatenate(polynomials.monomials(column[None], highest)[::stride]) for column in u.T]
        powers[0] *= stretch ** (2 * functions.modes)
        terms = row_products(powers)
        terms *= self._xi(y / self._step + self._centre)[self._degrees]
        values = np.empty((len(functions) + spare, len(y)))
        for (matrix, rows), start in zip(self._matrices, functions.bounds, strict=False):
            np.matmul(matrix, terms[rows], out=values[start : start + len(rows)])
        return values

    @cached_property
    def _grid(self) -> Array:
        return np.unique(self._powers)

    @cached_property
    def _degrees(self) -> Array:
        return self._grid[np.indices([len(self._grid)] * self._functions.modes)].sum(axis=0).ravel()

    @cached_property
    def _matrices(self) -> list[tuple[Array, Array]]:
        functions = self._functions
        rows = np.ravel_multi_index(
            tuple(np.searchsorted(self._grid, self._powers).T), [len(self._grid)] * functions.modes
        )
        one_mode = [_laguerre_coefficients(step, functions.cutoff - step) for step in range(functions.cutoff)]
        return [
            (reduce(np.kron, [one_mode[step] for step in delta]), rows[start:stop])
            for delta, start, stop in zip(functions.classes, functions.bounds, functions.bounds[1:], strict=False)
        ]


def _laguerre_coefficients(delta: int, count: int) -> Array:
    matrix = np.zeros((count, count))
    for nu in range(count):
        for k in range(nu + 1):
            matrix[nu, k] = math.comb(nu + delta, nu - k) / math.factorial(k) / math.sqrt(math.perm(nu + delta, delta))
    return matrix

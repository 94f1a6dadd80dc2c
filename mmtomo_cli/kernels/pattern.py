"""Multimode pattern functions F_mn(X, θ), as radial integrals.

    F_mn = π^−N Π_j t_j ∫ dr r^(2N−1) cos(√2 r y − |δ| π/2) Π_j ℓ_j(δ_j, ν_j; √t_j r u_j)
    ℓ_j(δ, ν; x) = √(ν!/(ν+δ)!) x^δ L_ν^δ(x²) exp(−(1 − 1/2η_j) x²)

with δ = |m − n| and ν = min(m, n). Here y = X/√η for the highest efficiency η, and t_j = η_j/η, which is 1 in the
paper. Its finite series for the same function cancels beyond about 20 photons; this does not.

The product of the ℓ_j is a Gaussian times an even or odd polynomial in r, so its values at M = N (D − 1) + 1 radii
fix it, for the cutoff D. That splits F into a part that depends on the setting and a part that depends on the record:

    F_mn = Σ_i radial_mn,i(u) · basis_i(k y)

`basis` is the integral of the interpolating function of radius i. The *stretch* k(u) gives every setting the same
Gaussian; it is 1 when the modes are alike.

For many records, `BasisTable` and `PatternSeries` read tables in y. Both agree with this to 1e-5 of a function's peak.
"""

import itertools
import math
from collections.abc import Iterator
from functools import reduce

import numpy as np
from numpy.lib.stride_tricks import as_strided, sliding_window_view

from mmtomo_cli.arrays import Array
from mmtomo_cli.kernels.quadrature import gauss_legendre, laguerre_cardinals, laguerre_nodes
from mmtomo_cli.kernels.splines import Cubic

_STEPS_PER_RADIAN = 16
# A table's memory grows with the radians that the fastest function turns through, and the series' cancellation with
# the photons.
_MOST_RADIANS = 1000
_SERIES_PHOTONS = 14
_SERIES_FUNCTIONS = 50_000


def row_products(factors: list[Array]) -> Array:
    """All products of one row from each factor, the first factor slowest."""
    return reduce(lambda a, b: (a[:, None] * b).reshape(-1, *b.shape[1:]), factors)


class PatternFunctions:
    """All pattern functions below a cutoff, one row for each (δ, ν), grouped by δ with even |δ| first.

    `loss_ordering` is (1 − η)/η, and `relative` holds the t_j. The integrand falls as exp(−r² Σ u_j² decays_j), and
    `decay` is the slowest of those. `parities` are the slices of the rows with even and, if any, odd |δ|.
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
        self.parities = [slice(0, even), slice(even, len(turns))][: 1 + (even < len(turns))]
        self._sign = 1.0 - 2 * (turns // 2 % 2)
        first = np.cumsum([0] + [min(self._steps, cutoff - nu) for nu in range(cutoff)])
        self._pairs = int(first[-1])
        self._order = (first[self.nu] + self.delta) @ self._pairs ** np.arange(modes - 1, -1, -1)
        self.radii = np.sqrt(laguerre_nodes(modes * (cutoff - 1) + 1) / (2 * self.decay))
        self._radius, self.bandwidth, self.amplification = self._extent()

    def __len__(self) -> int:
        return len(self.nu)

    def stretch(self, u: Array) -> Array:
        """k (S,), at most 1, for amplitudes u (S, N). With k r in place of r, every integrand falls at `decay`."""
        return np.sqrt(self.decay / (u * u @ self.decays))

    def rule(self, reach: float, variances: tuple[float, float] = (0, 0)) -> tuple[Array, Array]:
        """Radial nodes and weights for |k y| ≤ reach, or for Gaussians in k y with variances in this range."""
        radius, photons = self._radius, self.modes * self.cutoff
        if variances[0]:
            radius = min(radius, (math.sqrt(photons) + 3.5) / math.sqrt(self.decay + variances[0]))
        own = 2 * math.sqrt(photons) + (3 if variances[0] else 7) * math.sqrt(self.decay + variances[1])
        r, weight = gauss_legendre(radius, math.sqrt(2) * math.ceil(reach) + own)
        return r, weight * r ** (2 * self.modes - 1) * (self.relative.prod() / np.pi**self.modes)

    def basis_rule(self, reach: float, variances: tuple[float, float] = (0, 0)) -> tuple[Array, Array]:
        """Nodes r and weights (parities, r, M), whose sums with cos and sin of √2 r k y are the `basis`."""
        r, weight = self.rule(reach, variances)
        even = weight[:, None] * laguerre_cardinals(2 * self.decay * self.radii**2, 2 * self.decay * r**2)
        return r, np.array([even, even * r[:, None] / self.radii][: len(self.parities)])

    def basis(self, stretched: Array) -> Array:
        """The basis (parities, n, M) at values (n,) of k y."""
        r, weights = self.basis_rule(float(np.abs(stretched).max()))
        phase = np.outer(stretched, math.sqrt(2) * r)
        return np.array([wave(phase) @ weight for wave, weight in zip((np.cos, np.sin), weights, strict=False)])

    def radial(self, u: Array) -> Array:
        """k^2N Π_j ℓ_j (rows, S, M) at the radii, with the sign that the phase |δ| π/2 leaves."""
        radial = row_products(self._factors(u))[self._order]
        radial *= self._sign[:, None, None]
        return radial

    def at_each(self, u: Array, basis: Array) -> Array:
        """F (rows, S), from the amplitudes u (S, N) and the `basis` of one record at each, or its mean."""
        half = (self.modes + 1) // 2
        step = max((1 << 17) // (len(self.radii) * self._pairs**half), 16)
        values = np.empty((len(self), len(u)))
        for start in range(0, len(u), step):
            part = slice(start, start + step)
            factors = self._factors(u[part])
            left = row_products(factors[:half]).transpose(1, 0, 2)
            for wave, rows in zip(basis[:, part], self.parities, strict=True):
                right = row_products([wave[None], *factors[half:]]).transpose(1, 2, 0)
                values[rows, part] = (left @ right).reshape(len(wave), -1).T[self._order[rows]]
        values *= self._sign[:, None]
        return values

    def at(self, u: Array, y: Array) -> Array:
        """F (rows, S) at amplitudes u (S, N) and quadratures y (S,)."""
        return self.at_each(u, self.basis(self.stretch(u) * y))

    def _factors(self, u: Array) -> list[Array]:
        """Each mode's ℓ_j (pairs, S, M). The first has the factor k^2N."""
        stretch = self.stretch(u)
        factors = list(self._laguerre((u.T * stretch)[:, :, None] * self.radii).transpose(1, 0, 2, 3))
        factors[0] *= stretch[:, None] ** (2 * self.modes)
        return factors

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


def has_basis_table(functions: PatternFunctions, reach: float, records: int) -> bool:
    """Whether a `BasisTable` for |y| ≤ reach is small enough, and has fewer entries than there are records."""
    return reach * functions.bandwidth < min(_MOST_RADIANS, records / _STEPS_PER_RADIAN)


def has_series(functions: PatternFunctions, reach: float) -> bool:
    """Whether the cutoff is low enough for `PatternSeries`."""
    few = functions.modes * (functions.cutoff - 1) <= _SERIES_PHOTONS and len(functions) <= _SERIES_FUNCTIONS
    return few and reach * functions.bandwidth < _MOST_RADIANS


class _Table:
    """Functions of y that are even or odd, each given at `nodes` ≥ 0."""

    def __init__(self, functions: PatternFunctions, reach: float) -> None:
        self._step = 1 / (_STEPS_PER_RADIAN * functions.bandwidth)
        self._centre = math.ceil(reach / self._step) + 3
        self._nodes = self._step * np.arange(self._centre + 1)

    def _fill(self, half: Array, parity: Array) -> None:
        self._cubic = Cubic(np.concatenate([half[..., :0:-1] * (-1.0) ** parity, half], axis=-1))

    def _read(self, y: Array) -> Array:
        return self._cubic(y / self._step + self._centre)


class BasisTable(_Table):
    """`PatternFunctions.basis` for |k y| ≤ reach."""

    def __init__(self, functions: PatternFunctions, reach: float) -> None:
        super().__init__(functions, reach)
        half = functions.basis(self._nodes).transpose(0, 2, 1)
        self._fill(half, np.arange(len(half))[:, None, None])

    def __call__(self, stretched: Array) -> Array:
        return self._read(stretched).transpose(0, 2, 1)


class PatternSeries(_Table):
    """The paper's finite series, F = Σ_k c_k u^p Ξ_|p|(y) with p = δ + 2k: the quick way for few photons.

    Its last sum starts at k_N = 0; the paper prints 1. Unlike modes put k √t u for u and k y for y, and add k^2N.
    """

    def __init__(self, functions: PatternFunctions, reach: float) -> None:
        super().__init__(functions, reach)
        self._functions, cutoff = functions, functions.cutoff
        # The diagonal has only even powers.
        self._stride = stride = 3 - len(functions.parities)
        r, weight = functions.rule(reach)
        p = np.arange(0, 2 * functions.modes * (cutoff - 1) + 1, stride)[:, None]
        radial = (-1j) ** p * weight * r**p * np.exp(-functions.decay * r * r)
        self._fill((radial @ np.exp(1j * math.sqrt(2) * np.outer(r, self._nodes))).real, p)
        self._coefficients = [_laguerre_coefficients(step, cutoff - step) for step in range(cutoff)]
        self._powers = [slice(step, (2 * cutoff - 2 - step) // stride + 1, 2 // stride) for step in range(cutoff)]
        # For each class: the first mode's δ, and the other modes' powers and joint coefficients.
        self._classes = [
            (
                first,
                (slice(None), *(self._powers[step] for step in others)),
                reduce(np.kron, [np.ones((1, 1)), *(self._coefficients[step] for step in others)]),
            )
            for first, *others in functions.classes
        ]

    def classes(self, u: Array, y: Array) -> Iterator[Array]:
        """F (rows, S) of each class in turn, which keeps the arrays small, at u (S, N) and y (S,)."""
        functions, stretch = self._functions, self._functions.stretch(u)
        modes, count = functions.modes, 2 * (functions.cutoff - 1) // self._stride + 1
        base = (u.T * np.sqrt(functions.relative)[:, None] * stretch) ** self._stride
        powers = np.empty((count, modes, len(y)))
        powers[0] = 1
        powers[0, 0] = math.prod([stretch * stretch] * modes)
        for p in range(1, count):
            np.multiply(powers[p - 1], base, out=powers[p])
        first, *rest = powers.transpose(1, 0, 2)
        others = row_products(rest or [np.ones((1, len(y)))]).reshape(*[count] * (modes - 1), len(y))
        # The first mode's sum comes first, for each total power q of the others: (p_1, q, S), then (ν_1, q, S).
        xi = self._read(stretch * y)
        terms = sliding_window_view(xi, len(xi) - count + 1, axis=0).transpose(0, 2, 1) * first[:, None]
        summed = [self._summed(terms, step) for step in range(1 if self._stride == 2 else functions.cutoff)]
        for step, chosen, coefficients in self._classes:
            terms = np.multiply(summed[step][chosen], others[chosen[1:]], order="C")
            yield (coefficients @ terms.reshape(len(terms), -1, len(y))).reshape(-1, len(y))

    def _summed(self, terms: Array, step: int) -> Array:
        """The first mode's sum for δ_1 = step, as a view (ν_1, p_2 … p_N, S) in which q = p_2 + … + p_N."""
        (count, totals, records), others = terms.shape, self._functions.modes - 1
        summed = (self._coefficients[step] @ terms.reshape(count, -1)[self._powers[step]]).reshape(-1, totals, records)
        strides = (summed.strides[0], *[summed.strides[1]] * others, summed.strides[2])
        return as_strided(summed, (len(summed), *[count] * others, records), strides, writeable=False)


def _laguerre_coefficients(delta: int, count: int) -> Array:
    matrix = np.zeros((count, count))
    for nu in range(count):
        for k in range(nu + 1):
            matrix[nu, k] = math.comb(nu + delta, nu - k) / math.factorial(k) / math.sqrt(math.perm(nu + delta, delta))
    return matrix

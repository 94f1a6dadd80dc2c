"""The measurement model of maximum likelihood: p(X | z) for a state in a truncated Fock basis.

With at most n photons, and with any loss, p(X | z) = Σ_k c_k(z) φ_k(X) for k = 0 … 2n, where
φ_k(X) = 2^(1/4) ψ_k(√2 X) are orthonormal. The coefficients are linear in a matrix M:

    c_k(z) = Σ_mn Γ[k, |m|, |n|] · v_m(z) M_mn conj(v_n(z)),      v_m(z) = √(|m|!/m!) z^m

For one mode M is ρ. For several it is the matrix of normally ordered moments, which turns the trace
over the unmeasured modes into a sum. M, and any gradient in M, is kept packed into P real numbers.

Γ holds the loss of the best mode, and the jitter's factor exp(−σ² (|m| − |n|)²/2). The further loss of each other
mode scales its z_j by √(η_j/η).
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.detector import Detector
from mmtomo_cli.kernels import hermitian, polynomials
from mmtomo_cli.kernels.oscillator import wavefunctions

Adjoint = Callable[[Array], Array]


class Measurement:
    """The model for a basis (d, N). Directions r have shape (2N, S)."""

    def __init__(self, basis: Array, detector: Detector, phase_averaged: bool) -> None:
        self.basis, self.detector, self.phase_averaged = basis, detector, phase_averaged
        self.size, self.modes = basis.shape
        self.shell = basis.sum(axis=1)
        self.photons = int(self.shell[-1])
        self.terms = 2 * self.photons + 1
        self.parameters = self.size if phase_averaged else self.size**2
        # Between a Hermitian matrix and its `parameters` real numbers, with tr(A B) = pack(A) · pack(B).
        self.pack = partial(hermitian.pack, diagonal=phase_averaged)
        self.unpack = partial(hermitian.unpack, diagonal=phase_averaged)
        totals = np.arange(self.photons + 1)
        steady = _couplings(self.photons, detector, self.modes > 1)
        dephasing = detector.dephasing(totals[:, None] - totals)
        self._gamma = steady * dephasing
        self._norms = np.sqrt(polynomials.multinomials(basis))[:, None] if self.modes > 1 else np.ones((1, 1))
        self._shifts = _moment_shifts(basis, phase_averaged)
        if phase_averaged:
            self._diagonal = self._gamma[:, self.shell, self.shell]
        elif self.modes == 1:
            # Γ and ρ by distance from the diagonal, so that each harmonic of ψ is one short sum.
            m, n = np.indices((self.size, self.size))
            self._places = np.ravel_multi_index((abs(m - n), np.minimum(m, n), m < n), (*m.shape, 2)).ravel()
            self._bands = np.ascontiguousarray(self._gamma[:, (m + n) % self.size, n].transpose(1, 0, 2))
        else:
            self._by_order, scales = _split_by_order(steady)
            self._weights = (scales * dephasing)[np.ix_(self.shell, self.shell)]
            self._orders = [np.flatnonzero(self.shell[:, None] + self.shell == j) for j in range(self.terms)]
            # The lower triangle of shells stands for the upper one too.
            self._scales = self._weights * (2 - (self.shell[:, None] == self.shell))
            self._shells = np.repeat(self.shell, 2)
            self._in_shell = 1.0 * (self._shells == totals[:, None])
            self._spans = [slice(*np.searchsorted(self._shells, [a, a + 1]).tolist()) for a in totals]

    def functions(self, x: Array) -> Array:
        """φ_k(X), shape (k, …)."""
        values = wavefunctions(math.sqrt(2) * x, self.terms)
        values *= 2**0.25
        return values

    def moments(self, rho: Array) -> Array:
        """M (P,) for a state."""
        target, source, factor = self._shifts
        return np.bincount(target, self.pack(rho)[source] * factor)

    def from_moments(self, gradient: Array) -> Array:
        """The adjoint of `moments`: the gradient (d, d) in ρ."""
        target, source, factor = self._shifts
        return self.unpack(np.bincount(source, gradient[target] * factor))

    def to_moments(self, gradient: Array) -> Array:
        """The inverse of `from_moments`: the same sum with alternating signs."""
        target, source, factor = self._shifts
        signs = self.pack(np.outer((-1.0) ** self.shell, np.ones(self.size)))
        return signs * np.bincount(source, (signs * self.pack(gradient))[target] * factor)

    def amplitudes(self, r: Array) -> Array:
        """v_m = √(|m|!/m!) z^m (d, S), with the unequal loss in z."""
        z = (r[: self.modes] - 1j * r[self.modes :]) * np.sqrt(self.detector.relative)[:, None]
        powers = np.ones((self.basis.max() + 1, *z.shape), complex)
        for k in range(1, len(powers)):
            np.multiply(powers[k - 1], z, out=powers[k])
        v = powers[self.basis[:, 0], 0] * self._norms
        for mode in range(1, self.modes):
            v *= powers[self.basis[:, mode], mode]
        return v

    def coefficients(self, moments: Array, v: Array) -> tuple[Array, Adjoint]:
        """c (…, k, S) for one M (P,) or a stack (K, P), and the map from a gradient in c to the gradient in M."""
        if self.phase_averaged:
            return self._averaged(moments, np.abs(v) ** 2)
        if self.modes == 1:
            return self._one_mode(moments, v)
        return self._many_modes(moments, v) if moments.ndim == 1 else self._many_states(moments, v)

    def gradients(self, v: Array, slopes: Array) -> Array:
        """For each column of v (d, S) and of slopes (k, S), the packed gradient of slopes·c in M, as float32."""
        if self.phase_averaged:
            return (np.abs(v) ** 2 * (self._diagonal.T @ slopes)).astype(np.float32)
        coupling: Array = (self._gamma.reshape(self.terms, -1).T @ slopes).astype(np.float32)
        rows = _products(v.astype(np.complex64))
        for row, a in zip(rows, self.shell, strict=True):
            row *= coupling[a * (self.photons + 1) + self.shell]
        return rows.reshape(self.size**2, -1)

    def _averaged(self, moments: Array, sizes: Array) -> tuple[Array, Adjoint]:
        """c_k = Σ_m Γ[k, |m|, |m|] M_mm |v_m|², since averaging over the phases leaves the diagonal."""
        c = (self._diagonal * moments[..., None, :]) @ sizes
        return c, lambda slope: ((slope @ sizes.T) * self._diagonal).sum(axis=-2)

    def _one_mode(self, rho: Array, v: Array) -> tuple[Array, Adjoint]:
        """c_k = Σ_d (cos dψ ± sin dψ) B±_dk: B±_dk = Σ_n Γ[k, n + d, n] (Re ± Im) ρ[n + d, n], and B−_0k = 0."""
        size, stack = self.size, rho.shape[:-1]
        waves = np.stack([v.real - v.imag, v.real + v.imag], axis=1).reshape(2 * size, -1)
        banded = np.zeros((2 * size**2, *stack))
        banded[self._places] = rho.T
        sums = banded.reshape(size, size, -1).swapaxes(1, 2) @ self._bands.swapaxes(1, 2)  # (d, ± and K, k)

        def adjoint(slope: Array) -> Array:
            pulled = (waves @ slope.reshape(-1, v.shape[1]).T).reshape(size, -1, self.terms) @ self._bands
            return pulled.swapaxes(1, 2).reshape(-1, *slope.shape[:-2])[self._places].T

        return (sums.reshape(2 * size, -1).T @ waves).reshape(*stack, self.terms, -1), adjoint

    def _many_modes(self, moments: Array, v: Array) -> tuple[Array, Adjoint]:
        """c_k = Σ_j G[k, j] μ_j, where μ_j sums the terms of order |m| + |n| = j.

        The sum runs shell by shell over the lower triangle, in real arithmetic with Re and Im interleaved.
        """
        w = np.stack([v.real, v.imag], axis=1).reshape(2 * self.size, -1)
        scaled, real = self.unpack(moments) * self._scales, np.empty((2 * self.size, 2 * self.size))
        real[::2, ::2] = real[1::2, 1::2] = scaled.real
        real[::2, 1::2], real[1::2, ::2] = scaled.imag, -scaled.imag
        orders, scratch = np.zeros((self.terms, w.shape[1])), np.empty_like(w)
        for a, shell in enumerate(self._spans):
            product = np.matmul(real[: shell.stop, shell], w[shell], out=scratch[: shell.stop])
            product *= w[: shell.stop]
            orders[a : 2 * a + 1] += self._in_shell[: a + 1, : shell.stop] @ product

        def adjoint(slope: Array) -> Array:
            by_order, pulled = self._by_order.T @ slope, np.zeros_like(real)
            for a, shell in enumerate(self._spans):
                product = by_order.take(a + self._shells[: shell.stop], 0, scratch[: shell.stop], "clip")
                product *= w[: shell.stop]
                pulled[: shell.stop, shell] = product @ w[shell].T
            half = self._scales * (pulled[::2, ::2] + pulled[1::2, 1::2] + 1j * (pulled[::2, 1::2] - pulled[1::2, ::2]))
            return self.pack(half + half.conj().T) / 2

        return self._by_order @ orders, adjoint

    def _many_states(self, moments: Array, v: Array) -> tuple[Array, Adjoint]:
        """The same for a stack. The terms of each order are formed once, which leaves one matrix product for each."""
        products, weights = _products(v).reshape(self.parameters, -1), self._weights.reshape(-1, 1)
        terms, scaled = [products[each] for each in self._orders], moments.T * weights
        orders = np.stack([term.T @ scaled[each] for term, each in zip(terms, self._orders, strict=True)], axis=1)

        def adjoint(slope: Array) -> Array:
            by_order, pulled = self._by_order.T @ slope.T, np.empty((self.parameters, len(slope)))
            for j, each in enumerate(self._orders):
                pulled[each] = terms[j] @ by_order[:, j]
            return (pulled * weights).T

        return (self._by_order @ orders).T, adjoint


def _products(v: Array) -> Array:
    """The packed matrices conj(v_m) v_n (d, d, S) of amplitudes (d, S)."""
    return np.einsum("ims,ins->mns", np.array([v.real, v.imag]), np.array([v.real + v.imag, v.imag - v.real]))


def _split_by_order(gamma: Array) -> tuple[Array, Array]:
    """G (k, j) and w (a, b) with Γ[k, a, b] = G[k, a + b] w[a, b]. For moments, w goes as 1/√(a! b!)."""
    totals, orders = np.arange(gamma.shape[1]), np.arange(len(gamma))
    roots = np.sqrt(np.cumprod(np.maximum(totals, 1.0)))
    low, high = orders // 2, (orders + 1) // 2
    return gamma[:, low, high], (roots[low] * roots[high])[totals[:, None] + totals] / np.outer(roots, roots)


def _moment_shifts(basis: Array, diagonal: bool) -> tuple[Array, Array, Array]:
    """M[m, n] = Σ_l √(C(m+l, l) C(n+l, l)) ρ[m+l, n+l], as packed targets, sources and factors. One mode has l = 0."""
    where = {tuple(row): k for k, row in enumerate(basis.tolist())}
    binomial, parts = np.vectorize(math.comb, [float]), []
    for shift in basis if basis.shape[1] > 1 else basis[:1]:
        raised = np.flatnonzero((basis >= shift).all(axis=1))
        lowered = np.array([where[tuple(row)] for row in (basis[raised] - shift).tolist()])
        root = np.sqrt(binomial(basis[raised], shift).prod(axis=1))
        flat = [np.add.outer(index * len(basis), index).ravel() for index in (lowered, raised)]
        parts.append((lowered, raised, root**2) if diagonal else (*flat, np.outer(root, root).ravel()))
    target, source, factor = (np.concatenate(column) for column in zip(*parts, strict=True))
    return target, source, factor


def _couplings(photons: int, detector: Detector, from_moments: bool) -> Array:
    """Γ (k, a, b): ∫ φ_k ψ_a ψ_b, then mixed down the diagonal by the loss."""
    size = photons + 1
    # The trapezoid rule is exact to rounding for these smooth, quickly decaying integrands.
    step = np.pi / (2 * math.sqrt(2 * size) + 6)
    x = step * np.arange(-(count := int((math.sqrt(2 * size) + 6) / step)), count + 1)
    psi, phi = wavefunctions(x, size), 2**0.25 * step * wavefunctions(math.sqrt(2) * x, 2 * size - 1)
    plain = (phi @ (psi[:, None] * psi).reshape(size * size, -1).T).reshape(-1, size, size)
    gamma = np.zeros_like(plain)
    for lost in range(size if from_moments or detector.loss_ordering else 1):
        survival = detector.survival(np.arange(size - lost), lost, of_moments=from_moments)
        gamma[:, lost:, lost:] += plain[:, : size - lost, : size - lost] * survival
    return gamma

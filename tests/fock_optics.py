"""An optical table for states in the Fock basis that shares nothing with the package.

Each mode loses photons on a beam splitter, and an interferometer makes the measured mode. Every shot then meets a
random phase error, draws its quadrature from the wavefunctions, and gains electronic noise.
"""

import itertools
import math

import numpy as np
from scipy.linalg import expm
from scipy.special import comb, eval_hermite, factorial

from tests.optics import records_at

_GRID = np.linspace(-9, 9, 1801)


def waves(x, count):
    """The oscillator's eigenfunctions (count, points)."""
    n = np.arange(count)[:, None]
    return eval_hermite(n, x) * np.exp(-(x**2) / 2) / np.sqrt(2.0**n * factorial(n) * np.sqrt(np.pi))


def coherent(alpha, levels):
    n = np.arange(levels)
    return np.exp(-(abs(alpha) ** 2) / 2) * complex(alpha) ** n / np.sqrt(factorial(n))


def squeezed(r, levels):
    a = np.diag(np.sqrt(np.arange(1, 3 * levels)), 1)
    return expm(r * (a @ a - a.T @ a.T) / 2)[:levels, 0]


def mixture(*parts):
    """ρ from pairs of a probability and a ket. A ket has one axis for each mode, and need not be normalised."""
    return sum(p * np.multiply.outer(ket, np.conj(ket)) / np.vdot(ket, ket).real for p, ket in parts) + 0j


def product(first, second):
    """Two one-mode states side by side, with the axes (m1, m2, n1, n2)."""
    return np.einsum("ac,bd->abcd", first, second)


def after_loss(rho, eta):
    """Each mode through a beam splitter, by its Kraus operators. ρ has the axes (m1, …, mN, n1, …, nN)."""
    modes, levels = rho.ndim // 2, len(rho)
    n = np.arange(levels)
    for mode, kept in enumerate(np.resize(eta, modes)):
        jumps = [np.diag(np.sqrt(comb(n[k:], k) * kept ** (n[k:] - k) * (1 - kept) ** k), k) for k in range(levels)]
        front = np.moveaxis(rho, (mode, modes + mode), (-2, -1))
        rho = np.moveaxis(sum(jump @ front @ jump.T for jump in jumps), (-2, -1), (mode, modes + mode))
    return rho


def measured_mode(rho, z):
    """The state (K, K) of the mode Σ z_j a_j, with the modes orthogonal to it traced out."""
    modes = rho.ndim // 2
    if modes == 1:
        turn = z[0] ** np.arange(len(rho))
        return turn[:, None] * rho * turn.conj()
    flat = rho.reshape(len(rho) ** modes, -1)
    used = np.flatnonzero(np.diag(flat).real > 1e-12)
    states = np.array(list(itertools.product(range(len(rho)), repeat=modes)))[used]
    size = states.sum(axis=1).max() + 1
    # The interferometer b = U a has z as its first row, so it turns a_j† into Σ_k U_kj b_k†.
    unitary = np.vstack([z, np.linalg.svd(z[None])[2][1:]])
    roots, kets = np.sqrt(np.arange(size)).reshape(-1, *[1] * (modes - 1)), []
    for state in states:
        ket = np.zeros([size] * modes, complex)
        ket[(0,) * modes] = 1 / math.sqrt(factorial(state).prod())
        for j in np.repeat(np.arange(modes), state):
            raised = ((roots * np.roll(ket.swapaxes(0, k), 1, axis=0)).swapaxes(0, k) for k in range(modes))
            ket = sum(unitary[k, j] * term for k, term in enumerate(raised))
        kets.append(ket.reshape(size, -1))
    kets = np.array(kets)
    return np.einsum("mar,mbr->ab", kets, np.tensordot(flat[np.ix_(used, used)], kets.conj(), 1))


class Table:
    """A state before a detector at the settings z (S, N). `measure` may be called for many runs."""

    def __init__(self, rho, z, *, eta=1.0, clearance=None, jitter=None):
        self.z, self.detector = z, {"efficiency": eta, "clearance": clearance, "phase_jitter": jitter}
        lossy = after_loss(rho, eta)
        states = np.array([measured_mode(lossy, setting) for setting in z])
        # The phase errors that a shot may meet, and their chances: Gauss and Hermite's rule for a normal law.
        errors, chances = np.polynomial.hermite_e.hermegauss(15 if jitter else 1)
        self._chances, psi, self._distributions = chances / chances.sum(), waves(_GRID, states.shape[1]), []
        for error in errors * (jitter or 0):
            turned = psi * np.exp(1j * error * np.arange(len(psi)))[:, None]
            density = np.einsum("ax,sax->sx", turned.conj(), states @ turned).real.clip(0)
            total = np.cumsum(density, axis=1) - density / 2
            self._distributions.append(total / total[:, -1:])

    def measure(self, shots, rng):
        """Records that state their detector."""
        uniform = rng.random((len(self.z), shots))
        error, x = rng.choice(len(self._chances), uniform.shape, p=self._chances), np.empty(uniform.shape)
        for k, distributions in enumerate(self._distributions):
            for row, distribution in enumerate(distributions):
                x[row, error[row] == k] = np.interp(uniform[row, error[row] == k], distribution, _GRID)
        if (clearance := self.detector["clearance"]) is not None:
            electronic = 0.5 / (10 ** (clearance / 10) - 1)
            x = (x + rng.normal(0, electronic**0.5, x.shape)) * np.sqrt(0.5 / (0.5 + electronic))
        return records_at(self.z, x, **self.detector)

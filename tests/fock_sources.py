"""Light of a known ρ from which shots are drawn quickly, each at its own setting. It shares nothing with the package.

The measured quadrature is X = Σ_j |z_j| x_j(ψ_j), and the x_j of different modes commute. So a source draws every
mode's own quadrature, and loss, jitter and the interferometer act on those numbers. `fock_optics.Table` goes the other
way, through the measured mode's state, and each checks the other.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import comb

from tests.fock_optics import after_loss, coherent, mixture, product, waves
from tests.optics import records_at

GRID = np.linspace(-12, 12, 1601)
WAVES = waves(GRID, 60)
_STEP = GRID[1] - GRID[0]
# A shot takes one of the two nearest of these phases, which amounts to a jitter of at most 0.006 rad.
_PHASES = 512


@dataclass(frozen=True)
class Source:
    """A state, with the axes (m1, …, mN, n1, …, nN).

    draw: from phases (shots, N) and a generator to each mode's quadrature (shots, N).
    ideal: the ket that the source is meant to give, with an axis for each mode, if there is one.
    """

    label: str
    rho: np.ndarray
    draw: Callable
    ideal: np.ndarray | None = None

    @property
    def modes(self):
        return self.rho.ndim // 2


def one_mode(label, state):
    """From a ket or a matrix, which need not be normalised.

    p(x | ψ) = Re Σ_k c_k(x) e^(−ikψ), with c_k = (2 − δ_k0) Σ_n ρ[n + k, n] ⟨x|n + k⟩⟨x|n⟩.
    """
    rho = mixture((1, state)) if state.ndim == 1 else state / np.trace(state) + 0j
    levels = len(rho)

    @cache
    def ladder():
        """Each phase's distribution function, raised by its index so that one search serves all of them."""
        harmonics = np.array([np.diag(rho, -k) @ (WAVES[k:levels] * WAVES[: levels - k]) for k in range(levels)])
        harmonics[1:] *= 2
        integrals = harmonics.cumsum(axis=1) - harmonics / 2
        angles = 2 * np.pi / _PHASES * np.outer(np.arange(_PHASES), np.arange(levels))
        below = np.hstack([np.cos(angles), np.sin(angles)]) @ np.vstack([integrals.real, integrals.imag])
        return (below / below[:, -1:] + np.arange(_PHASES)[:, None]).ravel()

    def draw(phases, rng):
        row = np.floor(phases * _PHASES / (2 * np.pi) + rng.random(phases.shape)) % _PHASES
        return np.interp(row + rng.random(phases.shape), ladder(), np.tile(GRID, _PHASES))

    return Source(label, rho, draw, state / np.linalg.norm(state) if state.ndim == 1 else None)


def entangled(label, ket):
    """From a ket with an axis for each mode. The modes are measured in turn, each in the state that the last left."""
    ket, levels = ket / np.linalg.norm(ket), len(ket)
    rows = ket.reshape(levels, -1)
    first = one_mode(label, rows @ rows.conj().T)

    def draw(phases, rng):
        x = np.empty(phases.shape)
        x[:, :1] = first.draw(phases[:, :1], rng)
        nearest = np.rint((x[:, 0] - GRID[0]) / _STEP).astype(int)
        left = (WAVES[:levels, nearest].T * _turns(phases[:, 0], levels)) @ rows
        for mode in range(1, ket.ndim):
            turned = left.reshape(len(x), levels, -1) * _turns(phases[:, mode], levels)[..., None]
            x[:, mode], left = _collapse(turned, rng)
        return x

    return Source(label, mixture((1, ket)), draw, ket)


def _turns(phases, levels):
    return np.vander(np.exp(-1j * phases), levels, increasing=True)


def _collapse(kets, rng):
    """x of the first mode of kets (shots, levels, rest), and what is left of each (shots, rest).

    By rejection: no normalised ket's density exceeds Σ_n ⟨x|n⟩².
    """
    shots, levels, rest = kets.shape
    wave = np.ascontiguousarray(WAVES[:levels].T)
    envelope, norms = (wave**2).sum(axis=1), (np.abs(kets) ** 2).sum(axis=(1, 2))
    x, left, waiting = np.empty(shots), np.empty((shots, rest), complex), np.arange(shots)
    while len(waiting):
        cells = rng.permutation(
            np.repeat(np.arange(len(GRID)), rng.multinomial(len(waiting), envelope / envelope.sum()))
        )
        amplitudes = np.einsum("sn,snr->sr", wave[cells], kets[waiting])
        taken = rng.random(len(waiting)) * envelope[cells] * norms[waiting] <= (np.abs(amplitudes) ** 2).sum(axis=1)
        x[waiting[taken]], left[waiting[taken]] = GRID[cells[taken]], amplitudes[taken]
        waiting = waiting[~taken]
    return x + _STEP * rng.uniform(-0.5, 0.5, shots), left


def side_by_side(first, second):
    """The product of two one-mode sources with the same number of levels."""

    def draw(phases, rng):
        return np.hstack([first.draw(phases[:, :1], rng), second.draw(phases[:, 1:], rng)])

    return Source(f"{first.label} ⊗ {second.label}", product(first.rho, second.rho), draw)


def coherent_pairs(label, amplitudes, chances, levels):
    """A mixture of two-mode coherent states, with amplitudes (K, 2)."""
    kets = [np.outer(coherent(a, levels), coherent(b, levels)) for a, b in amplitudes]

    def draw(phases, rng):
        return _coherent_shots(amplitudes[rng.choice(len(chances), len(phases), p=chances)], phases, rng)

    return Source(label, mixture(*zip(chances, kets, strict=True)), draw)


def split_thermal(label, mean, shares, levels):
    """A thermal beam on a beam splitter with the amplitudes `shares` (2,): coherent light of a Gaussian amplitude."""
    parts = []
    for total in range(levels):
        ket, n = np.zeros((levels, levels), complex), np.arange(total + 1)
        ket[n, total - n] = np.sqrt(comb(total, n)) * shares[0] ** n * shares[1] ** (total - n)
        parts.append((mean**total / (1 + mean) ** (total + 1), ket))

    def draw(phases, rng):
        field = rng.normal(0, np.sqrt(mean / 2), (len(phases), 2)) @ [1, 1j]
        return _coherent_shots(np.outer(field, shares), phases, rng)

    return Source(label, mixture(*parts) / sum(chance for chance, _ in parts), draw)


def _coherent_shots(amplitudes, phases, rng):
    return rng.normal(2**0.5 * (amplitudes * np.exp(-1j * phases)).real, 0.5**0.5)


def _attenuated(x, kept, rng):
    return np.sqrt(kept) * x + np.sqrt((1 - kept) / 2) * rng.normal(size=x.shape)


def lossy(source, kept):
    """The source after each mode has kept a share of its light. This loss is part of the state."""
    return replace(
        source,
        label=f"{source.label}, {np.round(kept, 2)} kept",
        rho=after_loss(source.rho, kept),
        draw=lambda phases, rng: _attenuated(source.draw(phases, rng), np.asarray(kept), rng),
    )


def detect(source, z, shots, rng, *, eta=1.0, clearance=None, jitter=None):
    """Records at the settings z (S, N) that state their detector."""
    each = np.repeat(z, shots, axis=0)
    phases = np.repeat(-np.angle(z), shots, axis=0) + rng.normal(0, jitter or 0, (len(each), 1))
    x = (np.abs(each) * _attenuated(source.draw(phases, rng), np.asarray(eta), rng)).sum(axis=1)
    if clearance is not None:
        x = _attenuated(x, 1 - 10 ** (-clearance / 10), rng)
    return records_at(z, x.reshape(len(z), shots), efficiency=eta, clearance=clearance, phase_jitter=jitter)

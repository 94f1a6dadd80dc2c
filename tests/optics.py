"""An optical table for Gaussian states that shares nothing with the package: beam splitters, noise, random phases."""

import numpy as np

from mmtomo_cli import Records


def steps(count, span=np.pi):
    """One mode's settings z (count, 1), equally spaced in phase."""
    return np.exp(-1j * span * np.arange(count) / count)[:, None]


def random_settings(modes, count, rng):
    z = rng.normal(size=(count, modes)) + 1j * rng.normal(size=(count, modes))
    return z / np.linalg.norm(z, axis=1, keepdims=True)


def pixels_and_pairs(modes, degrees=(0, 60, 120), factors=(1, 1j)):
    """Each mode, and each (e_i + factor · e_j)/√2, at each overall phase."""
    e = np.eye(modes)
    shapes = np.array([*e, *((e[j] + c * e[i]) / 2**0.5 for i in range(modes) for j in range(i) for c in factors)])
    return (shapes[:, None] * np.exp(-1j * np.radians(degrees))[:, None]).reshape(-1, modes)


def variances(*decibels):
    """A diagonal covariance, xxpp, from levels relative to the vacuum."""
    return np.diag(10 ** (np.array(decibels) / 10) / 2)


def records_at(z, x, **detector):
    """Records with X (S, shots) at the settings z (S, N)."""
    tails = np.sqrt(np.cumsum(np.abs(z[:, ::-1]) ** 2, axis=1))[:, ::-1]
    theta = np.arctan2(tails[:, 1:], np.abs(z[:, :-1])) if z.shape[1] > 1 else None
    return Records(x=x, psi=-np.angle(z), theta=theta, **detector)


def measure(z, shots, covariance, rng, *, mean=0.0, eta=1.0, clearance=None, jitter=None, vacuum_level=1.0):
    """Records of a Gaussian state. They state the detector that made them, but not `vacuum_level`.

    Every shot draws a point of the Wigner function, mixes each mode with a vacuum on a beam splitter, meets a local
    oscillator with a phase error, gains electronic noise, and is scaled to the vacuum trace.
    """
    modes = z.shape[1]
    points = rng.normal(size=(len(z), shots, 2 * modes)) @ np.linalg.cholesky(covariance).T + mean
    transmitted = np.resize(eta, 2 * modes)
    points = np.sqrt(transmitted) * points + np.sqrt(1 - transmitted) * rng.normal(0, 0.5**0.5, points.shape)
    field = np.einsum("sj,skj->sk", z, points[..., :modes] + 1j * points[..., modes:])
    x = (field * np.exp(-1j * rng.normal(0, jitter, field.shape)) if jitter else field).real
    if clearance is not None:
        electronic = 0.5 / (10 ** (clearance / 10) - 1)
        x = (x + rng.normal(0, electronic**0.5, x.shape)) * np.sqrt(0.5 / (0.5 + electronic))
    return records_at(z, x * vacuum_level**0.5, efficiency=eta, clearance=clearance, phase_jitter=jitter)


def mixed(covariance, seed=0):
    """The state behind a fixed complex interferometer."""
    rng, modes = np.random.default_rng(seed), len(covariance) // 2
    unitary = np.linalg.qr(rng.normal(size=(modes, modes)) + 1j * rng.normal(size=(modes, modes)))[0]
    mixer = np.block([[unitary.real, -unitary.imag], [unitary.imag, unitary.real]])
    return mixer @ covariance @ mixer.T


def comb(modes):
    """Two supermodes, a flat one squeezed by 4 dB in x and a tilted one by 3 dB in p, over the pixels."""
    shapes = np.linalg.qr(np.vander(np.linspace(-1, 1, modes), increasing=True))[0]
    mixer, rest = np.kron(np.eye(2), shapes), [0] * (modes - 2)
    return mixer @ variances(-4, 4, *rest, 5, -3, *rest) @ mixer.T


def directions(z):
    return np.hstack([z.real, -z.imag])


def marginals(z, shots, covariance, rng, *, mean=0.0, eta=1.0):
    """X (S, shots) of a Gaussian state behind one efficiency: quicker than `measure`, for many modes or seeds."""
    r = directions(z)
    variance = eta * ((r @ covariance) * r).sum(axis=1) + (1 - eta) / 2
    return rng.normal((eta**0.5 * r * mean).sum(axis=1)[:, None], variance[:, None] ** 0.5, (len(z), shots))


def slow_noise(shape, variance, memory, rng):
    """Noise of this variance that forgets itself after `memory` records."""
    from scipy.signal import lfilter

    keep, warm_up = np.exp(-1 / memory), 5 * memory
    white = rng.normal(size=np.prod(shape) + warm_up)
    return lfilter([np.sqrt(variance * (1 - keep**2))], [1, -keep], white)[warm_up:].reshape(shape)


def squeezing_bound(z, shots, covariance):
    """The Cramér–Rao bound on the lowest eigenvalue of V, at η = 1."""
    r, (row, column) = directions(z), np.triu_indices(len(covariance))
    twice = 2 - (row == column)
    slopes = r[:, row] * r[:, column] * twice / ((r @ covariance) * r).sum(axis=1)[:, None]
    quiet = np.linalg.eigh(covariance)[1][:, 0]
    gradient = quiet[row] * quiet[column] * twice
    return np.sqrt(gradient @ np.linalg.solve(shots / 2 * slopes.T @ slopes, gradient))

"""Random Gaussian states and designs, with their true values. It shares nothing with the package.

A kind, one of `KINDS`, is a function of a NumPy generator and the number of modes, and gives a covariance.
"""

import numpy as np
from scipy.linalg import null_space

from tests.optics import directions, mixed, pixels_and_pairs, random_settings, steps


def form(modes):
    return np.kron([[0, 1], [-1, 0]], np.eye(modes))


def interferometer(covariance, rng):
    return mixed(covariance, rng.integers(1 << 32))


def squeezers(decibels, photons=0.0):
    return np.diag(10 ** (np.append(-decibels, decibels) / 10) * np.resize(0.5 + photons, 2 * len(decibels)))


def attenuated(covariance, transmission):
    amplitude, vacuum = np.sqrt(np.resize(transmission, len(covariance))), np.eye(len(covariance)) / 2
    return amplitude[:, None] * (covariance - vacuum) * amplitude + vacuum


def gains(rng, modes):
    return rng.uniform(2, 9) * np.exp(-np.arange(modes) / rng.uniform(2, 20))


def lossy(decibels, rng):
    return attenuated(interferometer(squeezers(decibels, rng.choice([0, 0.03])), rng), rng.uniform(0.5, 0.95))


def cluster(rng, modes):
    """Momentum-squeezed modes behind controlled-phase gates along a chain."""
    chain = rng.uniform(0.3, 1) * (np.eye(modes, k=1) + np.eye(modes, k=-1))
    gates = np.eye(2 * modes) + np.kron([[0, 0], [1, 0]], chain)
    return attenuated(gates @ squeezers(np.full(modes, -rng.uniform(2, 6))) @ gates.T, rng.uniform(0.7, 1))


def noisy(rng, modes):
    """Classical noise on one quadrature of a mode that is no supermode."""
    direction = directions(random_settings(modes, 1, rng))
    return lossy(gains(rng, modes), rng) + rng.uniform(0.2, 4) * direction.T @ direction


def general(rng, modes):
    """Williamson's form: thermal modes behind an interferometer, squeezers and another interferometer."""
    thermal, stretch = squeezers(np.zeros(modes), rng.uniform(0, 0.4, modes)), np.sqrt(2 * squeezers(gains(rng, modes)))
    return interferometer(stretch @ interferometer(thermal, rng) @ stretch, rng)


KINDS = {
    "three squeezers": lambda rng, modes: lossy(rng.uniform(1, 3) * (3.0 - np.arange(modes)).clip(0), rng),
    "falling gains": lambda rng, modes: lossy(gains(rng, modes), rng),
    "equal squeezers": lambda rng, modes: lossy(np.full(modes, rng.uniform(2, 9)), rng),
    "pure": lambda rng, modes: interferometer(squeezers(gains(rng, modes)), rng),
    "cluster": cluster,
    "strong": lambda rng, modes: attenuated(interferometer(squeezers(gains(rng, modes) + 6), rng), 0.95),
    "vacuum": lambda rng, modes: np.eye(2 * modes) / 2,
    "thermal": lambda rng, modes: interferometer(squeezers(np.zeros(modes), rng.uniform(0, 1.5, modes)), rng),
    "classical noise": noisy,
    "a loss for each pixel": lambda rng, modes: attenuated(KINDS["pure"](rng, modes), rng.uniform(0.5, 1, modes)),
    "a loss for each supermode": lambda rng, modes: interferometer(
        attenuated(squeezers(gains(rng, modes)), rng.uniform(0.5, 1, modes)), rng
    ),
    "general": general,
}


def random_design(rng, modes):
    """Settings z (S, N) and the shots at each: pairs of pixels, or twice as many settings anywhere."""
    shots = int(10 ** rng.uniform(3.3, 4.3))
    if modes == 1:
        return steps(rng.integers(4, 25)), shots
    return (
        (pixels_and_pairs(modes), shots)
        if rng.random() < 0.6
        else (random_settings(modes, 6 * modes**2, rng), shots // 2)
    )


def linear_errors(z, shots, covariance, eta, count, rng):
    """Draws (count, 2N, 2N) of the error of the best linear estimate of V, from Fisher's information."""
    r, (row, column) = directions(z), np.triu_indices(len(covariance))
    variance = ((r @ covariance) * r).sum(axis=1) + (1 - eta) / (2 * eta)
    slopes = r[:, row] * r[:, column] * (2 - (row == column)) * (np.sqrt(shots / 2) / variance)[:, None]
    errors = np.zeros((count, *covariance.shape))
    entries = np.linalg.solve(np.linalg.qr(slopes, "r"), rng.normal(size=(len(row), count))).T
    errors[:, row, column] = errors[:, column, row] = entries
    return errors


def true_values(covariance):
    """The spectrum, straight from its definitions."""
    modes = len(covariance) // 2
    taken, levels = np.zeros((0, 2 * modes)), []
    for _ in range(modes):
        rest = null_space(taken) if len(taken) else np.eye(2 * modes)
        squeezed = rest @ np.linalg.eigh(rest.T @ covariance @ rest)[1][:, 0]
        pair = np.array([squeezed, form(modes) @ squeezed])
        taken = np.vstack([taken, pair])
        levels.append(10 * np.log10(2 * np.diag(pair @ covariance @ pair.T)))

    def symplectic(matrix):
        return np.sort(np.abs(np.linalg.eigvals(form(modes) @ matrix)))[::2]

    flips = 1 - 2 * np.eye(2 * modes)[modes:]
    return {
        "squeezing_db": np.array(levels)[:, 0],
        "antisqueezing_db": np.array(levels)[:, 1],
        "supermodes": taken[::2],
        "symplectic_eigenvalues": symplectic(covariance),
        "ppt_eigenvalue": np.array([symplectic(covariance * np.outer(flip, flip))[0] for flip in flips]),
        "purity": np.linalg.det(2 * covariance) ** -0.5,
    }


def pure_target(covariance):
    """The pure state with the same ⟨aa⟩, as one would hope to have made."""
    omega = form(len(covariance) // 2)
    levels, axes = np.linalg.eigh(covariance - omega @ covariance @ omega.T)
    return axes * np.exp(np.arcsinh(levels)) / 2 @ axes.T


def miss(quantity, truth, index=0):
    """How many errors one entry is from the truth: by its value and `stderr`, and by its 68% interval."""
    value, stderr, low, high, true = (
        np.ravel(part)[index] for part in (quantity.value, quantity.stderr, quantity.low, quantity.high, truth)
    )
    return (value - true) / stderr, (low + high - 2 * true) / (high - low + 1e-9)

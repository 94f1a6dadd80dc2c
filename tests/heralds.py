"""Combs that have lost a photon, their records and their best modes, made without the package."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr

from mmtomo_cli import Records
from tests.optics import directions, mixed, pixels_and_pairs, random_settings, records_at


def random_comb(modes, rng):
    """V and A, for 3 to 8 dB in complex supermodes, some noise and loss, and a tenth of false heralds at most.

    The photon is taken from a random superposition that leans towards the squeezed supermodes.
    """
    r = rng.uniform(0.35, 0.9) * rng.uniform(0.5, 0.95) ** np.arange(modes)
    variances = (0.5 + rng.choice([0, 0.02])) * np.exp(2 * np.append(-r, r))
    excess = rng.uniform(0.9, 1) * np.diag(variances - 0.5)
    taken = random_settings(modes, 1, rng) * rng.uniform(0.2, 1) ** np.arange(modes)
    pair = directions(np.vstack([taken, -1j * taken]))
    projector = pair.T @ pair
    added = 2 * rng.uniform(0.9, 1) * excess @ projector @ excess / np.trace(excess @ projector)
    seed = rng.integers(1 << 32)
    return mixed(excess + np.eye(2 * modes) / 2, seed), mixed(added, seed)


def parity(covariance, added, z):
    """(π/2) W(0) in the mode z (N,)."""
    pair = directions(np.array([z, -1j * z])) / np.linalg.norm(z)
    v, a = pair @ covariance @ pair.T, pair @ added @ pair.T
    return (1 - np.trace(np.linalg.solve(v, a)) / 2) / np.sqrt(np.linalg.det(2 * v))


def best_mode(covariance, added, rng, starts=4):
    """The mode z (N,) of the lowest parity: a search with numerical slopes from the best of many random modes."""
    modes = len(covariance) // 2
    columns = np.linalg.eigh(added)[1][:, -2:]
    columns = np.hstack([columns, np.linalg.solve(covariance, columns)])
    tries = rng.normal(size=(100, 4)) @ columns.T + 0.05 * rng.normal(size=(100, 2 * modes))

    def cost(u):
        return parity(covariance, added, u[:modes] - 1j * u[modes:])

    u = min((minimize(cost, u, tol=1e-3) for u in sorted(tries, key=cost)[:starts]), key=lambda found: found.fun).x
    return (u[:modes] - 1j * u[modes:]) / np.linalg.norm(u)


def draw(z, shots, covariance, added, rng, eta):
    """X (S, shots), by inverting the distribution function Φ(t) − w t φ(t) of t = X/√v on a grid."""
    r, t = directions(z), np.linspace(-7, 7, 1401)
    variance = eta * ((r @ covariance) * r).sum(axis=1) + (1 - eta) / 2
    share = eta * ((r @ added) * r).sum(axis=1) / (2 * variance)
    normal, dip = ndtr(t), t * np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi)
    each = zip(variance, share, np.broadcast_to(shots, len(z)), strict=True)
    return [np.sqrt(v) * np.interp(rng.random(count), normal - w * dip, t) for v, w, count in each]


def pilot(heralds, covariance, added, rng, eta):
    """So many records at each pixel and pair."""
    z = pixels_and_pairs(len(covariance) // 2)
    return records_at(z, np.array(draw(z, heralds // len(z), covariance, added, rng, eta)), efficiency=eta)


def one_mode_records(z, x, eta):
    """The shots x, a list of arrays, at phases z (S, N) of the mode z[0], as records of that mode alone."""
    psi = np.repeat(-np.angle(z @ z[0].conj()), [len(shots) for shots in x])
    return Records(x=np.concatenate(x), psi=psi[:, None], efficiency=eta)

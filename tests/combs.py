"""Covariances of many modes that share nothing with the package."""

import numpy as np


def comb(modes, decibels=(-6, -4, -2), excess=0.0, seed=0, loss=0.0):
    """Squeezed supermodes with random complex shapes, and vacuum in the rest.

    All get `excess` thermal photons, and then `loss`.
    """
    rng = np.random.default_rng(seed)
    shapes = np.linalg.qr(rng.normal(size=(modes, modes)) + 1j * rng.normal(size=(modes, modes)))[0]
    levels = np.append(decibels, np.zeros(modes))[:modes]
    mixing = np.block([[shapes.real, -shapes.imag], [shapes.imag, shapes.real]])
    variances = (0.5 + excess) * 10 ** (np.append(levels, -levels) / 10)
    return (mixing * ((1 - loss) * variances + loss / 2)) @ mixing.T


def product(modes, seed=0):
    """Each mode squeezed on its own, by 2 to 6 dB along a random axis."""
    rng = np.random.default_rng(seed)
    levels, angle = rng.uniform(2, 6, modes), rng.uniform(0, np.pi, modes)
    turn = np.block(
        [[np.diag(np.cos(angle)), -np.diag(np.sin(angle))], [np.diag(np.sin(angle)), np.diag(np.cos(angle))]]
    )
    return (turn * 10 ** (np.append(-levels, levels) / 10) / 2) @ turn.T

"""Cluster states, and pairs at the edge of steering, drawn at random."""

import numpy as np

from tests.optics import marginals, pixels_and_pairs, random_settings, records_at, variances


def cluster(modes, rng):
    """A graph G and the covariance of unlike squeezers behind the interferometer (1 + iG)/√(1 + G²), some noisy."""
    graph = np.triu(rng.random((modes, modes)) < 2.5 / modes, 1) * rng.choice([1, -1, 0.5], (modes, modes))
    graph[0, 1] = 1
    graph = graph + graph.T
    levels, axes = np.linalg.eigh(graph)
    unitary = axes * np.exp(1j * np.arctan(levels)) @ axes.T
    mixer, squeezing = np.block([[unitary.real, -unitary.imag], [unitary.imag, unitary.real]]), rng.uniform(1, 9, modes)
    return graph, mixer @ variances(*(squeezing + rng.choice([0, 2])), *-squeezing) @ mixer.T


def nullifier_levels(graph, covariance):
    rows = np.hstack([-graph, np.eye(len(graph))])
    return 10 * np.log10(2 * np.diag(rows @ covariance @ rows.T) / (rows**2).sum(axis=1))


def twin_beams(decibels, kept, rng, modes=2):
    """Two-mode squeezing of which each beam keeps a share, at random phases, beside squeezed bystanders."""
    r, rest = decibels * np.log(10) / 20, rng.uniform(0, 5, modes - 2)
    covariance = variances(0, 0, *-rest, 0, 0, *rest)
    for start, sign in ((0, 1), (modes, -1)):
        excess = np.sinh(r) ** 2 * np.eye(2) + sign * np.sinh(2 * r) / 2 * np.eye(2)[::-1]
        covariance[start : start + 2, start : start + 2] += excess * np.sqrt(np.outer(kept, kept))
    cos, sin = (np.diag(part(phases)) for phases in [rng.uniform(0, 7, modes)] for part in (np.cos, np.sin))
    turn = np.block([[cos, -sin], [sin, cos]])
    return turn @ covariance @ turn.T


def records_of(covariance, records, rng, eta=1.0):
    modes = len(covariance) // 2
    z = pixels_and_pairs(modes) if rng.random() < 0.5 else random_settings(modes, 8 * modes**2, rng)
    return records_at(z, marginals(z, int(records // len(z)), covariance, rng, eta=eta), efficiency=eta)

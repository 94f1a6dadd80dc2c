"""The usual way to do one-mode maximum likelihood: bin the records, then iterate ρ ← RρR."""

import itertools
import time

import h5py
import numpy as np
from scipy.special import eval_hermite, factorial


def kets(phase, x, cutoff):
    n = np.arange(cutoff)[:, None]
    waves = eval_hermite(n, x) * np.exp(-(x**2) / 2) / np.sqrt(2.0**n * factorial(n) * np.sqrt(np.pi))
    return waves * np.exp(1j * n * phase)


def probabilities(rho, vectors):
    return np.einsum("ai,ai->i", vectors.conj(), rho @ vectors).real


def iterates(x, phases, count, cutoff, bins):
    edges = np.linspace(x.min(), x.max(), bins + 1)
    counts = np.concatenate([np.histogram(part, edges)[0] for part in np.split(x, np.cumsum(count)[:-1])])
    vectors = np.hstack([kets(phase, (edges[1:] + edges[:-1]) / 2, cutoff) for phase in phases])[:, counts > 0]
    counts, adjoint, rho = counts[counts > 0], vectors.conj().T, np.eye(cutoff, dtype=complex) / cutoff
    while True:
        r = (vectors * (counts / probabilities(rho, vectors))) @ adjoint
        rho = r @ rho @ r
        rho /= np.trace(rho).real
        yield rho


def seconds_to_match(path, rival, slack=0.1):
    """Seconds, bins and iterations until RρR's unbinned log-likelihood is within `slack` of the rival's.

    It gets the coarsest bins that allow this, and the checks are not timed.
    """
    with h5py.File(path) as file:
        x, phases, count = file["x"][()], file["psi"][()].ravel(), file["count"][()]
    records = kets(np.repeat(phases, count), x, len(rival))

    def likelihood(rho):
        return np.log(probabilities(rho, records)).sum()

    goal = likelihood(rival) - slack
    for bins in 100 * 2 ** np.arange(7):
        steps, seconds, before = iterates(x, phases, count, len(rival), bins), 0.0, -np.inf
        for iteration in range(20, 5000, 20):
            start = time.perf_counter()
            *_, rho = itertools.islice(steps, 20)
            seconds += time.perf_counter() - start
            if (now := likelihood(rho)) >= goal:
                return seconds, int(bins), iteration
            if now - before < 1e-3:
                break
            before = now
    raise SystemExit("plain RρR did not reach the rival's likelihood")

"""Results made by hand: complex, non-square and with unlike modes, so that any transposition shows."""

import itertools
import math

import numpy as np

from mmtomo_cli import DensityResult, MomentsResult, Provenance, Quantity, QuasiResult

AMPLITUDES = np.array([0.9 + 0.4j, -0.3 + 0.5j, 0.2 - 0.1j])
PROVENANCE = Provenance(
    efficiency=0.8,
    records=5_000_000,
    inputs=("run 1.h5", "größe.h5"),
    design="gauss",
    options={"cut": [[1.0, 0.0]], "jobs": 2},
    compared_with="coherent",
    notes=("a note",),
    warnings=("a warning",),
)


def noisy(exact, error, dims=(), seed=0):
    exact = np.asarray(exact, dtype=float)
    stderr = np.broadcast_to(error, exact.shape).astype(float)
    value = exact + stderr * np.random.default_rng(seed).normal(size=exact.shape)
    return Quantity(np.asarray(value), stderr, exact, dims)


def plane(columns=41, rows=31, ordering=-1.0):
    """A displaced, stretched single photon: its Wigner function has its minimum at 0.6 − 0.4i."""
    re, im = np.linspace(-2, 2.8, columns), np.linspace(-2, 1.0, rows) if rows > 1 else np.array([-0.4])
    alpha = re + 1j * im[:, None]
    radius = (alpha.real - 0.6) ** 2 + 2 * (alpha.imag + 0.4) ** 2
    exact = (4 * radius - 1) * np.exp(-2 * radius) * 2 / np.pi
    if ordering == -1:
        exact = np.exp(-radius) / np.pi**2
    stderr = 2e-4 * (1 + np.exp(-radius / 2))
    value = exact + stderr * np.sqrt(2) * np.sin(3 * alpha.real + 1) * np.cos(2 * alpha.imag)
    alpha = alpha[..., None] * np.array([1, 0.5j])
    return QuasiResult(value, stderr, alpha, ordering, re, im, exact=exact, provenance=PROVENANCE)


def points(count=3):
    alpha = np.outer(np.arange(count) * 3 / count, [0.5 + 0.25j, -1j])
    exact = np.exp(-(np.abs(alpha) ** 2).sum(axis=1)) / np.pi**2
    quantity = noisy(exact, 2e-3)
    return QuasiResult(quantity.value, quantity.stderr, alpha, -1.0, exact=exact, provenance=PROVENANCE)


def density(modes=2, cutoff=3, diagonal=False):
    fock = np.array(list(itertools.product(range(cutoff), repeat=modes)))
    alpha = AMPLITUDES[:modes]
    roots = np.sqrt([float(math.factorial(n)) for n in range(cutoff)])
    ket = (alpha**fock / roots[fock] * np.exp(-(np.abs(alpha) ** 2) / 2)).prod(axis=1)
    exact = np.outer(ket, ket.conj())
    real = 4e-4 * (1 + np.add.outer(fock.sum(axis=1), fock.sum(axis=1)) / 4)
    imag = 0.5 * real * (1 - np.eye(len(ket)))
    draws = np.random.default_rng(1).normal(size=(2, *exact.shape))
    noise = np.triu(real * draws[0] + 1j * imag * draws[1])
    value = exact + noise + np.triu(noise, 1).conj().T
    np.fill_diagonal(value, value.diagonal().real)
    weights, mean = np.abs(ket) ** 2, np.abs(alpha) ** 2
    derived = {
        "trace": noisy(weights.sum(), 2e-3),
        "photon_distribution": noisy([np.bincount(n, weights) for n in fock.T], 4e-3, ("mode", "photons")),
        "total_photon_distribution": noisy(np.bincount(fock.sum(axis=1), weights), 4e-3, ("total_photons",)),
        "mean_photons": noisy(mean, 3e-3, ("mode",)),
        "purity": Quantity(np.array(0.987654321)),
        "fidelity": Quantity(np.array(np.nan), note="the estimate is not positive"),
        "reduced_purity": noisy(np.ones(modes), 0.01, ("mode",)),
        "log_negativity": Quantity(np.full(modes, np.nan), dims=("mode",), note="it needs a positive ρ"),
        "reduced_state_real": noisy(np.ones((modes, cutoff, cutoff)), 0.1, ("mode", "photons", "other_photons")),
    }
    if diagonal:
        value, real, imag, exact = (np.diag(part).real for part in (value, real, imag, exact))
    return DensityResult(value, real, imag, fock, exact=exact, derived=derived, provenance=PROVENANCE)


def moments(modes=2, order=2, scale=1.0):
    powers = [p for p in itertools.product(range(order + 1), repeat=2 * modes) if 0 < sum(p) <= order]
    table = np.array(sorted(powers, key=sum), dtype=int).reshape(-1, 2 * modes)
    m, n, alpha = table[:, :modes], table[:, modes:], scale * AMPLITUDES[:modes]
    exact = (alpha.conj() ** m * alpha**n).prod(axis=1)
    real = 2e-4 * (3 * scale) ** table.sum(axis=1) / scale
    imag = 0.5 * real * (m != n).any(axis=1)
    draws = np.random.default_rng(2).normal(size=(2, len(exact)))
    covariance = 0.5 * np.eye(2 * modes) + 0.2 * np.cos(np.add.outer(*[np.arange(2 * modes)] * 2))
    mandel = np.array([np.nan, *[0.25] * (modes - 1)])
    derived = {
        "mean_photons": noisy(np.abs(alpha) ** 2, 6e-4, ("mode",)),
        "mandel_q": Quantity(mandel, mandel / 50, dims=("mode",), note="mode 1 is too dim"),
        "g2": noisy(np.ones((modes, modes)), 0.02, ("mode", "other_mode")),
        "mean": noisy(np.sqrt(2) * np.r_[alpha.real, alpha.imag], 5e-4, ("quadrature",)),
        "covariance": noisy(covariance, 1.2e-3, ("quadrature", "other_quadrature")),
        "squeezing_db": noisy(np.linspace(-8.7, 0, modes), 0.05, ("supermode",)),
        "antisqueezing_db": noisy(np.linspace(8.7, 0, modes), 0.01, ("supermode",)),
        "supermodes": Quantity(np.eye(modes, 2 * modes, 1), dims=("supermode", "quadrature")),
        "symplectic_eigenvalues": noisy(np.full(modes, 0.5), 2e-3, ("symplectic",)),
        "ppt_eigenvalue": noisy(np.full(modes, 0.19), 2e-3, ("mode",)),
    }
    value = exact + real * draws[0] + 1j * imag * draws[1]
    derived = derived if order else {}
    return MomentsResult(value, real, imag, m, n, exact=exact, derived=derived, provenance=PROVENANCE)


def bare(result):
    """The result with everything optional taken away."""
    kept = vars(result) | {"exact": None, "derived": {}, "provenance": Provenance()}
    if isinstance(result, QuasiResult):
        kept["stderr"] = np.full(result.value.shape, np.nan)
    elif isinstance(result, DensityResult):
        kept |= {"stderr_real": None, "stderr_imag": None, "method": "ml"}
    return type(result)(**kept)


EVERY_KIND = {
    "plane": plane(),
    "wigner": bare(plane(ordering=0.0)),
    "line": plane(rows=1, ordering=0.0),
    "points": points(),
    "rho": density(),
    "ml": bare(density()),
    "diagonal": density(diagonal=True),
    "moments": moments(),
    "no moments": moments(order=0),
}

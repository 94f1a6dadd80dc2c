"""Slow, literal versions of the formulas, and records drawn without the package's simulator."""

import contextlib
import itertools
import math
import re

import h5py
import mpmath
import numpy as np
import pytest
from scipy.special import hyp1f1

from mmtomo_cli import Observer, Records


class Heard(Observer):
    """Collects warnings in place of issuing them."""

    def __init__(self):
        self.warnings = []

    def warn(self, message):
        self.warnings.append(message)


@contextlib.contextmanager
def raises(kind, match):
    """Like `pytest.raises`, but for the message as the command line prints it."""
    with pytest.raises(kind) as caught:
        yield caught
    assert re.search(match, caught.value.message), caught.value.message


def quiet(**options):
    return {"observer": Heard(), "jobs": 1, **options}


def coefficients(theta, psi):
    sines = np.cumprod(np.column_stack([np.ones(len(psi)), np.sin(theta)]), axis=1)
    return sines * np.column_stack([np.cos(theta), np.ones(len(psi))]) * np.exp(-1j * psi)


def product_grid(thetas, psis):
    table = np.array(list(itertools.product(*thetas, *psis)))
    return table[:, : len(thetas)], table[:, len(thetas) :]


def uniform_settings(modes, count, rng):
    """Normalised Gaussian vectors are uniform on the sphere."""
    size = np.abs(rng.normal(size=(count, modes)) + 1j * rng.normal(size=(count, modes)))
    theta = [np.arctan2(np.linalg.norm(size[:, j + 1 :], axis=1), size[:, j]) for j in range(modes - 1)]
    return np.array(theta).reshape(modes - 1, count).T, rng.uniform(0, 2 * np.pi, (count, modes))


class Gaussian:
    """Unlike squeezed, displaced modes behind a complex interferometer. ħ = 1, xxpp."""

    def __init__(self, modes, squeezing=0.4, amplitude=0.5):
        rng = np.random.default_rng(modes)
        unitary = np.linalg.qr(rng.normal(size=(modes, modes)) + 1j * rng.normal(size=(modes, modes)))[0]
        unitary = unitary * np.exp(0.6j)
        mixer = np.block([[unitary.real, -unitary.imag], [unitary.imag, unitary.real]])
        r = squeezing / np.arange(1, modes + 1)
        self.modes = modes
        self.cov = mixer @ np.diag(np.exp(2 * np.concatenate([-r, r])) / 2) @ mixer.T
        self.alpha = amplitude * np.exp(1j * (0.7 + 2.1 * np.arange(modes))) / np.arange(1, modes + 1)
        self.mean = np.sqrt(2) * np.concatenate([self.alpha.real, self.alpha.imag])

    def draw(self, theta, psi, shots, eta, rng):
        z = coefficients(theta, psi)
        r = np.hstack([z.real, -z.imag])
        variance = eta * np.einsum("si,ij,sj->s", r, self.cov, r) + (1 - eta) / 2
        mean = np.sqrt(2 * eta) * (z @ self.alpha).real
        x = rng.normal(mean[:, None], np.sqrt(variance)[:, None], (len(z), shots))
        return Records(x=x, psi=psi, theta=theta if self.modes > 1 else None, efficiency=eta)

    def quasi(self, alpha, s=-1.0):
        away = np.sqrt(2) * np.concatenate([alpha.real, alpha.imag], axis=-1) - self.mean
        width = self.cov - s / 2 * np.eye(2 * self.modes)
        exponent = np.einsum("...i,ij,...j->...", away, np.linalg.inv(width), away)
        return np.exp(-exponent / 2) / (np.pi**self.modes * np.sqrt(np.linalg.det(width)))

    def density(self, cutoff):
        from thewalrus.quantum import density_matrix

        tensor = density_matrix(self.mean, self.cov, cutoff=cutoff, hbar=1)
        order = [*range(0, 2 * self.modes, 2), *range(1, 2 * self.modes, 2)]
        return tensor.transpose(order).reshape(cutoff**self.modes, -1)

    def moments(self, m, n, s=1.0):
        """By Wick's theorem: pair the first operator with each other one, or leave it its mean."""
        change = np.kron([[1, -1j], [1, 1j]], np.eye(self.modes)) / np.sqrt(2)
        mean, pair = change @ self.mean, change @ (self.cov - s / 2 * np.eye(2 * self.modes)) @ change.T
        known = {(): 1.0}

        def expect(word):
            if word not in known:
                first, rest = word[0], word[1:]
                paired = sum(pair[first, other] * expect(rest[:k] + rest[k + 1 :]) for k, other in enumerate(rest))
                known[word] = mean[first] * expect(rest) + paired
            return known[word]

        return np.array([expect(tuple(np.repeat(np.arange(2 * self.modes), row))) for row in np.hstack([m, n])])


def sphere_area(modes):
    return 2 * np.pi**modes / math.factorial(modes - 1)


def sampling_function(xi, s, modes):
    return 2 ** (modes - 1) * math.factorial(modes - 1) / (np.pi**2 * -s) ** modes * hyp1f1(modes, 0.5, xi**2 / s)


def direct_quasi(records, share, alpha, s):
    """Each setting's mean of S_N (S, points), and the standard error from its shots."""
    modes, eta = alpha.shape[-1], records.efficiency
    theta = np.empty((len(records.psi), 0)) if records.theta is None else records.theta
    expected = np.sqrt(2) * (coefficients(theta, records.psi) @ alpha.T).real
    f = sampling_function(records.x[:, None] / np.sqrt(eta) - expected[:, :, None], s + (1 - eta) / eta, modes)
    weight = share / share.sum() * sphere_area(modes)
    value = weight @ f.mean(axis=2)
    if f.shape[2] == 1:
        return value, np.sqrt(weight**2 @ (f[:, :, 0] - value / sphere_area(modes)) ** 2)
    return value, np.sqrt(weight**2 @ f.var(axis=2, ddof=1) / f.shape[2])


def pattern_function(m, n, x, u, eta):
    """The paper's FEXPL, with its last sum from zero, at 80 digits."""
    with mpmath.workdps(80):
        eta, modes = mpmath.mpf(eta), len(m)
        gain, argument = 2 * eta / (2 * eta - 1), mpmath.mpf(x) / mpmath.sqrt(2 * eta - 1)
        u = [mpmath.mpf(value) for value in u]
        high, low = np.maximum(m, n).tolist(), np.minimum(m, n).tolist()

        def xi(p):
            k = p // 2
            if p % 2 == 0:
                return (-1) ** k * mpmath.factorial(modes + k - 1) * mpmath.hyp1f1(modes + k, 0.5, -(argument**2))
            return (
                2
                * argument
                * (-1) ** k
                * mpmath.factorial(modes + k)
                * mpmath.hyp1f1(modes + k + 1, 1.5, -(argument**2))
            )

        total = 0
        for ks in itertools.product(*(range(nu + 1) for nu in low)):
            term = xi(sum(high) - sum(low) + 2 * sum(ks))
            for k, mu, nu, size in zip(ks, high, low, u, strict=True):
                term *= mpmath.binomial(mu, nu - k) / mpmath.factorial(k) * (gain * size**2) ** k
            total += term
        for mu, nu, size in zip(high, low, u, strict=True):
            total *= mpmath.sqrt(mpmath.factorial(nu) / mpmath.factorial(mu)) * (mpmath.sqrt(gain) * size) ** (mu - nu)
        return float(total * (gain / mpmath.pi) ** modes / 2)


def scores(result, exact):
    """Deviations in standard errors, real and imaginary parts together."""
    if hasattr(result, "stderr"):
        return ((result.value - exact) / result.stderr).ravel()
    miss, errors = result.value - exact, np.array([result.stderr_real, result.stderr_imag])
    return np.array([miss.real, miss.imag])[errors > 0] / errors[errors > 0]


def assert_honest(runs):
    """Scores (seeds, values): 68% ± 5 lie within one error, and each value on its own is unbiased and scatters as said.

    One value's rms score is 1 ± 1/√(2 seeds). It may be off by 4.8 of those, as the mean may by 4.8 of its own.
    """
    runs = np.array(runs)
    assert 0.63 < np.mean(np.abs(runs) < 1) < 0.73
    assert np.abs(runs.mean(axis=0)).max() * np.sqrt(len(runs)) < 4.8
    assert np.abs(np.log(np.sqrt((runs**2).mean(axis=0)))).max() * np.sqrt(2 * len(runs)) < 4.8


def one_row_each(records, order=None):
    """The same records with one row for each shot, optionally reordered."""
    shots = records.x.shape[1]
    index = np.arange(records.x.size) if order is None else order
    theta = None if records.theta is None else records.theta[index // shots]
    psi = None if records.psi is None else records.psi[index // shots]
    return Records(x=records.x.ravel()[index], psi=psi, theta=theta, efficiency=records.efficiency)


def write(path, records, **options):
    """A bare records file, as a lab's own script would write it."""
    with h5py.File(path, "w") as file:
        for key in ("theta", "psi", "x", "count", "weight"):
            if getattr(records, key) is not None:
                file.create_dataset(key, data=getattr(records, key), **options)
        if records.efficiency is not None:
            file.attrs["eta"] = records.efficiency
    return path


def assert_same(result, other, tolerance=1e-9):
    """Values and errors agree, derived ones too, relative to the largest value of each."""
    assert result.derived.keys() == other.derived.keys()
    for name, mine, theirs in [("", result, other), *((k, q, other.derived[k]) for k, q in result.derived.items())]:
        scale = np.abs(np.nan_to_num(theirs.value)).max(initial=0)
        for key in (
            "value",
            "stderr",
            "stderr_real",
            "stderr_imag",
            "systematic",
            "systematic_real",
            "systematic_imag",
        ):
            assert (getattr(mine, key, None) is None) == (getattr(theirs, key, None) is None), (name, key)
            if getattr(theirs, key, None) is not None:
                # Errors of derived quantities are finite differences, which lose two digits.
                margins = {"rtol": tolerance * (100 if name else 1), "atol": tolerance * scale * (1 if name else 1e-2)}
                np.testing.assert_allclose(getattr(mine, key), getattr(theirs, key), err_msg=f"{name} {key}", **margins)

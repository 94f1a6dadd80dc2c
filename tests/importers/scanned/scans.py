"""Drives of a piezo, and quadratures drawn at their phases without the package's own simulator."""

import numpy as np

SQUEEZED = {"low": -5, "high": 8}


def bent(u):
    """A piezo's creep: from 0 to 1, 70% faster at the end than at the start."""
    return 0.72 * u + 0.34 * u**2 - 0.06 * u**3


def drive(kind, records, sweeps=4, turns=2.3, start=0.4):
    """The phase of each record. `sweeps` counts one-way passes, each over `turns` turns."""
    time = np.arange(records) / records * sweeps
    u, back = time % 1, time // 1 % 2 == 1
    course = {
        "ramp": lambda: bent(u),
        "sawtooth": lambda: np.where(u < 0.93, bent(u / 0.93), (1 - u) / 0.07),
        "triangle": lambda: np.where(back, 1 - bent(u), bent(u)),
        "sine": lambda: (1 - np.cos(np.pi * (time + 0.3))) / 2,
    }
    return start + 2 * np.pi * turns * course[kind]()


def gaussian(psi, rng, low=0.0, high=0.0, alpha=0.0):
    """A Gaussian state with `low` dB at phase 0 and `high` dB at π/2, displaced by α."""
    variance = (10 ** (low / 10) * np.cos(psi) ** 2 + 10 ** (high / 10) * np.sin(psi) ** 2) / 2
    return np.sqrt(2) * (alpha * np.exp(-1j * psi)).real + np.sqrt(variance) * rng.normal(size=len(psi))


def odd_cat(psi, rng, alpha=1.5):
    """|α⟩ − |−α⟩ for real α. Draws from the two coherent states are kept by the share that interference leaves."""
    x, waiting = np.empty(len(psi)), np.arange(len(psi))
    while len(waiting):
        centre, momentum = np.sqrt(2) * alpha * np.array([np.cos(psi[waiting]), np.sin(psi[waiting])])
        trial = rng.choice([-1, 1], len(waiting)) * centre + rng.normal(0, np.sqrt(0.5), len(waiting))
        kept = 2 * rng.random(len(waiting)) < 1 - np.cos(2 * momentum * trial) / np.cosh(2 * centre * trial)
        x[waiting[kept]] = trial[kept]
        waiting = waiting[~kept]
    return x


def places(kept, x):
    """Where in x each of the kept values stood."""
    order = np.argsort(x)
    return order[np.searchsorted(x[order], kept)]


def phase_error(found, true, kept, period, mirror=None):
    """The rms error, after the best common zero and direction. `found` is for the records `kept`.

    With `mirror`, a phase at which the state is symmetric, the direction may differ from one stretch to the next.
    """
    harmonic = 2 * np.pi / period
    true = true[kept]
    if mirror is not None:
        turns = (np.diff(kept) > 1) | (np.diff(np.sign(np.gradient(true))) != 0)
        stretches = np.split(np.arange(len(true)), np.flatnonzero(turns) + 1)
        errors = [np.angle(np.exp(1j * harmonic * (found - sign * (true - mirror)))) ** 2 for sign in (1, -1)]
        return np.sqrt(sum(min(error[part].sum() for error in errors) for part in stretches) / len(true)) / harmonic
    turned = [np.exp(1j * harmonic * (found - sign * true)) for sign in (1, -1)]
    return min(np.sqrt(np.mean(np.angle(z / z.mean()) ** 2)) for z in turned) / harmonic


def moments(psi, x, at=None):
    """By least squares: the least variance, the greatest, and the mean's amplitude. Or both moments `at` phases."""

    def harmonics(angle):
        return np.c_[np.ones(len(angle)), np.cos(angle), np.sin(angle)]

    first, second, weight = harmonics(psi), harmonics(2 * psi), np.ones(len(x))
    mean = np.linalg.solve(first.T @ first, first.T @ x)
    for _ in range(3):
        variance = np.linalg.solve(second.T * weight @ second, second.T * weight @ (x - first @ mean) ** 2)
        weight = np.maximum(second @ variance, 0.02 * variance[0]) ** -2.0
    if at is not None:
        return harmonics(at) @ mean, harmonics(2 * at) @ variance
    return np.array([*(variance[0] + np.array([-1, 1]) * np.hypot(*variance[1:])), np.hypot(*mean[1:])])

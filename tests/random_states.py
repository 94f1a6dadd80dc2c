"""Random experiments in the Fock basis, with their true values. It shares nothing with the package.

A family, one of `FAMILIES`, is a function from a NumPy generator to an `Experiment`. It draws the state, the design,
the number of records and the efficiency.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import expm
from scipy.special import eval_genlaguerre, factorial

from mmtomo_cli import Records
from tests import optics
from tests.fock_optics import after_loss, coherent, mixture, squeezed
from tests.fock_sources import (
    GRID,
    WAVES,
    coherent_pairs,
    detect,
    entangled,
    lossy,
    one_mode,
    side_by_side,
    split_thermal,
)

RECORDS = 3e3, 2e5
# Levels a mode, for one mode and for separable pairs. Less than 10⁻⁵ of any of their states lies beyond.
LEVELS, PAIR_LEVELS = 60, 12
# A level counts as occupied from this probability on.
OCCUPIED = 0.02

_N = np.arange(LEVELS)
_LOWER = np.diag(np.sqrt(_N[1:]), 1)


@dataclass(frozen=True)
class Experiment:
    """Records, and what an analysis of them should find.

    rho, target: the true state and that of the fidelity, with the axes (m1, …, mN, n1, …, nN).
    point: (N,) complex, a place in phase space where the state has weight.
    mode, level: a mode, counted from 0, and a photon number that is occupied in it.
    options: keywords that the analysis needs, beside what the records state.
    """

    label: str
    records: Records
    rho: np.ndarray
    target: np.ndarray
    point: np.ndarray
    mode: int
    level: int
    options: dict = field(default_factory=dict)

    @property
    def modes(self):
        return self.rho.ndim // 2

    def truth(self):
        """The true values. Those of a single mode are `mode`'s, and P(n) is that of `level`."""
        own = reduced(self.rho, self.mode)
        found = {
            "W(0)": wigner(self.rho, np.zeros(self.modes)),
            "W(point)": wigner(self.rho, self.point),
            "mean_photons": np.arange(len(own)) @ np.diag(own).real,
            "P(n)": own[self.level, self.level].real,
            "purity": np.vdot(self.rho, self.rho).real,
            "fidelity": np.linalg.norm(_root(self.target) @ _root(self.rho), "nuc") ** 2,
        }
        if self.modes > 1:
            transposed = matrix(self.rho.swapaxes(self.mode, self.modes + self.mode))
            found["log_negativity"] = np.log2(np.abs(np.linalg.eigvalsh(transposed)).sum())
            found["reduced_purity"] = np.vdot(own, own).real
            found["reduced W(0)"] = wigner(own, [0])
        return found


def matrix(rho):
    """ρ as a square matrix, the first mode slowest."""
    return rho.reshape(len(rho) ** (rho.ndim // 2), -1)


def as_qobj(rho):
    import qutip

    return qutip.Qobj(matrix(rho), dims=[[len(rho)] * (rho.ndim // 2)] * 2)


def reduced(rho, mode):
    """The state of one mode."""
    rest = len(rho) ** (rho.ndim // 2 - 1)
    front = np.moveaxis(rho, (mode, rho.ndim // 2 + mode), (0, 1))
    return np.trace(front.reshape(len(rho), len(rho), rest, rest), axis1=2, axis2=3)


def wigner(rho, point):
    """W(α) = tr ρ Π_j (2/π) D(2α_j) (−1)^(n_j)."""
    m, n = np.indices((len(rho), len(rho)))
    fewer, gap = np.minimum(m, n), np.abs(m - n)
    for alpha in point:
        beta = 2 * complex(alpha)
        radial = np.exp(-(abs(beta) ** 2) / 2) * eval_genlaguerre(fewer, gap, abs(beta) ** 2)
        angular = np.where(m >= n, beta, -beta.conjugate()) ** gap
        displacement = np.sqrt(factorial(fewer) / factorial(fewer + gap)) * angular * radial
        rho = np.tensordot(2 / np.pi * displacement * (-1.0) ** n, rho, ((1, 0), (0, rho.ndim // 2)))
    return float(rho.real)


def _root(rho):
    weights, kets = np.linalg.eigh(matrix(rho))
    return kets * np.sqrt(np.where(weights > 1e-14, weights, 0)) @ kets.conj().T


def _pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def _amplitude(rng, low, high):
    return rng.uniform(low, high) * np.exp(2j * np.pi * rng.random())


def _complex_normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


# Designs: from a generator, the number of modes and the number of records to the settings z (S, N).


def _stepped(rng, modes, records):
    return optics.steps(rng.integers(12, 41)) * _amplitude(rng, 1, 1)


def _few_steps(rng, modes, records):
    return optics.steps(rng.integers(5, 9)) * _amplitude(rng, 1, 1)


def _sweep(rng, modes, records):
    return optics.steps(records, span=np.pi * rng.uniform(1, 8)) * _amplitude(rng, 1, 1)


def _scattered(rng, modes, records):
    return optics.random_settings(modes, rng.integers(40 * modes, 100 * modes), rng)


def _one_shot_each(rng, modes, records):
    return optics.random_settings(modes, records, rng)


def _grid(rng, modes, records):
    """Two modes: every angle, with every phase between the modes, at every common phase."""
    angles = rng.integers(5, 8)
    theta = (np.arange(angles)[:, None] + 0.5) * np.pi / (2 * angles)
    between, common = optics.steps(rng.integers(7, 10), span=2 * np.pi).T, optics.steps(rng.integers(6, 9))
    shapes = np.stack(np.broadcast_arrays(np.cos(theta), np.sin(theta) * between), axis=-1)
    return (shapes[:, :, None] * common).reshape(-1, 2)


_DESIGNS = {1: [_stepped], 2: [_scattered, _grid, _one_shot_each], 3: [_scattered]}


def measured(source, rng, *, design=None, eta=None, **noise):
    """An experiment on a source. Its target is the ideal ket, or else the state's leading eigenvector."""
    count = int(np.exp(rng.uniform(*np.log(RECORDS))))
    z = (design or _pick(rng, *_DESIGNS[source.modes]))(rng, source.modes, count)
    eta, shots = rng.uniform(0.6, 1) if eta is None else eta, round(count / len(z))
    records = detect(source, z, shots, rng, eta=eta, **noise)

    ket = source.ideal
    if ket is None:
        ket = np.linalg.eigh(matrix(source.rho))[1][:, -1].reshape(source.rho.shape[: source.modes])
    x, p = source.draw(np.outer([0, np.pi / 2], np.ones(source.modes)), rng)
    mode = int(rng.integers(source.modes))
    level = int(rng.choice(np.flatnonzero(np.diag(reduced(source.rho, mode)).real >= OCCUPIED)))
    detector = "".join(f", {name} {np.round(value, 2)}" for name, value in {"η": eta, **noise}.items())
    label = f"{source.label}; {len(z)} settings × {shots}{detector}"
    return Experiment(label, records, source.rho, mixture((1, ket)), (x + 1j * p) / 2**0.5, mode, level)


# States of one mode.


def _thermal(mean, levels=LEVELS):
    return np.diag((mean / (1 + mean)) ** np.arange(levels)) / (1 + mean)


def _squeezer(zeta):
    return expm((np.conj(zeta) * _LOWER @ _LOWER - zeta * _LOWER.T @ _LOWER.T) / 2)


def _heralded(rng):
    """A herald of n photons also fires on more, each further one less likely by `tail`."""
    n, tail = int(rng.choice([1, 2, 3, 4], p=[0.4, 0.3, 0.2, 0.1])), rng.uniform(0.005, 0.2)
    source = one_mode(f"{n} heralded photons, tail {tail:.2f}", np.diag(np.r_[np.zeros(n), tail ** _N[:-n]]))
    return lossy(replace(source, ideal=np.eye(LEVELS)[n]), rng.uniform(0.45, 0.97))


def _thermal_light(rng):
    mean = rng.uniform(0.3, 3)
    return one_mode(f"thermal, {mean:.2f} photons", _thermal(mean))


def _laser_light(rng):
    mean = rng.uniform(0.3, 3)
    return one_mode(f"laser, {mean:.2f} photons", np.diag(np.abs(coherent(mean**0.5, LEVELS)) ** 2))


def _photon_added(rng):
    mean = rng.uniform(0.1, 1.2)
    return one_mode(f"a photon added to {mean:.2f} thermal ones", _LOWER.T @ _thermal(mean) @ _LOWER)


def _cat(rng):
    alpha, sign = _amplitude(rng, 0.7, 2), _pick(rng, 1, -1, 1j)
    return one_mode(f"cat ({sign}), |α| = {abs(alpha):.2f}", coherent(alpha, LEVELS) + sign * coherent(-alpha, LEVELS))


def _squeezed_photon(rng):
    zeta = _amplitude(rng, 0.1, 0.6)
    return one_mode(f"squeezed photon, r = {abs(zeta):.2f}", _squeezer(zeta)[:, 1])


def _squeezed_coherent(rng):
    zeta, alpha = _amplitude(rng, 0, 0.6), _amplitude(rng, 0, 1.2)
    return one_mode(f"|α| = {abs(alpha):.2f} squeezed by {abs(zeta):.2f}", _squeezer(zeta) @ coherent(alpha, LEVELS))


def _number_state(rng):
    n = rng.integers(4)
    return one_mode(f"{n} photons", np.eye(LEVELS)[n])


def _superposition(rng):
    levels = rng.integers(2, 7)
    return one_mode(f"random ket of {levels} levels", np.pad(_complex_normal(rng, levels), (0, LEVELS - levels)))


def _lossy_cat(rng):
    return lossy(_pick(rng, _cat, _squeezed_photon)(rng), rng.uniform(0.55, 0.98))


def _random_mixture(rng):
    levels = rng.integers(2, 9)
    rank = rng.integers(2, levels + 1)
    factor = np.pad(_complex_normal(rng, levels, rank), ((0, LEVELS - levels), (0, 0)))
    return one_mode(f"random state of rank {rank} in {levels} levels", factor @ factor.conj().T)


def _warm_gaussian(rng):
    mean, alpha, zeta = rng.uniform(0.05, 0.8), _amplitude(rng, 0.3, 1.5), _amplitude(rng, 0.15, 0.55)
    alpha, zeta = _pick(rng, (alpha, 0), (0, zeta), (alpha, zeta))
    unitary = expm(alpha * _LOWER.T - np.conj(alpha) * _LOWER) @ _squeezer(zeta)
    label = f"{mean:.2f} thermal photons, r = {abs(zeta):.2f}, |α| = {abs(alpha):.2f}"
    return one_mode(label, unitary @ _thermal(mean) @ unitary.conj().T)


def _comb(rng):
    """A GKP state: peaks of width Δ, 2√π apart, under an envelope of width 1/Δ."""
    width, bit = rng.uniform(0.42, 0.6), rng.integers(2)
    peaks = (2 * np.arange(-3, 4) + bit) * np.sqrt(np.pi)
    wave = np.exp(-((width * peaks) ** 2) / 2) @ np.exp(-(((GRID - peaks[:, None]) / width) ** 2) / 2)
    ket = WAVES @ wave * _amplitude(rng, 1, 1) ** _N
    return lossy(one_mode(f"GKP {bit}, Δ = {width:.2f}", ket), rng.uniform(0.7, 0.98))


def _any_mixed(rng):
    return _pick(rng, _heralded, _thermal_light, _laser_light, _lossy_cat, _random_mixture, _warm_gaussian)(rng)


# States of two modes.


def _shared_photons(rng, n):
    share, ket = rng.uniform(0.15, 0.85), np.zeros((n + 1, n + 1), complex)
    ket[n, 0], ket[0, n] = share**0.5, (1 - share) ** 0.5 * _amplitude(rng, 1, 1)
    return entangled(f"{'split photon' if n == 1 else 'N00N'}, share {share:.2f}", ket)


def _twin_beams(rng):
    """Five pairs at most, which leaves out under 10⁻⁴."""
    ratio = _amplitude(rng, 0.15, 0.45)
    return entangled(f"twin beams, tanh r = {abs(ratio):.2f}", np.diag(ratio ** np.arange(6)))


def _two_photon_ket(rng):
    return entangled("random ket of up to two photons", _complex_normal(rng, 3, 3) * np.tri(3)[::-1])


def _entangled_pair(rng):
    makers = lambda rng: _shared_photons(rng, 1), lambda rng: _shared_photons(rng, 2), _twin_beams, _two_photon_ket
    return _pick(rng, *makers)(rng)


def _lossy_pair(rng):
    return lossy(_entangled_pair(rng), rng.uniform(0.55, 0.97))


def _faint_mode(rng):
    mean, alpha, r = rng.uniform(0.05, 0.35), _amplitude(rng, 0.1, 0.7), rng.uniform(0.05, 0.3)
    choices = (
        (f"{mean:.2f} thermal photons", _thermal(mean, PAIR_LEVELS)),
        (f"|α| = {abs(alpha):.2f}", coherent(alpha, PAIR_LEVELS)),
        ("half a photon", np.diag(np.arange(PAIR_LEVELS) < 2) / 2),
        (f"r = {r:.2f}", squeezed(r, PAIR_LEVELS) * _amplitude(rng, 1, 1) ** np.arange(PAIR_LEVELS)),
    )
    return one_mode(*_pick(rng, *choices))


def _product(rng):
    return side_by_side(_faint_mode(rng), _faint_mode(rng))


def _coherent_mixture(rng):
    count = rng.integers(2, 5)
    amplitudes = np.array([[_amplitude(rng, 0.1, 0.7) for _ in range(2)] for _ in range(count)])
    return coherent_pairs(f"{count} coherent pairs", amplitudes, rng.dirichlet([2] * count), PAIR_LEVELS)


def _split_beam(rng):
    mean, shares = rng.uniform(0.1, 0.5), optics.random_settings(2, 1, rng)[0]
    return split_thermal(f"a split beam of {mean:.2f} thermal photons", mean, shares, PAIR_LEVELS)


# The families.


def _half_without_phases(experiment, rng):
    """For a state that does not depend on the phase."""
    if rng.random() < 0.5:
        return experiment
    records = replace(experiment.records, x=experiment.records.x.ravel(), psi=None)
    return replace(experiment, label=f"{experiment.label}, phase-averaged", records=records)


def heralded(rng):
    return measured(_heralded(rng), rng)


def broad(rng):
    """Thermal, laser and photon-added light."""
    return _half_without_phases(measured(_pick(rng, _thermal_light, _laser_light, _photon_added)(rng), rng), rng)


def cats(rng):
    """Cats and squeezed photons, with loss."""
    return measured(_lossy_cat(rng), rng)


def pure(rng):
    return measured(_pick(rng, _cat, _squeezed_photon, _squeezed_coherent, _number_state, _superposition)(rng), rng)


def random_rank(rng):
    return measured(_random_mixture(rng), rng)


def warm_gaussian(rng):
    """Displaced or squeezed thermal states."""
    return measured(_warm_gaussian(rng), rng)


def gkp(rng):
    return measured(_comb(rng), rng)


def low_efficiency(rng):
    return measured(_any_mixed(rng), rng, eta=rng.uniform(0.4, 0.55))


def few_phases(rng):
    return measured(_any_mixed(rng), rng, design=_few_steps)


def swept(rng):
    """One shot a phase."""
    return measured(_any_mixed(rng), rng, design=_sweep)


def noisy_detector(rng):
    return measured(_any_mixed(rng), rng, jitter=rng.uniform(0.03, 0.25), clearance=rng.uniform(8, 20))


def mixed_target(rng):
    """The fidelity to a mixed state that is not the true one: it has lost more light, and is turned."""
    experiment = measured(_any_mixed(rng), rng)
    turn = np.exp(1j * rng.uniform(-0.5, 0.5) * _N)
    return replace(experiment, target=after_loss(turn[:, None] * experiment.rho * turn.conj(), rng.uniform(0.5, 0.85)))


def calibration(rng):
    """The true efficiency and vacuum level are drawn from the stated ones and their uncertainties."""
    stated, eta_error, vacuum_error = rng.uniform(0.6, 0.88), rng.uniform(0.005, 0.03), rng.uniform(0.002, 0.02)
    experiment = measured(_any_mixed(rng), rng, eta=min(rng.normal(stated, eta_error), 1))
    x = experiment.records.x * np.sqrt(rng.normal(1, vacuum_error))
    return replace(
        experiment,
        label=f"{experiment.label}, stated as {stated:.2f} ± {eta_error:.3f}, vacuum ± {vacuum_error:.1%}",
        records=replace(experiment.records, x=x, efficiency=stated),
        options={"eta_error": eta_error, "vacuum_error": vacuum_error},
    )


def pure_pair(rng):
    return measured(_entangled_pair(rng), rng)


def lossy_pair(rng):
    return measured(_lossy_pair(rng), rng)


def separable_pair(rng):
    return measured(_pick(rng, _product, _product, _coherent_mixture, _split_beam)(rng), rng)


def unlike_pair(rng):
    """Unlike losses in the source and in the detector, and jitter."""
    source = lossy(_entangled_pair(rng), rng.uniform(0.55, 0.97, 2))
    return measured(source, rng, eta=tuple(rng.uniform(0.5, 0.95, 2)), jitter=rng.uniform(0.03, 0.25))


def low_efficiency_pair(rng):
    return measured(_lossy_pair(rng), rng, eta=rng.uniform(0.4, 0.55))


def w_state(rng):
    """One photon in three modes, with unlike losses in the source and in the detector."""
    ket = np.zeros((2, 2, 2), complex)
    ket[1, 0, 0], ket[0, 1, 0], ket[0, 0, 1] = (_amplitude(rng, 0.6, 1) for _ in range(3))
    source = lossy(entangled("W state", ket), rng.uniform(0.55, 0.97, 3))
    return measured(source, rng, eta=tuple(rng.uniform(0.6, 0.95, 3)))


def classical_light(rng):
    """Thermal and laser light, whose W is positive. It is for false verdicts, and `broad` holds its errors."""
    return _half_without_phases(measured(_pick(rng, _thermal_light, _laser_light)(rng), rng), rng)


ONE_MODE = (
    heralded, broad, cats, pure, random_rank, warm_gaussian, gkp,
    low_efficiency, few_phases, swept, noisy_detector, mixed_target, calibration,
)  # fmt: skip
TWO_MODES = pure_pair, lossy_pair, separable_pair, unlike_pair, low_efficiency_pair
FAMILIES = {family.__name__: family for family in (*ONE_MODE, *TWO_MODES, w_state)}

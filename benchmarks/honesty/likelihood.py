"""Maximum likelihood over many seeds: false verdicts, power, coverage and false alarms. Takes about 15 minutes.

The records come from tests/optics.py and tests/fock_optics.py, and the true values from QuTiP and The Walrus. An
argument scales the number of seeds, such as 0.1 for a quick look.
"""

import sys
import warnings
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
import qutip
from thewalrus.quantum import density_matrix

from benchmarks.harness import Table
from mmtomo_cli import MmtomoWarning, Records, reconstruct_q, reconstruct_rho
from tests import fock_optics, optics
from tests.fock_optics import coherent, mixture, product, squeezed

ETA, REPLICAS = 0.8, 30
SEEDS = {1: 200, 2: 60, 3: 60}
PLANE = {"re": (-3, 3, 31), "im": (-3, 3, 31)}
COVERS = 0.63, 0.80


def fock(n, levels):
    return np.eye(levels)[n]


def thermal(mean, levels):
    return np.diag(mean ** np.arange(levels) / (1 + mean) ** np.arange(1, levels + 1)) + 0j


def photon(share, levels=2):
    return mixture((1 - share, fock(0, levels)), (share, fock(1, levels)))


def shared_photons(n, share):
    """(|n, 0⟩ + i |0, n⟩)/√2, or with 1 − share the vacuum."""
    empty, full = fock(0, n + 1), fock(n, n + 1)
    return mixture((share, np.outer(full, empty) + 1j * np.outer(empty, full)), (1 - share, np.outer(empty, empty)))


def cat(alpha, share):
    """The even cat, or with 1 − share the odd one."""
    plus, minus = coherent(alpha, 20), coherent(-alpha, 20)
    return mixture((share, plus + minus), (1 - share, plus - minus))


def beams(*amplitudes):
    """An even mixture of two-mode coherent states."""
    return mixture(*((1 / len(amplitudes), np.outer(coherent(a, 7), coherent(b, 7))) for a, b in amplitudes))


@dataclass
class Case:
    """A state at some settings. `target` is the pure state for the fidelity, and `step` that of a digitiser."""

    name: str
    rho: np.ndarray
    settings: int
    target: np.ndarray | None = None
    step: float = 0.0
    runs: dict = field(default_factory=dict)

    def __post_init__(self):
        self.modes = self.rho.ndim // 2
        rng = np.random.default_rng(self.settings)
        self.z = optics.steps(self.settings) if self.modes == 1 else optics.random_settings(2, self.settings, rng)
        self.design = f"{self.settings} {'phases' if self.modes == 1 else 'settings'}{', digitised' * bool(self.step)}"

    def truth(self):
        state = as_qobj(self.rho)
        found = {"purity": state.purity(), "mean_photons": qutip.expect(qutip.num(len(self.rho)), state.ptrace(0))}
        if self.modes == 1:
            found["W(0)"] = 2 * qutip.wigner(state, [0, 1], [0, 1])[0, 0]
        else:
            found["log_negativity"] = qutip.negativity(state, 0, logarithmic=True)
        return found | ({} if self.target is None else {"fidelity": qutip.expect(as_qobj(self.target), state)})

    def run(self, records, share):
        """For each seed, the verdict's p-value, whether there was a warning, and the quantities of `truth`."""
        table, found = fock_optics.Table(self.rho, self.z, eta=ETA), []
        compare = "none" if self.target is None else as_qobj(self.target)
        for seed in seeds(self.modes, share):
            data = table.measure(records // self.settings, np.random.default_rng([seed, records, *self.name.encode()]))
            if self.step:
                data = optics.records_at(self.z, self.step * np.round(data.x / self.step), efficiency=ETA)
            rho = fit(data, seed, compare=compare)
            quantities = dict(rho.derived)
            if self.modes == 1:
                quantities["W(0)"] = reconstruct_q(rho, ordering=0, at=[0], jobs=1).derived["minimum"]
                p = reconstruct_q(rho, ordering=0, jobs=1, **PLANE).derived["negative_p"]
            else:
                p = rho.derived["entangled_p"]
            found.append((p.value.min(), bool(rho.provenance.warnings), quantities))
        self.runs[records] = found
        return np.array([run[0] for run in found]), sum(run[1] for run in found)


def as_qobj(rho):
    dims = list(rho.shape[: rho.ndim // 2])
    return qutip.Qobj(rho.reshape(np.prod(dims), -1), dims=[dims, dims])


def seeds(modes, share):
    return range(max(round(share * SEEDS[modes]), 2))


def fit(data: Records, seed, **options):
    return reconstruct_rho(data, method="ml", bootstrap=REPLICAS, seed=seed, jobs=1, **options)


def innocent_cases():
    return [
        Case("vacuum", photon(0), 12, step=0.08),
        Case("coherent, α = 1", mixture((1, coherent(1, 16))), 16),
        Case("thermal, 0.3 photons", thermal(0.3, 16), 10, photon(0, 16)),
        Case("squeezed, 3 dB", mixture((1, squeezed(0.345, 20))), 14),
        Case("half a photon", photon(0.5), 8, photon(1)),
        Case("α = 0.8 or −0.8", mixture((0.5, coherent(0.8, 14)), (0.5, coherent(-0.8, 14))), 12),
        Case("coherent ⊗ coherent", beams((0.3, 0.3j)), 90),
        Case("half a photon ⊗ squeezed", product(photon(0.5, 7), mixture((1, squeezed(0.1, 7)))), 100),
        Case("(α, α) or (−α, −α)", beams((0.3, 0.3), (-0.3, -0.3)), 96),
    ]


def guilty_cases():
    return [
        Case("60% photon", photon(0.6), 12, photon(1)),
        Case("97% even cat, α = 1.2", cat(1.2, 0.97), 16, cat(1.2, 1)),
        Case("70% split photon", shared_photons(1, 0.7), 90, shared_photons(1, 1)),
        Case("95% N00N, N = 2", shared_photons(2, 0.95), 100, shared_photons(2, 1)),
    ]


def sampling_error(chance, runs):
    """Two standard errors of a share."""
    return 2 * np.sqrt(chance * (1 - chance) / runs)


def verdicts(innocent, guilty, share):
    table, total, warned = (
        Table("innocent state", "design", "records", "runs", "p < 0.05", "withheld", "warned", "target"),
        0,
        0,
    )
    for case in innocent:
        for records in (10_000, 100_000):
            p, alarms = case.run(records, share)
            total, warned, false = total + len(p), warned + alarms, np.mean(p < 0.05)
            met = table.verdict("5%", false <= 0.05 + sampling_error(0.05, len(p)))
            table.add(case.name, case.design, f"{records:,}", len(p), f"{false:.1%}", np.isnan(p).sum(), alarms, met)
    table.show()
    table = Table("state, 50,000 records", "design", "runs", "p < 0.001", "withheld", "warned", "target")
    for case in guilty:
        p, alarms = case.run(50_000, share)
        total, warned, power = total + len(p), warned + alarms, np.mean(p < 0.001)
        table.add(
            case.name,
            case.design,
            len(p),
            f"{power:.1%}",
            np.isnan(p).sum(),
            alarms,
            table.verdict("90%", power >= 0.9),
        )
    table.show()
    table = Table("clean states and designs", "runs", "with a warning", "target")
    table.add(
        len(innocent + guilty), f"{total:,}", f"{warned / total:.2%}", table.verdict("1%", warned <= 0.01 * total)
    )
    table.show()


def intervals(cases):
    """Each cell: the share of intervals that cover. A star marks a quantity whose note flags it in most runs."""
    names = ("fidelity", "purity", "log_negativity", "mean_photons", "W(0)")
    table = Table("68% intervals that cover", "records", *names, "outside 63% to 80%", "target")
    for case in cases:
        truth = case.truth()
        for records, runs in case.runs.items():
            cells, outside, met = defaultdict(str), [], True
            for name, exact in truth.items():
                found = [run[2][name] for run in runs]
                covered = np.mean([q.low.flat[0] - 1e-9 <= exact <= q.high.flat[0] + 1e-9 for q in found])
                flagged = np.mean(["interval" in q.note for q in found])
                cells[name] = f"{covered:.0%}{'*' * bool(flagged >= 0.5)}"
                if not COVERS[0] <= covered <= COVERS[1]:
                    slack = sampling_error(0.68, len(runs))
                    chance = COVERS[0] - slack <= covered <= COVERS[1] + slack
                    outside.append(
                        name + (" (flagged)" if flagged >= 0.5 else " (within sampling error)" if chance else "")
                    )
                    met &= flagged >= 0.5 or chance
            verdict = table.verdict("covers or is flagged", met)
            table.add(case.name, f"{records:,}", *(cells[name] for name in names), ", ".join(outside), verdict)
    table.show()


def gaussian_state(modes):
    """Unlike warm modes, displaced, squeezed and mixed on a beam splitter: the mean and covariance."""
    turn = np.linalg.qr(np.random.default_rng(modes).normal(size=(modes, modes)))[0]
    decibels = np.array([0.4, 1.0, 0.6][:modes] + [1.2, 0.4, 0.8][:modes])
    mixer = np.kron(np.eye(2), turn)
    return np.array([0.3, -0.2, 0.1][:modes] + [0.1, 0.25, -0.2][:modes]), mixer @ optics.variances(*decibels) @ mixer.T


def full_rank_state():
    """A random state of three modes with at most one photon in all, far from the edge of the physical ones."""
    state, places = np.zeros((8, 8), complex), [0, 1, 2, 4]
    state[np.ix_(places, places)] = 0.7 * qutip.rand_dm(4, density=1, seed=1).full() + 0.3 * np.eye(4) / 4
    return state.reshape([2] * 6)


def within_error(rho, exact, levels):
    """For each part of an element with under `levels` photons in all on both sides: is it within one error?"""
    low = np.flatnonzero(rho.fock.sum(axis=1) < levels)
    true = np.array([[exact[tuple(np.ravel([m, n], "F"))] for n in rho.fock[low]] for m in rho.fock[low]])
    miss, pick = rho.value[np.ix_(low, low)] - true, np.ix_(low, low)
    errors = np.hypot(rho.errors(), np.nan_to_num(rho.errors("systematic")))
    real, imaginary = np.abs(miss.real) <= errors[0][pick], np.abs(miss.imag) <= errors[1][pick]
    return np.concatenate([real[np.triu_indices(len(low))], imaginary[np.triu_indices(len(low), 1)]])


def real_detector(share):
    table = Table("detector", "quantity", "runs", "within one error", "target")

    def add(label, quantity, hits):
        covered = np.mean(hits)
        table.add(label, quantity, len(hits), f"{covered:.1%}", table.verdict("68% ± 5", 0.63 <= covered <= 0.73))

    for modes, photons in ((2, 4), (3, 3)):
        (mean, covariance), eta, hits = gaussian_state(modes), (0.9, 0.6, 0.75)[:modes], []
        exact = density_matrix(mean, covariance, cutoff=2, hbar=1)
        for seed in seeds(modes, share):
            rng = np.random.default_rng([seed, modes])
            z = optics.random_settings(modes, 50 * modes, rng)
            data = optics.measure(z, 1000, covariance, rng, mean=mean, eta=eta, clearance=12, jitter=0.15)
            hits.append(within_error(fit(data, seed, max_photons=photons), exact, 2))
        add(f"η = {eta}, 12 dB, 0.15 rad", "Gaussian ρ, up to one photon", hits)

    state, hits = full_rank_state(), []
    z = optics.random_settings(3, 100, np.random.default_rng(3))
    bench = fock_optics.Table(state, z, eta=eta, clearance=12, jitter=0.15)
    for seed in seeds(3, share):
        rho = fit(bench.measure(1000, np.random.default_rng(seed)), seed, max_photons=1)
        hits.append(within_error(rho, state.transpose(0, 3, 1, 4, 2, 5), 2))
    add(f"η = {eta}, 12 dB, 0.15 rad", "mixed ρ of at most one photon", hits)

    mean, covariance = np.array([0.8, 0.5]), optics.variances(0, 3)
    exact, hits = density_matrix(mean, covariance, cutoff=3, hbar=1), defaultdict(list)
    for seed in seeds(1, share):
        rng = np.random.default_rng([seed, 1])
        eta, level = rng.normal(ETA, 0.02), rng.normal(1, 0.01)
        data = optics.measure(optics.steps(12), 8000, covariance, rng, mean=mean, eta=eta, vacuum_level=level)
        rho = fit(data, seed, efficiency=ETA, eta_error=0.02, vacuum_error=0.01)
        photons, q = rho.derived["mean_photons"], reconstruct_q(rho, at=[0], jobs=1)
        true_photons = (np.trace(covariance) + mean @ mean - 1) / 2
        hits["ρ up to two photons"].append(within_error(rho, exact, 3))
        hits["mean_photons"].append(abs(photons.value - true_photons) <= np.hypot(photons.stderr, photons.systematic))
        hits["Q(0)"].append(abs(q.value - exact[0, 0].real / np.pi) <= np.hypot(q.stderr, q.systematic))
    for quantity, found in hits.items():
        add("η = 0.8 ± 0.02, vacuum ± 1%", quantity, found)
    table.show()


def main(share=1.0):
    warnings.simplefilter("ignore", MmtomoWarning)
    innocent, guilty = innocent_cases(), guilty_cases()
    verdicts(innocent, guilty, share)
    intervals(guilty + innocent)
    real_detector(share)


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))

"""Maximum likelihood on random experiments: do its errors cover, and are its verdicts and warnings right?

The experiments and their true values come from tests/random_states.py. All of it takes about 15 minutes.
"""

import argparse
import time
import warnings
from collections import defaultdict
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.stats import binom

from benchmarks.harness import Table
from mmtomo_cli import MmtomoError, MmtomoWarning, Quantity, reconstruct_q, reconstruct_rho
from tests import fock_optics, optics, random_states
from tests.fock_optics import coherent, mixture, product, squeezed
from tests.random_states import FAMILIES, OCCUPIED, as_qobj, matrix

RUNS = 50
# Shares of runs: within one error, beyond three, and with a warning.
COVERS, BEYOND_THREE, WARNED = (0.55, 0.90), 0.03, 0.02
# The rates of docs/verdicts.md: p < 0.05 without the effect, by number of modes, and warnings on its fixed states.
FALSE_VERDICTS, FIXED_WARNED = {1: 0.005, 2: 0.017}, 0.005
# A share misses its limit if a method that is just at the limit would do as badly less often than this.
CHANCE = 0.025
# An interval that ends on a physical bound holds a truth on that bound, whatever the rounding.
ROUNDING = 1e-9
PLANE = {"re": (-3, 3, 31), "im": (-3, 3, 31)}


def at_most(limit, share, runs):
    return bool(binom.sf(np.round(share * runs) - 1, runs, limit) >= CHANCE)


def at_least(limit, share, runs):
    return at_most(1 - limit, 1 - share, runs)


def generator(name, seed, run):
    return np.random.default_rng([seed, run, *name.encode()])


def fit(records, **options):
    return reconstruct_rho(records, method="ml", jobs=1, **options)


def alarms(rho):
    """The warnings, less the one about the unit of X: bright or thermal light cannot be told from a wrong unit."""
    return [text for text in rho.provenance.warnings if not text.startswith("the least noisy mode has variance")]


# Errors.


class Score(NamedTuple):
    """One quantity in one run, with an entry for each of its values. NaN where it is not determined.

    by_interval: the centre of `low` to `high` less the truth, over half the width. None for ρ, which has no interval.
    by_stderr: (value − truth)/stderr.
    on_bound: the truth lies on a physical bound, where an error may cover more.
    """

    by_interval: np.ndarray | None
    by_stderr: np.ndarray
    error: np.ndarray
    on_bound: bool


def entry(found, index):
    """Value, error and interval of one entry, with any systematic error added in quadrature."""

    def read(name, absent):
        array = getattr(found, name)
        return absent if array is None else np.asarray(array)[index]

    value, systematic = read("value", np.nan), np.nan_to_num(read("systematic", 0.0))
    low, high = read("low", np.nan), read("high", np.nan)
    return value, np.hypot(read("stderr", np.nan), systematic), (low + high) / 2, np.hypot((high - low) / 2, systematic)


def estimates(experiment, rho):
    """For each name of `Experiment.truth`, the result or quantity that holds it, and its index there."""
    mode, level, derived = experiment.mode, experiment.level, rho.derived
    wigner = partial(reconstruct_q, rho, ordering=0, compare="none", jobs=1)
    points = wigner(at=np.array([0 * experiment.point, experiment.point]))
    # A level beyond the cutoff is reported as empty, with no error.
    empty = Quantity(np.array(0.0), np.array(0.0), low=np.array(0.0), high=np.array(0.0)), ()
    found = {
        "W(0)": (points, 0),
        "W(point)": (points, 1),
        "mean_photons": (derived["mean_photons"], mode),
        "P(n)": (derived["photon_distribution"], (mode, level)) if level < rho.cutoff else empty,
        "fidelity": (derived["fidelity"], ()),
    }
    if not rho.diagonal:
        found["purity"] = derived["purity"], ()
    if experiment.modes > 1:
        found |= {name: (derived[name], mode) for name in ("log_negativity", "reduced_purity")}
        found["reduced W(0)"] = wigner(at=[0], modes=[mode + 1]), 0
    return found


def elements(experiment, rho):
    """Value less truth, and the error, of each independent real number of ρ among the occupied levels."""
    true = matrix(experiment.rho)
    occupied = np.flatnonzero(np.diag(true).real >= OCCUPIED)
    photons = np.array(np.unravel_index(occupied, experiment.rho.shape[: experiment.modes]))
    inside = photons.max(axis=0) < rho.cutoff
    places = np.ravel_multi_index(photons, [rho.cutoff] * rho.modes, mode="clip")

    def among_occupied(array):
        return (np.diag(array) if rho.diagonal else array)[np.ix_(places, places)] * np.outer(inside, inside)

    miss = among_occupied(rho.value) - true[np.ix_(occupied, occupied)]
    errors = [among_occupied(part) for part in np.hypot(rho.errors(), np.nan_to_num(rho.errors("systematic")))]
    real = np.eye(len(miss), dtype=bool) if rho.diagonal else np.tri(len(miss), dtype=bool)
    imaginary = np.tril(real, -1)
    return np.r_[miss.real[real], miss.imag[imaginary]], np.r_[errors[0][real], errors[1][imaginary]]


def scores(experiment, rho):
    truth, found = experiment.truth(), {}
    bounds = dict.fromkeys(("P(n)", "fidelity", "purity", "reduced_purity"), 1.0) | {"reduced W(0)": 2 / np.pi}
    bounds |= {"W(0)": (2 / np.pi) ** experiment.modes, "log_negativity": 0.0, "mean_photons": 0.0}
    is_pure = truth["purity"] > 1 - 1e-6
    for name, place in estimates(experiment, rho).items():
        value, error, centre, half_width = np.array(entry(*place))[:, None]
        by_interval = (centre - truth[name]) / (half_width + ROUNDING)
        on_bound = is_pure or abs(abs(truth[name]) - bounds.get(name, np.inf)) < 1e-4
        found[name] = Score(by_interval, (value - truth[name]) / (error + ROUNDING), error, on_bound)
    miss, error = elements(experiment, rho)
    return found | {"elements of ρ": Score(None, miss / (error + ROUNDING), error, is_pure)}


def judged(distances, on_bound):
    """The shares within one error and beyond three, and the targets that they miss.

    distances: for each run, its values' distances from the truth, in errors. Every run has the same weight.
    """
    known = [(np.abs(z[~np.isnan(z)]), bound) for z, bound in zip(distances, on_bound, strict=True)]
    shares = np.array([(np.mean(z <= 1), np.mean(z > 3), bound) for z, bound in known if len(z)])
    if not len(shares):
        return np.nan, np.nan, {"no errors"}
    within, beyond, _ = shares.mean(axis=0)
    inner = shares[shares[:, 2] == 0, 0]
    met = {
        "too narrow": at_least(COVERS[0], within, len(shares)),
        "too wide": not len(inner) or at_most(COVERS[1], inner.mean(), len(inner)),
        "far off": at_most(BEYOND_THREE, beyond, len(shares)),
    }
    return within, beyond, {name for name in met if not met[name]}


def add_row(table, name, runs):
    """A quantity's row from its scores. The mean z counts no miss as more than ten errors."""
    on_bound, by_stderr = [run.on_bound for run in runs], [run.by_stderr for run in runs]
    within, beyond, missed = judged(by_stderr, on_bound)
    of_interval = "", ""
    if runs[0].by_interval is not None:
        *shares, also = judged([run.by_interval for run in runs], on_bound)
        of_interval, missed = [f"{share:.0%}" for share in shares], missed | also
    z, errors = np.concatenate(by_stderr), np.concatenate([run.error for run in runs])
    known = ~np.isnan(z)
    typical = (f"{z[known].clip(-10, 10).mean():+.2f}", f"{np.median(errors[known]):.2g}") if known.any() else ("", "")
    verdict = table.verdict(", ".join(sorted(missed)) or "covers", not missed)
    covered = of_interval[0], f"{within:.0%}", of_interval[1], f"{beyond:.0%}"
    table.add(name, len(runs), *covered, *typical, f"{1 - known.mean():.0%}", verdict)


def family_errors(name, runs, seed):
    """One family's table, its warnings and refusals, and its worst misses. Returns the runs that warned."""
    rows, warned, refused, far, start = defaultdict(list), [], [], [], time.process_time()
    for run in range(runs):
        experiment = FAMILIES[name](generator(name, seed, run))
        where = f"run {run}: {experiment.label}"
        try:
            rho = fit(experiment.records, compare=as_qobj(experiment.target), **experiment.options)
            found = scores(experiment, rho)
        except MmtomoError as error:
            refused.append(f"refused in {where}: {error}")
            continue
        warned += [f"warning in {where}: {text[:100]}" for text in alarms(rho)[:1]]
        for quantity, score in found.items():
            rows[quantity].append(score)
            far.append((np.abs(np.nan_to_num(score.by_stderr)).max(), f"{quantity}, {where}"))

    shares = "in low…high", "in ± stderr", "beyond 3, interval", "beyond 3, stderr"
    table = Table(name, "runs", *shares, "mean z", "median error", "undetermined", "target")
    for quantity, found in rows.items():
        add_row(table, quantity, found)
    table.show()
    quiet = table.verdict(f"{WARNED:.0%}", at_most(WARNED, len(warned) / runs, runs) and not refused)
    seconds = (time.process_time() - start) / runs
    summary = f"{name}: {len(warned)} of {runs} warned, {len(refused)} refused ({quiet}); {seconds:.2f} CPU s a run"
    worst = [f"{distance:.3g} errors off: {what}" for distance, what in sorted(far, reverse=True)[:3] if distance > 3]
    print(summary, *refused[:3], *warned[:3], *worst, sep="\n  ", end="\n\n", flush=True)
    return len(warned)


# Verdicts.


def fock(n, levels):
    return np.eye(levels)[n]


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


def fixed(rho, settings, counts=(10_000, 100_000), step=None):
    """From a generator to records of one state at η = 0.8, as many as one of `counts`. `step` is a digitiser's."""

    @cache
    def bench():
        rng = np.random.default_rng(settings)
        z = optics.steps(settings) if rho.ndim == 2 else optics.random_settings(2, settings, rng)
        return fock_optics.Table(rho, z, eta=0.8)

    def draw(rng):
        records = bench().measure(rng.choice(counts) // settings, rng)
        return replace(records, x=step * np.round(records.x / step)) if step else records

    return draw


def without_effect():
    """Fixed states whose W is nowhere negative, or that are separable."""
    return {
        "vacuum, digitised": fixed(photon(0), 12, step=0.08),
        "coherent, α = 1": fixed(mixture((1, coherent(1, 16))), 16),
        "thermal, 0.3 photons": fixed(np.diag((0.3 / 1.3) ** np.arange(16)) / 1.3 + 0j, 10),
        "squeezed, 3 dB": fixed(mixture((1, squeezed(0.345, 20))), 14),
        "half a photon": fixed(photon(0.5), 8),
        "α = 0.8 or −0.8": fixed(mixture((0.5, coherent(0.8, 14)), (0.5, coherent(-0.8, 14))), 12),
        "coherent ⊗ coherent": fixed(beams((0.3, 0.3j)), 90),
        "half a photon ⊗ squeezed": fixed(product(photon(0.5, 7), mixture((1, squeezed(0.1, 7)))), 100),
        "(α, α) or (−α, −α)": fixed(beams((0.3, 0.3), (-0.3, -0.3)), 96),
    }


def random_without_effect():
    return {
        "thermal or laser, 0.3 to 3 photons": lambda rng: random_states.classical_light(rng).records,
        "random separable states": lambda rng: random_states.separable_pair(rng).records,
    }


def with_effect():
    return {
        "60% photon": fixed(photon(0.6), 12, [50_000]),
        "97% even cat, α = 1.2": fixed(cat(1.2, 0.97), 16, [50_000]),
        "70% split photon": fixed(shared_photons(1, 0.7), 90, [50_000]),
        "95% N00N, N = 2": fixed(shared_photons(2, 0.95), 100, [50_000]),
    }


def p_values(name, draw, runs, seed):
    """Each run's p-value, of negativity for one mode and of entanglement for two; the runs that warned; the modes."""
    found, warned = [], 0
    for run in range(runs):
        rho = fit(draw(generator(name, seed, run)), compare="none")
        if rho.modes == 1:
            verdict = reconstruct_q(rho, ordering=0, jobs=1, **PLANE).derived["negative_p"]
        else:
            verdict = rho.derived["entangled_p"]
        found.append(verdict.value.min())
        warned += bool(alarms(rho))
    return np.array(found), warned, rho.modes


def show_warned(what, warned, runs, limit):
    table = Table("analyses", "runs", "with a warning", "target")
    table.add(what, runs, f"{warned / runs:.1%}", table.verdict(f"{limit:.1%}", at_most(limit, warned / runs, runs)))
    table.show()


def false_verdicts(cases, warned_limit, runs, seed):
    table, total = Table("state without the effect", "runs", "p < 0.05", "least p", "withheld", "warned", "target"), 0
    for name, draw in cases().items():
        p, warned, modes = p_values(name, draw, runs, seed)
        false, limit, withheld, total = np.mean(p < 0.05), FALSE_VERDICTS[modes], np.isnan(p).sum(), total + warned
        met = table.verdict(f"{limit:.1%}", at_most(limit, false, runs) and withheld < runs)
        table.add(name, runs, f"{false:.1%}", f"{np.fmin.reduce(p):.2g}", withheld, warned, met)
    table.show()
    show_warned("of these states", total, runs * len(cases()), warned_limit)


def true_verdicts(runs, seed):
    table, total = Table("state, 50,000 records", "runs", "p < 0.001", "largest p", "withheld", "warned", "target"), 0
    for name, draw in with_effect().items():
        p, warned, _ = p_values(name, draw, runs, seed)
        power, total = np.mean(p < 0.001), total + warned
        met = table.verdict("100%", power == 1)
        table.add(name, runs, f"{power:.1%}", f"{np.fmax.reduce(p):.2g}", np.isnan(p).sum(), warned, met)
    table.show()
    show_warned("of these states", total, runs * len(with_effect()), FIXED_WARNED)


VERDICTS = {
    "false_verdicts": partial(false_verdicts, without_effect, FIXED_WARNED),
    "random_false_verdicts": partial(false_verdicts, random_without_effect, WARNED),
    "true_verdicts": true_verdicts,
}


def main(runs=RUNS, seed=0, only=(*FAMILIES, *VERDICTS)):
    warnings.simplefilter("ignore", MmtomoWarning)
    warned = [family_errors(name, runs, seed) for name in only if name in FAMILIES]
    if warned:
        show_warned("of all these families", sum(warned), runs * len(warned), WARNED)
    for name in only:
        if name in VERDICTS:
            VERDICTS[name](runs, seed)


if __name__ == "__main__":
    names = [*FAMILIES, *VERDICTS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=RUNS, help="experiments for each family, and for each verdict")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", type=lambda text: text.split(","), default=names, help=f"some of {', '.join(names)}")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.only if name not in names]:
        parser.error(f"--only knows no {unknown[0]!r}; choose from {', '.join(names)}")
    if arguments.runs < 1 or arguments.seed < 0:
        parser.error("--runs must be 1 or more, and --seed 0 or more")
    main(**vars(arguments))
    raise SystemExit(Table.missed)

"""`extract` and `--scanned` on simulations, at full size: python -m benchmarks.traces_accuracy [SEEDS]"""

import contextlib
import sys
import tempfile
import warnings
from pathlib import Path

import h5py
import numpy as np

import mmtomo_cli as mmtomo
from benchmarks.harness import Table
from tests.importers.scanned.scans import SQUEEZED, drive, gaussian, odd_cat, phase_error, places
from tests.importers.traces.captures import Scope, photon, two_sided, unit
from tests.references import quiet

SEGMENTS, RECORDS = 50_000, 300_000
MODE = two_sided(200, 100, 12)
KINDS = ("ramp", "sawtooth", "triangle", "sine")
CAT = "cat:alpha=1.5,parity=odd"


def saved(folder, **arrays):
    for name, values in arrays.items():
        np.save(folder / f"{name}.npy", values)
    return [folder / f"{name}.npy" for name in arrays]


def extracted(folder, scope, signals, blank, **options):
    """The report of `--mode find`, with `blank` segments each of vacuum and dark."""
    *names, vacuum, dark = saved(folder, **signals, vacuum=scope.capture(blank), dark=scope.dark(blank // 5))
    return mmtomo.extract(names, folder / "out.h5", mode="find", vacuum=vacuum, dark=dark, force=True, **options)


def rho(data, cutoff, **options):
    return mmtomo.reconstruct_rho(data, method="ml", cutoff=cutoff, **quiet(**options))


def fidelity(data, state, cutoff, turned=False):
    """With `turned`, after the best rotation, since the phase's zero is a convention."""
    found = rho(data, cutoff, compare=state)
    order = np.subtract.outer(np.arange(cutoff), np.arange(cutoff))
    angles = np.linspace(0, 2 * np.pi, 2000) if turned else [0]
    return max(np.sum(found.value * np.exp(1j * angle * order) * found.exact.conj()).real for angle in angles)


def modes(table, folder, seed):
    rng = np.random.default_rng(seed)
    scope = Scope(rng)
    signal = {"signal": scope.capture(SEGMENTS, (MODE, photon(SEGMENTS, rng)))}
    report = extracted(folder, scope, signal, 2 * SEGMENTS, phase_averaged=True)
    overlaps = report.mode @ MODE, report.picture.response @ unit(scope.filtered(MODE))
    share = rho(folder / "out.h5", 4).value[1].real
    figures = f"overlap {overlaps[0]:.4f} ({overlaps[1]:.4f} as filtered), share {share:.3f}"
    met = min(overlaps) >= 0.98 and abs(share - 0.7) <= 0.02 and not report.warnings
    table.add("70% photon", seed, figures, table.verdict("≥ 0.98, 0.70 ± 0.02", met))

    psi = np.arange(12) * np.pi / 12
    x = odd_cat(psi.repeat(SEGMENTS // 12), rng).reshape(12, -1)
    signals = {f"cat{number}": scope.capture(len(row), (MODE, row)) for number, row in enumerate(x)}
    report = extracted(folder, scope, signals, 2 * SEGMENTS, phases=psi)
    ours, ideal = fidelity(folder / "out.h5", CAT, 12), fidelity(mmtomo.Records(x=x, psi=psi), CAT, 12)
    figures = f"overlap {report.mode @ MODE:.4f}, fidelity {ours:.3f} against {ideal:.3f} from the true quadratures"
    table.add(
        "odd cat, 12 phases",
        seed,
        figures,
        table.verdict("≥ 0.98, within 0.02", report.mode @ MODE >= 0.98 and ideal - ours <= 0.02),
    )


def vacuum(table, folder, segments, runs):
    photons, flagged = [], 0
    for seed in range(runs):
        scope = Scope(np.random.default_rng(1000 + seed))
        report = extracted(folder, scope, {"signal": scope.capture(segments)}, segments, phase_averaged=True)
        flagged += any("no mode stands out" in warning for warning in report.warnings)
        with h5py.File(folder / "out.h5") as file:
            photons.append(file["x"][()].var() - 0.5)
    error = np.sqrt(1 / segments / runs)
    figures = f"⟨n⟩ = {np.mean(photons):+.4f} ± {error:.4f}, flagged in {flagged} of {runs}"
    met = abs(np.mean(photons)) < 4 * error and flagged == runs
    table.add(f"vacuum, {segments:,} segments", f"{runs} runs", figures, table.verdict("no photons", met))


def scanned(folder, x):
    """The report, the recovered phases, and which of the records they belong to."""
    report = mmtomo.import_records(saved(folder, scan=x), folder / "out.h5", scanned=True, force=True)
    with h5py.File(folder / "out.h5") as file:
        return report, file["psi"][()].ravel(), places(file["x"][()], x)


def scans(table, folder, seed):
    rng = np.random.default_rng(seed)
    drives = {kind: drive(kind, RECORDS, 5, rng.uniform(2, 3), rng.uniform(0, 2 * np.pi)) for kind in KINDS}
    for kind, psi in drives.items():
        report, found, kept = scanned(folder, gaussian(psi, rng, **SQUEEZED))
        error = phase_error(found, psi, kept, np.pi, mirror=0)
        covariance = mmtomo.moments(folder / "out.h5", order=2, **quiet()).derived["covariance"].value
        low, high = 10 * np.log10(2 * np.linalg.eigvalsh(covariance))
        figures = (
            f"{low:.2f}/{high:+.2f} dB, {error:.4f} rad ({report.phase_error:.4f} stated), "
            f"{report.dropped_turning / RECORDS:.0%} left out"
        )
        met = abs(low + 5) <= 0.1 and abs(high - 8) <= 0.1 and error <= 0.02 and not report.warnings
        table.add(f"−5/+8 dB, {kind}", seed, figures, table.verdict("0.1 dB, 0.02 rad", met))
    for name, state, kind, draw in (
        ("coherent", "coherent:alpha=1.5", KINDS[(seed + 3) % 4], lambda psi: gaussian(psi, rng, alpha=1.5)),
        ("odd cat", CAT, KINDS[(seed + 2) % 4], lambda psi: odd_cat(psi, rng)),
    ):
        x = draw(drives[kind])
        scanned(folder, x)
        ours = fidelity(folder / "out.h5", state, 12, turned=True)
        known = fidelity(mmtomo.Records(x=x, psi=drives[kind] % (2 * np.pi)), state, 12)
        figures = f"fidelity {ours:.4f} against {known:.4f} with known phases"
        table.add(f"{name}, {kind}", seed, figures, table.verdict("within 0.01", known - ours <= 0.01))


def refusals(table, folder, runs):
    for name, decibels in (("vacuum", 0), ("thermal light", 6)):
        accepted = 0
        for seed in range(runs):
            with contextlib.suppress(mmtomo.DataError):
                scanned(folder, gaussian(np.zeros(RECORDS), np.random.default_rng(seed), decibels, decibels))
                accepted += 1
        figures = f"refused in {runs - accepted} of {runs}"
        table.add(f"{name}, scanned", f"{runs} runs", figures, table.verdict("refused", not accepted))


def main(seeds):
    warnings.simplefilter("ignore", mmtomo.MmtomoWarning)
    table = Table("case", "seed", "result", "target")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for seed in range(seeds):
            modes(table, folder, seed)
            scans(table, folder, seed)
        vacuum(table, folder, 2000, 20 * seeds)
        vacuum(table, folder, SEGMENTS, seeds)
        refusals(table, folder, 20 * seeds)
    table.finish()


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 2)

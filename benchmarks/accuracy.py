"""The statistical targets at full size, and the methods side by side. Takes about ten minutes."""

import warnings

import numpy as np

from benchmarks.harness import Table
from mmtomo_cli import MmtomoWarning, moments, reconstruct_q, reconstruct_rho, simulate

PAPER = "split-squeezed"
NOON = "noon:n=2,phi=0.7"

table = Table("check", "measured", "target")


def coverage():
    for label, design in (
        ("paper-q", {"design": "paper-q"}),
        ("5e6 scattered", {"design": "random", "settings": 5 * 10**6}),
    ):
        within = []
        for seed in range(20):
            result = reconstruct_q(simulate(PAPER, efficiency=0.8, seed=seed, **design), compare=PAPER)
            within.append(np.mean(np.abs(result.value - result.exact) < result.stderr))
        share = np.mean(within)
        table.add(
            f"Q within one error, {label}, 20 seeds", f"{share:.1%}", table.verdict("68% ± 5", abs(share - 0.68) < 0.05)
        )


def fit_against_analytic(seeds=60):
    runs = {"fit": [], "analytic": []}
    for seed in range(seeds):
        records = simulate(PAPER, design="paper-moments", efficiency=0.8, seed=seed)
        for method, results in runs.items():
            results.append(moments(records, order=6, method=method, compare=PAPER))
    scatter = {method: np.std([r.value.real for r in results], axis=0, ddof=1) for method, results in runs.items()}
    fit, analytic = runs["fit"][0], runs["analytic"][0]
    for label, m, n in (("⟨a₁⁶⟩", [0, 0, 0], [6, 0, 0]), ("⟨n₁n₂n₃⟩", [1, 1, 1], [1, 1, 1])):
        wide, narrow = (scatter[method][fit.index(m, n)] for method in ("analytic", "fit"))
        measured = f"{wide:.2g} / {narrow:.2g} = {wide / narrow:.1f}"
        table.add(
            f"scatter of {label}, analytic / fit, {seeds} seeds", measured, table.verdict("5", wide >= 5 * narrow)
        )
    least = (np.hypot(analytic.stderr_real, analytic.stderr_imag) / np.hypot(fit.stderr_real, fit.stderr_imag)).min()
    table.add("least ratio of errors among all 923 moments", f"{least:.2f}", table.verdict("1", least >= 1))
    for method, results in runs.items():
        share = np.mean([np.abs(r.value.real - r.exact.real) < r.stderr_real for r in results])
        table.add(
            f"moments within one error, {method}", f"{share:.1%}", table.verdict("68% ± 5", abs(share - 0.68) < 0.05)
        )


def fidelities():
    cases = [(NOON, 0.8, {"cutoff": 3}, 0.98), (NOON, 0.45, {"cutoff": 3}, 0.96), ("w", 0.8, {"max_photons": 1}, 0.99)]
    for state, eta, size, target in cases:
        runs = (simulate(state, efficiency=eta, design="random", settings=10**6, seed=seed) for seed in range(8))
        found = [
            float(reconstruct_rho(run, method="ml", errors=False, compare=state, **size).derived["fidelity"].value)
            for run in runs
        ]
        measured = f"{np.mean(found):.4f} (lowest {min(found):.4f})"
        table.add(f"ML fidelity, {state}, η = {eta}, 8 seeds", measured, table.verdict(target, min(found) > target))


def methods_side_by_side(seeds=20):
    """Root-mean-square errors of each method on the same records."""
    sides = Table("1e6 records", "quantity", "pattern", "ml", "moments")
    for state, eta, cutoff in (("cat:alpha=1.2", 0.8, 10), (NOON, 0.8, 3), (NOON, 0.45, 3)):
        misses = {}
        for seed in range(seeds):
            records = simulate(state, efficiency=eta, seed=seed)
            results = {"moments": moments(records, order=2, compare=state)}
            for method in ("pattern", "ml")[eta <= 0.5 :]:
                options = {"cutoff": cutoff, "errors": method != "ml", "compare": state}
                rho = results[method] = reconstruct_rho(records, method=method, **options)
                top = np.argmax(np.diag(rho.exact).real)
                misses.setdefault(("largest probability", method), []).append(abs(rho.value - rho.exact)[top, top])
                misses.setdefault(("a typical element", method), []).extend(abs(rho.value - rho.exact).ravel())
            for method, result in results.items():
                photons = result.derived["mean_photons"]
                misses.setdefault(("⟨n₁⟩", method), []).append(photons.value[0] - photons.exact[0])
        for quantity in ("a typical element", "largest probability", "⟨n₁⟩"):
            errors = (misses.get((quantity, method)) for method in ("pattern", "ml", "moments"))
            cells = (f"{np.sqrt(np.mean(np.square(error))):.2g}" if error else "" for error in errors)
            sides.add(f"{state}, η = {eta}, cutoff {cutoff}", quantity, *cells)
    sides.show()


def errors_by_modes():
    """What a million records buy, for planning."""
    sizes = Table("modes", "Q(0), relative", "ρ₀₀", "one photon", "⟨n₁⟩", "⟨a₁†²a₁²⟩", "squeezing (dB)")
    for modes in range(1, 7):
        records = simulate(f"{PAPER}:r=0.5,modes={modes}", efficiency=0.8, design="random", seed=1)
        q, found = reconstruct_q(records, at=[[0] * modes]), moments(records, order=4)
        rho, pair = reconstruct_rho(records, cutoff=2, diagonal=True), [2] + [0] * (modes - 1)
        errors = [q.stderr[0] / q.value[0], *rho.stderr_real[:2], found.derived["mean_photons"].stderr[0]]
        errors += [found.stderr_real[found.index(pair, pair)], found.derived["squeezing_db"].stderr[0]]
        sizes.add(modes, *(f"{error:.2g}" for error in errors))
    sizes.show()


if __name__ == "__main__":
    warnings.simplefilter("ignore", MmtomoWarning)
    methods_side_by_side()
    errors_by_modes()
    coverage()
    fit_against_analytic()
    fidelities()
    table.finish()

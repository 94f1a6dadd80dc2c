"""Remake figures 3, 4, 6, 7 and 8 of the paper, and the table in docs/tutorials/paper.md, through the public API."""

import re

import numpy as np
from matplotlib.figure import Figure

import mmtomo_cli as mmtomo
from benchmarks.harness import ROOT

STATE = "split-squeezed"
FIGURES = ROOT / "docs" / "figures"
PAGE = ROOT / "docs" / "tutorials" / "paper.md"
ZERO = (0, 0, 0)

ONE_MODE = {
    "factorial moments": {f"⟨:n₁{power}:⟩": ((k, 0, 0),) * 2 for k, power in enumerate(["", "²", "³"], 1)},
    "powers of a₁": {f"⟨a₁{power}⟩": (ZERO, (k, 0, 0)) for k, power in enumerate(["", *"²³⁴⁵⁶"], 1)},
}
SEVERAL_MODES = {
    "photon-number correlations": {
        "⟨n₁n₂⟩": ((1, 1, 0),) * 2,
        "⟨n₂n₃⟩": ((0, 1, 1),) * 2,
        "⟨:n₁²n₂:⟩": ((2, 1, 0),) * 2,
        "⟨n₁n₂n₃⟩": ((1, 1, 1),) * 2,
    },
    "phase-dependent moments": {
        "⟨a₁†a₂⟩": ((1, 0, 0), (0, 1, 0)),
        "⟨a₁a₂⟩": (ZERO, (1, 1, 0)),
        "⟨a₁a₂a₃⟩": (ZERO, (1, 1, 1)),
        "⟨a₁²a₂²⟩": (ZERO, (2, 2, 0)),
        "⟨a₁²a₂²a₃²⟩": (ZERO, (2, 2, 2)),
    },
}


def curves(name, x, lines, xlabel, ylabel):
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    axes = figure.subplots()
    for (label, y), style in zip(lines.items(), ["-", "--", "-.", ":"], strict=False):
        axes.plot(x, y, style, label=label)
    axes.axhline(0, color="grey", linewidth=0.5)
    axes.set(xlabel=xlabel, ylabel=ylabel, xlim=(x[0], x[-1]))
    figure.legend(frameon=False, loc="outside right upper")
    figure.savefig(FIGURES / name, dpi=110)


def bars(name, groups, results):
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    for axes, (title, chosen) in zip(figure.subplots(1, 2), groups.items(), strict=True):
        at, place = [results["fit"].index(*powers) for powers in chosen.values()], np.arange(len(chosen))
        axes.bar(place - 0.27, results["fit"].exact[at].real, 0.27, color="0.7", label="exact")
        for shift, colour, (method, result) in zip((0, 0.27), ("w", "C0"), results.items(), strict=True):
            style = {"color": colour, "edgecolor": "k", "linewidth": 0.7, "capsize": 2, "label": method}
            axes.bar(place + shift, result.value[at].real, 0.27, yerr=result.stderr_real[at], **style)
        axes.set_xticks(place, list(chosen))
        axes.set(title=title)
        axes.legend(frameon=False)
    figure.savefig(FIGURES / name, dpi=110)


def measured(value, error):
    digits = max(1 - int(np.floor(np.log10(error))), 0)
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def main():
    FIGURES.mkdir(exist_ok=True)
    xi, theta = np.linspace(-4, 4, 401), np.linspace(0, np.pi, 301)
    kernels = {f"N = {modes}": mmtomo.sampling_function(xi, -1, modes) for modes in (1, 2, 3, 4)}
    curves("paper3.png", xi, {label: y / y.max() for label, y in kernels.items()}, "ξ", "$S_N(ξ; -1)$ / $S_N(0; -1)$")
    functions = {f"m = {m}": y for m, y in enumerate(mmtomo.biorthogonal_functions(theta, 2))}
    curves("paper4.png", theta, functions, "θ", "$F_m^2(θ)$")

    q = mmtomo.reconstruct_q(mmtomo.simulate(STATE, design="paper-q", efficiency=0.8, seed=2), compare=STATE)
    mmtomo.plot(q, FIGURES / "paper6.png", force=True, dpi=150)
    rows = [f"| Q(0, 0, 0) | {q.exact[20, 20]:.6f} | {measured(q.value[20, 20], q.stderr[20, 20])} | |"]

    records = mmtomo.simulate(STATE, design="paper-moments", efficiency=0.8, seed=2)
    results = {method: mmtomo.moments(records, order=6, method=method, compare=STATE) for method in ("analytic", "fit")}
    bars("paper7.png", ONE_MODE, results)
    bars("paper8.png", SEVERAL_MODES, results)
    for group in (*ONE_MODE.values(), *SEVERAL_MODES.values()):
        for label, powers in group.items():
            at = results["fit"].index(*powers)
            cells = " | ".join(measured(r.value[at].real, r.stderr_real[at]) for r in results.values())
            rows.append(f"| {label} | {results['fit'].exact[at].real + 0:.6f} | {cells} |")
    mandel = [result.derived["mandel_q"] for result in results.values()]
    rows.append(
        f"| Mandel Q₁ | {mandel[0].exact[0]:.6f} | {' | '.join(measured(q.value[0], q.stderr[0]) for q in mandel)} |"
    )

    for method in results:
        try:
            mmtomo.moments(records, moment=["0,0,0:10,0,0"], method=method)
        except mmtomo.DataError as refusal:
            print(f"{method}: {refusal}")
        else:
            raise SystemExit(f"{method} gave a moment of order 10 that aliases on this grid")
    header = ["| quantity | exact | the paper's method | `fit` |", "|---|---|---|---|"]
    table = "\n".join(header + rows) + "\n"
    print(table)
    PAGE.write_text(re.sub(r"(?m)^(\|.*\n)+", table, PAGE.read_text("utf-8"), count=1), "utf-8")


if __name__ == "__main__":
    main()

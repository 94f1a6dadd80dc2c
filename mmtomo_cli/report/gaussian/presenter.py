"""The table and the plot of a Gaussian state."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mmtomo_cli.covariance.witnesses import ALL_CUTS_UP_TO
from mmtomo_cli.estimators.gaussian.result import GaussianResult
from mmtomo_cli.inference.thresholds import SHOWN_BELOW
from mmtomo_cli.report.figures import Panel
from mmtomo_cli.report.gaussian.plots import gaussian_panels
from mmtomo_cli.report.notation import modes_text, p_text
from mmtomo_cli.report.presenter import Fact, Presenter, fact
from mmtomo_cli.report.quantity_tables import print_quantities

if TYPE_CHECKING:
    from rich.console import Console

_TESTS = {
    "gaussian_p_value": "Records are Gaussian",
    "fit_p_value": "One state fits all",
    "physical_p_value": "Uncertainty relation",
    "assumption_p_value": "No x–p covariance",
}


class GaussianPresenter(Presenter[GaussianResult]):
    def heading(self) -> str:
        return "Gaussian state"

    def details(self) -> list[str]:
        return ["most likely physical state"] + ["x–p block assumed zero"] * bool(self.result.assumption)

    def headlines(self) -> list[Fact]:
        derived = self.result.derived
        found = [fact(name, derived[name]) for name in ("purity", "fidelity") if name in derived]
        for name in filter(derived.__contains__, _TESTS):
            p = float(derived[name].value)
            outcome = f"{'rejected' if p < SHOWN_BELOW else 'not rejected'} ({p_text(p)})"
            found.append((_TESTS[name], derived[name].note if np.isnan(p) else outcome))
        found += [fact(name, derived[name]) for name in ("error_factor",) if name in derived]
        return found + self._cuts()

    def print_numbers(self, console: Console) -> None:
        print_quantities(console, {name: q for name, q in self.result.derived.items() if "cut" not in q.dims})

    def panels(self) -> dict[str, Panel]:
        return gaussian_panels(self.result)

    def _cuts(self) -> list[Fact]:
        """The verdict on all cuts together, and the weakest of them."""
        derived, modes = self.result.derived, self.result.modes
        if modes < 3:
            return []
        p, weakest = derived["cut_entangled_p"].value, int(derived["weakest_cut"].value)
        if np.isnan(p).any():
            return [("Entangled across cuts", f"cannot be judged: {derived['cut_entangled_p'].note}")]
        shown = int((p < SHOWN_BELOW).sum())
        kind = "bipartitions" if modes <= ALL_CUTS_UP_TO else "cuts of one mode or between neighbours"
        share = (
            f"shown for {'all' if shown == len(p) else f'{shown:,} of the'}" if shown else "not shown for any of the"
        )
        side = derived["cuts"].value[weakest] > 0
        return [
            ("Entangled across cuts", f"{share} {len(p):,} {kind}"),
            ("Weakest cut", f"{modes_text(side)} | {modes_text(~side)} ({p_text(p[weakest])})"),
        ]

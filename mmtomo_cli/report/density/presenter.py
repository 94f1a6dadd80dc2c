"""The table and the plot of a density matrix."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mmtomo_cli.estimators.density.result import DensityResult
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.inference.thresholds import CLEAR_SIGMAS
from mmtomo_cli.report.density.plots import density_panels
from mmtomo_cli.report.density.selection import largest_elements
from mmtomo_cli.report.figures import Panel
from mmtomo_cli.report.notation import (
    counted,
    occupation,
)
from mmtomo_cli.report.presenter import ALL_VALUES, Fact, Presenter, print_values
from mmtomo_cli.report.terminal import Column, print_heading, print_wrapped
from mmtomo_cli.states.measures import is_pure

if TYPE_CHECKING:
    from rich.console import Console

_MAX_ELEMENTS = 12
_USEFUL_FIDELITY_ERROR = 0.05
_METHODS = {"pattern": "pattern functions", "ml": "maximum likelihood"}


class DensityPresenter(Presenter[DensityResult]):
    def heading(self) -> str:
        statistics = "Joint photon-number distribution" if self.result.modes > 1 else "Photon-number distribution"
        return statistics if self.result.diagonal else "Density matrix"

    def details(self) -> list[str]:
        return [f"cutoff {self.result.cutoff}", _METHODS.get(self.result.method, self.result.method)]

    def scalars(self) -> dict[str, Quantity]:
        result, found = self.result, super().scalars()
        if result.method != "pattern":
            return found
        # The lowest eigenvalue of a linear estimate is that of its noise. So may be all of the fidelity's digits.
        found.pop("smallest_eigenvalue", None)
        if "fidelity" in found and np.isfinite(found["fidelity"].value):
            linear = result.exact is not None and not result.diagonal and is_pure(result.exact)
            if (
                not linear
                or np.vdot(np.abs(np.asarray(result.exact)), np.hypot(*result.errors())) > _USEFUL_FIDELITY_ERROR
            ):
                note = "the estimate's noise leaves it open; --method ml gives it"
                found["fidelity"] = Quantity(np.asarray(np.nan), note=note)
        return found

    def entanglement(self) -> Quantity:
        advice = "this result holds no test of it; --method ml gives one"
        return self.result.derived.get("entangled_p", Quantity(np.asarray(np.nan), note=advice))

    def headlines(self) -> list[Fact]:
        found = super().headlines()
        if (noise := self.result.noise) is not None:
            found.append(("Only noise", f"{noise.sum():,} of {counted(noise.size, 'element')} (within 2σ of zero)"))
        return found

    def print_numbers(self, console: Console) -> None:
        super().print_numbers(console)
        result = self.result
        indices = largest_elements(result, _MAX_ELEMENTS)
        print_heading(console, "Largest probabilities" if result.diagonal else "Largest elements")
        if not indices:
            print_wrapped(console, f"none is more than {CLEAR_SIGMAS}σ from zero")
            return
        form = "P({})" if result.diagonal else "⟨{}|ρ|{}⟩"
        names = [form.format(*(occupation(result.fock[at], result.cutoff) for at in index)) for index in indices]
        print_values(console, result, [Column("", names, False)], indices, "value")
        if len(indices) < result.value.size:
            said = [f"{len(indices)} of {result.value.size:,}"]
            said += [] if result.stderr_real is None else [f"beyond {CLEAR_SIGMAS}σ"]
            said += [] if result.diagonal else ["no conjugates"]
            print_wrapped(console, f"{', '.join(said)}; {ALL_VALUES}", "dim")

    def panels(self) -> dict[str, Panel]:
        return density_panels(self.result)

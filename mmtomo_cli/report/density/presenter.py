"""The table and the plot of a density matrix."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mmtomo_cli.estimators.density.result import DensityResult
from mmtomo_cli.report.agreement import CLEAR_SIGMAS
from mmtomo_cli.report.density.plots import draw_density
from mmtomo_cli.report.density.selection import largest_elements
from mmtomo_cli.report.notation import (
    counted,
    occupation,
)
from mmtomo_cli.report.presenter import Fact, Presenter
from mmtomo_cli.report.tables import ALL_VALUES, print_values
from mmtomo_cli.report.terminal import Column, print_heading, print_wrapped

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from rich.console import Console

_MAX_ELEMENTS = 12
_METHODS = {"pattern": "pattern functions", "ml": "maximum likelihood"}


class DensityPresenter(Presenter[DensityResult]):
    def heading(self) -> str:
        statistics = "Joint photon-number distribution" if self.result.modes > 1 else "Photon-number distribution"
        return statistics if self.result.diagonal else "Density matrix"

    def details(self) -> list[str]:
        return [f"cutoff {self.result.cutoff}", _METHODS.get(self.result.method, self.result.method)]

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

    def draw(self, canvas: Figure) -> None:
        draw_density(canvas, self.result)

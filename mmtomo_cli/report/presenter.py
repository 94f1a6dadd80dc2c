"""How a result is put to people: its headline facts, its table and its plot."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Generic

import numpy as np

from mmtomo_cli.errors import UsageError
from mmtomo_cli.estimators.result import Kind, Quantity
from mmtomo_cli.report.agreement import agreement
from mmtomo_cli.report.figures import figure
from mmtomo_cli.report.notation import counted
from mmtomo_cli.report.quantities import entry, title
from mmtomo_cli.report.quantity_tables import print_quantities
from mmtomo_cli.report.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from rich.console import Console

Fact = tuple[str, str]


class Presenter(Generic[Kind]):
    """What every result shows. A kind's own presenter overrides the first five methods."""

    def __init__(self, result: Kind) -> None:
        self.result = result

    def heading(self) -> str:
        """What the result is."""
        return self.result.FORMAT

    def details(self) -> list[str]:
        """Its size and method."""
        return []

    def headlines(self) -> list[Fact]:
        """Titles and texts, by default of the derived scalars."""
        return [fact(name, quantity) for name, quantity in self.result.derived.items() if not quantity.dims]

    def print_numbers(self, console: Console) -> None:
        """The table's body."""
        print_quantities(console, self.result.derived)

    def draw(self, canvas: Figure) -> None:
        """Fill the figure, and give it the size that its panels need."""
        raise UsageError(f"a result of the kind {self.result.FORMAT} has no plot")

    def circumstances(self) -> str:
        """The size of the result and of the data behind it."""
        made = self.result.provenance
        data = [counted(made.records, "record"), f"η = {made.efficiency:g}"] * bool(made.records)
        parts = [counted(self.result.modes, "mode"), *self.details(), *data]
        return ", ".join(parts + ["phase-averaged"] * made.phase_averaged)

    def facts(self, *further: Fact) -> list[Fact]:
        """The headlines, then the agreement with exact values."""
        line = agreement(self.result)
        return [*self.headlines(), *further] + [("Against exact", line)] * bool(line)

    def summary_lines(self) -> list[str]:
        """The few lines worth showing when the numbers themselves go to a file or a pipe."""
        vectors = []
        for name in ("mean_photons", "squeezing_db"):
            quantity = self.result.derived.get(name)
            if quantity is not None and quantity.dims and np.isfinite(quantity.value).any():
                texts = (entry(name, quantity, index)[0] for index in np.ndindex(quantity.value.shape))
                vectors.append((title(name), ", ".join(texts) + (quantity.note and f" ({quantity.note})")))
        lines = [(self.heading(), self.circumstances()), *self.facts(*vectors)]
        return [printable(f"{name}: {text}") for name, text in lines]

    def plot(self, target: Path, kind: str) -> None:
        """Draw the result and save it to `target` as png, pdf or svg, whatever its name ends in."""
        with figure(target, kind, (9, 5), f"{self.heading()}: {self.circumstances()}") as canvas:
            self.draw(canvas)


def fact(name: str, quantity: Quantity, place: str = "") -> Fact:
    """A scalar in words, with its exact value and its note."""
    text, exact = entry(name, quantity)
    aside = "; ".join(filter(None, (exact and f"exact {exact}", quantity.note)))
    return title(name), text + place + (aside and f" ({aside})")

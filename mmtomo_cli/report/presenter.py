"""How a result is put to people: its headline facts, its table and its plot."""

from __future__ import annotations

from typing import TYPE_CHECKING, Generic

import numpy as np

from mmtomo_cli.errors import UsageError
from mmtomo_cli.inference.result import Kind, Provenance, Quantity
from mmtomo_cli.report.agreement import agreement
from mmtomo_cli.report.layout import Panel
from mmtomo_cli.report.notation import counted
from mmtomo_cli.report.quantities import entry, interval, is_listed, title
from mmtomo_cli.report.quantity_tables import print_quantities
from mmtomo_cli.report.text import printable
from mmtomo_cli.report.verdicts import NO_VERDICT, error_balance, verdict_text

if TYPE_CHECKING:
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
        return [fact(name, quantity) for name, quantity in self.scalars().items()]

    def print_numbers(self, console: Console) -> None:
        """The table's body."""
        print_quantities(console, self.result.derived)

    def panels(self) -> dict[str, Panel]:
        """What can be drawn, by the names that `--panels` takes."""
        raise UsageError(f"a result of the kind {self.result.FORMAT} has no plot")

    def scalars(self) -> dict[str, Quantity]:
        """The derived numbers that a table lists."""
        return {name: q for name, q in self.result.derived.items() if not q.dims and is_listed(name)}

    def entanglement(self) -> Quantity:
        """The p-values behind the verdict on each mode."""
        return self.result.derived.get("entangled_p", NO_VERDICT)

    def title(self) -> str:
        """A figure's title."""
        return f"{self.heading()}: {self.circumstances()}"

    def circumstances(self) -> str:
        """The size of the result and of the data behind it."""
        made, modes = self.result.provenance, counted(self.result.modes, "mode")
        if kept := made.options.get("modes"):
            modes = f"the reduced state of mode{'s' * (len(kept) > 1)} {','.join(map(str, kept))}"
        data = [counted(made.records, "record"), *detector_parts(made)] * bool(made.records)
        return ", ".join([modes, *self.details(), *data] + ["phase-averaged"] * made.phase_averaged)

    def facts(self, *further: Fact) -> list[Fact]:
        """The headlines, the verdict on entanglement, which error dominates, and the agreement with exact values."""
        derived, found = self.result.derived, [*self.headlines(), *further]
        if {"entangled_p", "ppt_eigenvalue", "log_negativity"} & derived.keys():
            found.append(("Entanglement", verdict_text(self.entanglement())))
        closing = [("Errors", error_balance(self.result)), ("Against exact", agreement(self.result))]
        return found + [(name, text) for name, text in closing if text]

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


def detector_parts(made: Provenance) -> list[str]:
    """The detector in a few words."""
    stated = {"eta": made.efficiency} | made.detector
    words = {"eta": "η = {}", "clearance": "{} dB clearance", "phase_jitter": "{} rad jitter"}
    return [words[key].format(",".join(f"{v:.4g}" for v in np.ravel(stated[key]))) for key in words if key in stated]


def fact(name: str, quantity: Quantity, place: str = "") -> Fact:
    """A scalar in words, with its exact value and its note."""
    text, exact = entry(name, quantity)
    span = interval(quantity)
    aside = "; ".join(filter(None, (span and f"68% interval {span}", exact and f"exact {exact}", quantity.note)))
    return title(name), text + place + (aside and f" ({aside})")

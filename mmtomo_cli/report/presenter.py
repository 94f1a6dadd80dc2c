"""How a result is put to people: its headline facts, its table laid out for reading, and its plot."""

from dataclasses import replace
from typing import Generic, TextIO

import numpy as np

from mmtomo_cli.detector import listed
from mmtomo_cli.errors import UsageError
from mmtomo_cli.inference.result import Kind, Provenance, Quantity
from mmtomo_cli.inference.thresholds import SHOWN_BELOW
from mmtomo_cli.report.figures import Panel
from mmtomo_cli.report.notation import counted, p_text
from mmtomo_cli.report.quantities import entry, interval, is_listed, print_quantities, title
from mmtomo_cli.report.terminal import FULL_HINT, Page, print_on_one_screen, printable, shortened
from mmtomo_cli.report.verdicts import NO_VERDICT, agreement, error_balance, verdict_text

Fact = tuple[str, str]

# What a fit says of its own progress. The short table has these only if it did not converge.
_TECHNICAL = ("converged", "iterations", "log_likelihood", "likelihood_gap", "smallest_eigenvalue")
_OF_THE_FIT = ("chi_square", "chi_square_dof", "fit_p_value")
_MOST_IN_A_LINE = 6


class Presenter(Generic[Kind]):
    """What every result shows. A kind's own presenter overrides the first five methods."""

    UNTESTED = NO_VERDICT
    """The verdict on entanglement of a result that holds only a measure of it."""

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

    def print_numbers(self, page: Page) -> None:
        """The table's body, with at most the page's rows in each section."""
        print_quantities(page, self.result.derived)

    def panels(self) -> dict[str, Panel]:
        """What can be drawn, by the names that `--panels` takes."""
        raise UsageError(f"a result of the kind {self.result.FORMAT} has no plot")

    def scalars(self) -> dict[str, Quantity]:
        """The derived numbers that a table opens with, the fidelity first."""
        derived = sorted(self.result.derived.items(), key=lambda item: item[0] != "fidelity")
        return {
            name: q for name, q in derived if not q.dims and is_listed(name) and name not in _TECHNICAL + _OF_THE_FIT
        }

    def title(self) -> str:
        """A figure's title. A narrow figure keeps only what stands before the first comma."""
        averaged = " (phase-averaged)" * self.result.provenance.phase_averaged
        return f"{self.heading()}{averaged}: {self.circumstances().removesuffix(', phase-averaged')}"

    def circumstances(self) -> str:
        """The size of the result and of the data behind it."""
        made, modes = self.result.provenance, counted(self.result.modes, "mode")
        if kept := made.options.get("modes"):
            modes = f"the reduced state of mode{'s' * (len(kept) > 1)} {','.join(map(str, kept))}"
        unit = "noise power" if made.options.get("noise_powers") else "record"
        if made.basis is not None:
            modes += f" in a basis over the {made.basis.shape[1]} measured"
        data = [counted(made.records, unit), *detector_parts(made)] * bool(made.records)
        return ", ".join([modes, *self.details(), *data] + ["phase-averaged"] * made.phase_averaged)

    def facts(self, *further: Fact, full: bool = False) -> list[Fact]:
        """What a paper would quote, from the squeezing and the verdicts on, and then how far to trust it."""
        derived, found = self.result.derived, self._extremes()
        if {"entangled_p", "ppt_eigenvalue", "log_negativity"} & derived.keys():
            found.append(("Entanglement", verdict_text(derived.get("entangled_p", self.UNTESTED), full=full)))
        if "steering_p" in derived:
            found.append(("Steered by the others", verdict_text(derived["steering_p"], full=full)))
        found += [*self.headlines(), *further]
        if "fit_p_value" in derived:
            figures = [entry(name, derived[name])[0] for name in _OF_THE_FIT[:2] if name in derived]
            size = ", χ² = {} for {} degrees of freedom".format(*figures) if len(figures) == 2 else ""
            found.append(("One state fits the data", outcome(derived["fit_p_value"], size)))
        if full or ("converged" in derived and not derived["converged"].value):
            found += [fact(name, derived[name]) for name in _TECHNICAL if name in derived]
        found += [("Errors", error_balance(self.result)), ("Against exact", agreement(self.result))]
        return [(name, text if full else shortened(text)) for name, text in found if text]

    def _extremes(self) -> list[Fact]:
        """The squeezing of the first supermode, which is the best, and the noisiest nullifier."""
        found, derived = [], self.result.derived
        if "squeezing_db" in derived and np.isfinite(derived["squeezing_db"].value[0]):
            found.append(("Best squeezing", fact("", derived["squeezing_db"].take(0), " dB")[1]))
        if "nullifier_db" in derived and np.isfinite(levels := derived["nullifier_db"].value).any():
            at = int(np.nanargmax(levels))
            which = f" dB, no. {at + 1} of {len(levels)}" + " (some are undefined)" * bool(np.isnan(levels).any())
            found.append(("Noisiest nullifier", fact("", replace(derived["nullifier_db"].take(at), note=""), which)[1]))
        return found

    def print(self, stream: TextIO, *, full: bool = False, hint: str = FULL_HINT) -> None:
        """A summary of the result and its most useful numbers on one screen, or with `full` all of them."""
        facts = self.facts(full=full)

        def draw(page: Page) -> None:
            page.line((self.heading(), "bold"))
            page.prose(shortened(self.circumstances()), "dim")
            if facts:
                page.line()
                page.facts({"": facts})
            if page.rows:
                self.print_numbers(page)

        print_on_one_screen(stream, draw, full=full, hint=hint)

    def summary_lines(self) -> list[str]:
        """The few lines worth showing when the numbers themselves go to a file or a pipe."""
        vectors = []
        for name in ("mean_photons", "squeezing_db", "nullifier_db"):
            quantity = self.result.derived.get(name)
            if quantity is not None and quantity.dims and np.isfinite(quantity.value).any():
                texts = [entry(name, quantity, (at,))[0] for at in range(min(len(quantity.value), _MOST_IN_A_LINE))]
                texts += ["…"] * (len(quantity.value) > _MOST_IN_A_LINE)
                vectors.append((title(name), ", ".join(texts) + (quantity.note and f" ({quantity.note})")))
        lines = [(self.heading(), self.circumstances()), *self.facts(*vectors)]
        return [printable(f"{name}: {text}") for name, text in lines]


def detector_parts(made: Provenance) -> list[str]:
    """The detector in a few words."""
    stated = {"eta": made.efficiency} | made.detector
    words = {"eta": "η = {}", "clearance": "{} dB clearance", "phase_jitter": "{} rad jitter"}
    return [words[key].format(listed(stated[key], 4)) for key in words if key in stated]


def fact(name: str, quantity: Quantity, place: str = "") -> Fact:
    """A scalar in words, with its exact value and its note."""
    text, exact = entry(name, quantity)
    span = interval(quantity)
    aside = "; ".join(filter(None, (span and f"68% interval {span}", exact and f"exact {exact}", quantity.note)))
    return title(name), text + place + (aside and f" ({aside})")


def outcome(p: Quantity, aside: str = "") -> str:
    """Whether a test rejects its hypothesis, or why it was not made."""
    if np.isnan(p.value):
        return p.note or "not tested"
    return f"{'rejected' if p.value < SHOWN_BELOW else 'not rejected'} ({p_text(float(p.value))}{aside})"

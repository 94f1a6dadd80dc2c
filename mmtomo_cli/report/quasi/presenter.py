"""The table and the plot of a quasidistribution."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mmtomo_cli.estimators.quasi.result import QuasiResult
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.report.figures import Panel
from mmtomo_cli.report.notation import (
    complex_text,
    coordinate,
    counted,
    point_text,
    subscript,
    symbol,
)
from mmtomo_cli.report.presenter import ALL_VALUES, Fact, Presenter, fact, print_values
from mmtomo_cli.report.quasi.plots import quasi_panels
from mmtomo_cli.report.terminal import Column, print_wrapped
from mmtomo_cli.report.verdicts import NO_VERDICT, verdict_text

if TYPE_CHECKING:
    from rich.console import Console

from mmtomo_cli.report.quasi.heatmap import print_heatmap

_MAX_POINTS = 50


class QuasiPresenter(Presenter[QuasiResult]):
    def heading(self) -> str:
        ordering = self.result.ordering
        return {-1.0: "Q function", 0.0: "Wigner function"}.get(ordering, f"Quasidistribution at s = {ordering:g}")

    def details(self) -> list[str]:
        shape = self.result.value.shape
        return [counted(shape[0], "point") if self.result.re is None else f"{shape[1]} × {shape[0]} points"]

    def headlines(self) -> list[Fact]:
        result, scalars, places = self.result, self.scalars(), dict[str, str]()
        if np.isfinite(result.value).any():
            scalars, places = _with_extremes(result, scalars)
        if result.ordering <= -1:
            # No state's Q is negative, so its lowest value is only noise.
            scalars.pop("minimum", None)
        found = [fact(name, quantity, places.get(name, "")) for name, quantity in scalars.items()]
        if result.ordering > -1:
            found.append(("Negativity", verdict_text(result.derived.get("negative_p", NO_VERDICT))))
        if len(known := result.stderr[np.isfinite(result.stderr)]) > 1:
            systematic = "" if result.systematic is None else f"; systematic up to {np.nanmax(result.systematic):.2g}"
            found.append(("Typical error", f"{np.median(known):.2g} (largest {known.max():.2g}){systematic}"))
        if fixed := self._held_fixed():
            found.append(("A cut", f"{fixed}; for the state of some modes alone, use --modes"))
        return found

    def title(self) -> str:
        fixed = self._held_fixed()
        return super().title() + (fixed and f"\nA cut: {fixed}".replace("-", "−"))

    def _held_fixed(self) -> str:
        """What a plane through several modes' phase space leaves constant."""
        result = self.result
        if result.re is None or result.im is None or result.modes == 1 or result.value.size == 1:
            return ""
        if result.labels == QuasiResult.labels:
            first, last = (complex(result.re[at], result.im[at]) for at in (0, -1))
            cut = (result.alpha[-1, -1] - result.alpha[0, 0]) / ((last - first) or 1)
            centre = (result.alpha[0, 0] - first * cut).round(9)
            shifted = f"({point_text(centre)}) + " if centre.any() else ""
            return f"the amplitudes are {shifted}α·({point_text(cut.round(9))}), with every other direction held fixed"
        held: dict[str, list[str]] = {}
        for mode, alpha in enumerate(result.alpha[0, 0].tolist(), 1):
            parts = {f"Re α{mode}": alpha.real, f"Im α{mode}": alpha.imag}
            free = parts.keys() & set(result.labels)
            for name, value in (parts if free else {f"α{mode}": alpha}).items():
                if name not in free:
                    held.setdefault(complex_text(complex(value)), []).append(subscript(name))
        texts = [f"{' = '.join(names) if len(names) < 6 else 'all else'} = {value}" for value, names in held.items()]
        return f"{', '.join(texts)} held fixed"

    def print_numbers(self, console: Console) -> None:
        result = self.result
        if result.re is not None:
            print_heatmap(console, result)
            return
        count = min(len(result.value), _MAX_POINTS)
        labels = [
            Column(f"α{subscript(mode)}", [complex_text(complex(alpha)) for alpha in amplitudes], False)
            for mode, amplitudes in enumerate(result.alpha[:count].T, 1)
        ]
        console.print()
        print_values(console, result, labels, [(at,) for at in range(count)], symbol(result.ordering))
        if count < len(result.value):
            print_wrapped(console, f"the first {count} of {len(result.value):,}; {ALL_VALUES}", "dim")

    def panels(self) -> dict[str, Panel]:
        return quasi_panels(self.result)


def _with_extremes(result: QuasiResult, scalars: dict[str, Quantity]) -> tuple[dict[str, Quantity], dict[str, str]]:
    """The scalars, led by the peak and the minimum, and where those two lie."""
    if result.value.size == 1:
        scalars = {name: q for name, q in scalars.items() if name not in ("maximum", "minimum")}
    extremes, places = {}, {}
    searches = {"value": np.nanargmax} if result.value.size == 1 else {"maximum": np.nanargmax, "minimum": np.nanargmin}
    for name, search in searches.items():
        at = np.unravel_index(search(result.value), result.value.shape)
        beside = {key: vars(result)[key] for key in ("exact", "systematic", "low", "high")}
        here = Quantity(result.value, result.stderr, **beside).take(at)
        extremes[name] = scalars.get(name, here)
        if here.value not in (extremes[name].value, extremes[name].fitted):
            continue
        if result.re is None or result.im is None:
            places[name] = f" at α = {point_text(result.alpha[at])}"
        else:
            across, up = coordinate(result.re[at[1]]), coordinate(result.im[at[0]])
            places[name] = f" at {result.labels[0]} = {across}, {result.labels[1]} = {up}"
    return extremes | scalars, places

"""The table and the plot of moments."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mmtomo_cli.covariance.determined import wanted_text
from mmtomo_cli.estimators.moments.result import MomentsResult
from mmtomo_cli.report.figures import Panel
from mmtomo_cli.report.moments.plots import moment_panels, moments_by_order
from mmtomo_cli.report.notation import (
    operator,
)
from mmtomo_cli.report.presenter import ALL_VALUES, Fact, Presenter, print_values
from mmtomo_cli.report.terminal import Column, print_heading, print_wrapped

if TYPE_CHECKING:
    from rich.console import Console

_MAX_MOMENTS = 40
_MAX_WANTED = 8
_ORDERINGS = {1.0: "Normally ordered", 0.0: "Symmetrically ordered", -1.0: "Antinormally ordered"}


class MomentsPresenter(Presenter[MomentsResult]):
    def heading(self) -> str:
        ordering = self.result.ordering
        return f"{_ORDERINGS[ordering]} moments" if ordering in _ORDERINGS else f"Moments at s = {ordering:g}"

    def details(self) -> list[str]:
        return ["weighted fit" if self.result.method == "fit" else self.result.method]

    def headlines(self) -> list[Fact]:
        wanted = self.result.wanted_settings
        more = "; --format json lists all" * (len(wanted) > _MAX_WANTED)
        return super().headlines() + [("Still to measure", wanted_text(wanted, _MAX_WANTED) + more)] * bool(wanted)

    def print_numbers(self, console: Console) -> None:
        super().print_numbers(console)
        result = self.result
        print_heading(console, "Moments")
        ordered = moments_by_order(result)
        chosen = ordered[:_MAX_MOMENTS].tolist()
        if not chosen:
            print_wrapped(console, "none is determined by these records")
            return
        names = [operator(result.m[at], result.n[at], result.ordering) for at in chosen]
        print_values(console, result, [Column("", names, False)], [(at,) for at in chosen], "value")
        if len(chosen) < len(result.value):
            which = "the lowest orders" if len(chosen) < len(ordered) else "without conjugates"
            print_wrapped(console, f"{len(chosen)} of {len(result.value):,}, {which}; {ALL_VALUES}", "dim")

    def panels(self) -> dict[str, Panel]:
        return moment_panels(self.result)

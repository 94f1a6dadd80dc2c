"""A result laid out for people to read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np

from mmtomo_cli.inference.result import Result
from mmtomo_cli.report.agreement import combined, deviations, sigmas
from mmtomo_cli.report.notation import complex_text, measured
from mmtomo_cli.report.presenter import Presenter
from mmtomo_cli.report.terminal import Column, make_console, print_columns, print_facts, print_line, print_wrapped

if TYPE_CHECKING:
    from rich.console import Console

ALL_VALUES = "--format csv or -o FILE gives all"


def print_result(presenter: Presenter[Any], stream: TextIO) -> None:
    """A summary of the result and its most useful numbers, in a screenful or two."""
    console = make_console(stream)
    print_line(console, (presenter.heading(), "bold"))
    print_wrapped(console, presenter.circumstances(), "dim")
    if found := presenter.facts():
        console.print()
        print_facts(console, {"": found})
    presenter.print_numbers(console)


def print_values(
    console: Console, result: Result, labels: list[Column], indices: Sequence[tuple[int, ...]], header: str
) -> None:
    """Chosen entries of `value`, with the exact values and the larger deviation of the two parts."""
    at = tuple(np.array(indices).T)
    value, (real, imag) = result.value[at], (part[at] for part in result.errors())
    real_systematic, imag_systematic = (part[at] for part in result.errors("systematic"))
    # What must be real has no imaginary part to show, unless something did put one there.
    has_imag = result.independent()[1][at] | (np.abs(value.imag) > 1e-12 * np.abs(value))
    imag = np.where(has_imag, imag, np.nan)
    parts = zip(value.imag, imag, imag_systematic, has_imag, strict=True)
    columns = [
        Column("real" if has_imag.any() else header, list(map(measured, value.real, real, real_systematic))),
        Column("imaginary", [measured(*numbers) if wanted else "" for *numbers, wanted in parts]),
    ]
    compared = []
    if result.exact is not None:
        exact = np.where(has_imag, result.exact[at], result.exact[at].real)
        real, imag = combined(real, real_systematic), combined(imag, imag_systematic)
        away = np.fmax(
            np.abs(deviations(value.real, exact.real, real)), np.abs(deviations(value.imag, exact.imag, imag))
        )
        compared = [
            Column("exact", list(map(complex_text, exact, real, imag))),
            Column("off by", list(map(sigmas, away)), style="dim"),
        ]
    print_columns(console, labels, [columns, compared])

"""A result laid out for people to read."""

from collections.abc import Sequence
from typing import TextIO

import numpy as np
from rich.console import Console

from mmtomo_cli.estimators.results import DensityResult, MomentsResult, QuasiResult, Result
from mmtomo_cli.report.agreement import deviations, sigmas
from mmtomo_cli.report.heatmap import print_heatmap
from mmtomo_cli.report.notation import complex_text, measured, occupation, operator, subscript
from mmtomo_cli.report.quantity_tables import print_quantities
from mmtomo_cli.report.selection import CLEAR_SIGMAS, errors, independent, largest_elements, moments_by_order
from mmtomo_cli.report.summary import circumstances, facts, heading, symbol
from mmtomo_cli.report.terminal import (
    Column,
    make_console,
    print_columns,
    print_heading,
    print_line,
    print_wrapped,
    shown,
)

__all__ = ["make_console", "print_result"]

_MAX_POINTS = 50
_MAX_ELEMENTS = 12
_MAX_MOMENTS = 40
_HOW_TO_GET_ALL = "--format csv or -o FILE gives all"


def print_result(result: Result, stream: TextIO) -> None:
    """A summary of the result and its most useful numbers, in a screenful or two."""
    console = make_console(stream)
    print_line(console, (heading(result), "bold"))
    print_wrapped(console, circumstances(result), "dim")
    if found := facts(result):
        console.print()
        width = max(len(shown(console, name)) for name, _ in found)
        for name, text in found:
            print_wrapped(console, text, lead=(f"  {shown(console, name):{width}}  ", "cyan"))
    if isinstance(result, QuasiResult):
        if result.re is None:
            _print_points(console, result)
        else:
            print_heatmap(console, result)
    print_quantities(console, result.derived)
    if isinstance(result, DensityResult):
        _print_elements(console, result)
    elif isinstance(result, MomentsResult):
        _print_moments(console, result)


def _print_points(console: Console, result: QuasiResult) -> None:
    count = min(len(result.value), _MAX_POINTS)
    labels = [
        Column(f"α{subscript(mode)}", [complex_text(complex(alpha)) for alpha in amplitudes], False)
        for mode, amplitudes in enumerate(result.alpha[:count].T, 1)
    ]
    console.print()
    _print_values(console, result, labels, [(at,) for at in range(count)], symbol(result))
    if count < len(result.value):
        print_wrapped(console, f"the first {count} of {len(result.value):,}; {_HOW_TO_GET_ALL}", "dim")


def _print_elements(console: Console, result: DensityResult) -> None:
    indices = largest_elements(result, _MAX_ELEMENTS)
    print_heading(console, "Largest probabilities" if result.diagonal else "Largest elements")
    if not indices:
        print_wrapped(console, f"none is more than {CLEAR_SIGMAS}σ from zero")
        return
    form = "P({})" if result.diagonal else "⟨{}|ρ|{}⟩"
    names = [form.format(*(occupation(result.fock[at], result.cutoff) for at in index)) for index in indices]
    _print_values(console, result, [Column("", names, False)], indices, "value")
    if len(indices) < result.value.size:
        said = [f"{len(indices)} of {result.value.size:,}"]
        said += [] if result.stderr_real is None else [f"beyond {CLEAR_SIGMAS}σ"]
        said += [] if result.diagonal else ["no conjugates"]
        print_wrapped(console, f"{', '.join(said)}; {_HOW_TO_GET_ALL}", "dim")


def _print_moments(console: Console, result: MomentsResult) -> None:
    print_heading(console, "Moments")
    ordered = moments_by_order(result)
    chosen = ordered[:_MAX_MOMENTS].tolist()
    if not chosen:
        print_wrapped(console, "none is determined by these records")
        return
    names = [operator(result.m[at], result.n[at], result.ordering) for at in chosen]
    _print_values(console, result, [Column("", names, False)], [(at,) for at in chosen], "value")
    if len(chosen) < len(result.value):
        which = "the lowest orders" if len(chosen) < len(ordered) else "without conjugates"
        print_wrapped(console, f"{len(chosen)} of {len(result.value):,}, {which}; {_HOW_TO_GET_ALL}", "dim")


def _print_values(
    console: Console, result: Result, labels: list[Column], indices: Sequence[tuple[int, ...]], header: str
) -> None:
    """Chosen entries of `value`, with the exact values and the larger deviation of the two parts."""
    at = tuple(np.array(indices).T)
    value, (real, imag) = result.value[at], (part[at] for part in errors(result))
    # What must be real has no imaginary part to show, unless something did put one there.
    has_imag = independent(result)[1][at] | (np.abs(value.imag) > 1e-12 * np.abs(value))
    imag = np.where(has_imag, imag, np.nan)
    parts = zip(value.imag, imag, has_imag, strict=True)
    columns = [
        Column("real" if has_imag.any() else header, list(map(measured, value.real, real))),
        Column("imaginary", [measured(part, error) if wanted else "" for part, error, wanted in parts]),
    ]
    if result.exact is not None:
        exact = np.where(has_imag, result.exact[at], result.exact[at].real)
        away = np.fmax(
            np.abs(deviations(value.real, exact.real, real)), np.abs(deviations(value.imag, exact.imag, imag))
        )
        columns += [
            Column("exact", list(map(complex_text, exact, real, imag))),
            Column("off by", list(map(sigmas, away)), style="dim"),
        ]
    print_columns(console, labels, [columns])

"""A quasidistribution as a small picture made of characters."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.quasi.result import QuasiResult
from mmtomo_cli.report.notation import coordinate, symbol
from mmtomo_cli.report.terminal import print_line, shown

if TYPE_CHECKING:
    from rich.console import Console

_COLUMNS = 41
_ROWS = 21
_CURVE_ROWS = 11
# Stops along viridis and along red-blue, as in the saved plots.
_SEQUENTIAL = np.array([(68, 1, 84), (59, 82, 139), (33, 145, 140), (94, 201, 98), (253, 231, 37)])
_DIVERGING = np.array([(5, 48, 97), (107, 172, 209), (247, 247, 247), (228, 128, 102), (103, 0, 31)])
# Without colour: five steps below zero, a blank for zero, five above.
_SHADES = {True: "≡==-- ·░▒▓█", False: "===-- .:+#@"}

Pieces = list[tuple[str, str]]


def print_heatmap(console: Console, result: QuasiResult) -> None:
    """The plane with its axes and a scale; a curve if it has one row or one column."""
    if result.re is None or result.im is None or result.value.size < 2 or not np.isfinite(result.value).any():
        return
    console.print()
    if min(result.value.shape) == 1:
        along = int(len(result.re) == 1)
        _print_curve(console, result, (result.re, result.im)[along], result.labels[along])
        return
    aspect = float(np.ptp(result.im) / (np.ptp(result.re) or 1))
    rows = int(np.clip(_COLUMNS * aspect / 2, 6, _ROWS)) | 1
    columns = max(min(_COLUMNS, console.width - 26), 11)
    across, top = (_nearest(result.re, columns), float(np.abs(result.value[np.isfinite(result.value)]).max()) or 1.0)
    if console.color_system in ("256", "truecolor"):
        lowest = -1.0 if result.ordering > -1 else min(float(np.nanmin(result.value)) / top, 0.0)
        stops = _DIVERGING if result.ordering > -1 else _SEQUENTIAL
        pixels = result.value[np.ix_(_nearest(result.im, 2 * rows)[::-1], across)] / top
        picture = _coloured((pixels - lowest) / (1 - lowest), stops)
        scale = _coloured(np.linspace(1, 0, 2 * rows)[:, None].repeat(2, axis=1), stops)
        for row in (0, rows // 2, rows - 1):
            scale[row].append((f" {top * (1 - (1 - lowest) * row / (rows - 1)):.3g}", ""))
    else:
        pixels = result.value[np.ix_(_nearest(result.im, rows)[::-1], across)] / top
        picture, scale = _shaded(pixels, top, console.encoding.startswith("utf"))
    beside = [[*line, ("  ", ""), *(scale[row] if row < len(scale) else [])] for row, line in enumerate(picture)]
    _print_frame(console, beside, columns, result.re, result.im, result.labels, symbol(result.ordering))


def _nearest(axis: Array, count: int) -> Array:
    """The indices of the values nearest to `count` even steps from the lowest to the highest."""
    return np.asarray(np.abs(np.linspace(axis.min(), axis.max(), count)[:, None] - axis).argmin(axis=1))


def _coloured(shares: Array, stops: Array) -> list[Pieces]:
    """Two pixels a character: the upper in the foreground, the lower in the background."""

    def colour(share: float) -> str:
        if np.isnan(share):
            return "grey50"
        red, green, blue = (round(np.interp(share, np.linspace(0, 1, len(stops)), part)) for part in stops.T)
        return f"#{red:02x}{green:02x}{blue:02x}"

    return [
        [("▀", f"{colour(upper)} on {colour(lower)}") for upper, lower in zip(*pair, strict=True)]
        for pair in zip(shares[::2], shares[1::2], strict=True)
    ]


def _shaded(shares: Array, top: float, unicode: bool) -> tuple[list[Pieces], list[Pieces]]:
    """The picture in shades, and the key to those that it uses."""
    shades = _SHADES[unicode] + "?"
    levels = np.nan_to_num(np.rint(5 * shares), nan=6, posinf=6, neginf=6).astype(int) + 5
    picture = [[("".join(shades[level] for level in row), "")] for row in levels]
    key = []
    for shade in dict.fromkeys(shades[level] for level in range(min(levels.max(), 10), levels.min() - 1, -1)):
        middle = (shades.index(shade) + shades.rindex(shade)) / 2 - 5
        key.append([(f"{shade * 2} {top * middle / 5: .2g}", "")])
    return picture, key


def _print_curve(console: Console, result: QuasiResult, axis: Array, label: str) -> None:
    columns = max(min(61, console.width - 14), 11)
    order = np.argsort(axis)
    values = np.interp(np.linspace(axis.min(), axis.max(), columns), axis[order], result.value.ravel()[order])
    span = np.array([min(np.nanmin(result.value), 0), max(np.nanmax(result.value), 0)])
    heights = np.rint((values - span[0]) / (np.ptp(span) or 1) * (_CURVE_ROWS - 1))
    picture = [
        [("".join("●" if height == row else " " for height in heights), "cyan")] for row in reversed(range(_CURVE_ROWS))
    ]
    _print_frame(console, picture, columns, axis, span, (label, symbol(result.ordering)), "")


def _print_frame(
    console: Console,
    picture: list[Pieces],
    columns: int,
    across: Array,
    up: Array,
    labels: tuple[str, str],
    scale_title: str,
) -> None:
    rows = len(picture)
    ticks = dict(zip((rows - 1, rows // 2, 0), _ticks(up), strict=True))
    margin = max(map(len, ticks.values())) + 2
    print_line(console, (shown(console, f"  {labels[1]}").ljust(margin + columns + 4) + scale_title, "cyan"))
    for row, pieces in enumerate(picture):
        print_line(console, (ticks.get(row, "").rjust(margin) + (" ┤" if row in ticks else " │"), ""), *pieces)
    rule, numbers = ["─"] * columns, ""
    for place, text in zip((0, columns // 2, columns - 1), _ticks(across), strict=True):
        rule[place] = "┬"
        numbers = f"{numbers} ".ljust(margin + 2 + place - len(text) // 2) + text
    print_line(console, (" " * margin + " └" + "".join(rule), ""))
    print_line(console, (numbers, ""), (f"  {labels[0]}", "cyan"))


def _ticks(axis: Array) -> list[str]:
    return [coordinate(place) for place in np.linspace(axis.min(), axis.max(), 3)]

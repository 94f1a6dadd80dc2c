"""The table and the plot of a quasidistribution. A plane's table is a small picture made of characters."""

from typing import Any

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.estimators.quasi.result import QuasiResult
from mmtomo_cli.inference.result import Quantity
from mmtomo_cli.report.figures import Panel
from mmtomo_cli.report.notation import complex_text, coordinate, counted, point_text, subscript, symbol
from mmtomo_cli.report.presenter import Fact, Presenter, fact
from mmtomo_cli.report.quantities import print_values
from mmtomo_cli.report.quasi_plots import quasi_panels
from mmtomo_cli.report.terminal import Column, Page
from mmtomo_cli.report.verdicts import NO_VERDICT, verdict_text

_MOST_AMPLITUDES = 3
# A plane that is this close to its extreme, as a share of its range, counts as level with it.
_LEVEL = 0.02
_COLUMNS = 41
_ROWS = 21
_CURVE_ROWS = 11
# Stops along viridis and along red-blue, as in the saved plots.
_SEQUENTIAL = np.array([(68, 1, 84), (59, 82, 139), (33, 145, 140), (94, 201, 98), (253, 231, 37)])
_DIVERGING = np.array([(5, 48, 97), (107, 172, 209), (247, 247, 247), (228, 128, 102), (103, 0, 31)])
# Without colour: five steps below zero, a blank for zero, five above.
_SHADES = {True: "≡==-- ·░▒▓█", False: "===-- .:+#@"}

Pieces = list[tuple[str, str]]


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
            found.insert(1, ("Negativity", verdict_text(result.derived.get("negative_p", NO_VERDICT))))
        if len(known := np.sort(result.stderr[np.isfinite(result.stderr)])) > 1:
            # np.median would import numpy.ma, which takes longer than all of this table.
            median = (known[(len(known) - 1) // 2] + known[len(known) // 2]) / 2
            systematic = "" if result.systematic is None else f"; systematic up to {np.nanmax(result.systematic):.2g}"
            found.append(("Typical error", f"{median:.2g} (largest {known.max():.2g}){systematic}"))
        if fixed := self._held_fixed():
            found.append(("Slice", f"{fixed}; for the state of some modes alone, use --modes"))
        return found

    def title(self) -> str:
        fixed = self._held_fixed(rest="")
        return super().title() + (fixed and f"\nSlice: {fixed}".replace("-", "−"))

    def _held_fixed(self, rest: str = ", with every other direction held fixed") -> str:
        """What a plane through several modes' phase space leaves constant."""
        result = self.result
        if result.re is None or result.im is None or result.modes == 1 or result.value.size == 1:
            return ""
        if result.labels == QuasiResult.labels:
            first, last = (complex(result.re[at], result.im[at]) for at in (0, -1))
            cut = (result.alpha[-1, -1] - result.alpha[0, 0]) / ((last - first) or 1)
            centre = (result.alpha[0, 0] - first * cut).round(9)
            shifted = f"({point_text(centre)}) + " if centre.any() else ""
            return f"the amplitudes are {shifted}α·({point_text(cut.round(9))}){rest}"
        held: dict[str, list[str]] = {}
        for mode, alpha in enumerate(result.alpha[0, 0].tolist(), 1):
            parts = {f"Re α{mode}": alpha.real, f"Im α{mode}": alpha.imag}
            free = parts.keys() & set(result.labels)
            for name, value in (parts if free else {f"α{mode}": alpha}).items():
                if name not in free:
                    held.setdefault(complex_text(complex(value)), []).append(subscript(name))
        texts = [f"{' = '.join(names) if len(names) < 6 else 'all else'} = {value}" for value, names in held.items()]
        return f"{', '.join(texts)} held fixed"

    def print_numbers(self, page: Page) -> None:
        result = self.result
        print_heatmap(page, result)
        if result.re is not None and not page.full:
            return
        indices = np.argwhere(result.independent()[0])[: page.rows]
        alpha = result.alpha[tuple(indices.T)]
        labels = [Column("point", [str(number + 1) for number in range(len(alpha))])]
        if page.full or result.modes <= _MOST_AMPLITUDES:
            texts = ([complex_text(complex(number)) for number in amplitudes] for amplitudes in alpha.T)
            labels = [Column(f"α{subscript(mode)}", cells, False) for mode, cells in enumerate(texts, 1)]
        page.heading("Points", len(indices), result.value.size)
        print_values(page, result, labels, indices, symbol(result.ordering))

    def panels(self) -> dict[str, Panel]:
        return quasi_panels(self.result)


def _with_extremes(result: QuasiResult, scalars: dict[str, Quantity]) -> tuple[dict[str, Quantity], dict[str, str]]:
    """The scalars, led by the minimum and the maximum, and where those two lie."""
    if result.value.size == 1:
        scalars = {name: q for name, q in scalars.items() if name not in ("maximum", "minimum")}
    extremes, places = {}, {}
    searches = {"value": np.nanargmax} if result.value.size == 1 else {"minimum": np.nanargmin, "maximum": np.nanargmax}
    for name, search in searches.items():
        at = np.unravel_index(search(result.value), result.value.shape)
        beside = {key: vars(result)[key] for key in ("exact", "systematic", "low", "high")}
        here = Quantity(result.value, result.stderr, **beside).take(at)
        extremes[name] = scalars.get(name, here)
        if here.value not in (extremes[name].value, extremes[name].fitted):
            continue
        if result.re is None or result.im is None:
            few = result.modes <= _MOST_AMPLITUDES
            places[name] = f" at α = {point_text(result.alpha[at])}" if few else f" at point {at[0] + 1}"
            continue
        place = (
            f"{result.labels[0]} = {coordinate(result.re[at[1]])}, {result.labels[1]} = {coordinate(result.im[at[0]])}"
        )
        radius = abs(result.alpha[at][0])
        if result.provenance.phase_averaged and result.modes == 1 and radius > 1e-9:
            places[name] = f" on the ring |α| = {radius:.2g}"
        else:
            places[name] = f" at {place}" if _is_single(result.value, at) else f" in several places, such as {place}"
    return extremes | scalars, places


def _is_single(plane: Array, at: tuple[Any, ...]) -> bool:
    """Whether the centre of the points level with this extreme is one of them. That of a ring or two lobes is not."""
    level = np.abs(plane - plane[at]) <= _LEVEL * (np.nanmax(plane) - np.nanmin(plane))
    return not level.any() or bool(level[tuple(np.rint(np.argwhere(level).mean(axis=0)).astype(int))])


def print_heatmap(page: Page, result: QuasiResult) -> None:
    """The plane with its axes and a scale, about `page.rows` high; a curve if it has one row or one column."""
    if result.re is None or result.im is None or result.value.size < 2 or not np.isfinite(result.value).any():
        return
    page.line()
    if min(result.value.shape) == 1:
        along = int(len(result.re) == 1)
        _print_curve(page, result, (result.re, result.im)[along], result.labels[along])
        return
    aspect = float(np.ptp(result.im) / (np.ptp(result.re) or 1))
    rows = int(np.clip(_COLUMNS * aspect / 2, 6, max(min(page.rows, _ROWS), 6))) | 1
    columns = max(min(_COLUMNS, page.width - 26), 11)
    across, top = (_nearest(result.re, columns), float(np.abs(result.value[np.isfinite(result.value)]).max()) or 1.0)
    if page.console.color_system in ("256", "truecolor"):
        lowest = -1.0 if result.ordering > -1 else min(float(np.nanmin(result.value)) / top, 0.0)
        stops = _DIVERGING if result.ordering > -1 else _SEQUENTIAL
        pixels = result.value[np.ix_(_nearest(result.im, 2 * rows)[::-1], across)] / top
        picture = _coloured((pixels - lowest) / (1 - lowest), stops)
        scale = _coloured(np.linspace(1, 0, 2 * rows)[:, None].repeat(2, axis=1), stops)
        for row in (0, rows // 2, rows - 1):
            scale[row].append((f" {top * (1 - (1 - lowest) * row / (rows - 1)):.3g}", ""))
    else:
        pixels = result.value[np.ix_(_nearest(result.im, rows)[::-1], across)] / top
        picture, scale = _shaded(pixels, top, page.unicode)
    beside = [[*line, ("  ", ""), *(scale[row] if row < len(scale) else [])] for row, line in enumerate(picture)]
    _print_frame(page, beside, columns, result.re, result.im, result.labels, symbol(result.ordering))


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


def _print_curve(page: Page, result: QuasiResult, axis: Array, label: str) -> None:
    columns = max(min(61, page.width - 14), 11)
    order = np.argsort(axis)
    values = np.interp(np.linspace(axis.min(), axis.max(), columns), axis[order], result.value.ravel()[order])
    span = np.array([min(np.nanmin(result.value), 0), max(np.nanmax(result.value), 0)])
    heights = np.rint((values - span[0]) / (np.ptp(span) or 1) * (_CURVE_ROWS - 1))
    rows = reversed(range(_CURVE_ROWS))
    picture = [[("".join("●" if height == row else " " for height in heights), "cyan")] for row in rows]
    _print_frame(page, picture, columns, axis, span, (label, symbol(result.ordering)), "")


def _print_frame(
    page: Page, picture: list[Pieces], columns: int, across: Array, up: Array, labels: tuple[str, str], scale_title: str
) -> None:
    rows = len(picture)
    ticks = dict(zip((rows - 1, rows // 2, 0), _ticks(up), strict=True))
    margin = max(map(len, ticks.values())) + 2
    page.line((page.shown(f"  {labels[1]}").ljust(margin + columns + 4) + scale_title, "cyan"))
    for row, pieces in enumerate(picture):
        page.line((ticks.get(row, "").rjust(margin) + (" ┤" if row in ticks else " │"), ""), *pieces)
    rule, numbers = ["─"] * columns, ""
    for place, text in zip((0, columns // 2, columns - 1), _ticks(across), strict=True):
        rule[place] = "┬"
        numbers = f"{numbers} ".ljust(margin + 2 + place - len(text) // 2) + text
    page.line((" " * margin + " └" + "".join(rule), ""))
    page.line((numbers, ""), (f"  {labels[0]}", "cyan"))


def _ticks(axis: Array) -> list[str]:
    return [coordinate(place) for place in np.linspace(axis.min(), axis.max(), 3)]

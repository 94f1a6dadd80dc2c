"""Panels laid out as a figure of a given width, and the colours and marks that they share.

It needs no display, no pyplot and no writable home.
"""

import logging
import os
import re
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

import numpy as np

from mmtomo_cli.arrays import Array
from mmtomo_cli.errors import DataError, UsageError
from mmtomo_cli.report.notation import superscript
from mmtomo_cli.report.terminal import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure
else:
    # Annotations take these from here, so that matplotlib loads only when something is drawn.
    Axes = Axis = Figure = Any

BLUE, ORANGE, INK, GREY = "#2166ac", "#d6600f", "#222222", "#8a8a8a"
EXACT_MARK: dict[str, Any] = {"linestyle": "", "marker": "o", "color": INK, "fillstyle": "none", "mew": 0.7}
_MEASURED_MARK: dict[str, Any] = {"fmt": "o", "color": BLUE, "markersize": 3, "elinewidth": 0.8}

_INCHES = {"cm": 1 / 2.54, "mm": 1 / 25.4, "in": 1.0, "pt": 1 / 72}
# A journal's page, and the least inches of a panel that stays legible.
_PAGE, _NARROWEST = "17.8cm", 5.4 / 2.54
# Inches left clear between two panels' labels, and half of it at the figure's edge.
_GAP = 0.12
_MOST_PIXELS = 12_000
# Without dates, the same result gives the same bytes.
_METADATA: dict[str, dict[str, Any]] = {"png": {}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}
_STYLE = {
    "font.size": 8,
    "axes.titlesize": "medium",
    "figure.titlesize": "medium",
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-4, 5),
    "axes.formatter.useoffset": False,
    "lines.linewidth": 1.1,
    "xtick.major.size": 2.5,
    "ytick.major.size": 2.5,
    "grid.color": "#dddddd",
    "grid.linewidth": 0.5,
    "hatch.linewidth": 0.3,
    "legend.frameon": False,
    "savefig.dpi": 300,
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
    "svg.hashsalt": "mmtomo",
}
# Users' text stays text, whatever the style. So logarithmic axes need `power_of_ten` as their formatter.
_LITERAL = {"text.parse_math": False, "text.usetex": False, "axes.formatter.use_mathtext": False}


def power_of_ten(value: float, position: object = None) -> str:
    """A tick of a logarithmic axis, such as `−10⁻³`."""
    if value == 0:
        return "0"
    power = round(float(np.log10(abs(value))))
    return ("−" if value < 0 else "") + {0: "1", 1: "10"}.get(power, f"10{superscript(power)}")


def largest(values: Array) -> float:
    """The largest finite magnitude, or 1 if there is none: a safe end for a colour scale."""
    return float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0


def colour_bar(axes: Axes, drawn: Any, **options: Any) -> Any:
    """A scale as tall as the panel, whatever the panel's aspect."""
    bar = axes.figure.colorbar(drawn, cax=axes.inset_axes((1.03, 0, 0.04, 1)), **options)
    bar.outline.set_linewidth(0.5)
    bar.ax.yaxis.get_offset_text().set_horizontalalignment("left")
    return bar


def draw_matrix(axes: Axes, values: Array, top: float, **options: Any) -> Any:
    """A matrix in a frame, red above zero and blue below unless `options` say otherwise."""
    axes.spines[:].set_visible(True)
    options = {"cmap": "RdBu_r", "vmin": -top, "vmax": top, "interpolation": "none", **options}
    return axes.imshow(values, **options)


def room(axes: Axes) -> int:
    """About how many characters fit side by side under the panel."""
    from matplotlib import rcParams

    inches = axes.get_position().width * axes.figure.bbox.width / axes.figure.dpi
    return int(72 * inches / (0.62 * rcParams["font.size"]))


def label_ticks(axis: Axis, places: Sequence[int], labels: Sequence[str]) -> None:
    """Named ticks, turned upright if they do not fit side by side."""
    crowded = axis is axis.axes.xaxis and len(labels) * (max(map(len, labels), default=0) + 1) > room(axis.axes)
    axis.set_ticks(places, labels, rotation=90 if crowded else 0)


def legend_above(axes: Axes, title: str, columns: int = 3) -> None:
    """The title, and under it the legend, where it hides no data."""
    from matplotlib import rcParams

    rows = -(-len(axes.get_legend_handles_labels()[0]) // columns)
    axes.set_title(title, pad=rcParams["font.size"] * (0.6 + 1.3 * rows))
    if rows:
        spacing: dict[str, Any] = {"borderaxespad": 0.1, "borderpad": 0, "handletextpad": 0.3, "columnspacing": 1}
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, handlelength=1.4, **spacing)


def draw_measured(axes: Axes, places: Array, value: Array, stderr: Array, **options: Any) -> None:
    """Points with error bars, where there are errors."""
    bars = stderr if np.isfinite(stderr).any() else None
    options.setdefault("capsize", 2 if len(places) <= 60 else 0)
    axes.errorbar(places, value, bars, **_MEASURED_MARK | options)


def draw_deviation_bands(axes: Axes, deviations: Array) -> None:
    """The background of a panel of deviations from the exact values: one and two standard errors."""
    for width in (1, 2):
        axes.axhspan(-width, width, color=GREY, alpha=0.13, linewidth=0)
    axes.axhline(0, color=GREY, linewidth=0.6)
    reach = 1.15 * max(largest(deviations), 2.6)
    axes.set(ylim=(-reach, reach), ylabel="(value − exact) / σ", title="Deviation from the exact values")


class Panel(NamedTuple):
    """One set of axes. wide: it takes a whole row. solid: it needs three axes. default: it is drawn unasked.

    aspect: its height over its width, unless it is wide. The tallest of a row sets the height of all.
    """

    draw: Callable[[Axes], None]
    wide: bool = False
    solid: bool = False
    default: bool = True
    aspect: float = 0.75


class Look(NamedTuple):
    """The caller's choices. width: in centimetres, or text with a unit. style: matplotlib's, by file or name."""

    panels: str | Sequence[str] | None = None
    width: float | str | None = None
    dpi: float | None = None
    title: str | None = None
    style: str | os.PathLike[str] | None = None

    @property
    def inches(self) -> float:
        found = re.fullmatch(r"\s*(\d+\.?\d*)\s*(cm|mm|in|pt|)\s*", str(_PAGE if self.width is None else self.width))
        inches = float(found[1]) * _INCHES[found[2] or "cm"] if found else 0.0
        if not 4 / 2.54 <= inches <= 40:
            raise UsageError(f"--width must be from 4cm to 100cm, such as 8.6cm or 3.4in; got {self.width!r}")
        if self.dpi is not None and not 10 <= self.dpi <= _MOST_PIXELS / inches:
            raise UsageError(f"--dpi must be from 10 to {_MOST_PIXELS / inches:.0f} at this width, got {self.dpi:g}")
        return inches

    def chosen(self, panels: dict[str, Panel]) -> list[Panel]:
        if self.panels is None:
            return [panel for panel in panels.values() if panel.default]
        names = [name.strip() for name in (self.panels.split(",") if isinstance(self.panels, str) else self.panels)]
        if not names or not set(names) <= panels.keys():
            raise UsageError(f"--panels takes {', '.join(panels)} for this result; got {','.join(names)!r}")
        return [panels[name] for name in dict.fromkeys(names)]


def make_figure(panels: dict[str, Panel], title: str, look: Look, target: Path | BinaryIO | None, kind: str) -> Figure:
    """The chosen panels as a figure, saved to `target` as png, pdf or svg if there is one.

    In a journal's column, the title's first line ends at its first comma: the details belong in the caption.
    """
    chosen, width = look.chosen(panels), look.inches
    if width < 2 * _NARROWEST:
        title = re.sub(r"\A(.*?), .*", r"\1", title)
    with _quiet_matplotlib():
        from matplotlib import rcParams, style
        from matplotlib.figure import Figure

        with style.context(["default", _STYLE, _user_style(look.style), _LITERAL]):
            rows, line = _rows(chosen, width), rcParams["font.size"] / 72
            canvas = Figure(figsize=(width, width))
            lines = _wrapped(title if look.title is None else look.title, int(width / (0.62 * line)))
            # A first guess at a panel's width, by which it chooses how many labels to draw.
            cell = width / max(map(len, rows))
            narrow = max(cell - 7.5 * line, cell / 3) / width
            drawn = [[(panel, _drawn(canvas, panel, 0.85 if panel.wide else narrow)) for panel in row] for row in rows]
            _arrange(canvas, drawn, above=1.4 * line * len(lines) + _GAP / 2 * bool(lines))
            if lines:
                canvas.suptitle("\n".join(lines), size=1.1 * 72 * line, y=1 - _GAP / 2 / canvas.get_figheight())
            if target is not None:
                canvas.savefig(target, format=kind, metadata=_METADATA[kind], dpi=look.dpi or rcParams["savefig.dpi"])
    return canvas


def draw_into(panels: dict[str, Panel], look: Look, axes: Sequence[Axes]) -> Figure:
    """The chosen panels in the caller's axes, in the caller's style. By default, the first flat ones."""
    from matplotlib import rc_context

    chosen = look.chosen(panels)
    if look.panels is None:
        chosen = [panel for panel in chosen if not panel.solid][: len(axes)]
    if [panel.solid for panel in chosen] != [one.name == "3d" for one in axes]:
        raise UsageError(
            f"give one of `axes` for each of the {len(chosen)} panel(s), with projection='3d' for a surface"
        )
    with rc_context(_LITERAL):  # type: ignore[arg-type]
        for panel, one in zip(chosen, axes, strict=True):
            panel.draw(one)
    figure: Any = axes[0].figure
    return figure.figure


def _rows(panels: list[Panel], width: float) -> list[list[Panel]]:
    """Rows that are as even as can be: four panels make two of two."""
    narrow = sum(not panel.wide for panel in panels) or 1
    columns = -(-narrow // -(-narrow // max(int(width / _NARROWEST), 1)))
    rows: list[list[Panel]] = []
    for panel in panels:
        if rows and not panel.wide and not rows[-1][0].wide and len(rows[-1]) < columns:
            rows[-1].append(panel)
        else:
            rows.append([panel])
    return rows


def _drawn(canvas: Figure, panel: Panel, share: float) -> Axes:
    """The panel in new axes that take this share of the width, with its title wrapped to fit."""
    height = share * (0.3 if panel.wide else panel.aspect)
    axes = canvas.add_axes((0, 0, share, height), projection="3d" if panel.solid else None)
    if panel.solid:
        # Matplotlib would shrink it to a square, unlike its neighbours.
        axes.apply_aspect = lambda position=None: None  # type: ignore[method-assign]
    characters = max(min(int(1.2 * room(axes)) + 14, 2 * room(axes)), 8)
    panel.draw(axes)
    axes.title.set_text("\n".join(_wrapped(axes.get_title(), characters)))
    return axes


def _arrange(canvas: Figure, rows: list[list[tuple[Panel, Axes]]], above: float) -> None:
    """Give all narrow panels one width and every label its room, and make the figure as tall as that takes.

    Matplotlib's own layouts cut off the labels of axes with a fixed aspect, and cannot choose the height.
    Lengths are in inches. `above` is kept free for the title. Ticks change with a panel's size, hence two passes.
    """
    width, columns = canvas.get_figwidth(), max(map(len, rows))
    for _ in range(2):
        margins = [np.array([_margins(axes) for _, axes in row]) for row in rows]
        places, depth = [], above
        for row, own in zip(rows, margins, strict=True):
            wide = row[0][0].wide
            alike = [theirs for other, theirs in zip(rows, margins, strict=True) if other[0][0].wide == wide]
            left, _, right, _ = np.max([np.pad(m, ((0, columns - len(m)), (0, 0))) for m in alike], axis=0).T
            side = max(width - left.sum() - right.sum(), width / 5) / (1 if wide else columns)
            starts = np.cumsum(left + side + right) - side - right
            height = min(0.5 * side, 1.6) if wide else side * max(panel.aspect for panel, _ in row)
            depth += own[:, 3].max() + height
            places += [(axes, starts[at], depth, side, height) for at, (_, axes) in enumerate(row)]
            depth += own[:, 1].max()
        canvas.set_figheight(depth)
        for axes, start, foot, side, height in places:
            axes.set_position((start / width, 1 - foot / depth, side / width, height / depth))


def _margins(axes: Any) -> Array:
    """Inches that the labels need to the left, below, to the right and above, with half the gap."""
    if axes.name == "3d":
        # Its labels find their places only when it is drawn.
        axes.figure.draw_without_rendering()
    outer, inner = axes.get_tightbbox().extents, axes.bbox.extents
    return np.asarray(np.abs(outer - inner) / axes.figure.dpi + _GAP / 2)


def _wrapped(title: str, characters: int) -> list[str]:
    # Never inside "η = 0.8", "p < 0.001" or "41 × 41".
    bound = [re.sub(r" ([=×<±]) ", "\xa0\\1\xa0", printable(line)) for line in title.split("\n")]
    parts = [part for line in bound for part in textwrap.wrap(line, characters, break_on_hyphens=False)]
    return [part.replace("\xa0", " ") for part in parts]


def _user_style(given: str | os.PathLike[str] | None) -> Any:
    from matplotlib import rc_params_from_file, style

    if given is None or given in style.library:
        return given or {}
    try:
        return rc_params_from_file(os.fspath(given), fail_on_error=True, use_default_template=False)
    except (OSError, ValueError, KeyError) as error:
        cause = error.strerror if isinstance(error, OSError) else " ".join(str(error).split())[:120]
        raise DataError(f"{os.fspath(given)}: not a matplotlib style: {cause}") from None


@contextmanager
def _quiet_matplotlib() -> Iterator[None]:
    """Import matplotlib only inside the block, where its complaints about the home folder are silenced."""
    logger = logging.getLogger("matplotlib")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            # A missing glyph is not worth a line among warnings about the data.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
            # Matplotlib 3.7 says this of any line drawn at zero.
            warnings.filterwarnings("ignore", "All values for SymLogScale")
            yield
    finally:
        logger.setLevel(level)

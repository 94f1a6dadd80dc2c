"""`plot`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mmtomo_cli.errors import UsageError
from mmtomo_cli.inference.result import Result
from mmtomo_cli.report.figures import Look, draw_into, make_figure
from mmtomo_cli.storage.atomic import PathName, atomic_output

if TYPE_CHECKING:
    from mmtomo_cli.diagnostics.reports import PowersReport, RecordsReport
    from mmtomo_cli.importers.pipeline.extraction import ExtractReport
    from mmtomo_cli.report.figures import Axes, Figure


def plot(
    result: Result | RecordsReport | PowersReport | ExtractReport,
    path: PathName | None = None,
    *,
    force: bool = False,
    panels: str | Sequence[str] | None = None,
    width: float | str | None = None,
    dpi: float | None = None,
    title: str | None = None,
    style: PathName | None = None,
    axes: Axes | Sequence[Axes] | None = None,
) -> Figure:
    """Draw a `result`, or a report of `inspect` or `extract`, and return the figure.

    path: a .png, .pdf or .svg file to save it in. force: replace that file.
    panels: those to draw, such as "map,error". width: such as "8.6cm" or "3.4in"; a number is in centimetres.
    dpi: dots per inch. title: in place of the usual one; "" for none. style: a matplotlib style's file or name.
    axes: your own matplotlib axes, one for each panel. You then size, style and save the figure yourself.
    """
    from mmtomo_cli.report.data_plots import panels_of

    available, usual_title = panels_of(result)
    look = Look(panels, width, dpi, title, style)
    if axes is not None:
        if any(option is not None for option in (path, width, dpi, title, style)):
            raise UsageError("with `axes`, the figure is yours; leave out `path`, `width`, `dpi`, `title` and `style`")
        return draw_into(available, look, list(np.ravel(np.array(axes, object))))
    if path is None:
        return make_figure(available, usual_title, look, None, "png")
    kind = plot_kind(path)
    with atomic_output(path, force=force) as target:
        return make_figure(available, usual_title, look, target, kind)


def plot_kind(path: PathName) -> str:
    """The kind of picture that the file's ending asks for."""
    kind = Path(path).suffix.lower()[1:]
    if kind not in ("png", "pdf", "svg"):
        raise UsageError(f"{path}: a plot's name must end in .png, .pdf or .svg")
    return kind

"""The presenter of each kind of result, and a result as Python and a notebook show it.

Only the presenter that is needed is loaded.
"""

import importlib
import io
from contextlib import suppress
from typing import Any

from mmtomo_cli.errors import UsageError
from mmtomo_cli.inference.result import Result
from mmtomo_cli.report.figures import Look, make_figure
from mmtomo_cli.report.presenter import Presenter

_PRESENTERS = {
    "mmtomo-quasi": "quasi.QuasiPresenter",
    "mmtomo-rho": "density.DensityPresenter",
    "mmtomo-moments": "moments.MomentsPresenter",
    "mmtomo-gaussian": "gaussian.GaussianPresenter",
}
_DPI = 120


def presenter(result: Result) -> Presenter[Any]:
    """The result's own presenter, or the plain one if its kind has none."""
    module, _, name = _PRESENTERS.get(result.FORMAT, "presenter.Presenter").rpartition(".")
    return getattr(importlib.import_module(f"mmtomo_cli.report.{module}"), name)(result)


def table(result: Result, *, full: bool = False) -> str:
    """Its table as plain text."""
    text = io.StringIO()
    presenter(result).print(text, full=full, hint="Call table(full=True) to see every row.")
    return text.getvalue().rstrip("\n")


def mime_bundle(result: Result) -> dict[str, Any]:
    """Its table as text, and as HTML the same with its figure."""
    import base64
    import html

    shown, text, image = presenter(result), table(result), io.BytesIO()
    page = f"<pre>{html.escape(text)}</pre>"
    # A kind without a plot still has its table.
    with suppress(UsageError):
        make_figure(shown.panels(), shown.title(), Look(dpi=_DPI), image, "png")
        source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
        page = f'<img alt="{html.escape(shown.heading())}" src="{source}">{page}'
    return {"text/plain": text, "text/html": page}

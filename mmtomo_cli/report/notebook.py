"""A result as Python and a notebook show it."""

import base64
import html
import io
from contextlib import suppress
from typing import Any

from mmtomo_cli.errors import UsageError
from mmtomo_cli.inference.result import Result
from mmtomo_cli.report.figures import Look, make_figure
from mmtomo_cli.report.presenter import print_result
from mmtomo_cli.report.presenters import presenter

_DPI = 120


def table(result: Result, *, full: bool = False) -> str:
    """Its table as plain text."""
    text = io.StringIO()
    print_result(presenter(result), text, full=full, hint="Call table(full=True) to see every row.")
    return text.getvalue().rstrip("\n")


def mime_bundle(result: Result) -> dict[str, Any]:
    """Its table as text, and as HTML the same with its figure."""
    shown, text, image = presenter(result), table(result), io.BytesIO()
    page = f"<pre>{html.escape(text)}</pre>"
    # A kind without a plot still has its table.
    with suppress(UsageError):
        make_figure(shown.panels(), shown.title(), Look(dpi=_DPI), image, "png")
        source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
        page = f'<img alt="{html.escape(shown.heading())}" src="{source}">{page}'
    return {"text/plain": text, "text/html": page}

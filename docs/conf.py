"""How Sphinx builds the site from pages that are plain Markdown. The site loads nothing from the network."""

import re
from html import escape

from docutils import nodes
from math_core import LatexError, LatexToMathML
from sphinx.util.logging import getLogger

from mmtomo_cli.version import VERSION

project = "mmtomo"
release = VERSION
extensions = ["myst_parser"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
# They would turn the -- of a flag into a dash.
smartquotes = False

html_theme = "furo"
html_title = f"mmtomo {VERSION}"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
html_show_copyright = False
html_show_sourcelink = False


def add_navigation(app, page, source):
    """Make the sidebar from the home page: a part for each heading, with the pages that its table lists."""
    if page != "index":
        return
    for caption, text in re.findall(r"(?ms)^## (.*?)\n(.*?)(?=^## |\Z)", source[0]):
        entries = [f"{title} <{path}>" for title, path in re.findall(r"(?m)^\| \[(.*?)\]\((.*?)\.md\)", text)]
        if entries:
            source[0] += "\n".join(["", "```{toctree}", ":hidden:", f":caption: {caption}", *entries, "```", ""])


def write_formula(writer, node):
    """Write TeX as MathML, which browsers draw by themselves. TeX that cannot be converted fails a strict build."""
    displayed = isinstance(node, nodes.math_block)
    tex = node.astext()
    try:
        mathml = LatexToMathML(fancy_error=False).convert_with_local_state(tex, displaystyle=displayed)
    except LatexError as error:
        getLogger(__name__).warning(f"{error} in the formula {tex}", location=node)
        mathml = escape(tex)
    writer.body.append(f'<div class="formula">{mathml}</div>' if displayed else mathml)
    raise nodes.SkipNode


def setup(app):
    app.connect("source-read", add_navigation)
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))

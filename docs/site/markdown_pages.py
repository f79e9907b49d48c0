"""Makes a site of pages that are plain Markdown, with nothing to fetch from a network.

The navigation comes from the lists in index.md. Formulas become MathML, which browsers typeset.
"""

import pathlib
import re

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

SECTION = re.compile(r"^## (.+)\n((?:(?!## ).*\n)*)", re.MULTILINE)
LISTED_PAGE = re.compile(r"^- \[.*?\]\((.+?)\)", re.MULTILINE)
REDIRECT = '<!doctype html><meta http-equiv="refresh" content="0; url={page}.html">\n'


def add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    """Give the front page a hidden table of contents for each of its lists of pages."""
    if page != app.config.root_doc:
        return
    for heading, text in SECTION.findall(source[0]):
        if listed := LISTED_PAGE.findall(text):
            lines = ["```{toctree}", ":hidden:", f":caption: {heading}", *listed, "```"]
            source[0] += "\n" + "\n".join(lines) + "\n"


def write_formula(writer: HTML5Translator, node: nodes.math | nodes.math_block) -> None:
    is_block = isinstance(node, nodes.math_block)
    writer.body.append(tex2mathml(node.astext(), as_block=is_block))
    raise nodes.SkipNode


def write_entrance(app: Sphinx, error: Exception | None) -> None:
    """The front page lies in a folder, so the site's own index.html leads there."""
    if error is None:
        entrance = pathlib.Path(app.outdir) / "index.html"
        entrance.write_text(REDIRECT.format(page=app.config.root_doc))


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", add_navigation)
    app.connect("build-finished", write_entrance)
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    return {"parallel_read_safe": True}

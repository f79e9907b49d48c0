"""Makes a site of pages that are plain Markdown, with nothing to fetch from a network.

The navigation comes from the lists in index.md. Formulas are typeset into inline SVG, which needs
neither a script nor a font.
"""

import html
import pathlib
import re

import ziamath
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

SECTION = re.compile(r"^## (.+)\n((?:(?!## ).*\n)*)", re.MULTILINE)
LISTED_PAGE = re.compile(r"^- \[.*?\]\((.+?)\)", re.MULTILINE)
FORMULA_SIZE = 18  # pixels, which matches the text beside it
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
    latex = node.astext().strip()
    formula = ziamath.Latex(latex, size=FORMULA_SIZE, inline=not is_block, color="currentColor")
    about = f'role="img" aria-label="{html.escape(latex)}"'
    if is_block:
        writer.body.append(f'<div class="formula" {about}>{formula.svg()}</div>')
    else:
        on_baseline = f'style="vertical-align: {formula.getyofst() - 1:.1f}px"'
        writer.body.append(f'<span class="formula" {about} {on_baseline}>{formula.svg()}</span>')
    raise nodes.SkipNode


def write_entrance(app: Sphinx, error: Exception | None) -> None:
    """The front page lies in a folder, so the site's own index.html leads there."""
    if error is None:
        entrance = pathlib.Path(app.outdir) / "index.html"
        entrance.write_text(REDIRECT.format(page=app.config.root_doc))


def setup(app: Sphinx) -> dict[str, bool]:
    ziamath.config.svg2 = False  # glyphs as plain paths, with no ids that would repeat in a page
    ziamath.config.precision = 2
    app.connect("source-read", add_navigation)
    app.connect("build-finished", write_entrance)
    app.add_html_math_renderer("svg", (write_formula, None), (write_formula, None))
    return {"parallel_read_safe": True}

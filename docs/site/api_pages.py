"""Makes the API reference: a page of docstrings for each section of reference/api.md."""

import functools
import inspect
import pathlib
import re

from docutils import nodes
from markdown_pages import SECTION
from sphinx import addnodes
from sphinx.application import Sphinx

import jaxdm

OVERVIEW = "docs/reference/api"
PUBLIC = {*jaxdm.__all__, *(f"plots.{name}" for name in jaxdm.plots.__all__)} - {"plots"}
# Methods of these bases are not jaxdm's.
FOREIGN_BASES = "object, Module, tuple, int, IntEnum, Enum, BaseException"


def entry(name: str) -> str:
    """The directive that documents one public name."""
    thing = functools.reduce(getattr, name.split("."), jaxdm)
    if not inspect.isclass(thing):
        return f".. autofunction:: jaxdm.{name}\n"
    options = [":members:", ":special-members: __call__"]
    public_bases = [base for base in thing.__mro__[1:] if base.__name__ in PUBLIC]
    # What a private base gives is listed here. A public base has an entry of its own.
    options.append(f":inherited-members: {', '.join([FOREIGN_BASES, *names_of(public_bases)])}")
    if public_bases:
        options += ["", f"It inherits from `~jaxdm.{public_bases[0].__name__}`."]
    return "\n   ".join([f".. autoclass:: jaxdm.{name}", *options]) + "\n"


def names_of(classes: list[type]) -> list[str]:
    """The names of these classes, and of all their bases."""
    return [base.__name__ for kind in classes for base in kind.__mro__]


def write_pages(app: Sphinx) -> None:
    """Write the pages beside the overview. Each public name must be in exactly one section."""
    folder = pathlib.Path(app.srcdir) / OVERVIEW
    folder.mkdir(exist_ok=True)
    for earlier in folder.glob("*.rst"):
        earlier.unlink()
    documented = []
    sections = SECTION.findall(folder.with_suffix(".md").read_text())
    for number, (heading, text) in enumerate(sections, start=1):
        names = [name for name in re.findall(r"`([\w.]+)`", text) if name in PUBLIC]
        documented += names
        parts = [f"{heading}\n{'=' * len(heading)}\n"]
        if names[0].startswith("plots."):
            parts.append(".. automodule:: jaxdm.plots\n")
        parts += map(entry, names)
        stem = re.sub(r"\W+", "-", heading.lower())
        (folder / f"{number:02}-{stem}.rst").write_text("\n".join(parts))
    if wrong := sorted(name for name in PUBLIC if documented.count(name) != 1):
        raise ValueError(f"{OVERVIEW}.md must name each of these once: {', '.join(wrong)}")


def list_pages(app: Sphinx, page: str, source: list[str]) -> None:
    if page == OVERVIEW:
        source[0] += "\n```{toctree}\n:hidden:\n:glob:\napi/*\n```\n"


def link_public_names(app: Sphinx, tree: nodes.document) -> None:
    """Link each public name in a page's text to its entry.

    Outside the overview, a plain word such as `fit` or `limit` may be a command, and stays text.
    """
    for code in list(tree.findall(nodes.literal)):
        written = code.astext()
        name = written.removeprefix("jaxdm.")
        is_plain_word = written.isalpha() and written.islower()
        is_linked = isinstance(code.parent, nodes.reference | addnodes.pending_xref | nodes.title)
        if name not in PUBLIC or is_linked or (is_plain_word and app.env.docname != OVERVIEW):
            continue
        link = addnodes.pending_xref(
            "", code.deepcopy(), refdomain="py", reftype="obj", reftarget=f"jaxdm.{name}"
        )
        link["refwarn"] = True
        code.replace_self(link)


def mark_formulas(
    app: Sphinx, kind: str, name: str, thing: object, options: object, lines: list[str]
) -> None:
    """Keep a docstring's indented formulas as they are written, by the `::` that Sphinx needs."""
    for index in range(len(lines) - 2):
        introduction, gap, following = lines[index : index + 3]
        if introduction.endswith(":") and not gap and following.startswith(" "):
            lines[index] += ":"


def guard_colons(
    app: Sphinx, kind: str, name: str, thing: object, options: object, lines: list[str]
) -> None:
    """Keep napoleon from taking the words before a colon for a property's or a result's type."""
    if kind == "property" and lines:
        lines[0] = lines[0].replace(": ", " -- ")
    for index in range(1, len(lines)):
        if lines[index - 1] == "Returns:" and ":" in lines[index]:
            lines[index] = f"    : {lines[index].strip()}"


def setup(app: Sphinx) -> dict[str, bool]:
    app.setup_extension("sphinx.ext.autodoc")
    app.connect("builder-inited", write_pages)
    app.connect("source-read", list_pages)
    app.connect("doctree-read", link_public_names)
    app.connect("autodoc-process-docstring", mark_formulas, priority=400)  # before napoleon
    app.connect("autodoc-process-docstring", guard_colons, priority=410)
    return {"parallel_read_safe": True}

"""Sphinx's settings. Its source is the whole repository, so the pages' links need no change."""

import pathlib
import sys

import jaxdm

sys.path.insert(0, str(pathlib.Path(__file__).parent))

project = "jaxdm"
author = "The jaxdm developers"
release = jaxdm.__version__

extensions = [
    "api_pages",
    "markdown_pages",
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
]
root_doc = "docs/index"
include_patterns = ["docs/**.md", "docs/**.rst", "notebooks/*.ipynb", "CONTRIBUTING.md"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks hold their outputs, and CI runs them by itself
nb_output_stderr = "remove"  # progress bars
smartquotes_action = "D"  # dashes alone, since quotes here are mostly to be typed

default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings say more: each argument's meaning and unit
autodoc_preserve_defaults = True
# Arguments and attributes are plain lists, in which several names may share one entry.
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_attr_annotations = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "jaxdm"
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_math_renderer = "svg"

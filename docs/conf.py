"""Sphinx settings. development.md says how to build the site."""

import re
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx

import lmi_design

project = "lmi_design"
release = lmi_design.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinxarg.ext",
    "sphinx-mathjax-offline",  # the equations then render with no network
]
templates_path = ["_templates"]
nitpicky = True  # a reference that leads nowhere is a warning
exclude_patterns = ["_templates"]

# The pages use GitHub's forms: equations in ```math fences, and links to headings.
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4

autodoc_member_order = "groupwise"
autodoc_typehints = "none"  # the docstrings say in words what each argument may be
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]  # one entry may name several
napoleon_attr_annotations = False
napoleon_use_param = False
napoleon_use_rtype = False

highlight_language = "pycon"  # for the examples; it leaves a usage line plain

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["site.css"]
smartquotes = False  # it would turn the -- of a flag into a dash


def _add_links(app: Sphinx, what: str, name: str, obj: Any, options: Any, lines: list[str]) -> None:
    """Link a docstring's mention of a page such as docs/lmis.md, or of a name in another module."""
    for i, line in enumerate(lines):
        linked = re.sub(r"docs/(\w+)\.md", r":doc:`/\1`", line)
        lines[i] = re.sub(r"(:func:|:class:)`(\w+)`", r"\1`.\2`", linked)  # the dot means "search"


def _dash_after_each_argument(app: Sphinx, tree: nodes.document) -> None:
    """Sphinx writes " -- " there, and relies on smartquotes to make it a dash."""
    for text in list(tree.findall(nodes.Text)):
        if " -- " in text and not isinstance(text.parent, nodes.FixedTextElement):
            text.parent.replace(text, nodes.Text(text.replace(" -- ", " – ")))


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", _add_links)
    app.connect("doctree-read", _dash_after_each_argument)

"""Sphinx settings. development.md says how to build the site."""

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
exclude_patterns = ["_templates"]

# The pages use GitHub's forms: equations in ```math fences, and links to headings.
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4

autodoc_member_order = "groupwise"
autodoc_typehints = "none"  # the docstrings say in words what each argument may be
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]  # one entry may name several
napoleon_use_param = False
napoleon_use_rtype = False

highlight_language = "pycon"  # for the examples; it leaves a usage line plain

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["site.css"]
smartquotes = False  # it would turn the -- of a flag into a dash


def _dash_after_each_argument(app: Sphinx, tree: nodes.document) -> None:
    """Sphinx writes " -- " there, and relies on smartquotes to make it a dash."""
    for text in list(tree.findall(nodes.Text)):
        if text == " -- ":
            text.parent.replace(text, nodes.Text(" – "))


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", _dash_after_each_argument)

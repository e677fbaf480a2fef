"""The site is built from the top of the repository, so that the links in its pages also work there."""

import starsylv

project, release, copyright = "starsylv", starsylv.__version__, "the starsylv developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/site/*.rst", "examples/README.md"]
exclude_patterns = ["build", ".*"]  # or Sphinx walks them, and wine keeps a link to the whole disk there
default_role = "py:obj"
myst_heading_anchors = 3
autodoc_typehints = "none"
numpydoc_show_class_members = False
html_theme, html_title = "furo", f"starsylv {release}"

PAGES = "tutorial python site/reference gradients fortran migrating accuracy performance method ../examples/README code"


def add_directives(app, page, source):
    """Those that would clutter the pages as they are read in the repository."""
    if page == root_doc:
        source[0] += "\n```{toctree}\n:hidden:\n" + "".join(f"docs/{name}\n" for name in PAGES.split()) + "```\n"


def setup(app):
    app.connect("source-read", add_directives)

"""Sphinx's settings. `make docs` builds the site from the repository's own Markdown files.

The pages hold nothing that only Sphinx understands, so that they also read well on a git host.
"""

import shutil
from pathlib import Path

from sphinx import addnodes

import cacheplan

ROOT = Path(__file__).parents[2]

# The sidebar, by the pages' paths under docs/. A page that is not named here comes under "More".
NAVIGATION = {
    "Start here": ["install", "upgrading", "glossary"],
    "I run a cache": [
        "guides/cut-origin-traffic",
        "guides/launch",
        "logs",
        "cache-status",
        "tune",
        "savings",
        "lifetimes",
        "varnish",
        "policy-files",
        "backtest",
        "run",
        "importing",
        "forecast",
        "apply",
        "edges",
        "nginx",
        "varnish-plans",
    ],
    "I study caching": [
        "guides/own-method",
        "model",
        "files",
        "report",
        "online",
        "paper",
        "method",
        "performance",
        "cluster",
    ],
    "Python": ["python", "api"],
    "The project": ["../CONTRIBUTING", "architecture"],
}

project = "cacheplan"
release = cacheplan.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
]

root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**"]
exclude_patterns = [".*", "out"]
# A block that Pygments cannot highlight, such as CSV, is shown plain.
suppress_warnings = ["misc.highlighting_failure"]
highlight_language = "none"
smartquotes = False  # They would turn the "--" of a flag into a dash.

# Anchors and formulas as GitHub reads them: "$5 or $10" is no formula.
myst_heading_anchors = 6
myst_ref_domains = []  # Otherwise a broken "#solve" would pass as a link to that function.
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = False
myst_dmath_allow_digits = False
myst_fence_as_directive = ["math"]

# In a docstring, `Problem` links to that class, and other text in backticks is shown as code.
default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
toc_object_entries_show_parents = "hide"
napoleon_custom_sections = [
    ("Attributes", "params_style"),
    ("Keywords for reading logs", "params_style"),
    ("Keywords for caches and prices", "params_style"),
    ("Keywords for the cost of age", "params_style"),
]

html_theme = "furo"
html_title = f"cacheplan {release}"
html_copy_source = False
html_show_copyright = False


def add_navigation(app, page, source):
    """Append the sidebar's tables of contents to the front page, where Sphinx looks for them."""
    if page != root_doc:
        return
    unlisted = app.env.found_docs - {root_doc}
    for caption, names in {**NAVIGATION, "More": None}.items():
        pages = [str((ROOT / "docs" / name).resolve().relative_to(ROOT)) for name in names or []]
        pages = [page for page in pages if page in unlisted] if names else sorted(unlisted)
        unlisted -= set(pages)
        if pages:
            lines = ["```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```"]
            source[0] += "\n\n" + "\n".join(lines)


def unlink_folders(app, doctree):
    """Keep only the text of a link to a folder, which a git host can show and a site cannot."""
    here = Path(doctree["source"]).parent
    for link in list(doctree.findall(addnodes.pending_xref)):
        is_path = link["reftype"] == "myst" and link["refdomain"] != "doc"
        if is_path and "/" in link["reftarget"] and (here / link["reftarget"]).is_dir():
            link.replace_self(link[0].children)


def copy_front_page(app, error):
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("doctree-read", unlink_folders)
    app.connect("build-finished", copy_front_page)

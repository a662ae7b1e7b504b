"""The site: `pip install ".[docs]"`, then `sphinx-build docs DIR`."""

import logging
import re
import sys
from importlib import metadata
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "_ext"))
# The theme turns on logging, which would print a line for each solve in the gallery.
logging.getLogger("cvxgame").setLevel(logging.WARNING)

project = "cvxgame"
release = metadata.version("cvxgame")
html_title = "cvxgame"
html_theme = "furo"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["site.css"]

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",  # so that the built site needs no network
    "sphinx_gallery.gen_gallery",
    "repository",
]
# The gallery also writes each example as a notebook, for download.
exclude_patterns = ["_build", "gallery/*.ipynb", "**/sg_execution_times.rst"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_timeout = 300
nb_execution_raise_on_error = True
nb_merge_streams = True

add_module_names = False
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_google_docstring = False
napoleon_attr_annotations = False
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "ignore_pattern": r"paper_figures\.py",  # it has a page of its own
    "within_subsection_order": "repository.gallery_order",
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
    "min_reported_time": 3600,
    "capture_repr": (),
    "abort_on_example_error": True,
}


def _hide_private_constructors(app, kind, name, member, options, signature, returns):
    """A constructor with private arguments is called by the library alone."""
    if kind == "class" and re.search(r"[( ]_", signature or ""):
        return "", returns
    return None


def setup(app):
    app.connect("autodoc-process-signature", _hide_private_constructors)

"""Sphinx settings. The build needs no network."""

import doctest
import os
import sys

import overtpoly

# The analyses work on small arrays, where threaded BLAS only gets in the way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

sys.path.insert(0, os.path.dirname(__file__))  # the gallery imports its sort key by name

project = "overtpoly"
release = version = overtpoly.__version__

extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.doctest", "sphinx_gallery.gen_gallery"]
exclude_patterns = ["_build"]

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # NumPy's aliases expand to whole paragraphs, and the docstrings give the shapes
napoleon_use_rtype = False
napoleon_attr_annotations = False  # it would name a type by its private module

doctest_default_flags = doctest.ELLIPSIS
doctest_global_cleanup = "import matplotlib.pyplot; matplotlib.pyplot.close('all')"

sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "tutorials",
    "within_subsection_order": "ordering.by_number",
    "abort_on_example_error": True,
    # A tutorial's assertions are about the library, which may have changed even if its script has not.
    "run_stale_examples": True,
    "plot_gallery": "doctest" not in sys.argv,
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
}

html_theme = "alabaster"
html_theme_options = {
    "description": "Proofs for neural feedback systems",
    "page_width": "1200px",
    "body_max_width": "none",
    "code_font_size": "0.78em",  # a line of 110 characters fits
    "sidebar_width": "240px",
    "font_family": "system-ui, sans-serif",
}
html_show_copyright = False
html_show_sourcelink = False

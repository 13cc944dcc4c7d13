"""Sphinx settings."""

import doctest

import qmixed

project, release = "qmixed", qmixed.__version__
extensions = [
    "matplotlib.sphinxext.plot_directive",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
]
exclude_patterns = ["_build"]
default_role = "py:obj"
html_show_copyright = False
html_theme_options = {"page_width": "1100px", "description": "Quantile mixed models in Python"}

autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False
doctest_default_flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
doctest_global_setup = "import matplotlib; matplotlib.use('agg')"

plot_formats = [("png", 100)]
plot_include_source = True
plot_html_show_formats = plot_html_show_source_link = False
